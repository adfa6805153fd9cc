"""The solar wind, as enterprise_extensions models it: a mean density, and a process about that."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...data.pulsar import Pulsar
from ...data.sun import solar_wind_delay
from ..model import SolarWindLaw
from ..parts import Context, Delay, Entries, Spelling, check_radio_frequencies
from .power_law import RedProcess, power_law_spellings

LOGARITHMIC_HARMONICS = 15  # the default of enterprise_extensions' solar_wind_block
EVEN = "even"


@dataclass(frozen=True)
class MeanSolarWind(Delay):
    """A mean density, on top of any NE_SW of the par file, which the residuals allow for."""

    term = "mean-solar-wind"
    spellings = (
        Spelling("n_earth", "Solar wind: electrons per cm³ at 1 AU", "n_earth n_earth_n_earth"),
    )

    density: float

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["MeanSolarWind"]:
        if values:
            check_radio_frequencies(context.pulsar)
        return [cls(real(*entries["n_earth"], -1e3, 1e3)) for entries in values.values()]

    def delay(self, pulsar: Pulsar) -> NDArray:
        return self.density * solar_wind_delay(pulsar)


class SolarWindNoise(RedProcess):
    """enterprise_extensions spaces its frequencies logarithmically, from the first harmonic to the
    last. discovery's, which has the label EVEN, takes the harmonics themselves."""

    term, key, law = "solar-wind", "gp_sw", SolarWindLaw
    spellings = (
        *power_law_spellings("Solar-wind process", "gp_sw", LOGARITHMIC_HARMONICS),
        *power_law_spellings("discovery's solar-wind process", "sw_gp", label=EVEN),
    )

    @classmethod
    def harmonics(cls, label: str) -> int:
        return super().harmonics(label) if label == EVEN else LOGARITHMIC_HARMONICS

    def name(self, pulsar: Pulsar) -> str:
        return f"{pulsar.name}_{self.prefix}{'sw_gp' if self.label == EVEN else self.key}"

    def placed(self, pulsar: Pulsar) -> RedProcess:
        check_radio_frequencies(pulsar)
        count = self.spectrum.components
        frequencies = None if self.label == EVEN else np.geomspace(1, count, count) / self.span
        return replace(self, scale=solar_wind_delay(pulsar), frequencies=frequencies)
