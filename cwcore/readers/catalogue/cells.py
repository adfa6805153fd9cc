"""A table's cells as text. astropy splits them, once what is not the table has been set aside."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from astropy.io import ascii
from astropy.table import Table

from ...base.errors import InputError
from ..text import number, read_text
from .columns import ANGLES, field_of, is_unit

BY_SUFFIX = dict.fromkeys([".fits", ".fit", ".vot", ".xml", ".parquet", ".hdf5", ".h5"]) | (
    dict.fromkeys([".tbl", ".ipac"], "ascii.ipac")
)
NUMERAL = re.compile(r"[+−-]?\.?\d")
QUOTED = re.compile(r'(?<![^\n,;\t])"(?:[^"]|"")*+"(?![^\n,;\t])')  # a whole cell
RULER = re.compile(r"[\s,;|+:=-]*--[\s,;|+:=-]*")


@dataclass(frozen=True)
class Cells:
    """`rows` holds each row's cells by its line, and `faults` what is wrong with a line."""

    headings: list[str]
    units: list[str]  # as the file states them apart from the headings
    rows: dict[int, list[str]]
    faults: dict[int, str] = field(default_factory=dict)


def read_cells(path: Path) -> Cells:
    try:
        text = _as_text(path)
        return _from_ecsv(text) if text.startswith("# %ECSV") else _from_delimited(text, path)
    except InputError:
        raise
    except Exception as error:  # astropy's readers raise many kinds
        raise InputError(
            f"astropy cannot read {path} ({error}). Repair it, or write it as CSV or ECSV."
        ) from error


def _as_text(path: Path) -> str:
    """The file as text. A format that describes its own columns is converted to ECSV."""
    if path.suffix.lower() in BY_SUFFIX:
        table = Table.read(path, format=BY_SUFFIX[path.suffix.lower()])
    elif "Byte-by-byte Description" in (text := read_text(path)):  # as journals publish tables
        table = Table.read(text, format="ascii.mrt")
    else:
        return text.lstrip("\n") if text.lstrip("\n").startswith("# %ECSV") else text
    table.write(out := io.StringIO(), format="ascii.ecsv")
    return out.getvalue()


def _from_ecsv(text: str) -> Cells:
    table = Table.read(text.split("\n"), format="ascii.ecsv")
    places = [i for i, x in enumerate(text.split("\n"), 1) if x.strip()[:1] not in ("", "#")]
    units = [str(getattr(column, "unit", None) or "") for column in table.itercols()]
    rows = [[str(getattr(cell, "value", cell)) for cell in row] for row in table]
    rows = [["" if cell == "--" else cell for cell in row] for row in rows]  # a masked value
    return Cells(table.colnames, units, dict(zip(places[1:], rows, strict=True)))


def _from_delimited(text: str, path: Path) -> Cells:
    lines = [(i, x) for i, x in _numbered_lines(text) if x.strip(" \t,;|")]
    for start, (_, line) in enumerate(lines):  # a title or comments may come first
        later = (x for _, x in lines[start + 1 :] if line.lstrip().startswith("#"))
        if _holds_headings(line) and not any(map(_holds_headings, later)):
            break
    else:
        raise InputError(
            f"{path} has no line of headings with ra and dec. Add one: name, ra, dec, distance, "
            "period."
        )
    delimiter = _delimiter(line)
    below = [(i, x) for i, x in lines[start + 1 :] if not x.lstrip().startswith("#")]
    for place, comment in lines[start + 1 : start + 2]:
        if comment.startswith("#") and _comment_states_units(line, comment, delimiter):
            below.insert(0, (place, comment.lstrip("# ")))
    body = [(i, x) for i, x in below if not RULER.fullmatch(x)]
    headings, *cells = _split([line.lstrip("# "), *(x for _, x in body)], delimiter)
    rows, units = dict(zip([i for i, _ in body], cells, strict=True)), [""] * len(headings)
    while headings and not headings[-1]:
        headings.pop()
    if cells and _states_units(headings, cells[0]):
        units = rows.pop(body[0][0])
        if len(below) > 1 and RULER.fullmatch(below[1][1]):  # in VizieR's layout, [x] is log10 of x
            units = [re.sub(r"\[(.+)\]", r"dex(\1)", unit) for unit in units]
        if delimiter == " " and not all(units[: len(headings)]):
            raise InputError(
                f"{path}, line {body[0][0]} does not show which column has which unit. Put each "
                "unit in its heading, as in period(yr)."
            )
    faults = {}
    for place, row in rows.items():
        if any(row[len(headings) :]):
            faults[place] = f"It has more cells than the {len(headings)} headings. Quote its text."
        elif delimiter == " " and not row[len(headings) - 1]:
            faults[place] = "It has too few cells to tell which is missing. Write -- for none."
    return Cells(headings, units[: len(headings)], rows, faults)


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """A line break within a quoted cell, as a spreadsheet writes it, becomes a blank."""
    place = 1
    for line in QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n"):
        yield place, line.replace("\0", " ")
        place += 1 + line.count("\0")


def _delimiter(line: str) -> str:
    return next((x for x in "|;\t," if x in line), " ")


def _holds_headings(line: str) -> bool:
    if not re.search(r"(?i)ra|ascension", line) or line.count('"') % 2:
        return False
    return set(ANGLES) <= set(map(field_of, _split([line.lstrip("# ")], _delimiter(line))[0]))


def _comment_states_units(headings: str, comment: str, delimiter: str) -> bool:
    """Whether it holds several units and nothing else, beside a word under the first heading."""
    if comment.count('"') % 2:
        return False
    cells = _split([headings.lstrip("# "), comment.lstrip("# ")], delimiter)[1]
    words = [cell for cell in cells[1:] if cell]
    return len(words) > 1 and all(is_unit(word) and not NUMERAL.match(word) for word in words)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """Rows of equal length, filled with empty cells."""
    if delimiter == "|" and lines[0].lstrip().startswith("|"):
        lines = [line.strip().removeprefix("|") for line in lines]
    if delimiter == " ":  # a unit in brackets belongs to its heading
        lines = [re.sub(r" +(?=[(\[])", "", lines[0]), *lines[1:]]
    # A first cell that is never empty keeps astropy from stripping a tab, or seeing a comment.
    marked = [f"x{delimiter}{line.strip(' ')}" for line in lines]
    names = [f"c{i}" for i in range(max(line.count(delimiter) for line in marked) + 1)]
    table = ascii.read(
        [delimiter.join(names), *marked],
        format="csv",
        delimiter=delimiter,
        guess=False,
        fast_reader=False,
        converters={"*": str},
        fill_values=None,
    )
    if len(table) != len(lines):
        raise ValueError("a quotation mark is not closed")
    return [[str(cell).strip() for cell in row][1:] for row in table]


def _states_units(headings: list[str], cells: list[str]) -> bool:
    """Whether a row holds units, and no number, in the columns that are used."""
    pairs = [(field_of(name), x) for name, x in zip(headings, cells, strict=False) if x]
    used = [(field, x) for field, x in pairs if field not in (None, "name")]
    numbers = [NUMERAL.match(x) if field in ANGLES else number(x) is not None for field, x in used]
    return any(is_unit(x) for _, x in used) and not any(numbers)
