"""Delays of a known shape."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...base.units import DAY
from ...data.pulsar import Pulsar
from ..parts import (
    Context,
    Delay,
    Entries,
    Spelling,
    check_radio_frequencies,
    chromatic_scale,
    require,
    seconds,
)


@dataclass(frozen=True)
class Dip(Delay):
    """A sudden chromatic advance of the pulses that recovers exponentially."""

    term = "dip"
    spellings = tuple(
        Spelling(
            quantity,
            f"Dip: {meaning}",
            " ".join(f"{p}_{suffix}" for p in ["dmexp", "dmexp_N", "expd-INDEX_N_N"]),
        )
        for quantity, suffix, meaning in [
            ("log10_Amp", "log10_Amp", "log10 depth (s)"),
            ("log10_tau", "log10_tau", "log10 recovery time (days)"),
            ("t0", "t0", "start (MJD)"),
            ("index", "idx", "power of radio frequency (2)"),
            ("sign_param", "sign_param", "sign (negative)"),
        ]
    )

    amplitude: float  # s at 1400 MHz, with its sign
    start: float  # MJD
    recovery: float  # days
    index: float

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["Dip"]:
        dips = []
        for entries in values.values():
            require(entries, "log10_Amp", "log10_tau", "t0")
            check_radio_frequencies(context.pulsar)
            sign = entries.get("sign_param", ("", -1))[1]
            depth = math.copysign(seconds(*entries["log10_Amp"]), sign)
            start, recovery = real(*entries["t0"], 0, 1e5), 10 ** real(*entries["log10_tau"], -3, 6)
            dips.append(cls(depth, start, recovery, real(*entries.get("index", ("", 2)), -14, 14)))
        return dips

    def delay(self, pulsar: Pulsar) -> NDArray:
        days = pulsar.toas / DAY - self.start
        shape = np.where(days >= 0, np.exp(-np.maximum(days, 0) / self.recovery), 0)
        return self.amplitude * shape * chromatic_scale(pulsar, self.index)
