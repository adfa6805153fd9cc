"""The files for PINT, translated so that it takes them as tempo2 does.

A line draws no warning only if `keywords.ALIKE` lists it, or if it is PINT's own. What is known to
differ is refused by name, and the rest draws a warning.
"""

import math
import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, listing
from ...base.units import DAY
from ...data.selections import selector_length
from .. import text
from . import keywords
from .for_tempo2 import selects_a_site
from .noise_lines import selected
from .notes import Notes
from .par import Line, Par
from .tim import SHIFTS, Toas

USE_TEMPO2 = 'Read these files with timing="tempo2" (--timing tempo2), or remove the line.'
MASKED = keywords.pattern("JUMP DMJUMP FDJUMP# FDJUMPDM")  # lines that select TOAs
PAIRS = keywords.pattern("WAVE# IFUNC#")  # lines with two values and no fit flag
REPEATABLE = keywords.pattern("DMOFF CONSTRAIN _DM _CM _NE_SW SATJUMP TOFFSET PHASE")
# What cwcore has already applied, or for which PINT has one choice once it is in TDB.
SETTLED = ("START", "FINISH", "EPHVER", "UNITS", "TIMEEPH", "T2CMETHOD", "DILATEFREQ")
PASSED_FLAGS = ("pn", "pp_dm", "pp_dme")
TEMPO2_FLAGS = ("dm", "dmo", "pnadd", "telx")  # these change a residual in tempo2 alone
# PINT refuses these below zero, though a fit can give that. It reads the stand-in first.
STAND_INS = {"M2": "0.5", "SINI": "0.5", "STIG": "0.5", "H3": "1e-6"}
SILENT_AT_ZERO = keywords.pattern("A0 B0 DR DTH EDOT GAMMA OMDOT PBDOT A1DOT XPBDOT M2 SINI")
DMX_KEYS = ("DMX", "DMXR1", "DMXR2")
TEMPO2_HARMONICS = 4  # of the Shapiro delay, with H3 and H4
RESCALED_ABOVE = 1e-7  # tempo2 takes a larger derivative of the orbit to be in units of 1e-12
# What tempo2 sets in TEMPO's conventions, whatever the file says.
TEMPO_CONVENTIONS = {"NE_SW": "9.961", "PLANET_SHAPIRO": "N", "CORRECT_TROPOSPHERE": "N"}
TESTED_ORBITS = ("BT", "DD", "DDS", "DDH", "DDGR", "DDK", "ELL1", "ELL1H", "T2")


@dataclass(frozen=True, eq=False)
class Prepared:
    """The text of the two files, without UNITS, and values to set once PINT has read them."""

    par: str
    tim: str
    later: dict[str, float]


def files_for_pint(par: Par, toas: Toas, notes: Notes) -> Prepared:
    repairs = notes.repairs
    lines = {line.key: line for line in _single(par, repairs) if line.key not in SETTLED}
    lines.pop("TNSHAPELETEVENT", None)  # the noise model refuses it by name, unless it is ignored
    if par.author != "pint":
        _check_known(par, toas, notes)
        _as_tempo2_means(lines, par, repairs)
    if "CM" not in lines:  # the index is then the noise's alone
        lines.pop("TNCHROMIDX", None)
    if "PHOFF" in lines:  # it replaces the offset, which is always fitted
        lines["PHOFF"] = lines["PHOFF"].with_word("1", 1)
    if scale := lines.pop("FDJUMP_SCALE", None):
        lines["FDJUMPLOG"] = Line(
            "FDJUMPLOG", ("N" if scale.words[0].upper() == "LINEAR" else "Y",)
        )
    if "TRACK" in lines and not np.all(toas.flags.get("pn", np.array([""])) != ""):
        repairs.append(f"{lines.pop('TRACK')} is left out, since not every TOA has a pulse number.")
    _dmx(lines, toas, repairs)
    _series(lines)
    later = _orbit(lines, par, repairs)
    rows = [f"{x.key} {' '.join(_with_fit_flag(x))}" for x in lines.values()]
    flags = _timing_flags(par, toas)
    rows += _masked(par, toas, flags, repairs)
    rows += [str(line) for line in par.timing if REPEATABLE.fullmatch(line.key)]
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
    for line in par.timing:
        if not (MASKED.fullmatch(line.key) or REPEATABLE.fullmatch(line.key)):
            if line.key in lines:
                repairs.append(
                    f"{line.written or line.key} stands twice. The last is used: {line}."
                )
            lines[line.key] = line
    return list(lines.values())


def _check_known(par: Par, toas: Toas, notes: Notes) -> None:
    """Refuse what the packages are known to read differently, and warn of what is untested."""
    orbit, clock = par.word("BINARY").upper(), par.word("CLK").upper()
    different = {
        f"BINARY {par.word('BINARY')}": orbit in ("BTX", "ELL1K"),
        "H3 in an eccentric T2 orbit": orbit == "T2" and par.last("H3") and par.last("ECC"),
        f"SIFUNC {par.word('SIFUNC')}": text.number(par.word("SIFUNC")) not in (None, 2),
        f"SWM {par.word('SWM')}": par.word("SWM") not in ("", "0"),
    } | {f"the flag -{name}": name in toas.flags for name in TEMPO2_FLAGS}
    if names := [name for name, present in different.items() if present]:
        raise InputError(f"PINT cannot model {listing(names)} as tempo2 does. {USE_TEMPO2}")
    known = keywords.ALIKE, keywords.PINTS_OWN, keywords.NOISE
    untested = [
        x.written or x.key for x in par.timing if not any(k.fullmatch(x.key) for k in known)
    ]
    untested += [f"BINARY {orbit}"] * (orbit not in ("", *TESTED_ORBITS))
    untested += [f"CLK {clock}"] * (
        not re.fullmatch(r"|TT\((TAI|BIPM\d+)\)|UNCORR|UTC\(BIPM\)", clock)
    )
    untested += ["the tim file's PHASE"] * ("PHASE" in toas.commands)
    if untested:
        notes.cautions.append(
            f"No test shows that PINT reads {listing(dict.fromkeys(untested))} as tempo2 does. "
            'If tempo2 fitted these files, read them with timing="tempo2" (--timing tempo2).'
        )


def _as_tempo2_means(lines: dict[str, Line], par: Par, repairs: list[str]) -> None:
    """The lines with tempo2's defaults, units and fit flags, where PINT has others."""
    if not par.author:
        if silent := [key for key in keywords.DEFAULTS["tempo2"] if key not in lines]:
            repairs.append(
                f"The file lacks {listing(silent)}, and does not say that tempo2 wrote it. They "
                "have PINT's defaults; EPHVER 5 would give them tempo2's."
            )
    elif par.word("EPHEM").lower() != "builtin":  # an ephemeris of PINT's alone
        old = par.author == "tempo"
        ecliptic = {"ECL": "IERS1992" if old else "IERS2003"} if "ELONG" in lines else {}
        for key, value in (keywords.DEFAULTS["tempo2"] | ecliptic).items():
            lines.setdefault(key, Line(key, (value,)))
        for key, value in TEMPO_CONVENTIONS.items() if old else ():
            lines[key] = lines[key].with_word(value)
    if par.word("CLK").upper() == "UTC(BIPM)":
        lines["CLK"] = Line("CLK", ("TT(TAI)",))
    angles = [lines[key] for key in ("ELONG", "ELAT") if key in lines]
    if any(line.free for line in angles):  # tempo2 then fits both
        lines |= {line.key: line.with_word("1", 1) for line in angles}
    for line in [lines[key] for key in ("EPS1DOT", "EPS2DOT") if key in lines]:
        lines[line.key] = line.scaled(1e12 if abs(line.number()) <= RESCALED_ABOVE else 1)
    if scattering := [line for key, line in lines.items() if re.fullmatch(r"CM\d*", key)]:
        if "TNCHROMIDX" not in lines:
            raise InputError("CM lacks its power of the radio frequency. Add it as TNChromIdx.")
        lines |= {line.key: line.scaled(1 / par.scattering_unit) for line in scattering}
        lines.setdefault("CM", Line("CM", ("0",)))
        lines.setdefault("CMEPOCH", Line("CMEPOCH", (par.word("DMEPOCH") or par.word("PEPOCH"),)))


def _with_fit_flag(line: Line) -> tuple[str, ...]:
    """A plain number gets an explicit flag, since PINT frees some parameters that have none."""
    if PAIRS.fullmatch(line.key):
        return line.words[:2]
    plain = keywords.ALIKE.fullmatch(line.key) and re.fullmatch(
        r"[\d.:eEdD+-]+", "".join(line.words[:1])
    )
    if line.free or not plain or (len(line.words) < 2 and not re.search(r"\d$", line.key)):
        return line.words
    return (line.words[0], "0", *line.words[1:][-1:])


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


def _series(lines: dict[str, Line]) -> None:
    """PINT's DM and CM are Taylor series. So are tempo2's, unless the file says otherwise."""
    series = lines.pop("DM_SERIES", None)
    if series and series.words[0].upper() != "TAYLOR":
        for key in [key for key in lines if re.fullmatch(r"[DC]M\d+", key)]:
            lines[key] = lines[key].scaled(math.factorial(int(key[2:])))


def _orbit(lines: dict[str, Line], par: Par, repairs: list[str]) -> dict[str, float]:
    """Returns the values that PINT would refuse or replace in a file."""
    later: dict[str, float] = {}
    for key, line in list(lines.items()):
        if SILENT_AT_ZERO.fullmatch(key) and not line.free and text.number(line.words[0]) == 0:
            del lines[key]
    if "SINI" in lines and lines["SINI"].words[0].upper() == "KIN":
        del lines["SINI"]
    for key, stand_in in STAND_INS.items():
        if key in lines and not 0 <= lines[key].number() <= (1 if key == "SINI" else math.inf):
            repairs.append(
                f"{key} is {lines[key].words[0]}, which is unphysical. It is used as it stands."
            )
            later[key], lines[key] = lines[key].number(), lines[key].with_word(stand_in)
    if "FB1" in lines and "FB0" not in lines and "PB" in lines:
        period = lines.pop("PB")
        frequency = 1 / (Decimal(period.words[0].upper().replace("D", "E")) * int(DAY))
        lines["FB0"] = Line("FB0", (f"{frequency:.22e}", "1" if period.free else "0"))
        repairs.append("PB is written as FB0, beside the file's FB terms.")
    harmonics = lines.pop("NHARM", None)
    if par.author.startswith("tempo") and "H4" in lines:  # PINT would take seven or more
        later["NHARMS"] = int(harmonics.number()) if harmonics else TEMPO2_HARMONICS
    elif harmonics:
        lines["NHARMS"] = Line("NHARMS", harmonics.words)
    return later


def _timing_flags(par: Par, toas: Toas) -> dict[str, NDArray]:
    flags = {name: toas.flags[name] for name in PASSED_FLAGS if name in toas.flags}
    if "pn" in flags and (flags["pn"] == "").any():
        del flags["pn"]
    turns = toas.sum_of("padd")
    if "radd" in toas.flags and (spin := par.last("F0")):  # it is added to the residual
        turns += toas.sum_of("radd") * spin.number()
    sums = {"to": toas.sum_of(*SHIFTS), "padd": turns}
    return flags | {name: values.astype(str) for name, values in sums.items() if values.any()}


def _masked(par: Par, toas: Toas, flags: dict[str, NDArray], repairs: list[str]) -> list[str]:
    """Each line gets a flag of its own in `flags`, since PINT keeps one value of a flag that a TOA
    has twice."""
    lines = [line for line in par.timing if MASKED.fullmatch(line.key)]
    rows: list[str] = []
    idle = 0
    for line in lines:
        if not (length := selector_length(line.words)):
            raise InputError(
                f"PINT cannot model {str(line)!r}, which selects by none of a flag, MJD, FREQ, TEL "
                f"and NAME. {USE_TEMPO2}"
            )
        if len(line.words) == length:  # tempo2 fits a line that has no value
            line = line.with_word("0", length).with_word("1", length + 1)
        mask, flag = selected(line, toas)[0], "".join(line.words[length + 1 : length + 2])
        if par.author == "pint":
            free = flag == "1"
        else:  # tempo2 reads the word as far as it is an integer
            free, mask = bool(re.match(r"1(?!\d)", flag)), mask ^ selects_a_site(line)
        if mask.any():
            flags[name := f"mask{len(rows)}"] = np.where(mask, "1", "")
            rows.append(f"{line.key} -{name} 1 {line.words[length]} {int(free)}")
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
