"""How far a binary chirps. One that merges or doubles its frequency is outside the prior.

`duration` is always the time from tref to the last TOA, in seconds.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.units import SOLAR_MASS
from . import orbits
from .parameters import ECCENTRICITY, FGW, MASS, STRAIN
from .prior import PriorCube

DOUBLING = 1 - 2 ** (-8 / 3)  # of a circular binary's time to merger: its frequency then doubles
POINTS = 500  # of the sum over the prior, on each of the two axes that set the mass
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # that sum's step along the eccentricity


def merger_rate(log10_fgw: Any, log10_mc: Any) -> Any:
    """One over a circular binary's time to merger, in Hz."""
    return 256 / 5 * (10.0**log10_mc * SOLAR_MASS) ** (5 / 3) * (np.pi * 10.0**log10_fgw) ** (8 / 3)


def _doubling_time(rows: NDArray) -> NDArray:
    """In seconds."""
    circular = 1 / merger_rate(rows[..., FGW], rows[..., MASS])
    if rows.shape[-1] <= ECCENTRICITY:
        return DOUBLING * circular
    return orbits.doubling(e := rows[..., ECCENTRICITY]) * orbits.lifetime(e) * circular


def outside(rows: NDArray, duration: float) -> NDArray:
    return duration > _doubling_time(rows)


def band(log10_fgw: Any, log10_mc: Any, duration: float, span: float) -> tuple[Any, Any]:
    """The first and last frequency (Hz) of the fastest binary up to these values that is inside."""
    fastest = DOUBLING / duration if duration > 0 else math.inf
    rate = np.minimum(merger_rate(log10_fgw, log10_mc), fastest)
    first, last = (10**log10_fgw * (1 - rate * x) ** (-3 / 8) for x in (duration - span, duration))
    return first, last


def highest_line(
    log10_fgw: Any, log10_mc: Any, eccentricity: Any, duration: float, tail: float
) -> Any:
    """The frequency (Hz) above which such an eccentric binary has only this share of its power."""
    share = merger_rate(log10_fgw, log10_mc) / orbits.lifetime(eccentricity) * max(duration, 0)
    gain, left = orbits.after(eccentricity, np.minimum(share, orbits.doubling(eccentricity)))
    first, last = (orbits.highest_harmonic(e, tail) for e in (eccentricity, left))
    return 10.0**log10_fgw / 2 * np.maximum(first, gain * last)


@lru_cache(maxsize=256)  # each model of a source asks again, and the sum takes 20 ms
def share_inside(cube: PriorCube, duration: float) -> float:
    if duration <= 0:
        return 1.0
    points, steps = np.zeros((POINTS**2, len(cube.parameters))), np.arange(POINTS**2)
    points[:, MASS] = (steps + 0.5) / POINTS**2
    points[:, STRAIN] = (steps % POINTS + 0.5) / POINTS
    points[:, ECCENTRICITY : ECCENTRICITY + 1] = steps[:, None] * GOLDEN_RATIO % 1
    # The decades by which each may lie above the prior's lowest frequency.
    room = 3 / 8 * np.log10(_doubling_time(cube.sources(points)) / duration)
    width = cube.width("log10_fgw")
    return float(np.mean(np.clip(room / width, 0, 1) if width else room >= 0))
