"""A table's rows in plain units."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from ...base.errors import InputError
from ..text import number
from .cells import read_cells
from .columns import ANGLES, Column, interpret

EMPTY = ("", "--", "nan", "n/a", "null", "none")
LARGEST_LOGARITHM = 30  # a larger value is no logarithm of anything that a catalogue holds


class Catalogue(NamedTuple):
    """Each row is in degrees, Mpc, Hz and seconds, and has its `line`. A cell that is no number
    stays text, and a row that does not match the headings has a `fault`."""

    rows: list[dict[str, Any]]
    unused: list[str]  # headings
    columns: list[Column]


def read_catalogue(path: Path) -> Catalogue:
    cells = read_cells(path)
    columns = interpret(path, cells.headings, cells.units)
    if not cells.rows:
        raise InputError(f"{path} has headings and no rows. Add a row for each galaxy.")
    used = {column.place for column in columns}
    mark = _decimal_mark([(row[x.place], x) for row in cells.rows.values() for x in columns])
    rows = []
    for line, texts in cells.rows.items():
        row: dict[str, Any] = {"line": line}
        for column in columns:
            cell = texts[column.place]
            if column.field == "name":
                row |= {"name": cell} if cell else {}
            elif cell.lower() not in EMPTY:
                try:
                    row[column.field] = _value(cell, column, mark)
                except InputError as error:
                    where = f"{path}, line {line}, column {column.heading!r}"
                    raise InputError(f"{where}: {cell!r} {error}") from None
        rows.append(row | ({"fault": cells.faults[line]} if line in cells.faults else {}))
    unused = [x for place, x in enumerate(cells.headings) if x and place not in used]
    return Catalogue(rows, unused, columns)


def _grouped(cell: str, column: Column, mark: str) -> bool:
    """Whether a number may have this mark between its thousands, which no angle does."""
    other = "." if mark == "," else ","
    pattern = rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?"
    return column.field not in ANGLES and bool(re.fullmatch(pattern, cell))


def _decimal_mark(cells: list[tuple[str, Column]]) -> str | None:
    """The decimal mark of these numbers. It is empty if they show none, and None if both."""
    numbers = [(x, column) for x, column in cells if column.field != "name" and number(x)]
    seen = [m for m in ".," if any(m in x and not _grouped(x, column, m) for x, column in numbers)]
    return seen[0] if len(seen) == 1 else None if seen else ""


def _value(cell: str, column: Column, mark: str | None) -> float | str:
    if _grouped(cell, column, ",") and mark != ",":
        if mark != "." and "." not in cell:
            raise InputError("may have a decimal comma or thousands. Write it without a comma.")
        cell = cell.replace(",", "")
    elif _grouped(cell, column, ".") and mark == ",":
        if "," not in cell:
            raise InputError("stands among decimal commas, so it may be thousands. Drop the point.")
        cell = cell.replace(".", "")
    if (value := number(cell)) is None or (column.field in ANGLES and "d" in cell.lower()):
        in_degrees = column.field == "ra" and column.stated and column.unit == "deg"
        if in_degrees and re.match(r"\d+[: ]+\d", cell):
            raise InputError("may be hours, though its column says degrees. Correct the unit.")
        return cell
    if column.logarithmic and abs(value) > LARGEST_LOGARITHM:
        raise InputError("is too large for a logarithm. Correct it, or the column's name.")
    return (10**value if column.logarithmic else value) * column.scale
