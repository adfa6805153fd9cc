"""The par file for tempo2: its own lines as they are, and PINT's in tempo2's spelling."""

import math
import re

from ...base.errors import InputError, listing
from ...data.selections import selector_length
from ...data.sites import site_code
from . import keywords
from .notes import Notes
from .par import Line, Par

USE_PINT = 'Read these files with timing="pint" (--timing pint), or remove those lines.'
# PINT's keywords that change nothing at these values. The two obliquities differ by 0.1 mas.
HARMLESS = {
    "ECL": "IERS2003|IERS2010",
    "K96": "Y|1|TRUE",
    "SWP": r"2\.?0*",
    "PHOFF": ".*",
    "EXPDIPFREF": r"1400\.?0*",
    "EXPDIPEPS": ".*",
}


def par_for_tempo2(par: Par, notes: Notes) -> str:
    """The text less UNITS, which the caller adds, and less the noise, which only a fit uses."""
    lines = [x for x in par.timing if x.key != "UNITS" and not _is_harmless(x, par)]
    if foreign := [x.key for x in lines if keywords.PINTS_OWN.fullmatch(x.key)]:
        raise InputError(f"tempo2 cannot model {listing(dict.fromkeys(foreign))}. {USE_PINT}")
    known = keywords.ALIKE, keywords.TEMPO2S_OWN
    unknown = [x.key for x in lines if not any(kind.fullmatch(x.key) for kind in known)]
    if passed := [key for key in dict.fromkeys(unknown) if keywords.PASSED_OVER.fullmatch(key)]:
        notes.cautions.append(
            f"tempo2 takes {listing(passed)} for a comment. Repair that line, or start it with #."
        )
    if par.word("ECL").upper() == "IERS2010":
        notes.repairs.append("tempo2's ecliptic is that of IERS2003, 0.1 mas from the file's.")
    lines = [_with_site_code(line) for line in lines]
    if par.author == "pint":
        lines = _as_pint_means(lines, par)
    return "".join(f"{line}\n" for line in lines)


def _is_harmless(line: Line, par: Par) -> bool:
    if line.key == "CMEPOCH":  # tempo2 counts from the DM's epoch
        epoch = par.last("DMEPOCH") or par.last("PEPOCH")
        return epoch is not None and math.isclose(line.number(), epoch.number())
    value = "".join(line.words[:1]).upper()
    return line.key in HARMLESS and bool(re.fullmatch(HARMLESS[line.key], value))


def selects_a_site(line: Line) -> bool:
    """tempo2 applies such a line to all other telescopes, and PINT to the one that it names."""
    return "JUMP" in line.key and len(line.words) > 1 and line.words[0].upper() == "TEL"


def _with_site_code(line: Line) -> Line:
    return line.with_word(site_code(line.words[1]), 1) if selects_a_site(line) else line


def _as_pint_means(lines: list[Line], par: Par) -> list[Line]:
    """The lines with PINT's defaults, units and signs, where tempo2 has others."""
    meant = [Line(k, (x,)) for k, x in keywords.DEFAULTS["pint"].items() if not par.last(k)]
    if par.last("CM") and not par.last("TNCHROMIDX"):
        meant.append(Line("TNCHROMIDX", ("4",)))
    for line in lines:
        if selects_a_site(line) and line.key != "JUMP":
            raise InputError(f"tempo2 would apply {line} to the other telescopes. {USE_PINT}")
        if selects_a_site(line):
            line = line.scaled(-1, selector_length(line.words))
        elif re.fullmatch(r"CM\d*", line.key):
            line = line.scaled(par.scattering_unit)
        elif line.key in ("EPS1DOT", "EPS2DOT"):
            line = line.scaled(1e-12)
        meant.append(line)
    return meant
