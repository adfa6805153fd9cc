"""A sinusoid of free amplitude and phase in each pulsar, at fixed noise: the F statistics."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dtrtrs

from ..base.runtime import instruction_set
from .core import ArrayCore
from .correlated import Correlated

# Where the timing model absorbs a whole sinusoid, M is only rounding error. This share of a
# pulsar's precision is added to it, or a statistic would divide by that error and see a huge
# signal.
ROUNDING = 1e-15


def earth_overlaps(core: ArrayCore, fgw: ArrayLike) -> tuple[NDArray, NDArray]:
    """The frequencies, and (Nc, Ns, Mcc, Mcs, Mss) on the first axis and pulsars on the last."""
    frequencies = core.checked_frequencies(fgw)
    values = core.kernel.earth_overlaps(frequencies.flatten(), instruction_set())
    cc, cs, ss = np.moveaxis(values[..., 2:], -1, 0)
    least = (cc + ss) / 2 - np.hypot((cc - ss) / 2, cs)  # of M's eigenvalues
    values[..., 2::2] += (ROUNDING * core.precisions - 2 * np.minimum(least, 0))[..., None]
    return frequencies, np.moveaxis(values, -1, 0).reshape(5, *frequencies.shape, len(core))


def each_fp(overlaps: NDArray) -> tuple[NDArray, NDArray]:
    """Each pulsar's Fp, and the determinant of its sine's and cosine's Gram matrix."""
    c, s, cc, cs, ss = overlaps
    determinant = np.maximum(cc * ss - cs * cs, 1e-14 * (cc + ss) ** 2 + 1e-200)
    return (c * (c * ss - 2 * s * cs) + s * s * cc) / (2 * determinant), determinant


def fp_by_pulsar(core: ArrayCore, fgw: ArrayLike) -> NDArray:
    return each_fp(earth_overlaps(core, fgw)[1])[0]


def common_fits(core: ArrayCore, fgw: NDArray) -> tuple[NDArray, NDArray]:
    """By frequency, the best ln Λ of a sinusoid with a monopole's pattern, and with a dipole's."""
    overlaps, fits = earth_overlaps(core, fgw)[1], []
    for patterns in (np.ones((len(core), 1)), core.positions):
        size = 2 * patterns.shape[1]
        data = np.einsum("pa,bfp->fab", patterns, overlaps[:2]).reshape(-1, size, 1)
        own = overlaps[2:][[[0, 1], [1, 2]]]
        gram = np.einsum("pa,pc,bdfp->fabcd", patterns, patterns, own).reshape(-1, size, size)
        fits.append(0.5 * np.square(_whitener(gram) @ data).sum(axis=(1, 2)))
    return fits[0], fits[1]


def fe_whitener(antenna: NDArray, overlaps: NDArray) -> NDArray:
    """W, with WᵀW the inverse Gram matrix of (F+ cos, F+ sin, F× cos, F× sin)."""
    sums = np.einsum(
        "ac...p,m...p->...acm", antenna[:, None] * antenna, overlaps[2:], optimize=True
    )
    return _whitener(sums[..., [[0, 1], [1, 2]]].swapaxes(-3, -2).reshape(*sums.shape[:-3], 4, 4))


def _with_ridge(gram: NDArray) -> NDArray:
    """A Gram matrix that rounding cannot have made indefinite."""
    ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1) + 1e-200
    return gram + ridge[..., None, None] * np.eye(gram.shape[-1])


def _whitener(gram: NDArray) -> NDArray:
    """The inverse of the Cholesky factor, for many small matrices.

    It eliminates in all of them at once. A LAPACK call for each took four times as long.
    """
    size = gram.shape[-1]
    rows = np.zeros((size, 2 * size, *gram.shape[:-2]))
    rows[:, :size] = np.moveaxis(_with_ridge(gram), (-2, -1), (0, 1))
    for i in range(size):
        band = slice(i, size + i + 1)
        rows[i, size + i] = 1
        rows[i, band] /= np.sqrt(rows[i, i])
        rows[i + 1 :, band] -= rows[i, i + 1 : size, None] * rows[i, band]
    return np.moveaxis(rows[:, size:], (0, 1), (-2, -1))


class Sinusoids:
    """In independent pulsars. Each statistic is shaped like the frequencies (Hz)."""

    def __init__(self, core: ArrayCore, fgw: NDArray) -> None:
        self.fgw, self.overlaps = earth_overlaps(core, fgw)
        self.data = self.overlaps[:2]

    @cached_property
    def fit(self) -> tuple[NDArray, NDArray]:
        """Fp, and ln of the determinant of all the sinusoids' Gram matrix."""
        statistic, determinant = each_fp(self.overlaps)
        return statistic.sum(axis=-1), np.log(determinant).sum(axis=-1)

    def fp(self) -> NDArray:
        return self.fit[0]

    def log_bp(self) -> NDArray:
        (statistic, log_determinant), count = self.fit, self.data.shape[-1]
        volume = math.log(2 * math.pi) + 2 / 3 * np.log(np.pi * self.fgw)
        return statistic - log_determinant / 2 + count * volume

    def whitener(self, antenna: NDArray) -> NDArray:
        return fe_whitener(antenna, self.overlaps)

    def fe(self, antenna: NDArray) -> NDArray:
        data = np.einsum("a...p,b...p->...ab", antenna, self.data, optimize=True)
        data = data.reshape(*data.shape[:-2], 4)
        whitened = np.einsum("...ij,...j->...i", self.whitener(antenna), data)
        return 0.5 * np.square(whitened).sum(axis=-1)


class CorrelatedSinusoids(Sinusoids):
    """Correlations join the pulsars' Gram matrices into one, and change the data's products."""

    def __init__(self, array: Correlated, fgw: NDArray) -> None:
        super().__init__(core := array.like.core, fgw)
        coupling, (count, _, width) = array.coupling, array.functions.shape
        functions = array.functions.reshape(count, 2, -1, width)
        # [frequency, pulsar, cos or sin, basis]
        waves = (core.grid.interpolation(fgw.ravel()) @ functions).transpose(2, 0, 1, 3)
        pull = coupling.apply(coupling.residuals[None])[0]
        self.data = self.data - np.einsum("fpbi,pi->bfp", waves, pull).reshape(self.data.shape)
        dense = coupling.dense().reshape(count, width, count, width)
        gram = np.empty((len(waves), count, 2, count, 2))
        for p in range(count):  # one at a time, since all their products would take gigabytes
            half = waves[:, p].reshape(-1, width) @ dense[p, :, p:].reshape(width, -1)
            half = half.reshape(len(waves), 2, -1, width).swapaxes(1, 2)
            gram[:, p:, :, p] = block = -waves[:, p:] @ half.swapaxes(2, 3)
            gram[:, p, :, p:] = block.transpose(0, 3, 1, 2)
        own = self.overlaps[2:].reshape(3, -1, count)[[[0, 1], [1, 2]]]
        np.einsum("fpbpd->bdfp", gram)[...] += own
        self.gram = gram.reshape(*fgw.shape, count, 2, count, 2)

    @cached_property
    def fit(self) -> tuple[NDArray, NDArray]:
        size = 2 * self.data.shape[-1]
        gram = self.gram.reshape(-1, size, size)
        data = np.moveaxis(self.data, 0, -1).reshape(-1, size)
        scale = np.sqrt(np.abs(np.diagonal(gram, axis1=1, axis2=2)) + 1e-200)
        roots = np.linalg.cholesky(_with_ridge(gram / scale[:, :, None] / scale[:, None]))
        whitened = [dtrtrs(x.T, y, trans=1)[0] for x, y in zip(roots, data / scale, strict=True)]
        log_determinant = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2) * scale).sum(axis=1)
        shape = self.fgw.shape
        return 0.5 * np.square(whitened).sum(axis=1).reshape(shape), log_determinant.reshape(shape)

    def whitener(self, antenna: NDArray) -> NDArray:
        count, shape = antenna.shape[-1], np.broadcast_shapes(self.fgw.shape, antenna.shape[1:-1])
        patterns = np.moveaxis(antenna, 0, -2).reshape(-1, 2, count)
        frequency, position = (
            np.broadcast_to(np.arange(math.prod(x)).reshape(x), shape).ravel()
            for x in (self.fgw.shape, antenna.shape[1:-1])
        )
        grams, places = np.empty((len(position), 2, 2, 2, 2)), np.argsort(frequency, kind="stable")
        # All the positions at one frequency make one product, which BLAS does far faster than many.
        for gram, own in zip(
            self.gram.reshape(-1, count, 4 * count), np.split(places, self.fgw.size), strict=True
        ):
            seen = patterns[position[own]]
            half = (seen.reshape(-1, count) @ gram).reshape(len(own), 4, count, 2)
            grams[own] = (seen[:, None] @ half).reshape(len(own), 2, 2, 2, 2)
        return _whitener(grams.reshape(*shape, 4, 4))
