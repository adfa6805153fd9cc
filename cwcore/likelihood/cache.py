"""The overlap cache: every inner product that a likelihood needs, at any frequency.

A sinusoid is interpolated from eight neighbours on a grid of step 1/(2T), as in a non-uniform
FFT, so its products follow from the Gram matrix of the grid's functions.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

from .._ext import basis, kernels
from ..base.runtime import instruction_set
from ..base.spread import Large
from ..noise.covariance import Covariance

WIDTH = 8
SHAPE = math.pi * math.sqrt((0.75 * WIDTH) ** 2 - 0.8)  # Kaiser-Bessel, for twofold oversampling
PROBES = 8  # points in each cell at which the bounds are sampled
EPOCHS_AT_ONCE, CELLS_AT_ONCE = 4096, 64  # these bound the memory of temporary arrays
# `contrast` is sampled, and must stay a lower bound between its samples. So it is lowered by the
# first of these for distant frequencies, and multiplied by the second everywhere.
CONTRAST_MARGIN, CONTRAST_SAFETY = 0.25, 0.6


@dataclass(frozen=True)
class Grid:
    """Frequencies (j − 3) × step, for j below `size`, with times counted from `origin` (s)."""

    origin: float
    step: float
    cells: int

    @classmethod
    def covering(cls, start: float, end: float, fmax: float) -> "Grid":
        step = 1 / (2 * (end - start))
        return cls((start + end) / 2, step, int(fmax / step) + 1)

    @property
    def size(self) -> int:
        return self.cells + WIDTH - 1

    def up_to(self, frequency: float) -> "Grid":
        """The part of this grid that frequencies up to this one (Hz) need."""
        return replace(self, cells=min(self.cells, int(frequency / self.step) + 1))

    def interpolation(self, frequencies: NDArray) -> NDArray:
        """[frequency, grid point]: the weights that make each frequency's sinusoid."""
        cell = np.minimum((frequencies / self.step).astype(int), self.cells - 1)
        powers = np.vander(frequencies / self.step - cell - 0.5, WIDTH, increasing=True)
        matrix = np.zeros((len(frequencies), self.size))
        np.put_along_axis(
            matrix, cell[:, None] + np.arange(WIDTH), powers @ weight_polynomials(), 1
        )
        return matrix

    def fill(self, toas: NDArray, out: NDArray) -> None:
        """The grid's cosines, then sines, divided by the kernel's Fourier transform."""
        turns = (toas - self.origin) * self.step
        basis.fill_sinusoids(2 * np.pi * turns, window(turns), 1 - WIDTH // 2, out)


def window(turns: NDArray) -> NDArray:
    """One over the kernel's Fourier transform, at times from the origin in units of 1 / step."""
    root = np.sqrt(SHAPE**2 - (np.pi * WIDTH * turns) ** 2)
    return root * np.i0(SHAPE) / (WIDTH * np.sinh(root))


@cache
def weight_polynomials() -> NDArray:
    """[power, neighbour]: each neighbour's weight as a polynomial in x, from −½ to ½ in a cell."""
    x = chebyshev.chebpts1(64) / 2
    offsets = x[:, None] + (WIDTH - 1) / 2 - np.arange(WIDTH // 2)
    kernel = np.i0(SHAPE * np.sqrt(1 - (2 * offsets / WIDTH) ** 2)) / np.i0(SHAPE)
    first = polynomial.polyfit(x, kernel, WIDTH - 1)
    last = first[:, ::-1] * (-1.0) ** np.arange(WIDTH)[:, None]
    return np.ascontiguousarray(np.hstack([first, last]))


@cache
def _weight_products() -> NDArray:
    """[pair of neighbours, power]: the product of their weights, as `_ext/api.h` lists them."""
    weights, pairs = weight_polynomials().T, zip(*np.triu_indices(WIDTH), strict=True)
    return np.array(
        [np.append(np.convolve(weights[i], weights[j]), 0) / (1 + (i == j)) for i, j in pairs]
    )


@cache
def _probes() -> tuple[NDArray, NDArray]:
    """The powers of the probes' positions in a cell, and the neighbours' weights there."""
    powers = np.vander(np.linspace(1 / PROBES - 0.5, 0.5, PROBES), 2 * WIDTH, increasing=True)
    return powers.T.copy(), (powers[:, :WIDTH] @ weight_polynomials()).T.copy()


@dataclass(frozen=True, eq=False)
class PulsarCache(Large):
    """One pulsar's part of the cache; `_ext/api.h` gives the layout."""

    gram: NDArray
    table: NDArray
    bounds: NDArray  # the envelope and the contrast
    data: NDArray
    chi_squared: float
    loudest: float  # the pulsar's largest Fp, which bounds how far its ln Λ can rise


def from_products(
    grams: NDArray, data: NDArray, chi_squared: NDArray, grid: Grid, sharp: bool = False
) -> list[PulsarCache]:
    """A cache for each Gram matrix of the grid, with its row of products with the residuals.

    `sharp` finds the contrast, which costs more than the rest and speeds only far too loud sources.
    """
    tables = kernels.tabulate(grams, _weight_products(), instruction_set())
    envelopes, loudest = kernels.extremes(tables, data, *_probes(), instruction_set())
    bounds = np.stack([envelopes, np.zeros_like(envelopes)], axis=1)
    if sharp:
        bounds[:, 1] = [contrast(*pair, grid) for pair in zip(grams, tables, strict=True)]
    loudest = np.clip(loudest, 0, np.maximum(chi_squared, 0) / 2)
    return list(
        map(PulsarCache, grams, tables, bounds, data, chi_squared.tolist(), loudest.tolist())
    )


def build(covariance: Covariance, grid: Grid, apart: bool) -> tuple[PulsarCache, NDArray | None]:
    """The cache, and with `apart` the Gram matrix from which it follows for any free noise."""
    gram, reduced = covariance.products(2 * grid.size, grid.fill, apart)
    grams, data = gram[None, 1:, 1:].copy(), gram[:1, 1:].copy()
    return from_products(grams, data, gram[:1, 0], grid, sharp=True)[0], reduced


def contrast(gram: NDArray, table: NDArray, grid: Grid) -> NDArray:
    """How surely a pulsar term fails to cancel an Earth term, by the Earth term's cell.

    A pulsar term that lies d cells lower leaves at least contrast × min(d / 2, 1)² of the Earth
    term's power, whatever its amplitude and phase. The least share left is 1 − C², for the two
    frequencies' largest canonical correlation C. It is sampled twice a cell, with margins.
    """
    powers = np.vander([-0.25, 0.25], 2 * WIDTH, increasing=True)
    weights = powers[:, :WIDTH] @ weight_polynomials()
    mean, difference, mixed, _ = (powers @ table).reshape(-1, 4).T
    mean = mean + 1e-12 * np.abs(mean).max() + 1e-100
    determinant = mean**2 - difference**2 - mixed**2
    inverse = np.array([[mean - difference, -mixed], [-mixed, mean + difference]]) / determinant
    windows = np.lib.stride_tricks.sliding_window_view
    least = np.empty(2 * grid.cells)
    for first in range(0, grid.cells, CELLS_AT_ONCE):
        end = min(first + CELLS_AT_ONCE, grid.cells)
        block = gram.reshape(2, grid.size, 2, grid.size)[
            :, first : end + WIDTH - 1, :, : end + WIDTH - 1
        ]
        q = np.moveaxis(windows(block, WIDTH, axis=1) @ weights.T, -1, 2)
        q = (windows(q, WIDTH, axis=-1) @ weights.T).reshape(2, -1, 2, 2 * end).swapaxes(1, 2)
        rows = np.arange(2 * first, 2 * end)
        left = np.einsum("abi,bcij->acij", inverse[:, :, rows], q)
        trace = np.einsum("acij,cdj,adij->ij", left, inverse[:, :, : 2 * end], q)
        product = (q[0, 0] * q[1, 1] - q[0, 1] * q[1, 0]) ** 2
        product /= np.outer(determinant[rows], determinant[: 2 * end])
        share = 1 - trace / 2 - np.sqrt(np.maximum(trace**2 / 4 - product, 0))
        gap = (rows[:, None] - np.arange(2 * end)) / 4  # d / 2
        ratio = np.where(gap > 1, share - CONTRAST_MARGIN, share / np.maximum(gap, 0.25) ** 2)
        least[rows] = np.where(gap > 0, ratio, 1).min(axis=1)
    least[:2] = 0
    neighbours = windows(np.pad(least, 1, mode="edge"), 4)[::2]
    return CONTRAST_SAFETY * np.clip(neighbours.min(axis=1), 0, 1)


def refresh(old: PulsarCache, covariance: Covariance, grid: Grid) -> PulsarCache:
    """The cache for the new residuals of `covariance`; only the short vector changes."""
    toas, residuals = covariance.epoch_times, covariance.pulsar.residuals - covariance.known_delay()
    weighted, data = covariance.solve(residuals), np.zeros(2 * grid.size)
    sums = covariance.epoch_sums(weighted)
    for first in range(0, len(toas), EPOCHS_AT_ONCE):
        part = slice(first, first + EPOCHS_AT_ONCE)
        rows = np.empty((len(toas[part]), 2 * grid.size))
        grid.fill(toas[part], rows)
        data += sums[part] @ rows
    return _with_data(old, data, float(weighted @ residuals))


def less_signal(old: PulsarCache, coefficients: NDArray) -> PulsarCache:
    """The cache for the residuals less a signal with these coefficients on the grid."""
    data = old.data - old.gram @ coefficients
    return _with_data(old, data, old.chi_squared - float((old.data + data) @ coefficients))


def _with_data(old: PulsarCache, data: NDArray, chi_squared: float) -> PulsarCache:
    (loudest,) = kernels.extremes(old.table[None], data[None], *_probes(), instruction_set())[1]
    loudest = float(np.clip(loudest, 0, max(chi_squared, 0) / 2))
    return replace(old, data=data, chi_squared=chi_squared, loudest=loudest)
