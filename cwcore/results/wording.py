"""A result in words."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .result import Result

# The ln B above which evidence is called weak, a candidate, and strong (Kass & Raftery 1995).
WEAK, CANDIDATE, STRONG = 1.0, 3.0, 5.0
HEADER = ("", "median", "90% interval")
# name: (label, unit, the sample's value in that unit)
QUANTITIES: dict[str, tuple[str, str, Any]] = {
    "log10_fgw": ("frequency", "nHz", lambda x: 1e9 * 10**x),
    "log10_h": ("strain", "", lambda x: 10**x),
    "log10_mc": ("chirp mass", "Msun", lambda x: 10**x),
    "log10_dist": ("distance", "Mpc", lambda x: 10**x),
    "gwphi": ("right ascension", "deg", np.degrees),
    "cos_gwtheta": ("declination", "deg", lambda x: np.degrees(np.arcsin(x))),
    "cos_inc": ("cos inclination", "", lambda x: x),
}


def verdict(result: "Result") -> str:
    if result.sole_support:
        names = " and ".join(result.sole_support)
        verb = "supports" if len(result.sole_support) == 1 else "support"
        return f"Not a detection: {names} alone {verb} the candidate."
    if result.log_bayes > CANDIDATE:
        strength = "strongly " if result.log_bayes > STRONG else ""
        return f"A candidate: the data {strength}favour a continuous wave over this noise."
    if result.log_bayes > WEAK:
        return "No detection: the evidence for a continuous wave is weak."
    return "No evidence for a continuous wave."


def parameter_rows(result: "Result") -> dict[str, tuple[str, str, str]]:
    rows = {}
    for name, (label, unit, convert) in QUANTITIES.items():
        if name in result.samples and (name != "log10_dist" or "log10_mc" in result.samples):
            low, middle, high = (float(convert(x)) for x in result.interval(name))
            # Enough digits to tell the ends apart.
            size = max(abs(low), abs(high))
            digits = 3 if high == low else max(3, 2 + int(math.log10(size / (high - low))))
            ends = "fixed" if high == low else f"{low:.{digits}g} to {high:.{digits}g}"
            rows[name] = f"{label} ({unit})" if unit else label, f"{middle:.{digits}g}", ends
    return rows


def headline(result: "Result") -> str:
    digits = 2 + (result.log_bayes_error < 0.005)
    how = (
        f"{result.settings['method']}, {result.settings['sampler']}, {len(result.pulsars)} pulsars"
    )
    return f"ln B = {result.log_bayes:.2f} ± {result.log_bayes_error:.{digits}f}  ({how})"


def as_text(result: "Result") -> str:
    rows = [HEADER, *parameter_rows(result).values()]
    lines = [headline(result), result.verdict, ""]
    lines += [f"  {label:<22}{middle:>10}   {ends}" for label, middle, ends in rows]
    if result.warnings:
        lines.append("")
    lines += [textwrap.fill(f"Warning: {w}", 96, subsequent_indent="  ") for w in result.warnings]
    return "\n".join(lines)
