"""Which TOAs a par file's line or a noise key applies to."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .sites import at_site

RANGES = ("MJD", "FREQ")
BACKEND_FLAGS = ("group", "g", "sys", "i", "f")  # enterprise's order of preference


def selector_length(words: Sequence[str]) -> int:
    """How many of these words make a selector such as `-f low` or `FREQ 0 1000`; 0 for none."""
    first = words[0].upper() if words else ""
    if first in RANGES:
        return 3
    return 2 if first in ("TEL", "NAME") or re.match(r"-[^\d.]", first) else 0


def select(
    words: Sequence[str], flags: Mapping[str, NDArray], mjds: NDArray, freqs: NDArray | None
) -> NDArray:
    """The TOAs that a selector picks. TEL and NAME read the flags `telescope` and `name`."""
    kind = words[0].upper()
    if kind in RANGES:
        values = mjds if kind == "MJD" else np.asarray(freqs, dtype=float)
        return (values >= float(words[1])) & (values < float(words[2]))
    name = {"TEL": "telescope", "NAME": "name"}.get(kind, words[0][1:])
    if name not in flags:
        return np.zeros(len(mjds), dtype=bool)
    if kind == "TEL":
        return at_site(flags[name], words[1])
    padded = np.char.add(np.char.add(" ", flags[name]), " ")
    return np.char.find(padded, words[1] if kind == "NAME" else f" {words[1]} ") >= 0


def backends_from(flags: Mapping[str, NDArray], count: int) -> NDArray:
    """Each TOA's backend, as enterprise names it."""
    none = np.full(count, "")
    front, back = flags.get("fe", none), flags.get("be", none)
    names = np.where((front != "") & (back != ""), np.char.add(np.char.add(front, "_"), back), "")
    for name in reversed(BACKEND_FLAGS):
        first = np.char.partition(flags.get(name, none), " ")[:, 0]
        names = np.where(first != "", first, names)
    return names
