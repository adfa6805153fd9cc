"""Products under C⁻¹ for one pulsar, without a matrix of TOAs by TOAs.

C = N + T Φ Tᵀ. N, the white noise with ECORR, has a square root that `whiten` applies in one
pass. T holds the timing model, whose prior is flat, and the red processes, scaled to unit
variance. With every vector whitened, (x|y) = xᵀy − (Tᵀx)ᵀ A⁻¹ (Tᵀy), where A = TᵀT + Φ⁻¹.
T is made again for each block of TOAs, so memory does not grow with their number.

A gravitational wave changes by 1e-6 or less within an epoch, so it is taken at each epoch's
weighted mean time. Its products then cost by the epoch, and not by the TOA.
"""

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping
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
from ..data.pulsar import Pulsar, backends
from .assembly import PulsarNoise
from .parts import Conventions
from .terms.red import RedProcess

EPOCH = 1.0  # s
BLOCK = 2048  # TOAs
ROUNDING = 1e-13  # of a basis's own products, added so that rounding leaves none negative
RANK_CUT = 1e-13  # of the largest singular value of the normalised design matrix

Filler = Callable[[NDArray, NDArray], None]  # (times, out): writes the columns at those times


class Covariance:
    """A pulsar's noise covariance, with its timing model marginalised."""

    def __init__(self, pulsar: Pulsar, noise: PulsarNoise) -> None:
        self.pulsar, self.noise, self.conventions = pulsar, noise, Conventions()
        backend = backends(pulsar)[1]
        groups = np.zeros_like(backend) if noise.white.shared_epochs else backend
        self.order = np.lexsort((pulsar.toas, groups))
        self.toas = pulsar.toas[self.order]
        self.span = float(np.ptp(pulsar.toas))
        self.starts = basis.find_epochs(self.toas, groups[self.order], EPOCH)
        first = backend[self.order[self.starts[:-1]]]
        self.ecorr = np.where(np.diff(self.starts) > 1, noise.white.ecorr[first] ** 2, 0.0)
        self.weight = self._weight(Conventions())
        delays = self.toas - np.repeat(self.toas[self.starts[:-1]], np.diff(self.starts))
        self.epoch_times = self.toas[self.starts[:-1]] + self._by_epoch(
            delays * self.weight**2
        ) / self._by_epoch(self.weight**2)
        self._grams: dict[bytes, NDArray] = {}  # by weights, while the conventions are chosen
        self.timing = self._timing_basis()
        self.rank = self.timing.shape[1]
        self.width = self.rank + sum(p.columns for p in noise.processes)
        self.factor = np.empty((0, 0))  # the Cholesky factor of A, once `products` has run

    def under(self, conventions: Conventions) -> "Covariance":
        """The same pulsar with its values read another way."""
        other = copy.copy(self)
        other.conventions, other.weight = conventions, self._weight(conventions)
        return other

    def _by_epoch(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, self.starts[:-1])

    def _weight(self, conventions: Conventions) -> NDArray:
        return 1 / self.noise.white.errors(self.pulsar, conventions)[self.order]

    def _timing_basis(self) -> NDArray:
        """Combinations of the design matrix's columns that are orthonormal once weighted.

        QR does not square the condition number, which is 1e10 and more in real timing models.
        """
        columns = self.pulsar.Mmat.shape[1]
        triangle: Any = np.empty((0, columns))
        if columns == 0:
            return triangle
        step = max(2 * BLOCK, 8 * columns)
        for first in range(0, len(self.toas), step):
            check_cancelled()
            part = slice(first, first + step)
            rows = self.pulsar.Mmat[self.order[part]] * self.weight[part, None]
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
        return vectors[kept].T / values[kept] / norms[:, None]

    def _scales(self, conventions: Conventions) -> NDArray:
        """What multiplies each column of T."""
        deviations = [process.deviations(conventions) for process in self.noise.processes]
        return np.concatenate([np.ones(self.rank), *deviations])

    def _blocks(
        self, extra: int = 0
    ) -> Iterator[tuple[slice, slice, NDArray, Callable[..., None]]]:
        """For each block: its TOAs, its epochs, the unscaled T and `extra` columns, a whitener."""
        cuts = np.searchsorted(self.starts, np.arange(0, len(self.toas), BLOCK))
        cuts = np.unique(np.append(cuts, len(self.ecorr)))
        space = np.empty((np.diff(self.starts[cuts]).max(), self.width + extra))
        for low, high in pairwise(cuts):
            check_cancelled()
            part = slice(self.starts[low], self.starts[high])
            index, rows = self.order[part], space[: part.stop - part.start]
            np.matmul(self.pulsar.Mmat[index], self.timing, out=rows[:, : self.rank])
            column = self.rank
            times = self.toas[part] - self.toas[0]
            for process in self.noise.processes:
                process.fill(self.pulsar, index, times, rows[:, column : column + process.columns])
                column += process.columns
            starts, ecorr = self.starts[low : high + 1] - part.start, self.ecorr[low:high]
            whiten = partial(basis.whiten, weight=self.weight[part], starts=starts, ecorr=ecorr)
            yield part, slice(low, high), rows, whiten

    def known_delay(self) -> NDArray:
        """The deterministic part of the noise (s), in the pulsar's order of TOAs."""
        delays = (part.delay(self.pulsar) for part in self.noise.delays)
        return sum(delays, np.zeros(len(self.toas)))

    def _white_gram(self, extra: int = 0, fill: Filler | None = None) -> NDArray:
        """The Gram matrix under N⁻¹ of [unscaled T, residuals, extra columns]."""
        residuals, k = (self.pulsar.residuals - self.known_delay())[self.order], self.width + 1
        key, gram = hashlib.sha256(self.weight.data).digest(), np.zeros((k + extra,) * 2)
        precision = self._by_epoch(self.weight**2)
        size = np.sqrt(precision / (1 + self.ecorr * precision))  # of an epoch's whitened ones
        gram[:k, :k] = self._grams.get(key, 0)
        for part, epochs, rows, whiten in self._blocks(1):
            rows[:, -1] = residuals[part]
            whiten(rows)
            if key not in self._grams:
                gram[:k, :k] += rows.T @ rows
            if fill:
                fill(self.epoch_times[epochs], waves := np.empty((len(size[epochs]), extra)))
                waves *= size[epochs, None]
                starts = np.append(self.starts[epochs], part.stop) - part.start
                gram[k:, :k] += waves.T @ basis.collapse(rows, self.weight[part], starts)
                gram[k:, k:] += waves.T @ waves
        gram[:k, k:] = gram[k:, :k].T
        if fill:
            self._grams.clear()
        else:
            self._grams[key] = gram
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

    def log_likelihoods(self, dm_amplitudes: list[str]) -> list[float]:
        """The noise-only ln L under each DM convention, up to a constant of the pulsar."""
        gram = self._white_gram()
        precision = self._by_epoch(self.weight**2)
        white = np.log(self.weight).sum() - 0.5 * np.log1p(self.ecorr * precision).sum()
        parts = [self._marginalise(gram, Conventions(dm_amplitude=dm)) for dm in dm_amplitudes]
        return [white - np.log(factor.diagonal()).sum() - rest[0, 0] / 2 for factor, rest in parts]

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
        self.factor, rest = self._marginalise(gram, self.conventions)
        if not apart:
            return rest, None
        free = self._free_columns()
        reduced = self._marginalise(gram, self.conventions, free)[1]
        reduced[np.diag_indices(len(free))] += ROUNDING * gram.diagonal()[free]
        return rest, reduced

    def at(self, values: Mapping[str, float]) -> "Covariance":
        """With the sampled noise set to these values. `products` must run before `solve`."""
        other, parts = copy.copy(self), []
        for part in self.noise.parts:
            if isinstance(part, RedProcess) and part.prior:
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
        return self._by_epoch(vector[self.order])

    def draw(self, rng: np.random.Generator, common: NDArray | None = None) -> NDArray:
        """One realisation of the noise (s), known delays included, before any timing-model fit.

        `common` gives the common process's coefficients, in units of their deviations.
        """
        noise = rng.standard_normal(len(self.toas)) / self.weight
        jitter = rng.standard_normal(len(self.ecorr)) * np.sqrt(self.ecorr)
        noise += np.repeat(jitter, np.diff(self.starts))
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
        weight[self.order] = self._weight(Conventions()) ** 2
        design = self.pulsar.Mmat
        for _ in range(2):  # the second pass removes what rounding left of the first
            delays = delays - design @ (self.timing @ ((delays * weight) @ design @ self.timing))
        return delays

    def with_residuals(self, residuals: NDArray) -> "Covariance":
        other = self.under(self.conventions)
        other._grams = {}
        other.pulsar = replace(self.pulsar, residuals=residuals)
        return other
