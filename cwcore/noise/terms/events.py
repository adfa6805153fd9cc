"""Delays of a known shape."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...base.units import DAY, YEAR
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
from .power_law import HIGHEST_INDEX

LAST_MJD = 1e5  # a larger time is in seconds


def _spellings(title: str, prefixes: str, **meanings: str) -> tuple[Spelling, ...]:
    return tuple(
        Spelling(
            "index" if suffix == "idx" else suffix,
            f"{title}: {meaning}",
            " ".join(f"{prefix}_{suffix}" for prefix in prefixes.split()),
        )
        for suffix, meaning in meanings.items()
    )


def _index(entries: Entries) -> float:
    return real(*entries.get("index", ("", 2)), -HIGHEST_INDEX, HIGHEST_INDEX)


@dataclass(frozen=True)
class Dip(Delay):
    """A sudden chromatic advance of the pulses that recovers exponentially."""

    term = "dip"
    spellings = _spellings(
        "Dip",
        "dmexp dmexp_N expd-INDEX_N_N",
        log10_Amp="log10 depth (s)",
        log10_tau="log10 recovery time (days)",
        t0="start (MJD)",
        idx="power of radio frequency (2)",
        sign_param="sign (negative)",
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
            start, recovery = (
                real(*entries["t0"], 0, LAST_MJD),
                10 ** real(*entries["log10_tau"], -3, 6),
            )
            dips.append(cls(depth, start, recovery, _index(entries)))
        return dips

    def delay(self, pulsar: Pulsar) -> NDArray:
        days = pulsar.toas / DAY - self.start
        shape = np.where(days >= 0, np.exp(-np.maximum(days, 0) / self.recovery), 0)
        return self.amplitude * shape * chromatic_scale(pulsar, self.index)


@dataclass(frozen=True)
class Annual(Delay):
    """A chromatic sinusoid with a period of one year."""

    term = "annual"
    spellings = _spellings(
        "Annual term",
        "dm1yr dm_s1yr chrom1yr",
        log10_Amp="log10 amplitude (s)",
        phase="phase of its sine at MJD 0 (rad)",
        idx="power of radio frequency (2)",
    )

    amplitude: float  # s at 1400 MHz
    phase: float
    index: float

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["Annual"]:
        for entries in values.values():
            require(entries, "log10_Amp", "phase")
            check_radio_frequencies(context.pulsar)
        return [cls(seconds(*x["log10_Amp"]), x["phase"][1], _index(x)) for x in values.values()]

    def delay(self, pulsar: Pulsar) -> NDArray:
        wave = np.sin(2 * np.pi * pulsar.toas / YEAR + self.phase)
        return self.amplitude * wave * chromatic_scale(pulsar, self.index)


@dataclass(frozen=True)
class Bump(Delay):
    """A chromatic delay that is Gaussian in time."""

    term = "bump"
    spellings = _spellings(
        "Gaussian event",
        "dmgauss dmgauss_N chrom_bump",
        log10_Amp="log10 height (s)",
        epoch="centre (MJD)",
        log10_sigma="log10 width (days)",
        t0="centre (s)",
        sigma="width (s)",
        idx="power of radio frequency (2)",
        sign_param="sign (positive)",
    )

    amplitude: float  # s at 1400 MHz, with its sign
    centre: float  # s
    width: float  # s
    index: float

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["Bump"]:
        bumps = []
        for entries in values.values():
            check_radio_frequencies(context.pulsar)
            if {"epoch", "log10_sigma"} & set(entries):
                require(entries, "log10_Amp", "epoch", "log10_sigma")
                centre = real(*entries["epoch"], 0, LAST_MJD) * DAY
                width = 10 ** real(*entries["log10_sigma"], -3, 6) * DAY
            else:
                require(entries, "log10_Amp", "t0", "sigma")
                centre, width = (
                    real(*entries["t0"], LAST_MJD, 1e11),
                    real(*entries["sigma"], 1, 1e11),
                )
            height = math.copysign(
                seconds(*entries["log10_Amp"]), entries.get("sign_param", ("", 1))[1]
            )
            bumps.append(cls(height, centre, width, _index(entries)))
        return bumps

    def delay(self, pulsar: Pulsar) -> NDArray:
        shape = np.exp(-0.5 * np.square((pulsar.toas - self.centre) / self.width))
        return self.amplitude * shape * chromatic_scale(pulsar, self.index)
