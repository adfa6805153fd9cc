"""Every spelling of a noise key that cwcore understands. This table also makes the docs' one."""

import re
from dataclasses import dataclass
from functools import cache

from ..pulsar import canonical


@dataclass(frozen=True)
class Spelling:
    """The keys, without the pulsar's name, that give one quantity of one term."""

    term: str
    quantity: str
    meaning: str
    keys: str  # space-separated; BACKEND, with its separator, is optional


def _red(term: str, label: str, prefixes: str, **more: str) -> list[Spelling]:
    def keys(quantity: str, *suffixes: str) -> str:
        regular = [f"{p}_{suffix}" for p in prefixes.split() for suffix in suffixes]
        return " ".join([*regular, more.get(quantity, "")])

    return [
        Spelling(term, "log10_A", f"{label}: log10 amplitude", keys("log10_A", "log10_A")),
        Spelling(term, "gamma", f"{label}: spectral index", keys("gamma", "gamma")),
        Spelling(term, "components", f"{label}: harmonics (30)", keys("components", "components")),
    ]


SPELLINGS = [
    Spelling("white", "efac", "EFAC", "BACKEND_efac efac-BACKEND"),
    Spelling("white", "t2equad", "log10 EQUAD (s), scaled by EFAC", "BACKEND_log10_t2equad"),
    Spelling(
        "white",
        "tnequad",
        "log10 EQUAD (s), not scaled by EFAC",
        "BACKEND_log10_tnequad BACKEND_log10_equad equad-BACKEND",
    ),
    Spelling(
        "white",
        "ecorr",
        "log10 ECORR (s)",
        "basis_ecorr_BACKEND_log10_ecorr ecorr_sherman-morrison_BACKEND_log10_ecorr "
        "BACKEND_log10_ecorr BACKEND_log10_tnecorr jitter_q-BACKEND ecorr-BACKEND",
    ),
    *_red(
        "spin",
        "Spin noise",
        "red_noise rednoise rn",
        log10_A="log10_A RN-Amplitude",
        gamma="gamma RN-spectral-index",
        components="red_components",
    ),
    *_red(
        "dm",
        "DM noise",
        "dm_gp dmgp dm",
        log10_A="DM-Amplitude",
        gamma="DM-spectral-index",
    ),
    *_red(
        "chromatic",
        "Chromatic noise",
        "chrom_gp chromatic_gp cn_INDEX_gp",
        components="chrom_components",
    ),
    Spelling(
        "chromatic",
        "index",
        "Chromatic noise: power of radio frequency (4)",
        "chrom_gp_idx chrom_gp_alpha chromatic_gp_idx",
    ),
    *[
        Spelling(
            "dip",
            quantity,
            f"Dip: {meaning}",
            " ".join(f"{p}_{quantity}" for p in ["dmexp", "dmexp_N", "expd-INDEX_N_N"]),
        )
        for quantity, meaning in [
            ("log10_Amp", "log10 depth (s)"),
            ("log10_tau", "log10 recovery time (days)"),
            ("t0", "start (MJD)"),
            ("idx", "power of radio frequency (2)"),
            ("sign_param", "sign (negative)"),
        ]
    ],
]

# A process of the whole array, which NoiseModel(common=...) supplies.
COMMON = re.compile(r"(gwb?|crn|curn|gw_crn|gw_curn)_(log10_a|gamma)", re.IGNORECASE)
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
def _patterns() -> list[tuple[re.Pattern[str], Spelling]]:
    parts = {
        "BACKEND_": "(?:(?P<label>.*)_)?",
        r"\-BACKEND": "(?:-(?P<label>.*))?",
        "INDEX": r"(?P<index>\d+(?:\.\d+)?)",
        "_N_N_": r"_(?P<label>\d+_\d+)_",
        "_N_": r"_(?P<label>\d+)_",
    }
    patterns = []
    for spelling in SPELLINGS:
        for key in spelling.keys.split():
            pattern = re.escape(key)
            for mark, part in parts.items():
                pattern = pattern.replace(mark, part)
            patterns.append((re.compile(pattern, re.IGNORECASE), spelling))
    return patterns


def interpret(key: str) -> Meaning | None:
    """What a key without its pulsar's name stands for, if cwcore knows."""
    for pattern, spelling in _patterns():
        if match := pattern.fullmatch(key):
            found = match.groupdict()
            index = float(found["index"]) if found.get("index") else None
            return Meaning(spelling.term, spelling.quantity, found.get("label") or "", index)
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


def documentation() -> str:
    """The table as Markdown."""
    rows = [f"| {s.meaning} | `{'`, `'.join(s.keys.split())}` |" for s in SPELLINGS]
    return "\n".join(["| Quantity (default) | Keys |", "| --- | --- |", *rows])
