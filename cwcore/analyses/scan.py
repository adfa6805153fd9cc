"""The F statistics over frequency and sky, with false alarms that allow for the whole scan."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from ..base.cautions import warn
from ..base.checks import whole
from ..base.deadline import Deadline
from ..base.runtime import serial_blas, thread_count
from ..inference.convergence import OUT_OF_TIME
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..likelihood.sinusoids import Sinusoids, each_fp, earth_overlaps, fe_whitener
from ..likelihood.stack import Stack
from ..results.wording import failure_messages
from ..signals import sky
from .noise_posterior import shared_noise
from .statistics import averaged, false_alarm

POINTS_AT_ONCE = 100_000  # of frequency and sky; this bounds the memory
SKY_PIXELS = 192  # by default; Fe varies over tens of degrees, and these lie 15° apart
SIMULATIONS = 600  # of the noise, which give the false-alarm probabilities
ANCHOR = 0.15  # the false-alarm probability at which the simulations fix the tail
LOWEST_FREQUENCY, POINTS_IN_A_BIN = 1e-9, 4  # of the default frequencies; Hz


def scan(
    array: PulsarArray,
    fgw: ArrayLike | None = None,
    *,
    sky_pixels: int = SKY_PIXELS,
    seed: int = 0,
    threads: int | None = None,
    time_limit: float | None = None,
) -> dict[str, NDArray]:
    """A table of Fp, ln Bp, and Fe at its best sky position, by frequency.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    fgw : array_like, optional
        Frequencies in Hz. The default runs from 1 nHz to the array's fmax, four to a bin.
    sky_pixels : int
        The number of positions over which Fe is maximised.
    seed : int
        For the noise simulations.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    time_limit : float, optional
        In seconds. Sampled noise then takes one value in place of an average over its posterior.

    Returns
    -------
    dict of ndarray
        The columns `fgw`, `fp`, `log_bp`, `fe`, `fe_cos_gwtheta` and `fe_gwphi`; `fp_p_value`, for
        one frequency chosen beforehand; and `fp_false_alarm` and `fe_false_alarm`, which allow for
        the whole scan. `converged` is 0 if the posterior of sampled noise has not, and otherwise 1.
    """
    deadline, threads = Deadline(time_limit), thread_count(threads)
    core = core_of(array)
    if fgw is None:
        lowest = min(LOWEST_FREQUENCY, array.fmax / 2)
        fgw = np.linspace(lowest, array.fmax, int(POINTS_IN_A_BIN * array.fmax * array.span) + 2)
    frequencies, typical, converged = core.checked_frequencies(np.ravel(fgw)), core, True
    if core.free:  # the largest value of a scan depends little on the noise that is simulated
        posterior = shared_noise(core, threads, deadline)
        typical = Stack.at(Evaluator(core), posterior.samples(1)[0]).like.core
        converged = not posterior.failures
    overlaps = earth_overlaps(typical, frequencies)[1]
    cos_theta, phi = sky.even_points(whole("sky_pixels", sky_pixels, 1, 1e6))
    antenna = sky.antenna(core.positions, cos_theta, phi)
    rng = np.random.default_rng(whole("seed", seed))
    loudest = np.zeros((2, SIMULATIONS))
    with serial_blas():
        noise = _noise_vectors(typical, rng)
        weights = core.grid.interpolation(frequencies)
        for i in range(len(frequencies)):
            near = np.flatnonzero(weights[i])
            here = overlaps[:, i]
            data = weights[i, near] @ noise[:, :, near]
            filters = fe_whitener(antenna, here[:, None]).reshape(-1, 4, 2, 2)
            filters = np.einsum("xiab,axp->xibp", filters, antenna).reshape(4 * len(phi), -1)
            whitened = filters @ data.reshape(2 * len(array), -1)
            values = 0.5 * np.square(whitened, out=whitened).reshape(len(phi), 4, -1).sum(axis=1)
            each = each_fp([*data, *here[2:, :, None]])[0]  # type: ignore[arg-type]
            loudest = np.maximum(loudest, [each.sum(axis=0), values.max(axis=0)])

    def table(waves: Sinusoids) -> NDArray:
        return np.hstack([waves.fp(), waves.log_bp(), waves.fe(antenna)])

    steps = math.ceil(len(frequencies) * len(phi) / POINTS_AT_ONCE)
    parts = np.array_split(frequencies[:, None], min(steps, len(frequencies)))
    columns = np.vstack([averaged(core, part, table, deadline, threads) for part in parts])
    if core.sampled and deadline.reached:
        converged = False
        warn(*failure_messages(OUT_OF_TIME))
    statistic, degrees = columns[:, 0], 2 * len(array)
    best, where = columns[:, 2:].max(axis=1), columns[:, 2:].argmax(axis=1)
    line = int(len(frequencies) > 1)
    return {
        "fgw": frequencies,
        "fp": statistic,
        "fp_p_value": false_alarm(statistic, degrees),
        "fp_false_alarm": _whole_scan(statistic, loudest[0], degrees, line, len(frequencies)),
        "log_bp": columns[:, 1],
        "fe": best,
        "fe_cos_gwtheta": cos_theta[where],
        "fe_gwphi": phi[where],
        "fe_false_alarm": _whole_scan(best, loudest[1], 4, line + 2, len(frequencies) * len(phi)),
        "converged": np.full(len(frequencies), int(converged)),
    }


def even_frequencies(low: float, high: float, span: float) -> list[float]:
    """Frequencies (Hz) that cover this band as closely as a scan's default ones."""
    return np.unique(
        np.linspace(low, high, int(POINTS_IN_A_BIN * (high - low) * span) + 2)
    ).tolist()


def _noise_vectors(core: ArrayCore, rng: np.random.Generator) -> NDArray:
    """[cos or sin, pulsar, grid point, simulation]: under noise their covariance is the cache."""
    vectors = np.empty((2, len(core), core.grid.size, SIMULATIONS))
    for i, part in enumerate(core.caches):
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
