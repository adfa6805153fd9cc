"""What a noise key stands for, by the spellings that each term lists."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from ..data.names import canonical
from .parts import Spelling
from .terms import TERMS

# A process of the whole array, which NoiseModel(common=...) supplies.
COMMON = re.compile(r"(gwb?|crn|curn|gw_crn|gw_curn)_(log10_a|gamma|components)", re.IGNORECASE)
# What samplers store beside the parameters.
BOOKKEEPING = {"lnlike", "lnpost", "lnprior", "logl", "chain_accept", "pt_chain_accept", "nmodel"}
PULSAR_NAME = re.compile(r"(psr[ _]?)?[bj]?\d{4}[+-]\d{2,4}[a-z]{0,2}(?=_|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Meaning:
    term: str
    quantity: str
    label: str  # the backend, or what tells one dip from another
    index: float | None  # a chromatic index that the key itself holds


@cache
def _patterns() -> list[tuple[re.Pattern[str], str, Spelling]]:
    parts = {
        "BACKEND_": "(?:(?P<label>.*)_)?",
        r"\-BACKEND": "(?:-(?P<label>.*))?",
        "LABEL": "(?P<label>.+)",
        "INDEX": r"(?P<index>\d+(?:\.\d+)?)",
        "_N_N_": r"_(?P<label>\d+_\d+)_",
        "_N_": r"_(?P<label>\d+)_",
    }
    patterns = []
    for term, spelling in [(kind.term, one) for kind in TERMS for one in kind.spellings]:
        for key in spelling.keys.split():
            pattern = re.escape(key)
            for mark, part in parts.items():
                pattern = pattern.replace(mark, part)
            patterns.append((re.compile(pattern, re.IGNORECASE), term, spelling))
    return patterns


def interpret(key: str) -> Meaning | None:
    """What a key without its pulsar's name stands for, if cwcore knows."""
    for pattern, term, spelling in _patterns():
        if match := pattern.fullmatch(key):
            found = match.groupdict()
            index = float(found["index"]) if found.get("index") else None
            return Meaning(term, spelling.quantity, found.get("label") or spelling.label, index)
    return None


def without_name(key: str, name: str) -> str | None:
    """`key` without the pulsar's name, however spelled, or None if it does not start with it."""
    if (key + "_").lower().startswith(name.lower() + "_"):
        rest = key[len(name) + 1 :]
    elif (match := PULSAR_NAME.match(key)) and canonical(match[0]) == canonical(name):
        rest = key[match.end() + 1 :]
    else:
        return None
    again = without_name(rest, name) if rest else None  # some chains repeat the name
    return rest if again is None else again


def split_prefix(key: str, prefixes: Iterable[str]) -> tuple[str, str]:
    """Which of these data sets' prefixes a key without its pulsar's name has, and the rest."""
    prefix = next((prefix for prefix in prefixes if key.startswith(prefix)), "")
    return prefix, key.removeprefix(prefix)


def documentation() -> str:
    """Every spelling, as the Markdown table in the manual."""
    spellings = [spelling for kind in TERMS for spelling in kind.spellings]
    rows = [f"| {s.meaning} | `{'`, `'.join(s.keys.split())}` |" for s in spellings]
    return "\n".join(["| Quantity (default) | Keys |", "| --- | --- |", *rows])
