"""Text files as editors, spreadsheets and Fortran programs save them."""

import codecs
import csv
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.files import check_size

MAX_BYTES = 64 * 2**20
DASHES = dict.fromkeys([0x2212, 0x2010, 0x2011, 0x2013], "-")
TIDY = str.maketrans(DASHES | {0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None})
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
STRING = r'"(?:\\.|[^"\\\n])*"'


def read_bytes(path: Path, limit: int) -> bytes:
    check_size(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The file's text with plain newlines, minus signs and spaces, whatever its encoding."""
    raw = read_bytes(path, limit)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif raw[:200].count(0) > len(raw[:200]) / 4:
        encodings = ["utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return re.sub("\r\n?", "\n", text).translate(TIDY)
    raise InputError(f"{path} is not a text file, or is cut short. Save it again as UTF-8 text.")


def number(text: str) -> float | None:
    """The value of a decimal number, with a point or a comma and an E or D exponent."""
    if not NUMBER.fullmatch(text := text.strip()):
        return None
    return float(text.lower().replace(",", ".").replace("d", "e"))


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """(line number, cells) for each row of a table that is neither empty nor a comment."""
    lines = [
        (i, re.sub(r"(^|\s)(#|//|%).*", "", line).strip(" "))
        for i, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines = [(i, line) for i, line in lines if line.strip(" \t,;")]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for _, line in lines) > len(lines)

    # A comma separates cells unless it is a decimal comma in a row split by spaces.
    spaced = r"^[^,\s]+(\s+[^,\s]+)*(\s+[+-]?\d*,\d\S*(\s+[^,\s]+)*)*\s*$"
    delimiter = next((d for d in ";\t" if most(d)), None if most(spaced) else ",")
    rows = []
    for i, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {i}: {error}. Repair that line.") from error
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((i, cells))
    return [row for row in rows if row[1]]


def _outside_strings(text: str, strings: str, pattern: str, replacement: str) -> str:
    return re.sub(
        f"(?P<text>{strings})|{pattern}", lambda m: m["text"] or m.expand(replacement), text
    )


def _plain_exponents(text: str, strings: str) -> str:
    pattern = r"(?<![\w.])(?P<digits>\d+\.?\d*)[dD](?=[+-]?\d+\b)"
    return _outside_strings(text, strings, pattern, r"\g<digits>e")


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json" or read_text(path).lstrip().startswith("{")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. Comments and Fortran exponents are allowed; a contradiction is not."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key, value) is not value and content[key] != value:
                raise InputError(f"{path} gives {key} twice, with different values. Keep one.")
        return content

    text = _plain_exponents(_outside_strings(read_text(path), STRING, r"(#|//).*", ""), STRING)
    try:
        content = json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON: {error}. Repair it there; JSON needs decimal points, "
            "commas between entries and nothing above the opening brace."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"name": value}}.')
    return content


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_plain_exponents(read_text(path), STRING + r"|'[^'\n]*'|#.*"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Repair it there; TOML needs name = value, with "
            "decimal points, quotes around text, lower-case true and false, and # before a title."
        ) from error
