"""The Fp and Fe statistics, the Bp Bayes factor, and their false-alarm probabilities."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc, gammaln

from . import sky
from .array import PulsarArray
from .errors import InputError, instance, real, whole
from .runtime import instruction_set, serial_blas

SIMULATIONS = 600
ANCHOR = 0.15  # the false-alarm probability at which the simulations fix the tail


def _overlaps(array: PulsarArray, fgw: ArrayLike) -> tuple[NDArray, NDArray]:
    """The frequencies, and (Nc, Ns, Mcc, Mcs, Mss) on the first axis and pulsars on the last."""
    frequencies = checked_frequencies(array, fgw)
    values = array._kernel.earth_overlaps(frequencies.flatten(), instruction_set())
    return frequencies, np.moveaxis(values, -1, 0).reshape(5, *frequencies.shape, len(array))


def checked_frequencies(array: PulsarArray, fgw: Any) -> NDArray:
    instance("array", array, PulsarArray)
    try:
        frequencies = np.asarray(fgw, dtype=float)
    except (TypeError, ValueError):
        frequencies = np.array(math.nan)
    if frequencies.size == 0 or not frequencies.min() >= 1e-12:
        raise InputError(f"fgw must be frequencies in Hz, such as 1e-8, not {fgw!r:.60}.")
    array._check_frequency(frequencies.max())
    return frequencies


def _each_fp(overlaps: NDArray) -> tuple[NDArray, NDArray]:
    c, s, cc, cs, ss = overlaps
    determinant = np.maximum(cc * ss - cs * cs, 1e-14 * (cc + ss) ** 2 + 1e-200)
    return (c * (c * ss - 2 * s * cs) + s * s * cc) / (2 * determinant), determinant


def fp_by_pulsar(array: PulsarArray, fgw: ArrayLike) -> NDArray:
    return _each_fp(_overlaps(array, fgw)[1])[0]


def fp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """Fp at each frequency (Hz): ln Λ maximised over a sinusoid in every pulsar.

    Under noise alone, 2 Fp is χ² with two degrees of freedom for each pulsar.
    """
    return fp_by_pulsar(array, fgw).sum(axis=-1)


def log_bp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """ln Bp at each frequency (Hz): Λ integrated over those sinusoids' amplitudes.

    The amplitudes multiply ω0^(-1/3) (sin, cos), with ω0 = π fgw. Their flat prior has density
    1 in seconds' units, so only differences of ln Bp have a meaning.
    """
    frequencies, overlaps = _overlaps(array, fgw)
    statistic, determinant = _each_fp(overlaps)
    total = (statistic - 0.5 * np.log(determinant)).sum(axis=-1)
    return total + len(array) * (math.log(2 * math.pi) + 2 / 3 * np.log(np.pi * frequencies))


def fe(array: PulsarArray, fgw: ArrayLike, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> Any:
    """Fe: ln Λ of the Earth term, maximised over strain, inclination, ψ and phase.

    The three arguments broadcast. Under noise alone, 2 Fe is χ² with four degrees of freedom.
    """
    frequencies, overlaps = _overlaps(array, fgw)
    antenna = sky.antenna(_positions(array), *sky.checked(frequencies, cos_gwtheta, gwphi)[1:])
    data = np.einsum("a...p,b...p->...ab", antenna, overlaps[:2])
    whitened = _whitener(antenna, overlaps) @ data.reshape(*data.shape[:-2], 4, 1)
    return 0.5 * np.square(whitened).sum(axis=(-2, -1))


def _positions(array: PulsarArray) -> NDArray:
    return np.array([pulsar.pos for pulsar in array.pulsars])


def _whitener(antenna: NDArray, overlaps: NDArray) -> NDArray:
    """W, with WᵀW the inverse Gram matrix of (F+ cos, F+ sin, F× cos, F× sin)."""
    sums = np.einsum(
        "ac...p,m...p->...acm", antenna[:, None] * antenna, overlaps[2:], optimize=True
    )
    gram = sums[..., [[0, 1], [1, 2]]].swapaxes(-3, -2).reshape(*sums.shape[:-3], 4, 4)
    ridge = 1e-13 * np.trace(gram, axis1=-2, axis2=-1) + 1e-200
    return np.linalg.inv(np.linalg.cholesky(gram + ridge[..., None, None] * np.eye(4)))


def false_alarm(statistic: ArrayLike, degrees: int, trials: float = 1) -> Any:
    """The chance that noise alone exceeds an F statistic in any of `trials` independent trials.

    `degrees` is twice the number of pulsars for Fp, and 4 for Fe. For a grid of frequencies or
    sky positions, whose trials are not independent, `scan` finds the number that applies.
    """
    single = chdtrc(whole("degrees", degrees, 1), 2 * np.maximum(statistic, 0))
    return -np.expm1(real("trials", trials, 1) * np.log1p(-np.minimum(single, 1 - 1e-16)))


def scan(
    array: PulsarArray, fgw: ArrayLike | None = None, *, sky_pixels: int = 192, seed: int = 0
) -> dict[str, NDArray]:
    """A table of Fp, ln Bp, and Fe at its best sky position, by frequency (Hz).

    The default frequencies run from 1 nHz to fmax, four to a bin. `fp_p_value` is for one
    frequency chosen beforehand. The two false-alarm columns allow for the whole scan.
    """
    instance("array", array, PulsarArray)
    if fgw is None:
        lowest = min(1e-9, array.fmax / 2)
        fgw = np.linspace(lowest, array.fmax, int(4 * array.fmax * array.span) + 2)
    frequencies, overlaps = _overlaps(array, np.ravel(fgw))
    cos_theta, phi = sky.even_points(whole("sky_pixels", sky_pixels, 1, 1e6))
    antenna = sky.antenna(_positions(array), cos_theta, phi)
    rng = np.random.default_rng(whole("seed", seed))
    best, where = np.empty(len(frequencies)), np.empty(len(frequencies), dtype=int)
    loudest = np.zeros((2, SIMULATIONS))
    with serial_blas():
        noise = _noise_vectors(array, rng)
        weights = array._grid.interpolation(frequencies)
        for i in range(len(frequencies)):
            near = np.flatnonzero(weights[i])
            here = overlaps[:, i]
            # The real data ride along as one more simulation.
            data = np.concatenate([weights[i, near] @ noise[:, :, near], here[:2, :, None]], axis=2)
            filters = _whitener(antenna, here[:, None]).reshape(-1, 4, 2, 2)
            filters = np.einsum("xiab,axp->xibp", filters, antenna).reshape(4 * len(phi), -1)
            whitened = filters @ data.reshape(2 * len(array), -1)
            values = 0.5 * np.square(whitened, out=whitened).reshape(len(phi), 4, -1).sum(axis=1)
            where[i] = values[:, -1].argmax()
            best[i] = values[where[i], -1]
            each = _each_fp([*data[..., :-1], *here[2:, :, None]])[0]  # type: ignore[arg-type]
            loudest = np.maximum(loudest, [each.sum(axis=0), values[:, :-1].max(axis=0)])
    statistic, degrees = _each_fp(overlaps)[0].sum(axis=-1), 2 * len(array)
    line = int(len(frequencies) > 1)
    return {
        "fgw": frequencies,
        "fp": statistic,
        "fp_p_value": false_alarm(statistic, degrees),
        "fp_false_alarm": _whole_scan(statistic, loudest[0], degrees, line, len(frequencies)),
        "log_bp": log_bp(array, frequencies),
        "fe": best,
        "fe_cos_gwtheta": cos_theta[where],
        "fe_gwphi": phi[where],
        "fe_false_alarm": _whole_scan(best, loudest[1], 4, line + 2, len(frequencies) * len(phi)),
    }


def _noise_vectors(array: PulsarArray, rng: np.random.Generator) -> NDArray:
    """[cos or sin, pulsar, grid point, simulation]: under noise their covariance is the cache."""
    vectors = np.empty((2, len(array), array._grid.size, SIMULATIONS))
    for i, part in enumerate(array._caches):
        values, axes = np.linalg.eigh(part.gram)
        normal = rng.standard_normal((len(values), SIMULATIONS))
        vectors[:, i] = ((axes * np.sqrt(np.maximum(values, 0))) @ normal).reshape(
            2, -1, SIMULATIONS
        )
    return vectors


def _whole_scan(
    statistic: NDArray, simulated: NDArray, degrees: int, dimensions: int, points: int
) -> NDArray:
    """The chance that the largest value of a scan exceeds each statistic under noise alone.

    Common values are counted among the simulations. Beyond those, the number of peaks of a χ²
    field above u falls as u^(dimensions / 2) times the χ² density (Rice's formula).
    """

    def log_peaks(value: Any) -> Any:
        u = 2 * np.maximum(value, 1e-9)
        return (degrees + dimensions - 2) / 2 * np.log(u) - u / 2 - gammaln(degrees / 2)

    anchor = np.quantile(simulated, 1 - ANCHOR)
    decline = np.minimum(log_peaks(statistic) - log_peaks(anchor), 0)
    tail = -np.expm1(math.log1p(-ANCHOR) * np.exp(decline))
    counted = 1 - np.searchsorted(np.sort(simulated), statistic) / len(simulated)
    chance = np.where(statistic > anchor, tail, np.maximum(counted, ANCHOR))
    return np.clip(chance, false_alarm(statistic, degrees), false_alarm(statistic, degrees, points))
