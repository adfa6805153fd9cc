"""A table of galaxies: CSV, or any table that astropy writes."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from ..base.errors import InputError, listing, optional_module
from ..base.units import DAY, YEAR
from .text import TIDY, number, read_text

HEADINGS = {
    "name": "name galaxy target id object",
    "ra": "ra raj raj2000 right_ascension",
    "dec": "dec decj dej2000 decj2000 declination",
    "distance": "distance dist luminosity_distance d_l",
    "redshift": "redshift z",
    "fgw": "fgw f_gw frequency freq",
    "fgw_error": "fgw_error fgw_err frequency_error frequency_err freq_err",
    "period": "period p orbital_period",
    "period_error": "period_error period_err p_err e_period",
}
FIELDS = {word: field for field, words in HEADINGS.items() for word in words.split()}
TIMES = dict.fromkeys(["d", "day", "days"], DAY) | dict.fromkeys(["yr", "year", "years", "a"], YEAR)
# The first of each is the default.
UNITS: dict[str, dict[str, float]] = {
    "ra": {"deg": 1, "hourangle": 15, "h": 15, "hours": 15, "rad": 57.29577951308232},
    "dec": {"deg": 1, "rad": 57.29577951308232},
    "distance": {"mpc": 1, "gpc": 1e3, "kpc": 1e-3, "pc": 1e-6},
    "fgw": {"hz": 1, "nhz": 1e-9, "uhz": 1e-6},
    "period": TIMES | {"s": 1},
}
BY_ASTROPY = (".fits", ".fit", ".vot", ".xml", ".tbl", ".ipac", ".parquet", ".hdf5", ".h5")


def read_catalogue(path: Path) -> tuple[list[dict[str, Any]], list[str]]:
    """Each row in degrees, Mpc, Hz and seconds, with its `line`; and the headings that are not
    used.

    A cell that is no number stays text. A row that does not match the headings has a `fault`.
    """
    text = _as_ecsv(path) if path.suffix.lower() in BY_ASTROPY else read_text(path)
    lines = [(i, x) for i, x in enumerate(text.split("\n"), 1) if x.strip(" \t,;|-")]
    stated = dict(re.findall(r"(?m)^#.*?name: '?([^,'\n]+)'?[,\s#]+unit: '?([^,'}\n]+)", text))
    lines = [(i, x.strip().strip("|")) for i, x in lines if not x.lstrip().startswith("#")]
    for start, (_, line) in enumerate(lines):  # a title may come first
        delimiter = next((x for x in "|;\t," if x in line), " ")
        headings = _cells(line, delimiter)
        columns = [_column(x, stated) for x in headings]
        if {"ra", "dec"} <= {field for field, _ in columns}:
            lines = lines[start + 1 :]
            break
    else:
        raise InputError(
            f"{path} has no line of headings with ra and dec. Add one: name, ra, dec, distance, "
            "period."
        )
    fields = [field for field, _ in columns if field]
    if len(set(fields)) < len(fields) or not lines:
        raise InputError(f"{path} needs rows, and each column once; it has {listing(fields, 20)}.")
    scales = _scales(path, {field: unit for field, unit in columns if field})
    rows = []
    for place, line in lines:
        cells = _cells(line, delimiter)
        row: dict[str, Any] = {"line": place}
        for (field, _), cell in zip(columns, cells, strict=False):
            if field and cell and (field == "name" or cell.lower() not in ("--", "nan")):
                value = None if field == "name" else number(cell.translate(TIDY))
                row[field] = cell if value is None else value * scales.get(field, 1)
        if any(cells[len(columns) :]):
            row["fault"] = f"It has more cells than the {len(columns)} headings. Quote its text."
        rows.append(row)
    return rows, [x for x, (field, _) in zip(headings, columns, strict=True) if x and not field]


def _cells(line: str, delimiter: str) -> list[str]:
    return [x.strip() for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _column(heading: str, stated: dict[str, str]) -> tuple[str | None, str]:
    """The field and the unit, from `period (yr)`, `period_yr` or astropy's header."""
    words = re.findall(r"[a-z0-9]+", heading.lower())
    if "_".join(words) in FIELDS:
        return FIELDS["_".join(words)], stated.get(heading, "").strip().lower()
    known = words and (re.search(r"[(\[]", heading) or any(words[-1] in x for x in UNITS.values()))
    return (FIELDS.get("_".join(words[:-1])), words[-1]) if known else (None, "")


def _scales(path: Path, units: dict[str, str]) -> dict[str, float]:
    scales = {}
    for field, unit in units.items():
        if known := UNITS.get(kind := field.removesuffix("_error")):
            unit = unit or units.get(kind) or next(iter(known))
            if unit not in known:
                raise InputError(
                    f"{path} gives {field} in {unit!r}. Use one of: {listing(known, 9)}."
                )
            scales[field] = known[unit]
    return scales


def _as_ecsv(path: Path) -> str:
    tables, out = optional_module("astropy.table", "healpix", f"Reading {path}"), io.StringIO()
    try:
        kind = "ascii.ipac" if path.suffix.lower() in (".tbl", ".ipac") else None
        tables.Table.read(path, format=kind).write(out, format="ascii.ecsv")
    except Exception as error:  # astropy's readers raise many kinds
        raise InputError(
            f"astropy cannot read {path} ({error}). Write it as CSV or ECSV."
        ) from error
    return out.getvalue()
