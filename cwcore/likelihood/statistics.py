"""The Fp and Fe statistics, the Bp Bayes factor, and their false-alarm probabilities."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc

from ..base.checks import real, whole
from ..base.runtime import instruction_set
from ..signals import sky
from .array import PulsarArray, core_of
from .core import ArrayCore


def earth_overlaps(core: ArrayCore, fgw: ArrayLike) -> tuple[NDArray, NDArray]:
    """The frequencies, and (Nc, Ns, Mcc, Mcs, Mss) on the first axis and pulsars on the last."""
    frequencies = core.checked_frequencies(fgw)
    values = core.kernel.earth_overlaps(frequencies.flatten(), instruction_set())
    return frequencies, np.moveaxis(values, -1, 0).reshape(5, *frequencies.shape, len(core))


def each_fp(overlaps: NDArray) -> tuple[NDArray, NDArray]:
    """Each pulsar's Fp, and the determinant of its sine's and cosine's Gram matrix."""
    c, s, cc, cs, ss = overlaps
    determinant = np.maximum(cc * ss - cs * cs, 1e-14 * (cc + ss) ** 2 + 1e-200)
    return (c * (c * ss - 2 * s * cs) + s * s * cc) / (2 * determinant), determinant


def fp_by_pulsar(core: ArrayCore, fgw: ArrayLike) -> NDArray:
    return each_fp(earth_overlaps(core, fgw)[1])[0]


def fp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """The Fp statistic: ln Λ maximised over a sinusoid in every pulsar.

    Under noise alone, 2 Fp is χ² with two degrees of freedom for each pulsar.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.

    Returns
    -------
    float or ndarray
        Shaped like `fgw`.
    """
    return fp_by_pulsar(core_of(array), fgw).sum(axis=-1)


def log_bp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """ln Bp: Λ integrated over the amplitudes of a sinusoid in every pulsar.

    The amplitudes multiply ω0^(-1/3) (sin, cos), with ω0 = π fgw. Their flat prior has density 1 in
    seconds' units, so only differences of ln Bp have a meaning.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.

    Returns
    -------
    float or ndarray
        Shaped like `fgw`.
    """
    frequencies, overlaps = earth_overlaps(core_of(array), fgw)
    statistic, determinant = each_fp(overlaps)
    total = (statistic - 0.5 * np.log(determinant)).sum(axis=-1)
    return total + len(array) * (math.log(2 * math.pi) + 2 / 3 * np.log(np.pi * frequencies))


def fe(array: PulsarArray, fgw: ArrayLike, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> Any:
    """The Fe statistic: ln Λ of the Earth term, maximised over strain, inclination, ψ and phase.

    Under noise alone, 2 Fe is χ² with four degrees of freedom.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.
    cos_gwtheta : array_like
        The sine of the source's declination.
    gwphi : array_like
        Its right ascension, in radians.

    Returns
    -------
    float or ndarray
        With the shape to which the last three arguments broadcast.
    """
    frequencies, overlaps = earth_overlaps(core_of(array), fgw)
    antenna = sky.antenna(
        core_of(array).positions, *sky.checked(frequencies, cos_gwtheta, gwphi)[1:]
    )
    data = np.einsum("a...p,b...p->...ab", antenna, overlaps[:2])
    whitened = fe_whitener(antenna, overlaps) @ data.reshape(*data.shape[:-2], 4, 1)
    return 0.5 * np.square(whitened).sum(axis=(-2, -1))


def fe_whitener(antenna: NDArray, overlaps: NDArray) -> NDArray:
    """W, with WᵀW the inverse Gram matrix of (F+ cos, F+ sin, F× cos, F× sin)."""
    sums = np.einsum(
        "ac...p,m...p->...acm", antenna[:, None] * antenna, overlaps[2:], optimize=True
    )
    gram = sums[..., [[0, 1], [1, 2]]].swapaxes(-3, -2).reshape(*sums.shape[:-3], 4, 4)
    ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1) + 1e-200
    return np.linalg.inv(np.linalg.cholesky(gram + ridge[..., None, None] * np.eye(4)))


def false_alarm(statistic: ArrayLike, degrees: int, trials: float = 1) -> Any:
    """The chance that noise alone exceeds an F statistic in any of several independent trials.

    The points of a grid of frequencies or sky positions are not independent. Use `scan` for those.

    Parameters
    ----------
    statistic : array_like
        Values of Fp or Fe.
    degrees : int
        Twice the number of pulsars for Fp, and 4 for Fe.
    trials : float
        The number of independent trials.

    Returns
    -------
    float or ndarray
        Probabilities, shaped like `statistic`.
    """
    single = chdtrc(whole("degrees", degrees, 1), 2 * np.maximum(statistic, 0))
    return -np.expm1(real("trials", trials, 1) * np.log1p(-np.minimum(single, 1 - 1e-16)))
