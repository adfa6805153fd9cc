"""What a table's headings mean, and their units."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from astropy import units

from ...base.errors import InputError, listing

HEADINGS = {
    "name": "name galaxy target id object",
    "ra": "ra raj raj2000 ra_j2000 ra_icrs radeg right_ascension",
    "dec": "dec de decj dej2000 decj2000 dec_j2000 de_icrs dedeg declination",
    "distance": "distance dist luminosity_distance d_l dl",
    "redshift": "redshift z zspec z_spec zsp specz",
    "fgw": "fgw f_gw frequency freq",
    "fgw_error": "fgw_error fgw_err frequency_error frequency_err freq_err e_freq",
    "period": "period per p porb p_orb orbital_period",
    "period_error": "period_error period_err p_err e_period e_per e_p",
}
FIELDS = {word: field for field, words in HEADINGS.items() for word in words.split()}
ANGLES = ("ra", "dec")
# Each quantity's unit where a table states none, and its unit in a row.
UNITS = {
    "ra": ("deg", "deg"),
    "dec": ("deg", "deg"),
    "distance": ("Mpc", "Mpc"),
    "redshift": ("", ""),
    "fgw": ("Hz", "Hz"),
    "period": ("d", "s"),
}
# Units as people type them, in lower case. astropy would take "mpc" for a thousandth of a parsec.
TYPED = {
    "deg": "deg degree degrees ° d:m:s dms",
    "hourangle": "hourangle h:m:s hms",
    "h": "h hr hour hours",
    "rad": "rad radian radians",
    "d": "d day days",
    "yr": "yr yrs year years a",
    "s": "s sec",
    "": "j2000 icrs - -- ---",
} | {unit: unit.lower() for unit in ("pc", "kpc", "Mpc", "Gpc", "Hz", "nHz", "uHz")}
SPELLINGS = {word: unit for unit, words in TYPED.items() for word in words.split()}
FILTERS = {"u", "g", "r", "i", "y"}  # beside two of these, z is the magnitude in a further filter


@dataclass(frozen=True)
class Column:
    """`scale` turns a value into the unit of a row, after any logarithm has been undone."""

    place: int
    heading: str
    field: str
    unit: str
    stated: bool  # whether the table gives the unit
    logarithmic: bool
    scale: float


def _parts(heading: str) -> tuple[str | None, str, bool]:
    """The field, the unit and whether it is log10, from such as `period (yr)` or `log10_dist`."""
    heading = re.sub(r"(?i)[(\[](j2000|icrs)[)\]]", " ", heading).strip()
    logarithm = re.fullmatch(r"(?i)(?:log_?10|log|lg)[_ ]*(?:\((.*?)\)(\s*[(\[].*)?|(.+))", heading)
    text = "".join(filter(None, logarithm.groups())) if logarithm else heading
    bracket = re.fullmatch(r"(.*?)(?:[(\[](.*)[)\]]|/(\w+))\s*", text)
    text, unit = (bracket[1], bracket[2] or bracket[3] or "") if bracket else (text, "")
    words = re.findall(r"[a-z0-9]+", text.lower())
    if "_".join(words) not in FIELDS and not unit and words and words[-1] in SPELLINGS:
        unit = words.pop()
    if bracket and bracket[3] and not is_unit(unit):  # such as "RA/DEC"
        return None, "", False
    return FIELDS.get("_".join(words)), unit, bool(logarithm)


def field_of(heading: str) -> str | None:
    return _parts(heading)[0]


def _unit(text: str) -> units.UnitBase | units.FunctionUnitBase | None:
    text = text.strip(" \"'").replace("µ", "u").replace("μ", "u")
    text = text[1:-1] if re.fullmatch(r"[(\[].*[)\]]", text) else text
    for style in ("generic", "cds"):
        with suppress(ValueError, OverflowError):
            unit = units.Unit(SPELLINGS.get(text.lower(), text), format=style)
            unit.decompose()  # it takes B1950 for a power of the byte, which overflows here
            return unit
    return None


def is_unit(text: str) -> bool:
    return _unit(text) is not None


def interpret(path: Path, headings: list[str], stated: list[str]) -> list[Column]:
    """The columns that are used. `stated` has the units that the file gives apart from them."""
    found: dict[str, list[int]] = {}
    for place, heading in enumerate(headings):
        if (field := field_of(heading)) and "mag" not in (_parts(heading)[1], stated[place]):
            found.setdefault(field, []).append(place)
    if "name" in found:
        del found["name"][1:]
    if len(FILTERS & {heading.lower() for heading in headings}) > 1 and "redshift" in found:
        found["redshift"] = [i for i in found["redshift"] if headings[i].lower() != "z"]
        if not found["redshift"]:
            raise InputError(
                f"{path}: beside the other filters, the column z may be a magnitude. Rename it: "
                "redshift if it is one, or else zmag."
            )
    for field, places in found.items():
        places[:] = [i for i in places if headings[i][0] != "_"] or places  # VizieR's copies
        if len(places) > 1:
            raise InputError(
                f"{path}: the columns {listing(headings[i] for i in places)} each give the "
                f"{field}. Rename or remove all but one."
            )
    if not set(ANGLES) <= set(found):
        raise InputError(f"{path} lacks the columns ra and dec. It has {listing(headings, 20)}.")
    columns: dict[str, Column] = {}
    for field in sorted(found, key=lambda name: name.endswith("_error")):
        (place,), value = found[field], columns.get(field.removesuffix("_error"))
        try:
            columns[field] = _column(place, headings[place], stated[place], value)
        except InputError as error:
            raise InputError(f"{path}: the column {headings[place]!r} {error}") from None
    return sorted(columns.values(), key=lambda column: column.place)


def _column(place: int, heading: str, stated: str, value: Column | None) -> Column:
    """`value` is the column that this one gives the error of."""
    field, named, logarithmic = _parts(heading)
    assert field
    if field == "name":
        return Column(place, heading, field, "", False, False, 1)
    default, wanted = UNITS[field.removesuffix("_error")]
    given = set()
    for text in filter(None, [named, stated]):
        if isinstance(unit := _unit(text), units.DexUnit):
            unit, logarithmic = unit.physical_unit, True
        elif unit == units.dex:
            unit, logarithmic = units.one, True
        unit = units.hourangle if field == "ra" and unit == units.h else unit
        if unit is None or not (unit == units.one or unit.is_equivalent(wanted)):
            example = f"such as {default}" if default else "which has none"
            raise InputError(f"is in {text!r}. Give a unit of {field}, {example}, or rename it.")
        given |= {unit} - {units.one}
    if len(given) > 1:
        raise InputError(f"is said to be in both {named} and {stated}. Keep one.")
    if field.endswith("_error") and (logarithmic or (value and value.logarithmic)):
        raise InputError("may be the error of a logarithm. Give the value and its error plainly.")
    unit = next(iter(given), units.Unit(value.unit if value else default))
    scale = float(unit.to(wanted))
    rounded = float(f"{scale:.12g}")  # astropy makes a Gpc 1000.0000000000001 Mpc
    scale = rounded if math.isclose(scale, rounded, rel_tol=1e-15) else scale
    return Column(place, heading, field, str(unit), bool(given), logarithmic, scale)
