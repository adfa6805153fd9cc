"""Where a TOA came from and how it was timed, which cwcore records in flags of its own.

Flags travel with their TOAs through every file and every join, so they need no format of their own.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..base.cautions import Caution
from ..base.errors import listing
from ..base.units import DAY
from .pulsar import DATA_SET, FINE_PARKES_CLOCK, Pulsar

EPHEMERIS, TIME_SCALE = "cw_ephem", "cw_clock"
RISKS = {
    EPHEMERIS: (
        "ephemerides",
        "Their difference is a dipole, strongest near Jupiter's 2.7 nHz, which can pass for a "
        "source. Time all with one, by ephemeris= (--ephemeris).",
    ),
    TIME_SCALE: (
        "time scales",
        "Their difference is a slow signal that many pulsars share, which can pass for a source "
        "or a background. Give the par files one CLK.",
    ),
}
# Parkes's clock jumped by up to 90 µs between these MJDs. The pks2gps.clk of the Parkes PTA follows
# it minute by minute. That of tempo2 and of the IPTA interpolates over days, so it is wrong there.
PARKES_EVENTS = ((57287.0, 57287.6), (57642.7, 57648.4))


def in_parkes_events(days: NDArray) -> list[NDArray]:
    """For each event, which of these MJDs lie in it."""
    return [(days >= first) & (days < last) for first, last in PARKES_EVENTS]


def uncorrected_parkes_events(pulsar: Pulsar) -> dict[tuple[float, float], int]:
    """The events that hold TOAs not known to be corrected, and how many each holds."""
    coarse = pulsar.flags.get(FINE_PARKES_CLOCK, np.array("")) == ""
    counts = [np.count_nonzero(x & coarse) for x in in_parkes_events(pulsar.toas / DAY)]
    return {event: int(x) for event, x in zip(PARKES_EVENTS, counts, strict=True) if x}


def flag_values(pulsar: Pulsar, flag: str) -> list[str]:
    """The values that this flag takes, if any, in the order in which they first stand."""
    values = pulsar.flags.get(flag, np.array([""]))
    firsts = values[np.append(True, values[1:] != values[:-1])]
    return [x for x in dict.fromkeys(firsts.tolist()) if x]


def mixed_standards(pulsars: Sequence[Pulsar]) -> list[Caution]:
    """A warning if the pulsars are known to have several ephemerides, or several time scales."""
    cautions = []
    for flag, (what, risk) in RISKS.items():
        users: dict[str, dict[str, None]] = {}
        for pulsar in pulsars:
            for value in flag_values(pulsar, flag):
                owners = pulsar.flags.get(DATA_SET, np.full(len(pulsar.toas), pulsar.name))
                users.setdefault(value, {}).update(
                    dict.fromkeys(np.unique(owners[pulsar.flags[flag] == value]).tolist())
                )
        if len(users) > 1:
            named = "; ".join(f"{value} in {listing(names, 3)}" for value, names in users.items())
            text = f"The TOAs have different {what}: {named}. {risk}"
            cautions.append(Caution("mixed standards", text, standard=what, values=list(users)))
    return cautions
