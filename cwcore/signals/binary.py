"""Relations among a circular binary's parameters. Each takes and gives base-10 logarithms of
Hz, solar masses, Mpc and strain; the paper's ζ = Mc^(5/3) / D_L is in s^(2/3)."""

import math
from typing import Any

from ..base.units import MEGAPARSEC, SOLAR_MASS

_UNITS = 5 / 3 * math.log10(SOLAR_MASS) - math.log10(MEGAPARSEC)


def log10_zeta(log10_mc: Any, log10_dist: Any) -> Any:
    return 5 / 3 * log10_mc - log10_dist + _UNITS


def log10_gain(log10_fgw: Any) -> Any:
    """log10(h / ζ), from h = 2 (π f)^(2/3) ζ."""
    return math.log10(2) + 2 / 3 * (math.log10(math.pi) + log10_fgw)


def log10_dist(log10_fgw: Any, log10_h: Any, log10_mc: Any) -> Any:
    """The luminosity distance at which a binary has this strain."""
    return log10_zeta(log10_mc, 0) + log10_gain(log10_fgw) - log10_h


def phase_drift(log10_fgw: Any, log10_mc: Any, span: float) -> Any:
    """π ḟ T²: the phase (rad) that the chirp adds from the start of a span (s) to its end."""
    mass, frequency = 10.0**log10_mc * SOLAR_MASS, 10.0**log10_fgw
    return 96 / 5 * mass ** (5 / 3) * (math.pi * frequency) ** (11 / 3) * span**2
