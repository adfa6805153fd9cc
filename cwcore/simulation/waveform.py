"""The timing residuals of a circular binary that chirps, both at the Earth and at the pulsar.

This shares no code with the search template, so an injection tests it.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..constants import KILOPARSEC, SOLAR_MASS
from ..errors import InputError


def chirping_residuals(
    source: Mapping[str, float], times: NDArray, position: NDArray, kpc: float
) -> NDArray:
    """The residuals (s) at `times` (s after tref) of a pulsar at that unit vector and distance."""
    theta, phi = np.arccos(source["cos_gwtheta"]), source["gwphi"]
    towards = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0.0])
    north = np.cross(towards, east)
    lag = 0.5 * np.square(towards - position).sum()  # 1 − cos μ
    if lag < 1e-28:
        return np.zeros(len(times))
    # The wave's axes, turned by ψ, projected on the line of sight.
    cos_psi, sin_psi = np.cos(source["psi"]), np.sin(source["psi"])
    u = -(cos_psi * east + sin_psi * north) @ position
    v = (cos_psi * north - sin_psi * east) @ position
    plus, cross = (u * u - v * v) / (2 * lag), u * v / lag

    omega = np.pi * 10 ** source["log10_fgw"]  # orbital
    rate = 256 / 5 * (10 ** source["log10_mc"] * SOLAR_MASS) ** (5 / 3) * omega ** (8 / 3)
    if rate * times.max() >= 1:
        raise InputError(
            "The binary merges before the observations end. Lower its mass or its frequency."
        )
    c = source["cos_inc"]

    def integrated_strain(t: NDArray) -> NDArray:
        stretch = np.log1p(-rate * t)  # ω(t) = ω exp(−3/8 stretch)
        phase = source["phase0"] - 16 / 5 * omega / rate * np.expm1(5 / 8 * stretch)
        amplitude = 10 ** source["log10_h"] / (2 * omega) * np.exp(stretch / 8)
        return amplitude * (plus * (1 + c * c) * np.sin(phase) + cross * 2 * c * np.cos(phase))

    return integrated_strain(times - kpc * KILOPARSEC * lag) - integrated_strain(times)
