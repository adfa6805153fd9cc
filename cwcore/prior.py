"""The prior on a source."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import binary
from .constants import FGW, MASS, PARAMETERS, STRAIN
from .errors import InputError, real

Range = float | tuple[float, float]

LIMITS = {
    "log10_fgw": (-12, -3),
    "log10_h": (-30, -8),
    "log10_mc": (0, 13),
    "cos_gwtheta": (-1, 1),
    "gwphi": (-4 * math.pi, 4 * math.pi),
    "cos_inc": (-1, 1),
    "psi": (-4 * math.pi, 4 * math.pi),
    "phase0": (-4 * math.pi, 4 * math.pi),
    "log10_dist": (-3, 7),
}
PERIODS = {"gwphi": 2 * math.pi, "psi": math.pi, "phase0": 2 * math.pi}
DEFAULT_STRAIN = (-18.0, -11.0)


@dataclass(frozen=True)
class Prior:
    """Uniform ranges, as (low, high); a single number fixes that parameter.

    With `log10_dist` (the luminosity distance in Mpc), the strain follows from the mass, the
    distance and the frequency, and `log10_h` is not used. `strain_cut` then keeps only the
    sources with the paper's h0 ≤ strain_cut × (f / 10 nHz)^(2/3), and renormalises.
    """

    log10_fgw: Range = (-9.0, -7.0)
    log10_h: Range = DEFAULT_STRAIN
    log10_mc: Range = (7.0, 10.0)
    cos_gwtheta: Range = (-1.0, 1.0)
    gwphi: Range = (0.0, 2 * math.pi)
    cos_inc: Range = (-1.0, 1.0)
    psi: Range = (0.0, math.pi)
    phase0: Range = (0.0, 2 * math.pi)
    log10_dist: Range | None = None
    strain_cut: float | None = None

    def __post_init__(self) -> None:
        for name, limits in LIMITS.items():
            if name != "log10_dist" or self.log10_dist is not None:
                object.__setattr__(self, name, _checked(name, getattr(self, name), limits))
        if self.log10_dist is not None and self.log10_h != DEFAULT_STRAIN:
            raise InputError("The prior has both log10_h and log10_dist. Give only one of them.")
        if self.strain_cut is not None:
            object.__setattr__(self, "strain_cut", real("strain_cut", self.strain_cut, 1e-30, 1))
            if self.log10_dist is None:
                raise InputError("strain_cut needs log10_dist. Otherwise, narrow log10_h.")
            if self._kept() == 0:
                raise InputError("strain_cut leaves no source in the prior. Raise it.")

    @classmethod
    def paper(cls, **changes: Any) -> "Prior":
        """Taylor, Ellis & Gair's: log-uniform mass, distance and frequency, with their cut."""
        settings: dict[str, Any] = {"log10_dist": (0.0, 4.0), "strain_cut": 1e-13}
        return cls(**settings | changes)

    def bounds(self, name: str) -> tuple[float, float]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value, value)

    @cached_property
    def _ends(self) -> NDArray:
        return np.array([self.bounds(name) for name in PARAMETERS]).T

    def _width(self, name: str) -> float:
        low, high = self.bounds(name)
        return high - low

    def _free(self) -> list[bool]:
        """Whether each of the eight axes of `_sources` changes the source."""
        free = [self._width(name) > 0 for name in PARAMETERS]
        if self.log10_dist is not None:
            far = self._width("log10_dist") > 0
            free[STRAIN], free[MASS] = free[MASS] or far, free[MASS] and far
        return free

    def _circle(self, name: str) -> bool:
        return name in PERIODS and abs(self._width(name) - PERIODS[name]) < 1e-9

    def _zeta(self) -> tuple[float, float, float]:
        """log10 ζ is its least value plus two uniform terms; returns it and their widths."""
        least = binary.log10_zeta(self.bounds("log10_mc")[0], self.bounds("log10_dist")[1])
        return least, 5 / 3 * self._width("log10_mc"), self._width("log10_dist")

    def _kept(self) -> float:
        """The share of the uncut prior that passes the cut, which is a bound on ζ alone."""
        if self.strain_cut is None:
            return 1.0
        least, *widths = self._zeta()
        room = math.log10(self.strain_cut / (2 * math.sqrt(0.4))) - binary.log10_gain(-8) - least
        short, long = sorted(widths)
        if room <= 0 or room >= short + long:
            return float(room > 0)
        if room < short:
            return room**2 / (2 * short * long)
        if room <= long:
            return (room - short / 2) / long
        return 1 - (short + long - room) ** 2 / (2 * short * long)

    def _sources(self, cube: NDArray) -> NDArray:
        """Rows of the eight parameters from points of the unit cube."""
        low, high = self._ends
        rows = low + (high - low) * cube
        if self.log10_dist is not None:
            least, heavy, near = self._zeta()
            short, long = sorted([heavy, near])
            p = cube[..., STRAIN] * self._kept()
            area = 2 * short * long
            above = np.where(p * long < short / 2, np.sqrt(p * area), p * long + short / 2)
            above = np.where(
                (1 - p) * long < short / 2, short + long - np.sqrt((1 - p) * area), above
            )
            first, last = np.maximum(above - near, 0), np.minimum(above, heavy)
            rows[..., MASS] = low[MASS] + 0.6 * (first + (last - first) * cube[..., MASS])
            rows[..., STRAIN] = least + above + binary.log10_gain(rows[..., FGW])
        return rows


def _checked(name: str, value: Any, limits: tuple[float, float]) -> Range:
    what = f"The prior's {name}"
    if not isinstance(value, tuple | list | np.ndarray):
        return real(what, value, *limits)
    if np.shape(np.array(value, dtype=object)) != (2,):
        raise InputError(f"{what} is {value!r}. Give (low, high), or one number to fix it.")
    low, high = (real(what, end, *limits) for end in value)
    if low > high:
        raise InputError(f"{what} runs from {low:g} down to {high:g}. Give the lower end first.")
    return low if low == high else (low, high)
