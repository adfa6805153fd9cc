"""Tim files, with their commands carried out as tempo2 does."""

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
from ..text import read_text

MAX_BYTES, MAX_DEPTH = 2 * 2**30, 20
JUMP_FLAG = "tim_jump"  # numbers the pairs of JUMP lines
LIMITS = {"EMIN": 0.0, "EMAX": math.inf, "FMIN": 0.0, "FMAX": math.inf}
# Commands that change nothing here: cwcore always weights TOAs by their errors.
HARMLESS = ("MODE", "PROFILE_DIR")
REFUSED = (
    "PHA1",
    "PHA2",
    "SIM",
    "T2EFAC",
    "T2EQUAD",
    "GLOBAL_EFAC",
    "EFLOOR",
    "ESET",
    "DITHER",
    "TRACK",
)


@dataclass(frozen=True, eq=False)
class Toas:
    """A tim file's TOAs in their order. The flags include `name` and `telescope`."""

    mjds: list[str]  # with every digit
    freqs: NDArray  # MHz
    errors: NDArray  # µs
    flags: dict[str, NDArray]
    repairs: list[str]

    @property
    def days(self) -> NDArray:
        return np.array(self.mjds, dtype=float)


@dataclass
class _State:
    """What the commands so far have set, and the TOAs so far."""

    numbers: dict[str, float] = field(
        default_factory=lambda: LIMITS | {"EFAC": 1, "EQUAD": 0, "SIGMA": 0, "TIME": 0, "PHASE": 0}
    )
    info: str = ""
    skipping: bool = False
    jumps: int = 0  # JUMP lines so far
    rows: list[tuple[str, float, float, dict[str, str]]] = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)


def included_files(path: Path, depth: int = 0) -> Iterator[Path]:
    """The file and all that it includes."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path} includes itself. Remove that INCLUDE line.")
    yield path
    for name in re.findall(r"(?im)^[ \t]*INCLUDE[ \t]+(\S+)", read_text(path, MAX_BYTES)):
        yield from included_files(path.parent / name, depth + 1)


def read_toas(path: Path) -> Toas:
    state = _State()
    _read(path, state, False)
    if not state.rows:
        raise InputError(f"{path} holds no TOAs. Start it with FORMAT 1, if it is in that format.")
    mjds, freqs, errors, rows = zip(*state.rows, strict=True)
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    flags = {name: np.array([row.get(name, "") for row in rows]) for name in names}
    repairs = [text.format(count) for text, count in state.counts.items()]
    return Toas(list(mjds), np.array(freqs), np.array(errors), flags, repairs)


class LineError(InputError):
    """A fault whose message already names its file and line."""


def _read(path: Path, state: _State, free_format: bool) -> None:
    for place, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        words = line.split()
        if not words or words[0].startswith("#") or words[0] in ("C", "c", "CC"):
            continue
        word = words[0].upper()
        try:
            if word in ("SKIP", "NOSKIP"):
                state.skipping = word == "SKIP"
            elif state.skipping or word in HARMLESS:
                continue
            elif word == "END":
                return
            elif word == "FORMAT":
                free_format = words[1] == "1"
            elif word == "INCLUDE":
                _read(path.parent / words[1], state, free_format)
            elif word in (*state.numbers, "JUMP", "INFO", *REFUSED):
                _command(word, words[1:], state)
            elif free_format and line.startswith("C"):
                state.counts["{} lines that start with C are comments, as in tempo2."] += 1
            else:
                _add(*(_free(words, state) if free_format else _fixed(line)), state)
        except LineError:  # from an included file
            raise
        except InputError as error:
            raise LineError(f"{path}, line {place}: {error}") from None
        except (ValueError, IndexError):
            raise LineError(
                f"{path}, line {place}: cannot read {line.strip()[:80]!r} as a TOA or a command. "
                "Repair it, or start it with #."
            ) from None


def _command(word: str, values: list[str], state: _State) -> None:
    if word in REFUSED:
        raise InputError(
            f"cwcore cannot model {word} in a tim file. Move it to the par file, or remove it."
        )
    if word == "JUMP":
        state.jumps += 1
    elif word == "INFO":
        state.info = values[0]
    else:
        before = state.numbers[word] if word in ("TIME", "PHASE") else 0  # these two add up
        state.numbers[word] = before + float(values[0])


def _free(words: list[str], state: _State) -> tuple[str, float, float, dict[str, str]]:
    """tempo2's FORMAT 1. A flag may come twice, or without a value."""
    name, freq, mjd, error, site, *rest = words
    flags: dict[str, str] = {}
    is_flag = [bool(re.match(r"-[^\d.]", word)) for word in rest] + [True]
    for i, word in enumerate(rest):
        if is_flag[i] and is_flag[i + 1]:
            state.counts[f"{word} has no value in {{}} TOAs, and is left out."] += 1
        elif is_flag[i]:
            known = flags.get(word[1:], "").split()
            flags[word[1:]] = " ".join(dict.fromkeys([*known, rest[i + 1]]))
    return (
        mjd,
        float(freq),
        float(error),
        flags | {"name": flags.get("name", name), "telescope": site},
    )


def _fixed(line: str) -> tuple[str, float, float, dict[str, str]]:
    """TEMPO's Parkes format, which starts with a blank, or its Princeton format."""
    if line[0] == " " and line[41:42] == ".":
        flags = {"telescope": line[79], "padd": str(float(line[55:63]))}
        return line[34:55].strip(), float(line[25:34]), float(line[63:71]), flags
    if line[1] != " ":
        raise ValueError(line)
    if float(line[68:78].strip() or 0):
        raise InputError("cwcore cannot model this TOA's DM correction. Write it as a DMX range.")
    return line[24:44].strip(), float(line[15:24]), float(line[44:53]), {"telescope": line[0]}


def _add(mjd: str, freq: float, error: float, flags: dict[str, str], state: _State) -> None:
    set_to = state.numbers
    if not 0 < float(mjd) < 1e6:
        raise ValueError(mjd)
    if not (set_to["EMIN"] <= error <= set_to["EMAX"] and set_to["FMIN"] <= freq <= set_to["FMAX"]):
        state.counts["EMIN, EMAX, FMIN or FMAX leave out {} TOAs."] += 1
        return
    error = set_to["SIGMA"] or set_to["EFAC"] * math.hypot(error, set_to["EQUAD"])
    for command, flag in [("TIME", "to"), ("PHASE", "padd")]:
        if set_to[command] or flag in flags:
            flags[flag] = repr(set_to[command] + sum(map(float, flags.get(flag, "").split())))
    if state.jumps % 2:
        flags[JUMP_FLAG] = str(state.jumps // 2 + 1)
        state.counts["{} TOAs lie between JUMP lines. Each pair has a free offset."] += 1
    if state.info:
        flags.setdefault("info", state.info)
    state.rows.append((mjd, freq, error, flags))
