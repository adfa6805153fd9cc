"""The tables from which the kernels write an eccentric orbit. `_ext/orbit.h` has the method."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from .._ext.kernels import HARMONIC_TERMS, ORBIT_NODES, Orbits
from ..signals import orbits

# The ends of the track in ln of the time to merger, and its pieces in each unit of that. The cubic
# pieces then give the frequency to 1e-8.
FIRST_PLACE, LAST_PLACE, DENSITY = -28, 11, 16


@cache
def orbit_tables() -> Orbits:
    nodes = chebyshev.chebpts1(ORBIT_NODES)
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True)).T.copy()
    by_line = _amplitude_polynomials()
    by_term = np.ascontiguousarray(by_line.swapaxes(1, 2))
    return Orbits(FIRST_PLACE - 1 / DENSITY, DENSITY, _pieces(), nodes, to_powers, by_line, by_term)


def _pieces() -> NDArray:
    """[piece, power, ln odds or ln lifetime], with a straight piece added at each end."""
    track = orbits.track()
    along = CubicSpline(track.log_time, np.column_stack([orbits.LOG_ODDS, track.log_lifetime]))
    steps = np.arange((LAST_PLACE - FIRST_PLACE) * DENSITY + 1)
    spline = CubicSpline(steps, along(FIRST_PLACE + steps / DENSITY))
    ends = np.zeros((2, 4, 2))
    ends[:, 1] = spline(steps[[0, -1]], 1)
    ends[:, 0] = spline(steps[[0, -1]]) - ends[:, 1] * [[1], [0]]
    return np.concatenate([ends[:1], spline.c[::-1].swapaxes(0, 1), ends[1:]]).copy()


def _amplitude_polynomials() -> NDArray:
    """[family, harmonic − 1, power of e − √(1 − e²)]. In that variable they are smooth to e = 1."""
    shapes = chebyshev.chebpts1(2 * HARMONIC_TERMS)
    values = orbits.amplitudes((shapes + np.sqrt(2 - shapes**2)) / 2)
    powers = np.polynomial.polynomial.polyvander(shapes, HARMONIC_TERMS - 1)
    fitted = np.linalg.lstsq(powers, values.reshape(-1, len(shapes)).T, rcond=1e-15)[0]
    return np.ascontiguousarray(fitted.T.reshape(*values.shape[:2], -1))
