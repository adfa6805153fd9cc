"""One method on one array, without checks of its input: what the samplers call."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.checks import choice, instance
from ..base.runtime import instruction_set, openmp_threads, thread_count
from ..signals.prior import Prior
from ..signals.waveforms import MONOCHROMATIC, Waveform
from .core import ArrayCore
from .distances import distances_at
from .methods import METHODS, QUADRATURES

TOLERANCE = 2e-4  # of each pulsar's distance integral
RESPONSE = 0.2  # s of compiled work between chances to answer Ctrl-C
# The first block of a large batch has this many pairs of source and pulsar. Later blocks grow
# until they take RESPONSE.
FIRST_PAIRS, FIRST_PAIRS_KRONROD = 100_000, 2000
SMALLEST_BLOCK, FASTEST_GROWTH = 16, 4


class Evaluator:
    """ln Λ for rows that hold all of the waveform's parameters."""

    def __init__(
        self,
        core: ArrayCore,
        method: str = "marginal",
        quadrature: str = "auto",
        threads: int | None = None,
        waveform: Waveform = MONOCHROMATIC,
    ) -> None:
        self.core, self.waveform = core, waveform
        self.name = choice("method", method, METHODS)
        self.method = METHODS[self.name]
        self.quadrature = choice("quadrature", quadrature, QUADRATURES)
        self.threads = thread_count(threads)
        self.phase_rule = self.quadrature if self.method.phase == "integral" else self.method.phase
        self.pulsar_axes = len(self.method.pulsar_names) * len(core)
        self.instructions = instruction_set()
        pairs = FIRST_PAIRS_KRONROD if self.phase_rule == "gauss-kronrod" else FIRST_PAIRS
        self._first_block = max(SMALLEST_BLOCK, pairs // len(core))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self.instructions = instruction_set()  # this may be another machine

    def changed(self, core: ArrayCore | None = None, method: str | None = None) -> "Evaluator":
        """The same with another array or another method."""
        settings = self.quadrature, self.threads, self.waveform
        return Evaluator(core or self.core, method or self.name, *settings)

    def check_prior(self, prior: Prior) -> None:
        instance("prior", prior, Prior)
        self.core.check_frequency(10 ** prior.bounds("log10_fgw")[1])

    def pulsar_parameters(self, cube: NDArray) -> dict[str, NDArray]:
        """The phases and distances of a full method, from their part of the unit cube."""
        count, names, own = len(self.core), self.method.pulsar_names, {}
        if "pulsar_phase" in names:
            own["pulsar_phase"] = 2 * np.pi * cube[..., :count]
        if "pulsar_distance" in names:
            own["pulsar_distance"] = distances_at(self.core.pulsars, cube[..., count:])
        return own

    def evaluate(
        self,
        rows: NDArray,
        rng: np.random.Generator,
        each: bool = False,
        tolerance: float = TOLERANCE,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
    ) -> NDArray:
        """The whole array's ln Λ, or with `each` a column for each pulsar."""
        if self.method.draws_distance:
            quantiles = rng.random((len(rows), len(self.core)))
            pulsar_distance = distances_at(self.core.pulsars, quantiles)
        evaluate, threads = self.core.kernel.evaluate, openmp_threads(self.threads)
        settings = self.method.term, self.phase_rule, tolerance, threads, self.instructions, each
        block = self._first_block
        if len(rows) <= block:
            return evaluate(rows, *settings, pulsar_phase, pulsar_distance)
        parts, first = [], 0
        while first < len(rows):
            part, started = slice(first, first + block), time.perf_counter()
            own = [None if x is None else x[part] for x in (pulsar_phase, pulsar_distance)]
            parts.append(evaluate(rows[part], *settings, *own))
            first += block
            growth = min(FASTEST_GROWTH, RESPONSE / (time.perf_counter() - started))
            block = max(SMALLEST_BLOCK, int(block * growth))
        return np.concatenate(parts)
