"""The one place where par and tim files are rewritten, so that PINT takes them as tempo2 does."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, listing
from ...base.units import DAY
from .. import text
from .noise_lines import selected
from .par import Line, Par
from .tim import JUMP_FLAG, Toas

USE_TEMPO2 = 'Read these files with timing="tempo2" (--timing tempo2), or remove the line.'
MASKED = re.compile(r"JUMP|DMJUMP|FDJUMP\w+|FD\d+JUMP")  # lines that select TOAs
REPEATABLE = re.compile(r"JUMP|DMJUMP|FDJUMP\w+|FD\d+JUMP|DMOFF|CONSTRAIN|_DM|_CM")
# Flags that change a TOA's residual, in both packages and in tempo2 alone.
TIMING_FLAGS, TEMPO2_FLAGS = ("to", "padd", "pn", "pp_dm", "pp_dme"), ("dmo", "pnadd", "telx")
SHIFTS = ("addsat", "radd")  # flags that move a TOA by so many seconds, like -to
# PINT refuses these below zero, though a fit can give that. It reads the stand-in first.
STAND_INS = {"M2": "0.5", "SINI": "0.5", "STIG": "0.5", "STIGMA": "0.5", "H3": "1e-6"}
SILENT_AT_ZERO = (
    "A0",
    "B0",
    "DR",
    "DTH",
    "EDOT",
    "GAMMA",
    "OMDOT",
    "PBDOT",
    "XDOT",
    "XPBDOT",
    "M2",
    "SINI",
)
DMX_KEYS = ("DMX", "DMXR1", "DMXR2")
TEMPO2_HARMONICS = 4  # of the Shapiro delay, with H3 and H4
SWITCHES = ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE", "DILATEFREQ")
# What tempo2 assumes where its file is silent.
TEMPO2_DEFAULTS = {
    "ECL": "IERS2003",
    "NE_SW": "4",
    "PLANET_SHAPIRO": "Y",
    "CORRECT_TROPOSPHERE": "Y",
}


@dataclass(frozen=True, eq=False)
class Prepared:
    """The text of the two files, without UNITS, and values to set once PINT has read them."""

    par: str
    tim: str
    later: dict[str, float]


def for_pint(par: Par, toas: Toas, repairs: list[str]) -> Prepared:
    lines = {line.key: line for line in _single(par, repairs)}
    for key in ("UNITS", "TIMEEPH", "T2CMETHOD"):  # PINT has one choice of each, once in TDB
        lines.pop(key, None)
    if par.by_tempo2 and par.word("EPHEM").lower() != "builtin":  # an ephemeris of PINT's alone
        _tempo2_defaults(lines)
    _switches(lines, toas, repairs)
    _dmx(lines, toas, repairs)
    _dm_series(lines)
    later = _orbit(lines, repairs)
    if par.by_tempo2 and "H4" in lines:  # PINT would take seven or more
        harmonics = lines.pop("NHARM", None) or lines.pop("NHARMS", None)
        later["NHARMS"] = int(harmonics.number()) if harmonics else TEMPO2_HARMONICS
    rows = [f"{x.key} {' '.join(_with_fit_flag(x))}" for x in lines.values()]
    flags = _timing_flags(toas)
    rows += _masked(par, toas, flags, repairs)
    rows += [
        str(x) for x in par.timing if REPEATABLE.fullmatch(x.key) and not MASKED.fullmatch(x.key)
    ]
    columns = [
        np.char.add("toa ", toas.freqs.astype(str)),
        toas.mjds,
        toas.errors.astype(str),
        toas.flags["telescope"],
    ]
    columns += [np.where(x != "", np.char.add(f"-{name} ", x), "") for name, x in flags.items()]
    tim = "\n".join(["FORMAT 1", *map(" ".join, zip(*columns, strict=True))])
    return Prepared("\n".join(rows) + "\n", tim + "\n", later)


def _single(par: Par, repairs: list[str]) -> list[Line]:
    """The lines that may stand once. Of a repeated one, tempo2 keeps the last."""
    lines: dict[str, Line] = {}
    for line in (x for x in par.timing if not REPEATABLE.fullmatch(x.key)):
        if line.key in lines:
            repairs.append(f"{line.written} stands twice. The last is used: {line}.")
        lines[line.key] = line
    return list(lines.values())


def _with_fit_flag(line: Line) -> tuple[str, ...]:
    """An explicit flag, since PINT frees some parameters that have none."""
    value = line.words[:1]
    if (
        line.free
        or not value
        or (not re.match(r"DMX_|[FD]\w*\d$", line.key) and len(line.words) < 2)
    ):
        return line.words
    numeric = re.fullmatch(r"[\d.:eEdD+-]+", value[0])
    return (
        (*value, "0", *line.words[1:][-1:])
        if numeric and not line.key.startswith("WAVE")
        else line.words
    )


def _tempo2_defaults(lines: dict[str, Line]) -> None:
    ecliptic = bool({"ELONG", "LAMBDA"} & set(lines))
    for key, value in TEMPO2_DEFAULTS.items():
        stated = key in lines or (key == "NE_SW" and bool({"SOLARN0", "NE1AU"} & set(lines)))
        if not stated and (ecliptic or key != "ECL"):
            lines[key] = Line(key, (value,))


def _switches(lines: dict[str, Line], toas: Toas, repairs: list[str]) -> None:
    for key in SWITCHES:
        if key in lines:
            on = lines[key].words[:1] in (("Y",), ("y",), ("1",), ("-1",), ("T",), ("True",))
            lines[key] = Line(key, ("Y" if on and key != "DILATEFREQ" else "N",))
    for key in ("CLK", "CLOCK"):
        if key in lines and lines[key].words[:1] == ("UNCORR",):
            lines[key] = Line(key, ("TT(TAI)",))
            repairs.append("CLK UNCORR is read as TT(TAI).")
    if "TRACK" in lines and not np.all(toas.flags.get("pn", np.array([""])) != ""):
        repairs.append(f"{lines.pop('TRACK')} is left out, since not every TOA has a pulse number.")


def _dmx(lines: dict[str, Line], toas: Toas, repairs: list[str]) -> None:
    """PINT wants a value for every range, a TOA in every free one, and numbers that start at 1."""
    days, idle, kept = toas.days, [], []
    labels = {key.split("_")[1] for key in lines if re.fullmatch(r"DMX(R[12])?_\d+", key)}
    for label in sorted(labels):
        keys = [f"{name}_{label}" for name in DMX_KEYS]
        value, start, end = (lines.pop(key, None) for key in keys)
        if value and not (start and end):
            raise InputError(f"{keys[0]} lacks its range. Add {keys[1]} and {keys[2]}.")
        if value and start and end and ((days >= start.number()) & (days <= end.number())).any():
            kept.append((value, start, end))
        else:
            idle.append(keys[0])
    for number, three in enumerate(kept, 1):
        for name, line in zip(DMX_KEYS, three, strict=True):
            key = f"{name}_{number:04}"
            lines[key] = Line(key, line.words)
    if idle:
        repairs.append(
            f"DMX ranges without a value or without a TOA are left out: {listing(idle)}."
        )


def _dm_series(lines: dict[str, Line]) -> None:
    """PINT's DM is a Taylor series. So is tempo2's, unless the file says that it is a
    polynomial."""
    series = lines.pop("DM_SERIES", None)
    if series and series.words[0].upper() != "TAYLOR":
        for key in [key for key in lines if re.fullmatch(r"DM\d+", key)]:
            value = lines[key].number() * math.factorial(int(key[2:]))
            lines[key] = Line(key, (repr(value), *lines[key].words[1:]))


def _orbit(lines: dict[str, Line], repairs: list[str]) -> dict[str, float]:
    later = {}
    for key in SILENT_AT_ZERO:
        line = lines.get(key)
        if line and not line.free and text.number(line.words[0]) == 0:
            del lines[key]
    if "SINI" in lines and lines["SINI"].words[0].upper() == "KIN":
        del lines["SINI"]
    for key, stand_in in STAND_INS.items():
        line = lines.get(key)
        if line and not 0 <= line.number() <= (1 if key == "SINI" else math.inf):
            later[key], lines[key] = line.number(), Line(key, (stand_in, *line.words[1:]))
            repairs.append(
                f"{key} is {line.words[0]}, which is unphysical. It is used as it stands."
            )
    if "FB1" in lines and "FB0" not in lines and "PB" in lines:
        period = lines.pop("PB")
        frequency = 1 / (Decimal(period.words[0].upper().replace("D", "E")) * int(DAY))
        lines["FB0"] = Line("FB0", (f"{frequency:.22e}", "1" if period.free else "0"))
        repairs.append("PB is written as FB0, beside the file's FB terms.")
    return later


def _timing_flags(toas: Toas) -> dict[str, NDArray]:
    for name in TEMPO2_FLAGS:
        if name in toas.flags:
            raise InputError(f"PINT cannot model the flag -{name}. {USE_TEMPO2}")
    flags = {name: toas.flags[name] for name in TIMING_FLAGS if name in toas.flags}
    if shifts := [toas.flags[name] for name in ("to", *SHIFTS) if name in toas.flags]:
        flags["to"] = (
            np.where(np.equal(shifts, ""), "0", shifts).astype(float).sum(axis=0).astype(str)
        )
    if "pn" in flags and (flags["pn"] == "").any():
        del flags["pn"]
    return flags


def _masked(par: Par, toas: Toas, flags: dict[str, NDArray], repairs: list[str]) -> list[str]:
    """Each line gets a flag of its own, since PINT keeps one value of a flag that a TOA has
    twice."""
    lines = [line for line in par.timing if MASKED.fullmatch(line.key)]
    pairs = set(toas.flags.get(JUMP_FLAG, np.array([])).tolist()) - {""}
    lines += [Line("JUMP", (f"-{JUMP_FLAG}", pair, "0", "1")) for pair in sorted(pairs)]
    rows: list[str] = []
    idle = 0
    for line in lines:
        mask, length = selected(line, toas)
        if not length:
            raise InputError(
                f"The line {str(line)!r} selects no TOAs by flag, MJD or FREQ. Repair it."
            )
        rest = line.words[length:]
        # tempo2 fits a JUMP unless its flag is 0, and PINT only if it is 1.
        free = rest[1] == "1" if len(rest) > 1 else par.by_tempo2
        if mask.any():
            flags[name := f"mask{len(rows)}"] = np.where(mask, "1", "")
            rows.append(f"{line.key} -{name} 1 {rest[0]} {int(free)}")
        idle += free and not mask.any()
    if idle:
        repairs.append(f"{idle} fitted JUMP lines select no TOA, and are left out.")
    repeated = {
        x.words[0] for x in lines if np.char.count(toas.flags.get(x.words[0][1:], ""), " ").any()
    }
    if repeated:
        repairs.append(
            f"Some TOAs have {listing(sorted(repeated))} twice. The JUMPs of both values apply."
        )
    return rows


def for_tempo2(par: Par) -> str:
    """The par file without its noise and UNITS. tempo2 reads the tim files as they are."""
    lines = [str(line) for line in par.timing if line.key != "UNITS"]
    return "\n".join([*lines, "EPHVER 5", "MODE 1"]) + "\n"
