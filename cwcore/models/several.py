"""A fixed number of sources, as one target for the engine."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..inference.proposals import Cube, Guess, Screened
from ..likelihood.several import SeveralEvaluator
from .source import SourceModel
from .target import Target

# A draw is hopeless if its sources' own ln Λ sum to less than this share of the best single one's,
# by this margin. Two sources that fit together pass, unless their signals cancel by over a third.
KEPT_SHARE, MARGIN = 0.5, 15
LEADING_SHARE = 0.7  # of the sources' ln Λ; in an uneven array, a quarter of the pulsars hold it
FINALISTS = 0.2  # of the draws, which is several times the share that has any weight


class SeveralModel(SourceModel):
    """So many sources, each with the prior of `one`. Points and rows hold them side by side."""

    def __init__(self, one: SourceModel, like: SeveralEvaluator, count: int) -> None:
        super().__init__(like, one.prior)
        self.one, self.axes, self.inside = one, count * one.axes, one.inside**count
        self.floor = -np.inf  # the kernel for several sources has no use for one

    def sources(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        rows = self.one.sources(points.reshape(-1, self.one.axes), rng)
        return rows.reshape(len(points), self.axes // self.one.axes * len(self.names))


class JointScreen:
    """A `Guess` for sources in one frequency bin, which lie near these typical points.

    Only a few per cent of such draws fit together, so they pass two cheaper tests first. Both take
    only the pulsars that see most of the signal. Each source is evaluated by itself, which finds
    the far too loud ones that cost the most, and then they are evaluated together.
    """

    def __init__(self, one: SourceModel, typical: NDArray, rng: np.random.Generator) -> None:
        self._one, like = one, one.like
        seen = np.maximum(one.log_like(typical, rng, True, True), 0).sum(axis=0)
        order = np.argsort(-seen)
        count = int(np.searchsorted(np.cumsum(seen[order]), LEADING_SHARE * seen.sum())) + 1
        self._leading = like.changed(like.core.keeping(order[:count].tolist()))
        self._all = SeveralModel(one, SeveralEvaluator.of(like), len(typical))

    def __call__(self, points: NDArray, log_weights: NDArray, rng: np.random.Generator) -> NDArray:
        rows, like = self._all.sources(points), self._leading
        apart = rows.reshape(-1, len(self._one.names))
        alone = like.evaluate(apart, rng, False, like.exploring, floor=self._one.floor)
        values = alone.reshape(len(rows), self._all.axes // self._one.axes).sum(axis=1)
        hopeful = np.flatnonzero(values > KEPT_SHARE * alone.max(initial=0) - MARGIN)
        values[hopeful] = SeveralEvaluator.of(like).evaluate(
            rows[hopeful], rng, False, like.exploring
        )
        values /= LEADING_SHARE
        heaviest = np.argsort(-(values + log_weights))[: math.ceil(FINALISTS * len(rows))]
        whole = self._all.log_like(points[heaviest], rng, True)
        if len(whole):
            values += np.median(whole - values[heaviest])
        values[heaviest] = whole
        return values


def single_screen(one: SourceModel) -> Guess:
    return lambda points, _, rng: one.log_like(points, rng, True)


@dataclass
class SeveralTarget(Target):
    """Its proposal is one of `Slots`, and each slot has the cube of one of these targets."""

    slots: list[Target] = field(default_factory=list)
    screens: list[Screened] = field(default_factory=list)

    @property
    def cube(self) -> Cube:
        *earlier, last = (slot.cube for slot in self.slots)
        return replace(last, earlier=earlier, screens=self.screens)
