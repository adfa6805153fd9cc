"""Par files, as lines. PINT's reader is not used, since tempo2 must work without PINT."""

import re
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import InputError
from .. import text

# Lines that describe noise. The timing packages never see them.
NOISE = re.compile(
    r"TN\w+|(T2|DM)?(EFAC|EQUAD)|GLOBAL_EFAC|\w*ECORR|ESCORR|RN(AMP|IDX)|TDSW\w+|SW(AMP|GAM|C)"
)
# Lines that only record a fit.
RECORDS = re.compile(
    r"TRES|DMRES|CHI2R?|NTOA|NITS|MODE|START|FINISH|INFO|IBOOT|DMDATA|EPHVER|DMX(EP|F1|F2)_\d+"
)


@dataclass(frozen=True)
class Line:
    key: str  # in upper case
    words: tuple[str, ...]
    written: str = ""  # the key as the file spells it

    def __str__(self) -> str:
        return " ".join([self.written or self.key, *self.words])

    def number(self, place: int = 0) -> float:
        value = text.number(self.words[place]) if place < len(self.words) else None
        if value is None:
            raise InputError(f"The line {str(self)!r} lacks a number. Repair it.")
        return value

    @property
    def free(self) -> bool:
        """Whether a plain parameter is fitted. A second number that is not 1 is its error."""
        return self.words[1:2] in (("1",), ("2",))


@dataclass(frozen=True, eq=False)
class Par:
    timing: list[Line]
    noise: list[Line]
    by_tempo2: bool  # tempo2 marks its files with EPHVER 5
    by_tempo: bool  # and those in TEMPO's conventions with a lower version

    def last(self, key: str) -> Line | None:
        return next((line for line in reversed(self.timing) if line.key == key), None)

    def word(self, key: str) -> str:
        line = self.last(key)
        return line.words[0] if line and line.words else ""

    @property
    def units(self) -> str | None:
        """TCB or TDB, if the file decides."""
        stated = {"SI": "TCB"}.get(word := self.word("UNITS").upper(), word)
        return stated or ("TCB" if self.by_tempo2 else "TDB" if self.by_tempo else None)


def read_par(path: Path) -> Par:
    lines = []
    for row in text.read_text(path).split("\n"):
        words = re.sub(r"(^|\s)#.*", "", row).split()
        if words and words[0] not in ("C", "c"):
            lines.append(Line(words[0].upper(), tuple(words[1:]), words[0]))
    versions = [line.number() for line in lines if line.key == "EPHVER"]
    timing = [x for x in lines if not NOISE.fullmatch(x.key) and not RECORDS.fullmatch(x.key)]
    noise = [line for line in lines if NOISE.fullmatch(line.key)]
    return Par(timing, noise, any(x >= 5 for x in versions), any(x < 5 for x in versions))
