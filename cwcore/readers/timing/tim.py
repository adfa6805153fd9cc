"""Tim files, with their commands carried out as tempo2 does, or as PINT does for its own files.

PINT gets the TOAs that result. tempo2 gets the files themselves, and must find the same TOAs. Its
copies differ only where a line is in another program's or an editor's spelling.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError
from ...data.sites import site_code
from ..text import read_text
from .par import Line

MAX_BYTES, MAX_DEPTH = 2 * 2**30, 20
FIRST_COPY = "0.tim"
JUMP_FLAG = "tim_jump"  # numbers the pairs of JUMP lines
# In tempo2, these commands hold to the end of their own file, and not in the files that it
# includes. In PINT they hold for every later TOA. A limit or a floor of -1 is off.
LOCAL = {"EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0, "TIME": 0.0} | dict.fromkeys(
    ["EMIN", "EMAX", "FMIN", "FMAX", "EFLOOR", "ESET"], -1.0
)
NOISE = ("T2EFAC", "T2EQUAD", "GLOBAL_EFAC")  # these mean what they do in a par file
# Commands that change nothing here: cwcore always weights TOAs by their errors.
HARMLESS = ("MODE", "PROFILE_DIR")
REFUSED = ("PHA1", "PHA2", "SIM", "DITHER", "TRACK")
COMMANDS = (
    *LOCAL,
    *NOISE,
    *HARMLESS,
    *REFUSED,
    "JUMP",
    "INFO",
    "PHASE",
    "FORMAT",
    "SKIP",
    "NOSKIP",
)
COMMENTS = ("C", "c", "CC")  # first words, beside those that start with #
SHIFTS = ("to", "addsat")  # flags that move a TOA by so many seconds
NOT_INHERITED = "EFAC, TIME and the like do not hold in {} included files, as in tempo2."
# The decimal point of the MJD, in the columns of TEMPO's Parkes and Princeton formats.
FIXED_FORMAT = re.compile(r" .{40}\..{38}|\w .{27}\d?\.")


@dataclass(frozen=True, eq=False)
class Toas:
    """A tim file's TOAs in their order. The flags include `name` and `telescope`."""

    mjds: list[str]  # with every digit
    freqs: NDArray  # MHz
    errors: NDArray  # µs
    flags: dict[str, NDArray]
    repairs: list[str]
    noise: list[Line]
    commands: set[str]  # those that were carried out
    copies: dict[str, str]  # the files for tempo2, by name

    @property
    def days(self) -> NDArray:
        return np.array(self.mjds, dtype=float)

    def sum_of(self, *names: str) -> NDArray:
        """The sum of these flags' values at each TOA. A flag that stands twice counts twice."""
        total = np.zeros(len(self.mjds))
        for name in (name for name in names if name in self.flags):
            texts, index = np.unique(self.flags[name], return_inverse=True)
            try:
                total += np.array([sum(map(float, x.split())) for x in texts])[index]
            except ValueError as error:
                raise InputError(f"-{name} must give a number ({error}). Repair it.") from None
        return total


@dataclass
class _State:
    """What the files share: the commands that outlast their own, and the TOAs so far."""

    first: float
    last: float
    by_pint: bool
    info: str = ""
    turns: float = 0
    jumps: int = 0  # JUMP lines so far
    rows: list[tuple[str, float, float, dict[str, str]]] = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)
    noise: list[Line] = field(default_factory=list)
    commands: set[str] = field(default_factory=set)
    copies: dict[str, list[str]] = field(default_factory=dict)


def included_files(path: Path, depth: int = 0) -> Iterator[Path]:
    """The file and all that it includes."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path} includes itself. Remove that INCLUDE line.")
    yield path
    for name in re.findall(r"(?im)^[ \t]*INCLUDE[ \t]+(\S+)", read_text(path, MAX_BYTES)):
        yield from included_files(path.parent / name, depth + 1)


def read_toas(
    path: Path, first: float = -math.inf, last: float = math.inf, by_pint: bool = False
) -> Toas:
    """The TOAs from the MJD `first` to the MJD `last`. `by_pint` says that the files are PINT's."""
    state = _State(first, last, by_pint)
    _read(path, state, False, dict(LOCAL))
    repairs = [text.format(count) for text, count in state.counts.items()]
    if not state.rows:
        cure = " ".join(repairs) or "Start it with FORMAT 1, if it is in that format."
        raise InputError(f"{path} holds no TOAs. {cure}")
    mjds, freqs, errors, rows = zip(*state.rows, strict=True)
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    flags = {name: np.array([row.get(name, "") for row in rows]) for name in names}
    copies = {name: "\n".join(lines) + "\n" for name, lines in state.copies.items()}
    return Toas(
        list(mjds),
        np.array(freqs),
        np.array(errors),
        flags,
        repairs,
        state.noise,
        state.commands,
        copies,
    )


class LineError(InputError):
    """A fault whose message already names its file and line."""


def _read(path: Path, state: _State, inherited: bool, local: dict[str, float]) -> None:
    """`inherited` says that the including file is in FORMAT 1, which PINT then takes this for.

    tempo2's copy of a file of PINT's has no commands, and each TOA as they have left it.
    """
    lines = [
        (place, line, words)
        for place, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1)
        if (words := line.split()) and not words[0].startswith("#") and words[0] not in COMMENTS
    ]
    announced = next((i for i, _, x in lines if " ".join(x[:2]).upper() == "FORMAT 1"), 0)
    free_format = bool(announced) or (
        inherited and not any(FIXED_FORMAT.match(line) for _, line, _ in lines)
    )
    copy = state.copies[f"{len(state.copies)}.tim"] = ["FORMAT 1"] * (free_format or state.by_pint)
    skipping = False
    for place, line, words in lines:
        word = words[0].upper()
        fixed = not free_format or (place < announced and bool(FIXED_FORMAT.match(line)))
        try:
            if word in ("SKIP", "NOSKIP"):
                skipping = word == "SKIP"
            elif skipping:
                state.counts["SKIP leaves out {} lines."] += 1
            elif word == "END":
                return
            elif word == "INCLUDE":
                copy.append(f"INCLUDE {len(state.copies)}.tim")
                if not state.by_pint and local != LOCAL:
                    state.counts[NOT_INHERITED] += 1
                own = local if state.by_pint else dict(LOCAL)
                _read(path.parent / words[1], state, free_format, own)
            elif word in COMMANDS:
                copy += [" ".join(words)] * (
                    _command(word, words[1:], local, state) and not state.by_pint
                )
            elif not fixed and line[0] in "CI" and not state.by_pint:
                state.counts[
                    f"{{}} lines that start with {line[0]} are left out, as in tempo2."
                ] += 1
            else:
                toa, count = _fixed(line) if fixed else _free(words, state), len(state.rows)
                respelt = _as_line(*toa) if fixed else _with_site_code(words)
                seen = _add(*toa, local, state)
                if state.by_pint:
                    copy += [_as_line(*row) for row in state.rows[count:]]
                elif seen:
                    copy.append(respelt if free_format else line)
        except LineError:  # from an included file
            raise
        except InputError as error:
            raise LineError(f"{path}, line {place}: {error}") from None
        except (ValueError, IndexError):
            raise LineError(
                f"{path}, line {place}: cannot read {line.strip()[:80]!r} as a TOA or a command. "
                "Repair it, or start it with #."
            ) from None


def _with_site_code(words: list[str]) -> str:
    return " ".join(["", *words[:4], site_code(words[4]), *words[5:]])


def _as_line(mjd: str, freq: float, error: float, flags: dict[str, str]) -> str:
    """A TOA in FORMAT 1."""
    own = {name: values for name, values in flags.items() if name not in ("name", "telescope")}
    pairs = [f"-{name} {value}" for name, values in own.items() for value in values.split()]
    return " ".join(
        ["", flags.get("name", "toa"), str(freq), mjd, str(error), flags["telescope"], *pairs]
    )


def _command(word: str, values: list[str], local: dict[str, float], state: _State) -> bool:
    """Carry a command out, and say whether tempo2 must see it too."""
    if word in REFUSED:
        raise InputError(
            f"cwcore cannot model {word} in a tim file. Move it to the par file, or remove it."
        )
    state.commands.add(word)
    if word in LOCAL:
        local[word] = float(values[0]) + (local[word] if word == "TIME" else 0)
    elif word in NOISE:
        state.noise.append(Line(word, tuple(values)))
    elif word == "PHASE":
        state.turns += float(values[0])
    elif word == "JUMP":  # TEMPO's, which tempo2 would confuse with the par file's
        state.jumps += 1
    elif word == "INFO":
        state.info = values[0]
    return word in LOCAL or word == "PHASE"


def _free(words: list[str], state: _State) -> tuple[str, float, float, dict[str, str]]:
    """tempo2's FORMAT 1. A flag may come twice, and takes the next word whatever that is."""
    name, freq, mjd, error, site, *rest = words
    flags: dict[str, str] = {}
    remaining = iter(rest)
    for word in filter(_is_flag, remaining):
        if (value := next(remaining, None)) is None:
            state.counts[f"{word} has no value in {{}} TOAs, and is left out."] += 1
            continue
        if _is_flag(value):
            state.counts[f"{word} takes {value} for its value in {{}} TOAs, as in tempo2."] += 1
        known = flags.get(word[1:], "").split()
        adds_up = word[1:] in (*SHIFTS, "padd", "radd")
        flags[word[1:]] = " ".join(known + [value] * (adds_up or value not in known))
    return mjd, float(freq), float(error), {"name": name} | flags | {"telescope": site_code(site)}


def _is_flag(word: str) -> bool:
    return bool(re.match(r"-[^\d.]", word))


def _fixed(line: str) -> tuple[str, float, float, dict[str, str]]:
    """TEMPO's Parkes format, which starts with a blank, or its Princeton format."""
    if line[0] == " " and line[41:42] == ".":
        flags = {"telescope": site_code(line[79]), "padd": str(float(line[55:63]))}
        return line[34:55].strip(), float(line[25:34]), float(line[63:71]), flags
    if line[1] != " ":
        raise ValueError(line)
    flags = {"telescope": site_code(line[0])}
    if float(offset := line[68:78].strip() or 0):
        flags["dmo"] = str(offset)
    return line[24:44].strip(), float(line[15:24]), float(line[44:53]), flags


def _add(
    mjd: str,
    freq: float,
    error: float,
    flags: dict[str, str],
    local: dict[str, float],
    state: _State,
) -> bool:
    """Add a TOA, and say whether tempo2 must see it. It applies the limits itself."""
    if not 0 < float(mjd) < 1e6:
        raise ValueError(mjd)
    if not state.first <= float(mjd) <= state.last:
        state.counts["START or FINISH, with its fit flag, leaves out {} TOAs."] += 1
        return False
    written, equad = error, local["EQUAD"] / (local["EFAC"] if state.by_pint else 1)
    error = local["EFAC"] * (local["SIGMA"] or math.hypot(error, equad))
    error = max(local["ESET"] if local["ESET"] > -1 else error, local["EFLOOR"])
    limited = written if state.by_pint else error
    limits = [(limited, local["EMIN"], local["EMAX"]), (freq, local["FMIN"], local["FMAX"])]
    if any(x < low or -1 != high < x for x, low, high in limits):
        state.counts["EMIN, EMAX, FMIN or FMAX leave out {} TOAs."] += 1
        return True
    for flag, value in [("to", local["TIME"]), ("padd", state.turns)]:
        if value:
            flags[flag] = f"{flags.get(flag, '')} {value!r}".strip()
    if state.jumps % 2:
        flags[JUMP_FLAG] = str(state.jumps // 2 + 1)
        state.counts["{} TOAs lie between JUMP lines. Each pair has a free offset."] += 1
    if state.info:
        flags.setdefault("info", state.info)
    state.rows.append((mjd, freq, error, flags))
    return True
