"""Par files, as lines in tempo2's spelling. tempo2 must work without PINT, so this uses neither."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from ...base.errors import InputError
from ...base.units import REFERENCE_RADIO_FREQUENCY
from .. import text
from . import keywords

PINTS_TRUE = ("Y", "YES", "T", "TRUE", "1")
DISPERSION = 1 / 2.41e-4  # s MHz² for each pc cm⁻³, as both packages round it


@dataclass(frozen=True)
class Line:
    key: str  # in upper case, and one for all synonyms
    words: tuple[str, ...]
    written: str = ""  # the key as the file spells it, if tempo2 knows that spelling

    def __str__(self) -> str:
        return " ".join([self.written or self.key, *self.words])

    def number(self, place: int = 0) -> float:
        value = text.number(self.words[place]) if place < len(self.words) else None
        if value is None:
            raise InputError(f"The line {str(self)!r} lacks a number. Repair it.")
        return value

    def with_word(self, word: str, place: int = 0) -> "Line":
        return replace(self, words=(*self.words[:place], word, *self.words[place + 1 :]))

    def scaled(self, factor: float, place: int = 0) -> "Line":
        return self.with_word(repr(self.number(place) * factor), place)

    @property
    def free(self) -> bool:
        """Whether a plain parameter is fitted. A second number that is not 1 is its error."""
        return self.words[1:2] in (("1",), ("2",))


@dataclass(frozen=True, eq=False)
class Par:
    """`author` is "tempo2", "tempo" (tempo2 in TEMPO's conventions), "pint", or "" if unknown."""

    lines: list[Line]
    author: str

    @property
    def timing(self) -> list[Line]:
        """The lines that may change the residuals."""
        return [
            line
            for line in self.lines
            if line.key in keywords.NOISE_AND_TIMING
            or not (keywords.NOISE.fullmatch(line.key) or keywords.RECORDS.fullmatch(line.key))
        ]

    @property
    def noise(self) -> list[Line]:
        return [line for line in self.lines if keywords.NOISE.fullmatch(line.key)]

    def last(self, key: str) -> Line | None:
        return next((line for line in reversed(self.lines) if line.key == key), None)

    def word(self, key: str) -> str:
        line = self.last(key)
        return line.words[0] if line and line.words else ""

    @property
    def units(self) -> str | None:
        """TCB or TDB, if the file decides. TEMPO's conventions overrule a UNITS line."""
        said = [x.words[:1] or ("TDB",) for x in self.lines if x.key in ("UNITS", "TEMPO1")]
        word = "TDB" if self.author == "tempo" else said[-1][0].upper() if said else ""
        stated = {"SI": "TCB"}.get(word, word)
        return stated or ("TCB" if self.author == "tempo2" else None)

    @property
    def scattering_unit(self) -> float:
        """The delay in seconds at 1400 MHz, which is tempo2's CM, for PINT's CM of 1."""
        line = self.last("TNCHROMIDX")
        return DISPERSION / REFERENCE_RADIO_FREQUENCY ** (line.number() if line else 4)


def read_par(path: Path) -> Par:
    content, lines = text.read_text(path), []
    for row in content.split("\n"):
        words = re.sub(r"(^|\s)#.*", "", row).split()
        if words and words[0] not in ("C", "c"):
            lines.append(Line(words[0].upper(), tuple(words[1:]), words[0]))
    author = _author(lines, content)
    return Par([_in_tempo2s_spelling(line) for line in lines], author)


def _author(lines: list[Line], content: str) -> str:
    """tempo2 signs its files with EPHVER. PINT shows in its header or its spellings."""
    for line in reversed(lines):
        if line.key == "EPHVER":
            word = "".join(line.words[:1]).upper()
            old = word == "TEMPO1" or (word != "TEMPO2" and line.number() < 5)
            return "tempo" if old else "tempo2"
    own = re.compile("|".join([keywords.PINTS_OWN.pattern, *keywords.PINTS_SPELLINGS]))
    signed = re.search(r"(?mi)^#.*\bPINT|^\s*EPHEM\s+builtin", content)
    return "pint" if signed or any(own.fullmatch(line.key) for line in lines) else ""


def _in_tempo2s_spelling(line: Line) -> Line:
    word = "".join(line.words[:1]).upper()
    if line.key == "FDJUMPLOG":
        line = line.with_word("LOG" if word in PINTS_TRUE else "LINEAR")
    elif line.key in keywords.SWITCHES:  # to tempo2, any word that starts otherwise is a no
        line = line.with_word("Y" if word[:1] in ("1", "Y") or word in PINTS_TRUE else "N")
    elif line.key in ("SWM", "NHARMS"):
        line = line.with_word(f"{line.number():g}")
    for spelling, key in keywords.PINTS_SPELLINGS.items():
        if match := re.fullmatch(spelling, line.key):
            return Line(match.expand(key), line.words)
    return replace(line, key=keywords.SYNONYMS.get(line.key, line.key))
