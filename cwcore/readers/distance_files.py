"""Pulsar distances from dictionaries, JSON files and tables."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.errors import InputError, listing, suggestion
from ..data.distance import Distance
from ..data.names import canonical
from ..data.pulsar import Pulsar
from . import feather, text
from .objects import is_pickle, read_pickle

ERRORS = ("error", "err", "sigma", "uncertainty", "unc")
COLUMNS = {
    "name": ["name", "pulsar", "psr", "psrj", "jname", "pulsarname", "psrname"],
    "distance": ["distance", "dist", "pdist", "d", "value"],
    "error": [a + b for a in ("", "distance", "dist", "pdist", "d") for b in ERRORS],
    "parallax": ["parallax", "px"],
    "parallax_error": [a + b for a in ("parallax", "px") for b in ERRORS],
    "kind": ["kind", "method", "type", "prior"],
}
FIELDS = {spelling: field for field, spellings in COLUMNS.items() for spelling in spellings}
UNITS = {"kpc": 1.0, "pc": 1e-3, "mas": 1.0}


def apply(pulsars: Sequence[Pulsar], source: Any, allow_pickle: bool) -> list[Pulsar]:
    """The pulsars with the distances in `source` in place of their own."""
    if isinstance(source, str | os.PathLike) and is_pickle(path := Path(source).expanduser()):
        source = read_pickle(path, allow_pickle)
    if isinstance(source, Mapping):
        entries = [("distances", name, entry) for name, entry in source.items()]
    elif not isinstance(source, str | os.PathLike):
        raise InputError("distances must be a dictionary, a JSON file or a table.")
    elif text.is_json(path := Path(source).expanduser()):
        entries = [(str(path), name, entry) for name, entry in text.read_json(path).items()]
    else:
        entries = _read_table(path)
    wanted = {canonical(pulsar.name) for pulsar in pulsars}
    found: dict[str, Distance] = {}
    for where, name, entry in entries:
        if (key := canonical(str(name))) not in wanted:
            continue
        try:
            distance = _distance(entry)
        except InputError as error:
            raise InputError(f"{where}, pulsar {name}: {error}") from None
        if found.setdefault(key, distance) != distance:
            raise InputError(f"{where} gives {name} a second, different distance. Keep one.")
    if not found:
        raise InputError(
            f"The distances name none of the pulsars ({listing(sorted(wanted), 3)}). "
            "Check the names, or give the right file."
        )
    return [_at(pulsar, found.get(canonical(pulsar.name))) for pulsar in pulsars]


def _at(pulsar: Pulsar, distance: Distance | None) -> Pulsar:
    if distance is None:
        return replace(pulsar)
    cautions = [x for x in pulsar.cautions if getattr(x, "kind", None) != feather.NO_DISTANCE]
    return replace(pulsar, distance=distance, cautions=cautions)


def _field(heading: str) -> tuple[str | None, float | None]:
    """The field that a heading names, and the factor of its unit if it has one."""
    words = re.findall(r"[a-z]+", heading.lower())
    scale = UNITS[words.pop()] if len(words) > 1 and words[-1] in UNITS else None
    return FIELDS.get("".join(words)), scale


def _distance(entry: Any) -> Distance:
    if isinstance(entry, Distance):
        return entry
    if not isinstance(entry, Mapping):
        if isinstance(entry, str) or not hasattr(entry, "__len__") or len(entry) not in (2, 3):
            raise InputError(f"expected [distance, error] in kpc, not {entry!r}.")
        entry = dict(zip(["distance", "error", "kind"], entry, strict=False))
    values: dict[str, Any] = {}
    scales: dict[str, float] = {}
    for heading, value in entry.items():
        field, scale = _field(str(heading))
        if field is None:
            raise InputError(f"unknown field {heading!r}. {suggestion(heading, COLUMNS)}")
        if isinstance(value, str) and field not in ("kind", "name"):
            if text.number(value) is None:
                raise InputError(f"{heading} is {value!r}. Give a number.")
            value = text.number(value)
        values[field] = value
        if scale is not None:
            scales[field] = scale
    for field in {"distance", "error"} & set(values):
        if isinstance(values[field], int | float):
            values[field] *= scales.get(field, scales.get("distance", 1.0))
    kind = str(values.get("kind", "gaussian")).lower()
    if "parallax" in values and (kind in ("px", "parallax") or "kind" not in values):
        error = values.get("parallax_error", None if "distance" in values else values.get("error"))
        return Distance(values["parallax"], error, "parallax")
    if kind in ("px", "parallax"):  # NANOGrav's tables give these as a distance too
        plain = Distance(values.get("distance"), values.get("error"))  # type: ignore[arg-type]
        return Distance(1 / plain.kpc, plain.kpc_error / plain.kpc**2, "parallax")
    return Distance(values.get("distance"), values.get("error"), kind)  # type: ignore[arg-type]


def _read_table(path: Path) -> list[tuple[str, str, Any]]:
    rows = text.read_rows(path)
    header = ["name", "distance", "error", "kind"]
    for i, (_, cells) in enumerate(rows):
        joined = re.sub(r"\0(?=[(\[])", " ", "\0".join(cells)).split("\0")  # "distance (kpc)"
        fields = [_field(cell)[0] for cell in joined]
        if "name" in fields and {"distance", "parallax"} & set(fields):
            named = [field for field in fields if field]
            if len(set(named)) < len(named):
                raise InputError(f"{path} has two columns for one quantity: {joined}. Keep one.")
            header, rows = joined, rows[i + 1 :]
            break
    else:
        stray = next((r for r in rows if len(r[1]) < 2 or text.number(r[1][1]) is None), None)
        if stray:
            raise InputError(
                f"{path}, line {stray[0]}: cannot tell the columns from {' '.join(stray[1])!r:.80}."
                " Head them name, distance (kpc) and error, or name, parallax (mas) and error."
            )
    for heading in header:
        first = "".join(re.findall(r"[a-z]+", heading.lower())[:1])
        if not _field(heading)[0] and FIELDS.get(first) in ("distance", "error", "parallax"):
            raise InputError(
                f"{path}: cannot read the column {heading!r}. Give distance and error in kpc or "
                "pc, and parallax in mas; rename any other column."
            )
    entries = []
    for line, cells in rows:
        if len(cells) > len(header):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells for {len(header)} columns. With "
                "decimal commas, separate the cells by semicolons."
            )
        entry = {h: cell for h, cell in zip(header, cells, strict=False) if cell and _field(h)[0]}
        name = next((cell for h, cell in entry.items() if _field(h)[0] == "name"), "")
        entries.append((f"{path}, line {line}", name, entry))
    return entries
