"""Products under C⁻¹ for one pulsar, without a matrix of TOAs by TOAs.

C = N + T Φ Tᵀ. N is the white noise with ECORR, whose square root `Whitening` applies.
 T holds the timing model, whose prior is flat, and the red processes, scaled to unit
variance. With every vector whitened, (x|y) = xᵀy − (Tᵀx)ᵀ A⁻¹ (Tᵀy), where A = TᵀT + Φ⁻¹.
T is made again for each block of TOAs, so memory does not grow with their number.

A gravitational wave changes by 1e-6 or less within an epoch, so it is taken at each epoch's
weighted mean time. The cost of its products then grows with the epochs, and not the TOAs.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from .._ext import basis
from ..base.errors import InputError
from ..base.runtime import check_cancelled
from ..base.spread import Large
from ..data.pulsar import Pulsar
from .assembly import PulsarNoise
from .parts import Conventions, FreeProcess
from .whitening import Epochs, Whitening

BLOCK = 2048  # TOAs
# A test of the conventions allows for any source below SOURCE_BAND (Hz), of up to SOURCE_FREEDOM
# times the residuals' rms.
SOURCE_BAND, SOURCE_FREEDOM, MOST_SOURCE_HARMONICS = 1e-7, 3, 400
ROUNDING = 1e-13  # of a basis's own products, added so that rounding leaves none negative
RANK_CUT = 1e-13  # of the largest singular value of the normalised design matrix

Filler = Callable[[NDArray, NDArray], None]  # (times, out): writes the columns at those times


class Covariance(Large):
    """A pulsar's noise covariance, with its timing model marginalised."""

    def __init__(self, pulsar: Pulsar, noise: PulsarNoise) -> None:
        self.pulsar, self.noise, self.conventions = pulsar, noise, Conventions()
        self.epochs = epochs = Epochs.find(pulsar, noise.white)
        self.order, self.span = epochs.order, float(np.ptp(pulsar.toas))
        self.toas = pulsar.toas[self.order]
        self.white = Whitening(epochs, noise.white.errors(pulsar, self.conventions))
        firsts, weights = self.toas[epochs.starts[:-1]], self.white.weight**2
        delays = self.toas - epochs.spread(firsts)
        self.epoch_times = firsts + epochs.sums(delays * weights) / epochs.sums(weights)
        self._written_weight = self.white.weight
        self._grams: dict[bytes, NDArray] = {}  # by weights, while the conventions are chosen
        self.timing = self._timing_basis()
        self.rank = self.timing.shape[1]
        self.width = self.rank + sum(p.columns for p in noise.processes)
        self.factor = np.empty((0, 0))  # the Cholesky factor of A, once `products` has run

    def under(self, conventions: Conventions) -> "Covariance":
        """The same pulsar with its values read another way, unless they are settled."""
        other = copy.copy(self)
        if self.noise.settled:
            return other
        other.conventions = conventions
        if conventions.equad != self.conventions.equad:
            other.white = Whitening(self.epochs, self.noise.white.errors(self.pulsar, conventions))
        return other

    def _timing_basis(self) -> NDArray:
        """Combinations of the design matrix's columns that are orthonormal once weighted.

        QR does not square the condition number, which is 1e10 and more in real timing models.
        """
        unmeasured = self.noise.unmeasured
        columns = self.pulsar.Mmat.shape[1] if unmeasured is None else unmeasured.shape[1]
        triangle: Any = np.empty((0, columns))
        if columns == 0:
            return np.empty((self.pulsar.Mmat.shape[1], 0))
        step = max(2 * BLOCK, 8 * columns)
        for first in range(0, len(self.toas), step):
            check_cancelled()
            part = slice(first, first + step)
            rows = self.pulsar.Mmat[self.order[part]] * self.white.weight[part, None]
            rows = rows if unmeasured is None else rows @ unmeasured
            triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
        norms = np.linalg.norm(triangle, axis=0)
        norms[norms == 0] = 1
        _, values, vectors = np.linalg.svd(triangle / norms, full_matrices=False)
        kept = values > RANK_CUT * values[0]
        if kept.sum() >= len(self.toas):
            raise InputError(
                f"Pulsar {self.pulsar.name}: its timing model fits all {len(self.toas)} TOAs "
                "exactly, which leaves nothing to search. Leave this pulsar out."
            )
        combinations = vectors[kept].T / values[kept] / norms[:, None]
        return combinations if unmeasured is None else unmeasured @ combinations

    def _scales(self, conventions: Conventions) -> NDArray:
        """The factor that multiplies each column of T."""
        deviations = [process.deviations(conventions) for process in self.noise.processes]
        return np.concatenate([np.ones(self.rank), *deviations])

    def _blocks(
        self, extra: int = 0
    ) -> Iterator[tuple[slice, slice, NDArray, Callable[..., None]]]:
        """For each block: its TOAs, its epochs, the unscaled T and `extra` columns, a whitener."""
        cuts = np.searchsorted(self.epochs.starts, np.arange(0, len(self.toas), BLOCK))
        cuts = np.unique(np.append(cuts, len(self.epochs)))
        space = np.empty((np.diff(self.epochs.starts[cuts]).max(), self.width + extra))
        for low, high in pairwise(cuts):
            check_cancelled()
            part = slice(self.epochs.starts[low], self.epochs.starts[high])
            index, rows = self.order[part], space[: part.stop - part.start]
            np.matmul(self.pulsar.Mmat[index], self.timing, out=rows[:, : self.rank])
            column = self.rank
            times = self.toas[part] - self.toas[0]
            for process in self.noise.processes:
                process.fill(self.pulsar, index, times, rows[:, column : column + process.columns])
                column += process.columns
            whiten = partial(self.white.apply, epochs=slice(low, high))
            yield part, slice(low, high), rows, whiten

    def known_delay(self) -> NDArray:
        """The deterministic part of the noise (s), in the pulsar's order of TOAs."""
        delays = (part.delay(self.pulsar) for part in self.noise.delays)
        return sum(delays, np.zeros(len(self.toas)))

    def _white_gram(self, extra: int = 0, fill: Filler | None = None) -> NDArray:
        """The Gram matrix under N⁻¹ of [unscaled T, residuals, extra columns]."""
        residuals, k = (self.pulsar.residuals - self.known_delay())[self.order], self.width + 1
        key, gram = hashlib.sha256(self.white.weight.data).digest(), np.zeros((k + extra,) * 2)
        size = np.sqrt(self.epochs.sums(self.white.ones**2))  # of an epoch's whitened ones
        gram[:k, :k] = self._grams.get(key, 0)
        for part, epochs, rows, whiten in self._blocks(1):
            rows[:, -1] = residuals[part]
            whiten(rows)
            if key not in self._grams:
                gram[:k, :k] += rows.T @ rows
            if fill:
                fill(self.epoch_times[epochs], waves := np.empty((len(size[epochs]), extra)))
                waves *= size[epochs, None]
                starts = np.append(self.epochs.starts[epochs], part.stop) - part.start
                gram[k:, :k] += waves.T @ basis.collapse(rows, self.white.ones[part], starts)
                gram[k:, k:] += waves.T @ waves
        gram[:k, k:] = gram[k:, :k].T
        self._grams[key] = gram[:k, :k].copy()
        return gram

    def _marginalise(
        self, gram: NDArray, conventions: Conventions, kept: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The Cholesky factor of A, and the Gram matrix under C⁻¹ of the columns after T.

        The columns `kept` are taken out of T, and come first in that Gram matrix.
        """
        scales = self._scales(conventions)
        if kept is not None:
            fixed = np.setdiff1d(np.arange(self.width), self._free_columns())
            order = np.concatenate([fixed, kept, np.arange(self.width, len(gram))])
            gram, scales = gram[np.ix_(order, order)], scales[fixed]
        k = len(scales)
        inner = gram[:k, :k] * np.outer(scales, scales)
        inner[np.arange(self.rank, k), np.arange(self.rank, k)] += 1
        if k == 0:
            return inner, gram
        try:
            factor = np.linalg.cholesky(inner)
        except np.linalg.LinAlgError:
            raise InputError(
                f"Pulsar {self.pulsar.name}: its red noise is over 1e7 times its white noise, "
                "which cannot be computed. Check the amplitudes and spectral indices."
            ) from None
        half = solve_triangular(factor, gram[:k, k:] * scales[:, None], lower=True)
        return factor, gram[k:, k:] - half.T @ half

    def log_likelihoods(self, dm_amplitudes: Sequence[str | None], sources: bool) -> list[float]:
        """The noise-only ln L under each DM convention, up to a constant of the pulsar.

        With `sources`, whatever slow, achromatic signal the data hold is marginalised as well.
        """
        count = min(math.ceil(2 * self.span * SOURCE_BAND), MOST_SOURCE_HARMONICS) if sources else 0
        size = SOURCE_FREEDOM * np.std(self.pulsar.residuals)

        def fill(times: NDArray, out: NDArray) -> None:  # harmonics of twice the span
            angles = (times - self.toas[0]) * (np.pi / self.span)
            basis.fill_sinusoids(angles, np.full(len(times), size), 1, out)

        gram, values = self._white_gram(2 * count, fill if sources else None), []
        for dm in dm_amplitudes:
            factor, rest = self._marginalise(gram, Conventions(dm_amplitude=dm))
            powers, axes = np.linalg.eigh(rest[1:, 1:])
            powers = 1 + np.maximum(powers, 0)
            squares = (
                rest[0, 0] - np.square(rest[0, 1:] @ axes) @ (1 / powers) + np.log(powers).sum()
            )
            values.append(
                self.white.log_determinant - np.log(factor.diagonal()).sum() - squares / 2
            )
        return values

    def _free_columns(self) -> NDArray:
        """The columns of T that belong to `noise.free`, in its order."""
        sizes = [process.columns for process in self.noise.processes]
        starts = dict(
            zip(map(id, self.noise.processes), self.rank + np.cumsum([0, *sizes]), strict=False)
        )
        columns = [starts[id(part)] + np.arange(part.columns) for part in self.noise.free]
        return np.concatenate([np.empty(0, dtype=int), *columns])

    def products(
        self, columns: int = 0, fill: Filler | None = None, apart: bool = False
    ) -> tuple[NDArray, NDArray | None]:
        """The Gram matrix of [residuals | the columns that `fill` writes] under C⁻¹.

        With `apart`, also that of [free bases | residuals | those columns] under the fixed terms.
        """
        gram = self._white_gram(columns, fill)
        self._grams.clear()
        self.factor, rest = self._marginalise(gram, self.conventions)
        if not apart:
            return rest, None
        free = self._free_columns()
        reduced = self._marginalise(gram, self.conventions, free)[1]
        reduced[np.diag_indices(len(free))] += ROUNDING * gram.diagonal()[free]
        return rest, reduced

    def at(self, values: Mapping[str, float]) -> "Covariance":
        """A copy with the sampled noise at these values. `products` must run before `solve`."""
        other, parts = copy.copy(self), []
        for part in self.noise.parts:
            if isinstance(part, FreeProcess) and part.parameters():
                part = part.at(values, self.pulsar, self.conventions)
            parts.append(part)
        other.noise, other._grams = replace(self.noise, parts=tuple(parts)), {}
        return other

    def solve(self, vector: NDArray) -> NDArray:
        """C⁻¹ times a vector, both in the pulsar's order of TOAs. `products` must have run."""
        sorted_vector = vector[self.order, None]
        scales, projection = self._scales(self.conventions), np.zeros(self.width)
        for part, _, rows, whiten in self._blocks():
            weighted = sorted_vector[part].copy()
            whiten(weighted)
            whiten(weighted, transpose=True)
            projection += weighted[:, 0] @ rows
        if self.width:
            half = solve_triangular(
                self.factor, projection * scales, lower=True, check_finite=False
            )
            projection = solve_triangular(self.factor.T, half, check_finite=False) * scales
        solution = np.empty(len(vector))
        for part, _, rows, whiten in self._blocks():
            rest = sorted_vector[part] - (rows @ projection)[:, None]
            whiten(rest)
            whiten(rest, transpose=True)
            solution[self.order[part]] = rest[:, 0]
        return solution

    def epoch_sums(self, vector: NDArray) -> NDArray:
        """A vector in the pulsar's order of TOAs, summed at each of `epoch_times`."""
        return self.epochs.sums(vector[self.order])

    def draw(self, rng: np.random.Generator, common: NDArray | None = None) -> NDArray:
        """One realisation of the noise (s), known delays included, before any timing-model fit.

        `common` gives the common process's coefficients, in units of their deviations.
        """
        noise = self.white.draw(rng)
        if self.noise.processes:
            coefficients = rng.standard_normal(self.width)
            if common is not None:
                coefficients[-len(common) :] = common
            coefficients *= self._scales(self.conventions)
            for part, _, rows, _ in self._blocks():
                noise[part] += rows[:, self.rank :] @ coefficients[self.rank :]
        delays = self.known_delay()
        delays[self.order] += noise
        return delays

    def refit(self, delays: NDArray) -> NDArray:
        """The residuals that a weighted fit of the timing model leaves."""
        weight = np.empty(len(delays))
        weight[self.order] = self._written_weight**2
        design = np.asfortranarray(self.pulsar.Mmat)  # as in a file, so that workers round alike
        for _ in range(2):  # the second pass removes what rounding left of the first
            delays = delays - design @ (self.timing @ ((delays * weight) @ design @ self.timing))
        return delays

    def with_residuals(self, residuals: NDArray) -> "Covariance":
        other = self.under(self.conventions)
        other._grams = {}
        other.pulsar = replace(self.pulsar, residuals=residuals)
        return other
