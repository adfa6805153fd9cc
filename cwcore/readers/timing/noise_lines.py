"""A par file's noise lines, as noise values. A line that has none keeps its own name as a key, so
that the noise model refuses it by name."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError
from ...base.units import DAY
from ...data.selections import select, selector_length
from .par import Line
from .tim import Toas

RED = {
    "TNREDAMP": "red_noise_log10_A",
    "TNREDGAM": "red_noise_gamma",
    "TNREDC": "red_noise_components",
    "RNIDX": "red_noise_gamma",
    "TNDMAMP": "dm_gp_log10_A",
    "TNDMGAM": "dm_gp_gamma",
    "TNDMC": "dm_gp_components",
    "TNCHROMAMP": "chrom_gp_log10_A",
    "TNCHROMGAM": "chrom_gp_gamma",
    "TNCHROMC": "chrom_gp_components",
    "TNCHROMIDX": "chrom_gp_idx",
    "TNGWAMP": "gw_log10_A",
    "TNGWGAM": "gw_gamma",
}
WHITE = {
    **dict.fromkeys(["EFAC", "T2EFAC", "TNEF", "GLOBAL_EFAC"], "efac"),
    **dict.fromkeys(["EQUAD", "T2EQUAD"], "log10_t2equad"),
    **dict.fromkeys(["TNEQ", "TNEQUAD"], "log10_tnequad"),
    **dict.fromkeys(["ECORR", "TNECORR"], "log10_ecorr"),
}
SILENT_AT_ZERO = re.compile(r"TN(RED|DM|CHROM)(FLOW|CORNER|FLOG)")  # 0 is their default
DISPLAY = re.compile(r"TNSUBTRACT\w+")  # these change what tempo2 plots, and no fit
RNAMP_UNIT = DAY * 365.24 * 1e6 / (2 * math.pi * math.sqrt(3))  # TEMPO's amplitude
TEMPO2_RNAMP_HARMONICS = 100  # unless TNRedC gives them; PINT takes cwcore's default of 30


def selected(line: Line, toas: Toas) -> tuple[NDArray, int]:
    """The TOAs that a line applies to, and how many of its words say so."""
    length = selector_length(line.words)
    if len(line.words) <= length:
        raise InputError(f"The line {str(line)!r} lacks its value. Repair it.")
    if not length:
        return np.ones(len(toas.mjds), dtype=bool), 0
    return select(line.words[:length], toas.flags, toas.days, toas.freqs), length


def noise_values(
    noise: list[Line], author: str, toas: Toas, backends: NDArray, repairs: list[str]
) -> dict[str, Any]:
    """The values by key, without the pulsar's name. `author` is the program of the par file."""
    values: dict[str, Any] = _white([x for x in noise if x.key in WHITE], toas, backends, repairs)
    if any(key.endswith("ecorr") for key in values):
        values["single_toa_ecorr"] = 1
    lines = [line for line in noise if line.key not in WHITE and not DISPLAY.fullmatch(line.key)]
    by_tempo2 = author.startswith("tempo")
    if any(line.key == "TNREDAMP" for line in lines):  # the same process in TEMPO's spelling
        lines = [line for line in lines if line.key not in ("RNAMP", "RNIDX")]
    for line in lines:
        if line.key == "TNDMAMP" and by_tempo2:
            values["dm_gp_log10_A_temponest"] = line.number()
        elif line.key in RED:
            values[RED[line.key]] = line.number()
        elif line.key == "RNAMP":
            if line.number() > 0:
                values["red_noise_log10_A"] = math.log10(line.number() / RNAMP_UNIT)
                if by_tempo2:
                    values.setdefault("red_noise_components", TEMPO2_RNAMP_HARMONICS)
        elif line.key in ("TNBANDNOISE", "TNGROUPNOISE"):
            band = line.key == "TNBANDNOISE"
            label = " ".join(["FREQ"] * band + [*line.words[:2]])
            for place, name in enumerate(["log10_A", "gamma", "components"], 2):
                values[f"{'band' if band else 'group'}_noise_[{label}]_{name}"] = line.number(place)
        elif line.key in ("DMEFAC", "DMEQUAD"):
            continue  # they scale the errors of wideband DMs
        elif not (SILENT_AT_ZERO.fullmatch(line.key) and line.number() == 0):
            values[line.written] = " ".join(line.words)
    if "red_noise_log10_A" in values:
        values["red_noise_own_span"] = 1
    return values


def _white(
    lines: list[Line], toas: Toas, backends: NDArray, repairs: list[str]
) -> dict[str, float]:
    """A line for whole backends gets enterprise's keys. Any other keeps its selector as its
    label."""
    values = {f"{name}_efac": 1.0 for name in np.unique(backends)} if lines else {}
    taken: set[tuple[str, str]] = set()  # (backend, "equad" or "ecorr")
    for line in lines:
        quantity, (mask, length) = WHITE[line.key], selected(line, toas)
        value, names = line.number(length), np.unique(backends[mask]).tolist()
        if quantity in ("log10_t2equad", "log10_ecorr") and value < 0:
            repairs.append(f"{line} is read as log10 of seconds, since it is negative.")
        elif quantity in ("log10_t2equad", "log10_ecorr"):
            value = math.log10(value * 1e-6) if value else -math.inf
        if not names:
            repairs.append(f"{line} selects no TOA.")
        if not names or value == -math.inf:
            continue
        slots = {(name, quantity[-5:]) for name in names}
        whole_backends = np.array_equal(mask, np.isin(backends, names))
        if whole_backends and quantity == "efac":
            values |= {f"{name}_efac": values[f"{name}_efac"] * value for name in names}
        elif (
            whole_backends and not slots & taken and (quantity != "log10_ecorr" or len(names) == 1)
        ):
            values |= {f"{name}_{quantity}": value for name in names}
            taken |= slots
        else:
            label = f"[{' '.join(line.words[:length])}]"
            while f"{label}_{quantity}" in values:
                label += "+"
            values[f"{label}_{quantity}"] = value
    return values
