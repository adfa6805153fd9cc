"""The likelihood of several sources that are all in the data. `_ext/several.h` has the method."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from ..base.accuracy import ACCURACY
from ..base.errors import InputError, listing
from .evaluator import Evaluator
from .methods import INTEGRATED

MOST_SOURCES = kernels.MOST_SOURCES
JOINT_METHODS = ("marginal", "drawn-distance", "fixed-distance", "nonevolving", "earth-term")


def check_joint(method: str) -> None:
    if method not in JOINT_METHODS:
        raise InputError(
            f"{method} cannot fit several sources at once. Use one of: {listing(JOINT_METHODS)}."
        )


def joint_method(like: Evaluator) -> str:
    """The nearest of the `JOINT_METHODS`. All that it lacks keep the Earth term's frequency."""
    name = INTEGRATED.get(like.name, like.name)
    return name if name in JOINT_METHODS else "nonevolving"


class SeveralEvaluator(Evaluator):
    """ln Λ for rows that hold the parameters of several sources, side by side.

    Each pulsar has one distance for all of them, and one phase for each. Its Λ is a random
    estimate whose mean is the integral over those. That is all that importance sampling needs.
    """

    @classmethod
    def of(cls, like: Evaluator) -> Self:
        """With the array, the method and the waveform of this likelihood of one source."""
        check_joint(like.name)
        return cls(like.core, like.name, like.quadrature, like.threads, like.waveform.name)

    def evaluate(
        self,
        rows: NDArray,
        rng: np.random.Generator,
        each: bool = False,
        tolerance: float = ACCURACY.distance,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
        floor: float = -math.inf,
    ) -> NDArray:
        values = self.draw_terms(rows, 0, rng, tolerance)[0]
        return values if each else values.sum(axis=1)

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        signals, each = self.signals_apart(functions, rows, draws, rng)
        return np.ascontiguousarray(signals.sum(axis=0)), each
