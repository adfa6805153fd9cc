"""An eccentric orbit's decay (Peters 1964), and the harmonics of its signal.

Every orbit follows one *track*. Along it, the frequency and the time to merger are functions of the
eccentricity alone, times a scale of the binary's own.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import expit, jv, roots_legendre

# The track is tabulated in the odds e² / (1 − e²), whose logarithm has these ends and steps. Beyond
# the ends it is a power law to 1e-10.
LOG_ODDS = np.linspace(-24, 24, 961)
HARMONICS = 128  # at most; at e = 0.9 the higher ones hold 1e-5 of the residuals' power
ECCENTRICITIES = np.linspace(0, 0.9, 91)  # at which the number of harmonics is tabulated


@dataclass(frozen=True, eq=False)
class Track:
    """At each of `LOG_ODDS`. The scales of the frequency and of the time are arbitrary."""

    log_frequency: NDArray
    log_time: NDArray  # to the merger

    @property
    def log_lifetime(self) -> NDArray:
        """ln of the time to merger, over that of a circular binary with the same frequency."""
        return self.log_time + 8 / 3 * self.log_frequency


@cache
def track() -> Track:
    nodes, weights = roots_legendre(6)
    step = LOG_ODDS[1] - LOG_ODDS[0]
    within = LOG_ODDS[:-1, None] + step * (nodes + 1) / 2
    square, rest = expit(within), expit(-within)
    rates = square ** (24 / 19) * (1 + 121 / 304 * square) ** (1181 / 2299) / np.sqrt(rest)
    times = np.append(math.exp(24 / 19 * LOG_ODDS[0]), 12 / 19 * step * rates @ weights)
    square, rest = expit(LOG_ODDS), expit(-LOG_ODDS)
    period = square ** (9 / 19) * (1 + 121 / 304 * square) ** (1305 / 2299) / rest**1.5
    return Track(-np.log(period), np.log(np.cumsum(times)))


def _log_odds(eccentricity: Any) -> Any:
    square = np.square(eccentricity)
    return np.log(np.maximum(square / (1 - square), math.exp(LOG_ODDS[0] + 2)))


@cache
def _lifetimes() -> CubicSpline:
    return CubicSpline(LOG_ODDS, track().log_lifetime)


def lifetime(eccentricity: Any) -> Any:
    """The time to merger, over that of a circular binary with the same mass and frequency."""
    return np.exp(_lifetimes()(_log_odds(eccentricity)))


def doubling(eccentricity: Any) -> Any:
    """The share of the time to merger in which the frequency doubles."""
    along, odds = track(), _log_odds(eccentricity)
    frequency, time = (np.interp(odds, LOG_ODDS, x) for x in (along.log_frequency, along.log_time))
    later = np.interp(-frequency - math.log(2), -along.log_frequency, along.log_time)
    return -np.expm1(later - time)


def after(eccentricity: Any, share: Any) -> tuple[Any, Any]:
    """The factor by which the frequency has risen, and the eccentricity, so far to the merger."""
    along, odds = track(), _log_odds(eccentricity)
    time = np.interp(odds, LOG_ODDS, along.log_time) + np.log1p(-share)
    later = np.interp(time, along.log_time, LOG_ODDS)
    first, last = (np.interp(x, LOG_ODDS, along.log_frequency) for x in (odds, later))
    return np.exp(last - first), np.sqrt(expit(later))


def amplitudes(eccentricity: NDArray) -> NDArray:
    """[family, harmonic − 1, eccentricity]: the Fourier coefficients in the mean anomaly l.

    The first two families are those of e^(inl) and e^(−inl) in the quadrupole W e^(−2iγ). The third
    is that of sin nl in e sin u, for the eccentric anomaly u.
    """
    e, n = eccentricity, np.arange(1, HARMONICS + 1)[:, None]
    root, bessel = np.sqrt(1 - e * e), {k: jv(n + k, n * e) for k in range(-2, 3)}

    def side(sign: int) -> NDArray:
        outer = (1 + root) ** 2 * bessel[-2 * sign] - (1 - root) ** 2 * bessel[2 * sign]
        return outer / 4 - e / 2 * ((1 + root) * bessel[-sign] - (1 - root) * bessel[sign])

    return np.array([side(1), side(-1), 2 / n * bessel[0]])


@cache
def _highest_harmonics(tail: float) -> NDArray:
    powers = np.square(amplitudes(ECCENTRICITIES)).sum(axis=0)
    beyond = np.cumsum(powers[::-1], axis=0)[::-1] / powers.sum(axis=0)
    return np.maximum(np.sum(beyond > tail, axis=0), 2)


def highest_harmonic(eccentricity: Any, tail: float) -> Any:
    """The harmonic of the orbit above which the residuals have only this share of their power."""
    return _highest_harmonics(tail)[np.searchsorted(ECCENTRICITIES[:-1], eccentricity)]
