"""Signals that hold a source's power without its pattern on the sky.

Each is an `Evaluator` for rows of a binary's parameters. Given those, its pulsars are independent
but for the noise. So the engine integrates the noise and its correlations out as for a source.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from ..base.accuracy import ACCURACY
from ..signals import sky
from ..signals.parameters import COS_INC, COS_THETA, FGW, PHASE, PHI, PSI, STRAIN
from .core import ArrayCore
from .evaluator import Evaluator
from .sinusoids import earth_overlaps

# A pulsar's positions and distances lie on a lattice, whose size follows the SNR² that the pulsar
# may have. Its shift is random, so a coarse lattice adds scatter to the weights, and no bias.
LATTICES, FEWEST_POSITIONS, POSITIONS_PER_POWER = (8, 21, 55, 144, 377, 987, 2584), 6, 3
GOLDEN_RATIO, PLASTIC_RATIO = (math.sqrt(5) - 1) / 2, 0.7548776662  # the steps of two further axes
ROWS_AT_ONCE = 100_000  # of the lattice; this bounds the memory
# A binary with this many times the candidate's amplitude is hidden in under 3% of the positions of
# any pulsar that sees it, and is slow to compute. It gets a very low ln Λ, which falls further.
TOO_LOUD, HOPELESS = 30, -1e4
# A free sinusoid has so many draws from its prior, and as many from its likelihood, widened.
SINUSOID_DRAWS, WIDENING = 16, 1.2
NARROWEST = 1e-3  # decades, of its range of amplitude; a range of none would have no density


def amplitude(rows: NDArray) -> NDArray:
    """The size h / (2π f) of each source's residuals, in seconds."""
    return 10 ** (rows[:, STRAIN] - rows[:, FGW]) / (2 * np.pi)


def _resampled(log_weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Indices along the last axis, by systematic resampling."""
    edges = np.cumsum(softmax(log_weights, axis=-1), axis=-1)[..., None, :-1]
    steps = (rng.random((*log_weights.shape[:-1], 1)) + np.arange(count)) / count
    return (steps[..., None] > edges).sum(axis=-1)


class Rival(Evaluator, ABC):
    @abstractmethod
    def by_pulsar(self, rows: NDArray, rng: np.random.Generator, tolerance: float) -> NDArray:
        """[source, pulsar]: ln of an unbiased estimate of Λ."""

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
        values = (
            self.by_pulsar(rows, rng, tolerance) if len(rows) else np.empty((0, len(self.core)))
        )
        return values if each else values.sum(axis=1)

    def _binary(self, core: ArrayCore) -> Evaluator:
        return Evaluator(core, self.name, self.quadrature, self.threads, self.waveform.name)


class OnePulsar(Rival):
    """The binary's signal in one pulsar, and nothing in the others."""

    def __init__(self, like: Evaluator, pulsar: str) -> None:
        super().__init__(like.core, like.name, like.quadrature, like.threads, like.waveform.name)
        self.pulsar = pulsar

    def _own(self) -> tuple[list[int], Evaluator]:
        """Its columns, of which sampled noise makes several, and the binary in those."""
        memory, key = self.core.memory, ("one pulsar", self.pulsar)
        if key not in memory:
            columns = [i for i, name in enumerate(self.core.names) if name == self.pulsar]
            memory[key] = columns, self.core.keeping(columns)
        return memory[key][0], self._binary(memory[key][1])

    def by_pulsar(self, rows: NDArray, rng: np.random.Generator, tolerance: float) -> NDArray:
        (columns, like), values = self._own(), np.zeros((len(rows), len(self.core)))
        values[:, columns] = like.evaluate(rows, rng, True, tolerance)
        return values

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        (columns, like), shape = self._own(), (len(rows), len(self.core))
        signals, values = np.zeros((*shape, draws, functions.shape[2])), np.zeros(shape)
        own = like.draw_signals(functions[columns], rows, draws, rng)
        signals[:, columns], values[:, columns] = own
        return signals, values


class Scrambled(Rival):
    """The binary, which each pulsar sees from a position of its own that is integrated out.

    Only the angle from the source and the azimuth around it matter. So the pulsar stands at the
    pole, the source's cos θ is that angle's cosine, and its ψ is the azimuth. `loudest` is the
    largest `amplitude` that the candidate has, and `fgw` its highest frequency in Hz.
    """

    def __init__(self, like: Evaluator, loudest: float, fgw: float) -> None:
        super().__init__(like.core, like.name, like.quadrature, like.threads, like.waveform.name)
        self.loudest, self.fgw = loudest, fgw

    def _groups(self) -> list[tuple[int, list[int], ArrayCore]]:
        """Each size of lattice, the pulsars that take it, and those at the pole."""
        core, key = self.core, ("lattices", self.loudest, self.fgw)
        if key not in core.memory:
            cell = core.grid.up_to(self.fgw).cells - 1
            # The Earth term reaches twice `amplitude`, and no signal fits beyond the largest Fp.
            powers = np.array(
                [min(4 * self.loudest**2 * x.bounds[0, cell], 2 * x.loudest) for x in core.caches]
            )
            wanted = FEWEST_POSITIONS + POSITIONS_PER_POWER * powers
            sizes = np.take(LATTICES, np.searchsorted(LATTICES, wanted), mode="clip")
            groups = {
                int(size): np.flatnonzero(sizes == size).tolist() for size in np.unique(sizes)
            }
            core.memory[key] = [
                (size, own, replace(core.keeping(own), at_pole=True))
                for size, own in groups.items()
            ]
        return core.memory[key]

    def _seen(
        self, rows: NDArray, rng: np.random.Generator, tolerance: float
    ) -> Iterator[tuple[slice, list[int], ArrayCore, NDArray, NDArray]]:
        """For parts of the rows and each group: [source, position, parameter], and ln Λ there."""
        for size, columns, core in self._groups():
            like, distances = self._binary(core), self.term_distances[columns].T.copy()
            step, index = max(ROWS_AT_ONCE // size, 1), np.arange(size)
            for part in (slice(first, first + step) for first in range(0, len(rows), step)):
                moved = np.repeat(rows[part, None], size, axis=1)
                shifts = rng.random((3, len(moved), 1))
                moved[..., COS_THETA] = 2 * (index + shifts[0]) / size - 1
                moved[..., PSI] = np.pi * ((index * GOLDEN_RATIO + shifts[1]) % 1)
                flat = moved.reshape(-1, rows.shape[1])
                along = (index * PLASTIC_RATIO + shifts[2]) % 1
                # One distance for each point costs a fifth as much as their integral.
                kpc = distances[(along * len(distances)).astype(int).ravel()]
                values = like.evaluate(flat, rng, True, tolerance, pulsar_distance=kpc)
                yield part, columns, core, moved, values.reshape(len(moved), size, -1)

    def by_pulsar(self, rows: NDArray, rng: np.random.Generator, tolerance: float) -> NDArray:
        excess = amplitude(rows) / (TOO_LOUD * self.loudest)
        values, quiet = (
            np.tile(HOPELESS * excess[:, None], len(self.core)),
            np.flatnonzero(excess < 1),
        )
        for part, columns, _, _, each in self._seen(rows[quiet], rng, tolerance):
            values[quiet[part, None], columns] = logsumexp(each, 1) - math.log(each.shape[1])
        return values

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        shape, width = (len(rows), len(self.core)), functions.shape[2]
        signals, values = np.zeros((*shape, draws, width)), np.full(shape, HOPELESS)
        quiet = np.flatnonzero(amplitude(rows) < TOO_LOUD * self.loudest)
        for part, columns, core, moved, each in self._seen(
            rows[quiet], rng, ACCURACY.rough_distance
        ):
            values[quiet[part, None], columns] = logsumexp(each, 1) - math.log(each.shape[1])
            taken = _resampled(each.swapaxes(1, 2), draws, rng)
            for k, i in enumerate(columns):
                placed = np.take_along_axis(moved, taken[:, k, :, None], 1).reshape(
                    -1, rows.shape[1]
                )
                own = functions[[i]], placed, 1, rng
                drawn = self._binary(core.keeping([k])).draw_signals(*own)[0]
                signals[quiet[part], i] = drawn.reshape(-1, draws, width)
        return signals, values


class Sinusoid(Rival):
    """A sinusoid of the row's frequency in each pulsar, with no pulsar term and no chirp."""

    def __init__(self, like: Evaluator) -> None:
        super().__init__(like.core, "earth-term", threads=like.threads)

    @abstractmethod
    def amplitudes(
        self, rows: NDArray, overlaps: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray | float]:
        """[source, pulsar, draw]: complex amplitudes (s), and ln of weights that stand for a mean.

        The real part multiplies the cosine, and the imaginary part the sine.
        """

    def _terms(self, rows: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        overlaps = earth_overlaps(self.core, 10 ** rows[:, FGW])[1][..., None]
        (z, log_weights), (c, s, cc, cs, ss) = self.amplitudes(rows, overlaps, rng), overlaps
        a, b = z.real, z.imag
        return z, log_weights + a * (c - a * cc / 2 - b * cs) + b * (s - b * ss / 2)

    def by_pulsar(self, rows: NDArray, rng: np.random.Generator, tolerance: float) -> NDArray:
        return np.logaddexp.reduce(self._terms(rows, rng)[1], axis=2)

    def draw_signals(
        self, functions: NDArray, rows: NDArray, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        z, terms = self._terms(rows, rng)
        z = np.take_along_axis(z, _resampled(terms, draws, rng), 2)[..., None]
        halves = functions.reshape(len(functions), 2, -1, functions.shape[2])
        waves = self.core.grid.interpolation(10 ** rows[:, FGW]) @ halves
        cosine, sine = waves.transpose(1, 2, 0, 3)[:, :, :, None]
        return z.real * cosine + z.imag * sine, logsumexp(terms, 2)


class Clock(Sinusoid):
    """The same sinusoid in every pulsar, of the row's `amplitude` and phase."""

    def amplitudes(
        self, rows: NDArray, overlaps: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, float]:
        z = amplitude(rows) * np.exp(1j * rows[:, PHASE])
        return np.broadcast_to(z[:, None, None], overlaps.shape[1:]), 0.0


class Ephemeris(Sinusoid):
    """The barycentre moves on an ellipse, and each pulsar sees that along its line of sight.

    The row's position is the ellipse's normal, cos_inc the ratio of its axes, and 2ψ the angle of
    the longer one, whose half is the row's `amplitude`.
    """

    def amplitudes(
        self, rows: NDArray, overlaps: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, float]:
        normal = sky.direction(rows[:, COS_THETA], rows[:, PHI])
        first = sky.direction(np.zeros(len(rows)), rows[:, PHI] - np.pi / 2)
        seen = (first + 1j * np.cross(normal, first)) @ self.core.positions.T
        seen *= np.exp(-2j * rows[:, [PSI]])
        z = amplitude(rows) * np.exp(1j * rows[:, PHASE])
        return (z[:, None] * (seen.real + 1j * rows[:, [COS_INC]] * seen.imag))[..., None], 0.0


class FreeSinusoids(Sinusoid):
    """Each pulsar may have a sinusoid, with any phase and a log-uniform amplitude.

    Many pulsars that each may hold a loud one would cost so much prior volume that any source
    looked coherent. So two things are unknown too: the top of the range, which is the row's strain,
    and the share of the pulsars that have one. That is log-uniform from about one pulsar to all, as
    the row's cos_inc runs from −1 to 1. The range starts at the log10 strain `least`.
    """

    def __init__(self, like: Evaluator, least: float) -> None:
        super().__init__(like)
        self.least = least

    def amplitudes(
        self, rows: NDArray, overlaps: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        (c, s, cc, cs, ss), index = overlaps, np.arange(SINUSOID_DRAWS)
        top = amplitude(rows)[:, None, None]
        folds = math.log(10) * np.maximum(rows[:, STRAIN] - self.least, NARROWEST)[:, None, None]
        shifts = rng.random((2, *c.shape))
        along = (index + shifts[0]) / SINUSOID_DRAWS
        turn = np.exp(2j * np.pi * (index * GOLDEN_RATIO + shifts[1]))
        # The likelihood is normal. `first` and `second` are the diagonal of its Cholesky factor.
        first = np.sqrt(cc)
        second = np.sqrt(np.maximum(ss - cs * cs / cc, 1e-14 * (cc + ss)))
        centre = c / first + 1j * (s - cs * c / cc) / second
        white = centre + WIDENING * np.sqrt(-2 * np.log1p(-along)) * turn
        fitted = (white.real - cs / first * white.imag / second) / first + 1j * white.imag / second
        z = np.concatenate([top * np.exp(-folds * along) * turn, fitted], axis=2)

        # The weights are those of multiple importance sampling, by the balance heuristic.
        miss = first * z.real + cs / first * z.imag + 1j * second * z.imag - centre
        squares = z.real**2 + z.imag**2
        ratio = np.exp(-(miss.real**2 + miss.imag**2) / (2 * WIDENING**2)) * squares
        ratio *= first * second * folds / WIDENING**2  # the normal's density over the prior's
        inside = (squares <= top**2) & (squares >= top**2 * np.exp(-2 * folds))
        share = (1 + len(set(self.core.names))) ** ((rows[:, COS_INC, None, None] - 1) / 2)
        weights = share * inside / (SINUSOID_DRAWS * (1 + ratio))
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.concatenate([weights, 1 - share + 0 * c], axis=2))
        return np.concatenate([z, 0 * c], axis=2), log_weights
