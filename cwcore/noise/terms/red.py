"""Power laws on a Fourier basis: spin, DM and chromatic noise, and the common process."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._ext import basis
from ...base.checks import real
from ...base.errors import InputError, listing
from ...base.units import YEAR
from ...data.pulsar import Pulsar
from ..model import HARMONICS, TEMPONEST_DM, PowerLaw
from ..parts import (
    Context,
    Conventions,
    Entries,
    Process,
    Spelling,
    check_radio_frequencies,
    chromatic_scale,
    require,
)


def power_law_spellings(title: str, prefixes: str, **more: str) -> list[Spelling]:
    """Each prefix with each of a power law's quantities, and `more` keys by quantity."""
    meanings = {
        "log10_A": "log10 amplitude",
        "gamma": "spectral index",
        "components": f"harmonics ({HARMONICS})",
    }
    return [
        Spelling(
            quantity,
            f"{title}: {meaning}",
            " ".join([*(f"{p}_{quantity}" for p in prefixes.split()), more.get(quantity, "")]),
        )
        for quantity, meaning in meanings.items()
    ]


@dataclass(frozen=True)
class RedProcess(Process):
    """A power law whose delay scales as (1400 MHz / radio frequency)^index."""

    default_index: ClassVar[float] = 0
    on_array_span: ClassVar[bool] = False  # or else on the pulsar's own

    spectrum: PowerLaw
    index: float
    span: float  # s; its harmonics are the process's frequencies

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["RedProcess"]:
        entries = values.get("", {})
        names = [key for key, _ in entries.values()]
        if not {"log10_A", "gamma"} & set(entries):
            context.ignored.update(dict.fromkeys(names, "its process has no amplitude"))
            return []
        require(entries, "log10_A", "gamma")
        given: dict[str, Any] = {"components": HARMONICS, "index": cls.default_index}
        given |= {quantity: value for quantity, (_, value) in entries.items()}
        try:  # timing packages store the spectral index with a minus sign
            law = PowerLaw(given["log10_A"], abs(given["gamma"]), given["components"])
            index = real("The index", given["index"], 0, 14)
        except InputError as error:
            raise InputError(f"{listing(names)}: {error}") from None
        if index:
            check_radio_frequencies(context.pulsar)
        own_span = float(np.ptp(context.pulsar.toas))
        return [cls(law, index, context.array_span if cls.on_array_span else own_span)]

    @property
    def columns(self) -> int:
        return 2 * self.spectrum.components

    def labels(self) -> list[str]:
        return [f"{self.term}({self.spectrum.components})"]

    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        scale = chromatic_scale(pulsar, self.index, rows)
        basis.fill_sinusoids(times * (2 * np.pi / self.span), scale, 1, out)

    def deviations(self, conventions: Conventions) -> NDArray:
        law = self.spectrum
        per_year = np.arange(1, law.components + 1) * YEAR / self.span
        power = YEAR**3 / (12 * np.pi**2 * self.span) * per_year**-law.gamma
        return np.tile(10.0**law.log10_amplitude * np.sqrt(power), 2)


class SpinNoise(RedProcess):
    term, on_array_span = "spin", True
    spellings = power_law_spellings(
        "Spin noise",
        "red_noise rednoise rn",
        log10_A="log10_A RN-Amplitude",
        gamma="gamma RN-spectral-index",
        components="red_components",
    )


class DMNoise(RedProcess):
    term, default_index = "dm", 2
    spellings = power_law_spellings(
        "DM noise", "dm_gp dmgp dm", log10_A="DM-Amplitude", gamma="DM-spectral-index"
    )

    def deviations(self, conventions: Conventions) -> NDArray:
        shift = TEMPONEST_DM if conventions.dm_amplitude == "temponest" else 0
        return super().deviations(conventions) * 10**shift


class ChromaticNoise(RedProcess):
    term, default_index = "chromatic", 4
    spellings = (
        *power_law_spellings(
            "Chromatic noise", "chrom_gp chromatic_gp cn_INDEX_gp", components="chrom_components"
        ),
        Spelling(
            "index",
            "Chromatic noise: power of radio frequency (4)",
            "chrom_gp_idx chrom_gp_alpha chromatic_gp_idx",
        ),
    )


class CommonProcess(RedProcess):
    """It comes from the NoiseModel, and has no keys."""

    term = "common"
