"""Tim files, with their commands carried out as tempo2 does.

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
# Commands that hold to the end of their own file, and not in the files that it includes. A limit
# or a floor of -1 is off.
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
SHIFTS = ("to", "addsat")  # flags that move a TOA by so many seconds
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


def read_toas(path: Path, first: float = -math.inf, last: float = math.inf) -> Toas:
    """The TOAs from the MJD `first` to the MJD `last`."""
    state = _State(first, last)
    _read(path, state, False)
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


def _read(path: Path, state: _State, inherited: bool) -> None:
    """`inherited` says that the including file is in FORMAT 1, which PINT then takes this for."""
    content = read_text(path, MAX_BYTES)
    free_format = bool(re.search(r"(?im)^[ \t]*FORMAT[ \t]+1", content)) or (
        inherited and not any(map(FIXED_FORMAT.match, content.split("\n")))
    )
    copy = state.copies[f"{len(state.copies)}.tim"] = ["FORMAT 1"] * free_format
    local, skipping = dict(LOCAL), False
    for place, line in enumerate(content.split("\n"), 1):
        words = line.split()
        if not words or words[0].startswith("#") or words[0] in ("C", "c", "CC"):
            continue
        word = words[0].upper()
        try:
            if word in ("SKIP", "NOSKIP"):
                skipping = word == "SKIP"
            elif skipping:
                state.counts["SKIP leaves out {} lines."] += 1
            elif word == "END":
                return
            elif word == "INCLUDE":
                copy.append(f"INCLUDE {len(state.copies)}.tim")
                _read(path.parent / words[1], state, free_format)
            elif word in COMMANDS:
                copy += [" ".join(words)] * _command(word, words[1:], local, state)
            elif free_format and line[0] in "CI":
                state.counts[
                    f"{{}} lines that start with {line[0]} are left out, as in tempo2."
                ] += 1
            elif free_format:
                words[4] = site_code(words[4])
                copy += [f" {' '.join(words)}"] * _add(*_free(words, state), local, state)
            else:
                copy += [line] * _add(*_fixed(line), local, state)
        except LineError:  # from an included file
            raise
        except InputError as error:
            raise LineError(f"{path}, line {place}: {error}") from None
        except (ValueError, IndexError):
            raise LineError(
                f"{path}, line {place}: cannot read {line.strip()[:80]!r} as a TOA or a command. "
                "Repair it, or start it with #."
            ) from None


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
    return mjd, float(freq), float(error), {"name": name} | flags | {"telescope": site}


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
    error = local["EFAC"] * (local["SIGMA"] or math.hypot(error, local["EQUAD"]))
    error = max(local["ESET"] if local["ESET"] > -1 else error, local["EFLOOR"])
    limits = [(error, local["EMIN"], local["EMAX"]), (freq, local["FMIN"], local["FMAX"])]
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
