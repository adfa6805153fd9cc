"""One source's likelihood while the others stay at typical values, with the noise fixed.

The others' mean signals are subtracted. That fails for a source in the same frequency bin as one of
them, whose pulsar terms have then absorbed much of it. So such a *neighbour* stays in the data, and
its pulsar terms are integrated together with the source's.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..likelihood.evaluator import Evaluator
from ..likelihood.several import SeveralEvaluator
from ..likelihood.subtraction import products_without
from ..signals.parameters import FGW
from .source import SourceModel

NEAR = 2.0  # frequency bins; further apart, two sinusoids overlap by less than a sixth
REPEATS = 16  # of the neighbours' own ln Λ, which is a random estimate


def without(like: Evaluator, signals: NDArray) -> Evaluator:
    return like.changed(products_without(like.core, signals.sum(axis=0)))


def neighbours(rows: NDArray, others: NDArray, span: float) -> NDArray:
    """[row, other]: whether two sources are that close in frequency."""
    return np.abs(10 ** rows[:, FGW, None] - 10 ** others[:, FGW]) * span < NEAR


class Screen(SourceModel):
    """`fixed` is the likelihood of the whole data. The others have these rows and mean signals."""

    def __init__(
        self, model: SourceModel, fixed: Evaluator, others: NDArray, signals: NDArray
    ) -> None:
        super().__init__(without(fixed, signals), model.prior)
        self._fixed, self._others, self._signals = fixed, others, signals
        self._together: dict[bytes, tuple[Evaluator, float]] = {}
        self._band: NDArray | None = None

    def _with(self, near: NDArray) -> tuple[Evaluator, float]:
        """The likelihood of the data that still hold these others, and ln Λ of those alone."""
        if near.tobytes() not in self._together:
            rest = without(self._fixed, self._signals[~near])
            like, rows = (
                SeveralEvaluator.of(rest),
                np.tile(self._others[near].ravel(), (REPEATS, 1)),
            )
            alone = like.evaluate(rows, np.random.default_rng(0), False, ACCURACY.rough_distance)
            self._together[near.tobytes()] = like, float(alone.mean())
        return self._together[near.tobytes()]

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        """Always rough. With `each`, by pulsar and without regard to neighbours."""
        values, rows = super().log_like(points, rng, True, each), self.sources(points)
        if each:
            return values
        nears = neighbours(rows, self._others, self.like.core.span) & (values > self.floor)[:, None]
        for near in np.unique(nears[nears.any(axis=1)], axis=0):
            chosen, (like, alone) = (nears == near).all(axis=1), self._with(near)
            both = np.hstack([np.tile(self._others[near].ravel(), (chosen.sum(), 1)), rows[chosen]])
            values[chosen] = like.evaluate(both, rng, False, ACCURACY.rough_distance) - alone
        return values

    def strata(self) -> NDArray:
        return super().strata() if self._band is None else self._band

    def beside_others(self) -> list["Screen"]:
        """The part of this screen in which each of the others is a neighbour."""
        parts = []
        for fgw in 10 ** self._others[:, FGW]:
            parts.append(part := copy.copy(self))
            part._band = self.on_axis(fgw + np.array([-NEAR, NEAR]) / self.like.core.span)
        return parts
