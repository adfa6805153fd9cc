"""How far a binary chirps. One that merges or doubles its frequency is outside the prior.

`duration` is always the time from tref to the last TOA, in seconds.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.units import SOLAR_MASS
from .parameters import FGW, MASS, STRAIN
from .prior import PriorCube

DOUBLING = 1 - 2 ** (-8 / 3)  # of the time to merger, in which the frequency doubles
POINTS = 500  # of the sum over the prior, on each of the two axes that set the mass


def merger_rate(log10_fgw: Any, log10_mc: Any) -> Any:
    """One over the time to merger, in Hz."""
    return 256 / 5 * (10.0**log10_mc * SOLAR_MASS) ** (5 / 3) * (np.pi * 10.0**log10_fgw) ** (8 / 3)


def outside(rows: NDArray, duration: float) -> NDArray:
    return merger_rate(rows[..., FGW], rows[..., MASS]) * duration > DOUBLING


def band(log10_fgw: Any, log10_mc: Any, duration: float, span: float) -> tuple[Any, Any]:
    """The first and last frequency (Hz) of the fastest binary up to these values that is inside."""
    fastest = DOUBLING / duration if duration > 0 else math.inf
    rate = np.minimum(merger_rate(log10_fgw, log10_mc), fastest)
    first, last = (10**log10_fgw * (1 - rate * x) ** (-3 / 8) for x in (duration - span, duration))
    return first, last


@lru_cache(maxsize=256)  # each model of a source asks again, and the sum takes 20 ms
def share_inside(cube: PriorCube, duration: float) -> float:
    if duration <= 0:
        return 1.0
    points = np.zeros((POINTS**2, len(cube.parameters)))
    points[:, MASS] = (np.arange(POINTS**2) + 0.5) / POINTS**2
    points[:, STRAIN] = (np.arange(POINTS**2) % POINTS + 0.5) / POINTS
    highest = 3 / 8 * np.log10(DOUBLING / duration / merger_rate(0, cube.sources(points)[:, MASS]))
    room = highest - cube.prior.bounds("log10_fgw")[0]
    width = cube.width("log10_fgw")
    return float(np.mean(np.clip(room / width, 0, 1) if width else room >= 0))
