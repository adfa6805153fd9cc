"""What a release's noise files leave unsaid, and its analysis code decides."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.units import DAY
from ..data.provenance import uncorrected_parkes_events
from ..data.pulsar import backends
from .model import NoiseModel
from .parts import Context, Entries

# The Parkes PTA's third release: a process has one harmonic for so many days of the pulsar's span.
PPTA_DAYS = {
    "spin": 240,
    "chromatic": 240,
    "dm": 60,
    "solar-wind": 60,
    "band": 60,
    "high-frequency": 30,
}
PPTA_GROUP_FMAX = 1 / (30 * DAY)
PPTA_KEYS = re.compile(
    r"(?i)basis_ecorr_(all_(dr2|uwl)|\d0CM_uwl)_log10_ecorr"
)  # only it has these

# This log10 EQUAD (s) leaves a TOA no weight. Those in an uncorrected event of the Parkes clock get
# it: left in, they take J1909-3744's χ² per degree of freedom from 1.0 to 1.9, a false candidate.
NO_WEIGHT = -3
UNCORRECTED = "no weight, for want of the Parkes PTA's own pks2gps.clk (--clock-files)"


def with_conventions(model: NoiseModel) -> NoiseModel:
    """The model with the recipe's conventions in place of "auto"."""
    known = {
        "ppta-dr3": {"equad": "temponest", "dm_amplitude": "enterprise"},
        "epta-dr2": {"equad": "temponest", "dm_amplitude": "temponest"},
    }.get(model.recipe or "", {})
    chosen: dict[str, Any] = {k: x for k, x in known.items() if getattr(model, k) == "auto"}
    return replace(model, **chosen)


def complete(values: dict[str, dict[str, Entries]], context: Context) -> None:
    """Add what the recipe knows to a pulsar's values, by term and label. Its own keys stay."""
    pulsar, recipe = context.pulsar, context.model.recipe
    if recipe is None and "components" not in values.get("spin", {}).get("", {}):
        telling = [key for key in map(str, pulsar.noisedict) if PPTA_KEYS.search(key)]
        if telling:
            raise InputError(
                f"its keys, such as {telling[0]}, are those of the Parkes PTA's third release, "
                "whose "
                "files leave out the numbers of harmonics. The defaults would make a false "
                'candidate. Give NoiseModel(recipe="ppta-dr3") (--recipe ppta-dr3), or the recipe '
                '"none" to take the defaults.'
            )
    if recipe != "ppta-dr3":
        return
    span = float(np.ptp(pulsar.toas))
    for term, days in PPTA_DAYS.items():
        for entries in values.get(term, {}).values():
            entries.setdefault("components", (recipe, max(int(span / (days * DAY)), 1)))
            if term == "spin" and context.model.span is None:
                entries.setdefault("own_span", (recipe, 1))
    for entries in values.get("group", {}).values():
        if "components" not in entries:
            entries.setdefault("fmax", (recipe, PPTA_GROUP_FMAX))
    # An ECORR that names a backend applies to every group whose name contains that one.
    white = values.get("white", {})
    for label in [x for x in white if "ecorr" in white[x] and x in backends(pulsar)[0]]:
        white[f"group_{label}"] = {"ecorr": white[label].pop("ecorr")}

    for (first, last), count in uncorrected_parkes_events(pulsar).items():
        white[f"[MJD {first} {last}]"] = {"tnequad": (recipe, NO_WEIGHT)}
        context.ignored[f"{count} TOAs of MJD {first} to {last}"] = UNCORRECTED
