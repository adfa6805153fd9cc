"""The settings of the noise model, and the plain parts that one pulsar's noise is made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..constants import DAY, REFERENCE_RADIO_FREQUENCY, YEAR
from ..errors import InputError, choice, instance, real, whole

EQUAD_CONVENTIONS = ("tempo2", "temponest")
DM_CONVENTIONS = ("enterprise", "temponest")
# Added to TempoNest's log10 DM amplitude, this gives enterprise's.
TEMPONEST_DM = math.log10(math.sqrt(12) * math.pi / REFERENCE_RADIO_FREQUENCY**2 / 2.41e-4)


@dataclass(frozen=True)
class PowerLaw:
    """A red process of strain amplitude 10^log10_amplitude at 1/yr and spectral index gamma.

    It is modelled on the first `components` harmonics of the data's span.
    """

    log10_amplitude: float
    gamma: float = 13 / 3
    components: int = 30

    def __post_init__(self) -> None:
        checked = {
            "log10_amplitude": real(
                "A power law's log10_amplitude", self.log10_amplitude, -100, -6
            ),
            "gamma": real("A power law's gamma", self.gamma, 0, 15),
            "components": whole("A power law's components", self.components, 1, 2000),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class NoiseModel:
    """How to read the pulsars' noise values, and what to add to them.

    common: a red process with one spectrum in every pulsar, uncorrelated between them.
    equad: "tempo2" (EFAC scales EQUAD too), "temponest" (it does not) or "auto".
    dm_amplitude: "enterprise", "temponest" or "auto".
    ignore: shell-style patterns of noise keys to go on without.
    bare_errors: use the TOA errors as they are where a pulsar or backend has no EFAC.
    """

    common: PowerLaw | None = None
    equad: str = "auto"
    dm_amplitude: str = "auto"
    ignore: Sequence[str] = ()
    bare_errors: bool = False

    def __post_init__(self) -> None:
        if self.common is not None:
            instance("common", self.common, PowerLaw)
        patterns = (self.ignore,) if isinstance(self.ignore, str) else self.ignore
        if not isinstance(patterns, Sequence) or not all(isinstance(p, str) for p in patterns):
            raise InputError(f"ignore must be a list of key patterns, not {self.ignore!r}.")
        if not isinstance(self.bare_errors, bool):
            raise InputError(f"bare_errors must be true or false, not {self.bare_errors!r}.")
        checked = {
            "equad": choice("equad", self.equad, ("auto", *EQUAD_CONVENTIONS)),
            "dm_amplitude": choice("dm_amplitude", self.dm_amplitude, ("auto", *DM_CONVENTIONS)),
            "ignore": tuple(patterns),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class RedProcess:
    """A power law whose delay scales as (1400 MHz / radio frequency)^index."""

    name: str
    spectrum: PowerLaw
    index: float
    span: float  # s; its harmonics are the process's frequencies

    def deviations(self) -> NDArray:
        """The standard deviation (s) of each cosine's coefficient, then of each sine's."""
        law = self.spectrum
        per_year = np.arange(1, law.components + 1) * YEAR / self.span
        power = YEAR**3 / (12 * np.pi**2 * self.span) * per_year**-law.gamma
        return np.tile(10.0**law.log10_amplitude * np.sqrt(power), 2)


@dataclass(frozen=True)
class Dip:
    """A sudden chromatic advance of the pulses that recovers exponentially."""

    amplitude: float  # s at 1400 MHz, with its sign
    start: float  # MJD
    recovery: float  # days
    index: float

    def delay(self, toas: NDArray, radio_frequencies: NDArray) -> NDArray:
        days = toas / DAY - self.start
        shape = np.where(days >= 0, np.exp(-np.maximum(days, 0) / self.recovery), 0)
        return self.amplitude * shape * chromatic_scale(radio_frequencies, self.index)


def chromatic_scale(radio_frequencies: NDArray, index: float) -> NDArray:
    return (REFERENCE_RADIO_FREQUENCY / radio_frequencies) ** index


@dataclass(frozen=True, eq=False)
class PulsarNoise:
    """One pulsar's noise. The arrays have one entry for each backend; times are in seconds."""

    efac: NDArray
    equad: NDArray
    ecorr: NDArray
    temponest: NDArray  # whether that EQUAD's key says that EFAC does not scale it
    shared_epochs: bool  # one ECORR with no backend: an epoch may mix backends
    processes: tuple[RedProcess, ...]
    dips: tuple[Dip, ...]
    ignored: dict[str, str]  # key -> why

    def used(self) -> list[str]:
        white = {"EFAC": self.efac != 1, "EQUAD": self.equad, "ECORR": self.ecorr}
        names = [name for name, values in white.items() if values.any()]
        names += [f"{p.name}({p.spectrum.components})" for p in self.processes]
        return names + ["dip"] * len(self.dips)
