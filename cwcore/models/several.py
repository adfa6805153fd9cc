"""A fixed number of sources, as one target for the engine."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..inference.proposals import Cube, LogLike
from ..likelihood.several import SeveralEvaluator
from .source import SourceModel
from .target import Target


class SeveralModel(SourceModel):
    """So many sources, each with the prior of `one`. Points and rows hold them side by side."""

    def __init__(self, one: SourceModel, like: SeveralEvaluator, count: int) -> None:
        super().__init__(like, one.prior)
        self.one, self.axes, self.inside = one, count * one.axes, one.inside**count
        self.floor = -np.inf  # the kernel for several sources has no use for one

    def sources(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        rows = self.one.sources(points.reshape(-1, self.one.axes), rng)
        return rows.reshape(len(points), self.axes // self.one.axes * len(self.names))


@dataclass
class SeveralTarget(Target):
    """Its proposal is one of `Slots`, and each slot has the cube of one of these targets."""

    slots: list[Target] = field(default_factory=list)
    screens: list[tuple[list[int], LogLike]] = field(default_factory=list)

    @property
    def cube(self) -> Cube:
        *earlier, last = (slot.cube for slot in self.slots)
        return replace(last, earlier=earlier, screens=self.screens)
