"""The Fp and Fe statistics, the Bp Bayes factor, and their false-alarm probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc

from ..base.cautions import warn
from ..base.checks import real, whole
from ..base.deadline import Deadline
from ..base.runtime import thread_count, thread_map
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.core import ArrayCore
from ..likelihood.correlated import correlated_at
from ..likelihood.evaluator import Evaluator
from ..likelihood.low_rank import exact_loadings
from ..likelihood.sinusoids import CorrelatedSinusoids, Sinusoids
from ..likelihood.stack import Stack
from ..results.wording import failure_messages
from ..signals import sky
from .noise_posterior import shared_noise

NOISE_DRAWS = 64  # of the noise-alone posterior, over which the statistics are averaged


def averaged(
    core: ArrayCore,
    fgw: ArrayLike,
    statistic: Callable[[Sinusoids], Any],
    deadline: Deadline | None = None,
    threads: int = 1,
) -> Any:
    """A statistic of sinusoids at these frequencies, averaged over the noise if that is sampled."""
    frequencies = core.checked_frequencies(fgw)
    if not core.free:
        return statistic(Sinusoids(core, frequencies))
    like, grid = Evaluator(core, threads=1), core.grid.up_to(frequencies.max())
    noise = shared_noise(core, thread_count(), deadline)
    for message in failure_messages(noise.failures):
        warn(message)
    loadings = None
    if noise.ranks:  # an average over the noise is far rougher than the correcting rank
        loadings = (
            noise.ranks.correcting.loadings if core.sampled else exact_loadings(core.correlations)
        )

    def waves(point: NDArray) -> Sinusoids:
        if loadings is None:
            return Sinusoids(Stack.at(like, point, grid).like.core, frequencies)
        return CorrelatedSinusoids(correlated_at(like, point, loadings, grid), frequencies)

    points = noise.samples(1 if core.sampled and deadline and deadline.passed() else NOISE_DRAWS)
    total = 0
    for first in range(0, len(points), threads):  # a few at a time, since a statistic may be large
        some = points[first : first + threads]
        total = sum(thread_map(lambda x: statistic(waves(x)), some, threads), total)
    return total / len(points)


def fp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """The Fp statistic: ln Λ maximised over a sinusoid in every pulsar.

    Under noise alone, 2 Fp is χ² with two degrees of freedom for each pulsar.

    Parameters
    ----------
    array : PulsarArray
        The data. Sampled noise is averaged over its posterior without a source.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.

    Returns
    -------
    float or ndarray
        Shaped like `fgw`.
    """
    return averaged(core_of(array), fgw, lambda waves: waves.fp())


def log_bp(array: PulsarArray, fgw: ArrayLike) -> Any:
    """ln Bp: Λ integrated over the amplitudes of a sinusoid in every pulsar.

    The amplitudes multiply ω0^(-1/3) (sin, cos), with ω0 = π fgw. Their flat prior has density 1 in
    seconds' units, so only differences of ln Bp have a meaning.

    Parameters
    ----------
    array : PulsarArray
        The data. Sampled noise is averaged over its posterior without a source.
    fgw : array_like
        Gravitational-wave frequencies, in Hz.

    Returns
    -------
    float or ndarray
        Shaped like `fgw`.
    """
    return averaged(core_of(array), fgw, lambda waves: waves.log_bp())


def fe(array: PulsarArray, fgw: ArrayLike, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> Any:
    """The Fe statistic: ln Λ of the Earth term, maximised over strain, inclination, ψ and phase.

    Under noise alone, 2 Fe is χ² with four degrees of freedom.

    Parameters
    ----------
    array : PulsarArray
        The data. Sampled noise is averaged over its posterior without a source.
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
    core = core_of(array)
    places = sky.checked(core.checked_frequencies(fgw), cos_gwtheta, gwphi)[1:]
    antenna = sky.antenna(core.positions, *places)
    return averaged(core, fgw, lambda waves: waves.fe(antenna))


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
