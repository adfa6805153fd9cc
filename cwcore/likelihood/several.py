"""The likelihood of several sources that are all in the data. `_ext/several.h` has the method."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from ..base.accuracy import ACCURACY
from ..base.errors import InputError, listing
from ..base.runtime import check_cancelled, thread_map
from .evaluator import Evaluator
from .methods import INTEGRATED

MOST_SOURCES = kernels.MOST_SOURCES
JOINT_METHODS = ("marginal", "drawn-distance", "fixed-distance", "nonevolving", "earth-term")
ROWS_AT_ONCE = 128  # with the most sources, they fill one call of the kernel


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

    def apart(self, rows: NDArray) -> NDArray:
        """[row, source, parameter]"""
        width = len(self.waveform.names)
        return rows.reshape(len(rows), rows.shape[1] // width, width)

    def draw_terms(
        self,
        rows: NDArray,
        draws: int,
        rng: np.random.Generator,
        tolerance: float = ACCURACY.distance,
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Each pulsar's ln Λ, and draws from the posterior of its distance and phases.

        They are [row, pulsar], [row, pulsar, draw] in kpc, and [row, pulsar, draw, source] at tref.
        """
        sources, firsts = np.ascontiguousarray(self.apart(rows)), range(0, len(rows), ROWS_AT_ONCE)
        if not len(rows):
            shape = 0, len(self.core), draws, sources.shape[1]
            return np.empty(shape[:2]), np.empty(shape[:3]), np.empty(shape)
        settings = self.method.term, tolerance, self.instructions, self.term_distances
        seeds, kernel = rng.integers(2**63, size=len(firsts)).tolist(), self.core.kernel

        def some(i: int) -> tuple[NDArray, NDArray, NDArray]:
            check_cancelled()
            part = sources[firsts[i] : firsts[i] + ROWS_AT_ONCE]
            return kernel.several(part, *settings, seeds[i], draws, self.fits)

        found = thread_map(some, range(len(firsts)), min(self.threads, len(firsts)))
        each, kpc, phases = map(np.concatenate, zip(*found, strict=True))
        return each, kpc, phases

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

    def signals_apart(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """As `draw_signals`, with a first axis for the sources of a row."""
        each, kpc, phases = self.draw_terms(rows, draws, rng, ACCURACY.rough_distance)
        sources, count = self.apart(rows).swapaxes(0, 1), len(self.core)
        kpc = np.ascontiguousarray(kpc.swapaxes(1, 2)).reshape(-1, count)
        phases = np.ascontiguousarray(phases.transpose(3, 0, 2, 1)).reshape(len(sources), -1, count)
        found = [
            self.signals(functions, np.repeat(one, draws, axis=0), kpc, own)
            for one, own in zip(sources, phases, strict=True)
        ]
        shape = len(sources), len(rows), draws, count, functions.shape[2]
        return np.reshape(found, shape).swapaxes(2, 3), each

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        signals, each = self.signals_apart(functions, rows, draws, rng)
        return np.ascontiguousarray(signals.sum(axis=0)), each
