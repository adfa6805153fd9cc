"""A fixed number of sources, as one target for the engine."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..inference.proposals import Cube, LogLike
from ..likelihood.several import SeveralEvaluator
from .source import SourceModel
from .target import Target

# A draw is hopeless if its sources' own ln Λ sum to less than this share of the best single one's,
# by this margin. Two sources that fit together pass, unless their signals cancel by over a third.
KEPT_SHARE, MARGIN = 0.5, 15


class SeveralModel(SourceModel):
    """So many sources, each with the prior of `one`. Points and rows hold them side by side."""

    def __init__(self, one: SourceModel, like: SeveralEvaluator, count: int) -> None:
        super().__init__(like, one.prior)
        self.one, self.axes, self.inside = one, count * one.axes, one.inside**count
        self.floor = -np.inf  # the kernel for several sources has no use for one

    def sources(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        rows = self.one.sources(points.reshape(-1, self.one.axes), rng)
        return rows.reshape(len(points), self.axes // self.one.axes * len(self.names))


class JointScreen(SeveralModel):
    """A rough likelihood of sources in one frequency bin, for choosing among a proposal's draws.

    Most draws hold a source that is far too loud, and those cost the most. So each source is first
    evaluated by itself in the same data, and a hopeless draw keeps the sum of those values.
    """

    def __init__(self, one: SourceModel, count: int) -> None:
        super().__init__(one, SeveralEvaluator.of(one.like), count)

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = True, each: bool = False
    ) -> NDArray:
        alone = self.one.log_like(points.reshape(-1, self.one.axes), rng, rough)
        values = alone.reshape(len(points), self.axes // self.one.axes).sum(axis=1)
        hopeful = values > KEPT_SHARE * alone.max(initial=0) - MARGIN
        values[hopeful] = self.joint(points[hopeful], rng)
        return values

    def joint(self, points: NDArray, rng: np.random.Generator) -> NDArray:
        """The rough likelihood of every draw, hopeless or not."""
        return super().log_like(points, rng, True)


@dataclass
class SeveralTarget(Target):
    """Its proposal is one of `Slots`, and each slot has the cube of one of these targets."""

    slots: list[Target] = field(default_factory=list)
    screens: list[tuple[list[int], LogLike]] = field(default_factory=list)

    @property
    def cube(self) -> Cube:
        *earlier, last = (slot.cube for slot in self.slots)
        return replace(last, earlier=earlier, screens=self.screens)
