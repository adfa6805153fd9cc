"""Power laws in some of a pulsar's TOAs: those of a radio band, or of an observing system."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...base.errors import InputError, listing
from ...base.units import DAY
from ...data.pulsar import Pulsar
from ..parts import WAY_ON, Spelling, band_toas, group_toas, labelled_toas
from .power_law import RedProcess, power_law_spellings

# The Parkes PTA's bands, in MHz.
BANDS = {"low": (0, 960), "mid": (960, 2048), "high": (2048, math.inf)}


class BandNoise(RedProcess):
    """As in enterprise, a band that a key names has the harmonics of its own TOAs' span."""

    term, key = "band", "band_noise"
    spellings = power_law_spellings("Band noise", "band_noise_LABEL")

    def toas(self, pulsar: Pulsar) -> NDArray:
        name = self.label.lower().partition("_")[0]
        if name in BANDS:
            return band_toas(pulsar, *BANDS[name])
        if "B" in pulsar.flags and (pulsar.flags["B"] == self.label).any():
            return pulsar.flags["B"] == self.label
        raise InputError(
            f"cwcore cannot model the band {self.label!r}. It knows {listing(BANDS)}, the values "
            "of "
            f"the flag -B, and [FREQ low high] in MHz. {WAY_ON}"
        )

    def placed(self, pulsar: Pulsar) -> RedProcess:
        if (
            toas := labelled_toas(pulsar, self.label)
        ) is not None:  # a par file's, on the pulsar's span
            return replace(self, scale=toas.astype(float))
        toas = self.toas(pulsar)
        span = float(np.ptp(pulsar.toas[toas])) if toas.any() else 0
        return replace(self, scale=toas.astype(float), span=span if span > DAY else self.span)


class GroupNoise(BandNoise):
    term, key = "group", "group_noise"
    spellings = (
        *power_law_spellings("Group or system noise", "group_noise_LABEL system_noise_LABEL"),
        Spelling(
            "fmax", "Group noise: even frequencies up to this one (Hz)", "group_noise_LABEL_fmax"
        ),
    )

    def toas(self, pulsar: Pulsar) -> NDArray:
        return group_toas(pulsar, self.label)

    def placed(self, pulsar: Pulsar) -> RedProcess:
        part = super().placed(pulsar)
        if "fmax" not in self.given:
            return part
        highest = real("fmax (Hz)", self.given["fmax"], 1e-10, 1e-4)
        count = max(int(part.span * highest), 1)
        return replace(part, frequencies=np.linspace(1 / part.span, highest, count))
