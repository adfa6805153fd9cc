"""Power laws on a Fourier basis: spin, DM and chromatic noise, and the common process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._ext import basis
from ...base.checks import real
from ...base.errors import InputError, listing
from ...base.units import YEAR
from ...data.pulsar import Pulsar
from ..model import (
    EVERYWHERE,
    HARMONICS,
    TEMPONEST_DM,
    NoiseModel,
    PowerLaw,
    is_sampled,
    nearest,
    prior_of,
)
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

LAW_NAMES = {"log10_A": "log10_amplitude", "gamma": "gamma"}  # enterprise's name: PowerLaw's
COMMON_PARAMETERS = ("gw_log10_A", "gw_gamma")
SILENT = -20  # a log10 amplitude far below any data
TYPICAL_COMMON = -14.6, 13 / 3  # the background that the collaborations report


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

    key: ClassVar[str]  # enterprise's name for the process
    default_index: ClassVar[float] = 0
    on_array_span: ClassVar[bool] = False  # or else on the pulsar's own

    spectrum: PowerLaw  # of a sampled process: a typical one, for checks that need one
    index: float
    span: float  # s; its harmonics are the process's frequencies
    prior: PowerLaw | None = None  # given if the process is sampled, or correlated

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["RedProcess"]:
        entries, prior = values.get("", {}), prior_of(context.model, cls.term)
        names = [key for key, _ in entries.values()]
        given: dict[str, Any] = {"index": cls.default_index}
        given["components"] = prior.components if prior else HARMONICS
        if {"log10_A", "gamma"} & set(entries):
            require(entries, "log10_A", "gamma")
        elif cls.term == "spin" and EVERYWHERE in context.model.sample:
            given |= {"log10_A": SILENT, "gamma": 0}
        else:
            context.ignored.update(dict.fromkeys(names, "its process has no amplitude"))
            return []
        given |= {quantity: value for quantity, (_, value) in entries.items()}
        try:  # timing packages store the spectral index with a minus sign
            law = PowerLaw(given["log10_A"], abs(given["gamma"]), given["components"])
            index = real("The index", given["index"], 0, 14)
        except InputError as error:
            raise InputError(f"{listing(names)}: {error}") from None
        if index:
            check_radio_frequencies(context.pulsar)
        span = context.array_span if cls.on_array_span else float(np.ptp(context.pulsar.toas))
        return [cls(law, index, span, prior and replace(prior, components=law.components))]

    def name(self, pulsar: Pulsar) -> str:
        """What enterprise's names of this process's values start with."""
        return f"{pulsar.name}_{self.key}"

    def values(self, pulsar: Pulsar, conventions: Conventions) -> dict[str, float]:
        """The fixed spectrum, under enterprise's names and in its units."""
        law, name = self.spectrum, self.name(pulsar)
        values = {
            "log10_A": np.min(law.log10_amplitude) + self.shift(conventions),
            "gamma": law.gamma,
        }
        values |= {"components": law.components}
        values |= {"idx": self.index} if self.index != self.default_index else {}
        return {f"{name}_{key}": np.asarray(x).item() for key, x in values.items()}

    def at(
        self, values: Mapping[str, float], pulsar: Pulsar, conventions: Conventions
    ) -> "RedProcess":
        """A sampled process with its spectrum set to `values`, which have enterprise's names."""
        assert self.prior
        amplitude, gamma = (values.get(f"{self.name(pulsar)}_{key}", 0) for key in LAW_NAMES)
        law = nearest(self.prior, amplitude, gamma)
        amplitude = float(np.min(law.log10_amplitude)) - self.shift(conventions)
        return replace(self, spectrum=replace(law, log10_amplitude=amplitude))

    def shift(self, conventions: Conventions) -> float:
        """What turns the log10 amplitude as written into enterprise's."""
        return 0

    @property
    def columns(self) -> int:
        return 2 * self.spectrum.components

    def functions(self) -> list[tuple]:
        """A name for each column of the basis. Equal functions have equal names."""
        harmonics = range(self.spectrum.components)
        return [(self.index, self.span, wave, k) for wave in ("cos", "sin") for k in harmonics]

    def labels(self) -> list[str]:
        sampled = ", sampled" * is_sampled(self.prior)
        return [f"{self.term}({self.spectrum.components}{sampled})"]

    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        scale = chromatic_scale(pulsar, self.index, rows)
        if self.prior:  # a correlated basis must have the same phases in every pulsar
            times = pulsar.toas[rows]
        basis.fill_sinusoids(times * (2 * np.pi / self.span), scale, 1, out)

    def deviations(self, conventions: Conventions) -> NDArray:
        law = self.spectrum
        return self.deviations_at(law.log10_amplitude, law.gamma) * 10 ** self.shift(conventions)

    def deviations_at(self, log10_amplitude: Any, gamma: Any) -> NDArray:
        """The deviations (s) for values in enterprise's units, or for columns of such values."""
        per_year = np.arange(1, self.spectrum.components + 1) * YEAR / self.span
        power = YEAR**3 / (12 * np.pi**2 * self.span) * per_year**-gamma
        return np.tile(10.0**log10_amplitude * np.sqrt(power), 2)


class SpinNoise(RedProcess):
    term, key, on_array_span = "spin", "red_noise", True
    spellings = power_law_spellings(
        "Spin noise",
        "red_noise rednoise rn",
        log10_A="log10_A RN-Amplitude",
        gamma="gamma RN-spectral-index",
        components="red_components",
    )


class DMNoise(RedProcess):
    term, key, default_index = "dm", "dm_gp", 2
    spellings = power_law_spellings(
        "DM noise", "dm_gp dmgp dm", log10_A="DM-Amplitude", gamma="DM-spectral-index"
    )

    def shift(self, conventions: Conventions) -> float:
        return TEMPONEST_DM if conventions.dm_amplitude == "temponest" else 0


class ChromaticNoise(RedProcess):
    term, key, default_index = "chromatic", "chrom_gp", 4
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

    term, key = "common", "gw"

    @classmethod
    def of(cls, model: NoiseModel, span: float) -> list["CommonProcess"]:
        if model.common is None:
            return []
        apart = is_sampled(model.common) or model.correlation
        return [
            cls(nearest(model.common, *TYPICAL_COMMON), 0, span, model.common if apart else None)
        ]

    def name(self, pulsar: Pulsar) -> str:
        return self.key
