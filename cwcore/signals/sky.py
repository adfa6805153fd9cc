"""Directions on the sky, and a pulsar's response to them."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..base.checks import real
from ..base.errors import InputError
from ..readers.text import TIDY, number


def direction(cos_theta: ArrayLike, phi: ArrayLike) -> NDArray:
    """Unit vectors, on a new last axis."""
    cos_theta, phi = np.broadcast_arrays(cos_theta, phi)
    sin_theta = np.sqrt(1 - cos_theta**2)
    return np.stack([sin_theta * np.cos(phi), sin_theta * np.sin(phi), cos_theta], axis=-1)


def antenna(positions: NDArray, cos_theta: ArrayLike, phi: ArrayLike) -> NDArray:
    """(F+, F×) on the first axis, with the pulsars on the last. Both are 0 behind a pulsar."""
    towards = direction(cos_theta, phi)
    m = direction(np.zeros(towards.shape[:-1]), np.asarray(phi) - np.pi / 2)
    mp, np_ = m @ positions.T, np.cross(m, towards) @ positions.T
    lag = 0.5 * np.square(towards[..., None, :] - positions).sum(axis=-1)  # 1 − cos μ
    lag = np.where(lag > 1e-28, lag, np.inf)
    return np.array([(mp**2 - np_**2) / (2 * lag), mp * np_ / lag])


def even_points(count: int) -> tuple[NDArray, NDArray]:
    """(cos θ, ϕ) of a Fibonacci lattice, whose points have nearly equal areas."""
    index = np.arange(count)
    return 1 - (2 * index + 1) / count, index * np.pi * (3 - np.sqrt(5)) % (2 * np.pi)


def checked(fgw: NDArray, cos_gwtheta: Any, gwphi: Any) -> tuple[NDArray, NDArray, NDArray]:
    """The three as arrays that broadcast, with the angles in range."""
    try:
        cos_theta, phi = np.asarray(cos_gwtheta, dtype=float), np.asarray(gwphi, dtype=float)
        np.broadcast_shapes(fgw.shape, cos_theta.shape, phi.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"fgw, cos_gwtheta and gwphi must broadcast together ({error}).") from None
    if not ((np.abs(cos_theta) <= 1).all() and np.isfinite(phi).all()):
        raise InputError("Give cos_gwtheta from -1 to 1, and gwphi in radians.")
    return fgw, cos_theta, phi


def from_equatorial(ra: float | str, dec: float | str) -> tuple[float, float]:
    """(cos θ, ϕ) from degrees, or from sexagesimal text whose right ascension is in hours."""
    alpha, delta = right_ascension(ra), declination(dec)
    return float(np.sin(np.radians(delta))), float(np.radians(alpha))


def right_ascension(angle: float | str) -> float:
    """In degrees."""
    return real("The right ascension (degrees)", _degrees(angle, "right ascension", 15), 0, 360)


def declination(angle: float | str) -> float:
    """In degrees."""
    return real("The declination (degrees)", _degrees(angle, "declination", 1), -90, 90)


def _degrees(angle: Any, what: str, unit: float) -> Any:
    if not isinstance(angle, str):
        return angle
    text = angle.translate(TIDY).strip().lower()
    if "d" not in text and (plain := number(text)) is not None:
        return plain
    # astropy's Angle reads such text too. Importing it was measured at 0.5 s, which a search
    # of one galaxy would pay for this one pattern.
    match = re.fullmatch(
        r"""([+-]?)(\d+)\s*([:hd° ])\s*([0-5]?\d(?:\.\d*)?)\s*"""
        r"""(?:[:m'′ ]\s*([0-5]?\d(?:\.\d*)?)?)?\s*[s"″]?""",
        text,
    )
    if not match or (match[3] == "h" and unit == 1):
        raise InputError(
            f"Cannot read the {what} {angle!r}. Give degrees, such as 35.8, or sexagesimal text, "
            "such as 02:23:11.4 or +42d59m31s."
        )
    size = int(match[2]) + float(match[4]) / 60 + float(match[5] or 0) / 3600
    return size * (-1 if match[1] == "-" else 1) * (1 if match[3] in "d°" else unit)
