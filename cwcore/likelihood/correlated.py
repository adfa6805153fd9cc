"""A source's likelihood ratio under fixed, correlated noise.

Correlations tie the pulsar terms together, so their phases and distances cannot be integrated one
pulsar at a time. That integral is the uncorrelated one, times the mean of e^gain over the
uncorrelated posterior of the pulsar terms. The mean is estimated without bias, by importance
sampling from a mean-field approximation: each pulsar takes one of a few draws of its term, with
chances that allow for its own share of the gain and for the other pulsars' mean terms. The weights
are then left with only the products of two pulsars' departures from their means.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from .cache import Grid
from .correlation import Coupling, by_pulsar
from .evaluator import Evaluator
from .stack import Stack

ROWS_AT_ONCE = 2048  # bounds the memory of a large batch of sources
# The most sources × pulsars × draws × basis in one batch, which then fits the processor's cache.
SIGNALS_AT_ONCE = 360_000
TERM_DRAWS = 12  # of each pulsar term; they lie on a lattice, so few cover a smooth posterior
MEAN_FIELD_STEPS = 2  # the pulsars are weakly coupled, so a further step changes little
COMBINATIONS = 4  # of the pulsars' draws, that are weighted; each costs a triangular solve
# A faint source's pulsar terms hardly change the gain. So many draws from their uncorrelated
# posterior then serve as they are, at a quarter of the cost.
FAINT_DRAWS = 2


@dataclass(frozen=True, eq=False)
class Terms:
    """Sources with explicit pulsar terms, for which the gain is exact."""

    log_weights: NDArray  # [source, combination]; times e^(the gain's change), they sum to Λ
    x: NDArray  # [source, combination, pulsar, basis]: with the signal subtracted

    def log_ratios(self, coupling: Coupling) -> NDArray:
        """[source, combination]: ln of each combination's part of Λ."""
        gains = coupling.gain(self.x.reshape(-1, *self.x.shape[2:]))
        return self.log_weights + gains.reshape(self.log_weights.shape) - coupling.noise_gain


@dataclass(frozen=True, eq=False)
class Correlated:
    """An array with fixed, correlated noise. `like` is its likelihood without the correlations."""

    like: Evaluator
    coupling: Coupling
    functions: NDArray  # [pulsar, grid, common basis]: what each of the grid's takes from x

    @classmethod
    def of(cls, stack: Stack, chosen: NDArray, coupling: Coupling) -> "Correlated":
        """At one node of each pulsar, for which `coupling` holds."""
        return cls(stack.narrowed(chosen), coupling, stack.functions(chosen))

    def given(
        self,
        rows: NDArray,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
    ) -> NDArray:
        """What the correlations add to ln Λ of a method that leaves nothing to integrate."""
        like, zeros = self.like, np.zeros((len(rows), len(self.functions)))
        unused = np.zeros(zeros.shape + (2,) * like.waveform.eccentric)
        kpc = zeros if pulsar_distance is None else pulsar_distance
        phases = unused if pulsar_phase is None else pulsar_phase
        if not len(rows):
            return np.empty(0)
        if len(rows) > ROWS_AT_ONCE:
            parts = (np.array_split(x, len(rows) // ROWS_AT_ONCE + 1) for x in (rows, phases, kpc))
            return np.concatenate(list(map(self.given, *parts)))
        signals, coupling = like.signals(self.functions, rows, kpc, phases), self.coupling
        return coupling.gain(coupling.residuals - signals) - coupling.noise_gain

    def draw_terms(
        self,
        rows: NDArray,
        rng: np.random.Generator,
        faint: bool = False,
        absent: NDArray | int = -1,
    ) -> Terms:
        """A few combinations of pulsar terms for each source.

        `faint` skips the mean field. `absent` gives each source a pulsar where it has no signal.
        """
        draws, absent = FAINT_DRAWS if faint else TERM_DRAWS, np.broadcast_to(absent, len(rows))
        size = len(rows) * draws * self.coupling.residuals.size
        if (count := min(math.ceil(size / SIGNALS_AT_ONCE), len(rows))) > 1:
            parts = np.array_split(np.arange(len(rows)), count)
            found = (self.draw_terms(rows[x], rng, faint, absent[x]) for x in parts)
            return Terms(*map(np.concatenate, zip(*(vars(x).values() for x in found), strict=True)))
        drawn = self.like.draw_signals(self.functions, rows, draws, rng)
        (signals, log_ratios), unseen = drawn, absent[:, None] == np.arange(len(self.functions))
        signals[unseen], log_ratios[unseen] = 0, 0
        if faint:
            # The draws come in the order of their distances, which must not tie the pulsars.
            first = rng.integers(draws, size=(*signals.shape[:2], 1, 1))
            mixed = np.take_along_axis(signals, (first + np.arange(draws)[:, None]) % draws, 2)
            x = np.subtract(self.coupling.residuals, mixed.swapaxes(1, 2), order="C")
            return Terms(np.tile(log_ratios.sum(axis=1)[:, None] - math.log(draws), draws), x)
        chances = mean_field(self.coupling.guide(), signals, self.like.instructions)
        # Each pulsar's picks are stratified over the combinations, in an order of its own.
        shape = (*signals.shape[:2], COMBINATIONS)
        strata = rng.permuted(np.broadcast_to(np.arange(COMBINATIONS), shape), axis=2)
        uniforms = np.add(strata, rng.random(shape), order="C") / COMBINATIONS
        x, log_chances = kernels.take_draws(signals, chances, uniforms, self.coupling.residuals)
        evenly = shape[1] * math.log(TERM_DRAWS) + math.log(COMBINATIONS)
        return Terms(log_ratios.sum(axis=1)[:, None] - log_chances - evenly, x)


def correlated_at(
    like: Evaluator, point: NDArray, loadings: NDArray, grid: Grid | None = None
) -> Correlated:
    """The array at one point of all its noise cubes."""
    stack = Stack.at(like, point, grid)
    coupling = Coupling(loadings, *stack.pool.scaled(stack.nodes, stack.roots))
    return Correlated.of(stack, stack.nodes, coupling)


def mean_field(coupling: Coupling, signals: NDArray, instructions: str) -> NDArray:
    """[source, pulsar, draw]: each draw's chance, with the other pulsars at their means."""
    own = kernels.own_gains(signals, coupling.diagonal, instructions)
    means = np.full(TERM_DRAWS, 1 / TERM_DRAWS) @ signals
    for _ in range(MEAN_FIELD_STEPS):
        fields = coupling.apply(coupling.residuals - means), by_pulsar(coupling.diagonal, means)
        chances, means = kernels.weigh_draws(signals, own, np.add(*fields, order="C"), instructions)
    return chances
