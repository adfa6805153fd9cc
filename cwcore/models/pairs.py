"""Two sources in one frequency bin, explored together.

One source's free pulsar phases can fit most of a loud pair. That fit lies between the two, and
leaves too little for either of them to be found beside it. So both are moved at once.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..inference import nested
from ..inference.draws import Draws
from ..inference.run import Run
from ..likelihood.several import SeveralEvaluator
from ..signals import sky
from ..signals.parameters import COS_THETA, FGW, PHI, STRAIN
from .screen import NEAR
from .several import SeveralModel
from .source import SourceModel

# A pair has twice the axes of one source, so each new point needs more steps.
EXPLORATION = nested.Options(live_points=300, steps=12)
STRAIN_RANGE = -0.8, 0.3  # decades from the one source's; a fainter partner hardly displaces it


@dataclass(frozen=True, eq=False)
class Pair:
    """Each source's draws have the weights of the pair, and the louder source comes first."""

    draws: tuple[Draws, Draws]
    log_bayes: float  # against the one source alone


class Box:
    """A model for the samplers: two sources, each in a box of one source's cube."""

    stratified_axis = 0

    def __init__(self, one: SourceModel, centre: NDArray) -> None:
        self.both, self.axes = SeveralModel(one, SeveralEvaluator.of(one.like), 2), 2 * one.axes
        self.shared_axes = self.axes
        self.periodic, self.multimodal = np.tile(one.periodic, 2), np.tile(one.multimodal, 2)
        ends = np.array([np.zeros(one.axes), np.ones(one.axes)])
        if FGW in one.columns:
            reach = np.array([-NEAR, NEAR]) / one.like.core.span
            ends[:, 0] = one.on_axis(one.frequencies(centre[None]) + reach)
        if one.decades:
            axis = one.columns.index(STRAIN)
            ends[:, axis] = np.clip(centre[axis] + np.divide(STRAIN_RANGE, one.decades), 0, 1)
        self.low, self.widths = np.tile(ends[0], 2), np.tile(ends[1] - ends[0], 2)

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = True, each: bool = False
    ) -> NDArray:
        return self.both.log_like(self.low + self.widths * points, rng, True)

    def strata(self) -> NDArray:
        return np.array([0.0, 1.0])

    def second_look(self, best: NDArray, bounds: NDArray, rng: np.random.Generator) -> NDArray:
        return np.zeros(len(bounds))


def explore_pair(one: SourceModel, centre: NDArray, log_evidence: float, run: Run) -> Pair:
    """Near the point `centre`, where one source has this evidence in the model `one`."""
    box = Box(one, centre)
    found = nested.explore(box, EXPLORATION, run)
    found = replace(found, log_weights=found.log_weights + math.log(box.widths.prod()))
    points = (box.low + box.widths * found.points).reshape(-1, 2, one.axes)
    rows = one.sources(points.reshape(-1, one.axes)).reshape(len(points), 2, -1)
    # The best draw names the two sources, and every other is put in the order that is nearer to it.
    places = sky.direction(rows[..., COS_THETA], rows[..., PHI])
    marks = np.dstack([places, 10 ** rows[..., FGW] * one.like.core.span])
    best = found.log_like.argmax()
    named = marks[best, np.argsort(-one.log_like(points[best], run.branch("pair").rng, True))]
    misses = [np.square(marks - x).sum(axis=(1, 2)) for x in (named, named[::-1])]
    points = np.where((misses[0] < misses[1])[:, None, None], points, points[:, ::-1])
    first, second = (replace(found, points=points[:, i].copy()) for i in range(2))
    return Pair((first, second), found.log_evidence - log_evidence)
