"""The settings of the noise model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..base.checks import boolean, choice, instance, real, set_fields, whole
from ..base.errors import InputError
from ..base.units import REFERENCE_RADIO_FREQUENCY

HARMONICS = 30  # of a power law, unless its values say otherwise
MOST_HARMONICS = 2000
EQUAD_CONVENTIONS = ("tempo2", "temponest")
DM_CONVENTIONS = ("enterprise", "temponest")
# Added to TempoNest's log10 DM amplitude, this gives enterprise's.
TEMPONEST_DM = math.log10(math.sqrt(12) * math.pi / REFERENCE_RADIO_FREQUENCY**2 / 2.41e-4)


@dataclass(frozen=True)
class PowerLaw:
    """The spectrum of a red process.

    Parameters
    ----------
    log10_amplitude : float
        log10 of the strain amplitude at a frequency of 1/yr.
    gamma : float
        The spectral index of the residuals' power; 13/3 for a background of binaries.
    components : int
        The process is modelled on this many harmonics of the data's span.
    """

    log10_amplitude: float
    gamma: float = 13 / 3
    components: int = HARMONICS

    def __post_init__(self) -> None:
        checked = {
            "log10_amplitude": real(
                "A power law's log10_amplitude", self.log10_amplitude, -100, -6
            ),
            "gamma": real("A power law's gamma", self.gamma, 0, 15),
            "components": whole("A power law's components", self.components, 1, MOST_HARMONICS),
        }
        set_fields(self, **checked)


@dataclass(frozen=True)
class NoiseModel:
    """How to read the pulsars' noise values, and what to add to them.

    Parameters
    ----------
    common : PowerLaw, optional
        A red process with one spectrum in every pulsar, uncorrelated between them.
    equad : {"auto", "tempo2", "temponest"}
        In tempo2's convention EFAC scales EQUAD too, and in TempoNest's it does not. "auto" follows
        the keys unless the data plainly object.
    dm_amplitude : {"auto", "enterprise", "temponest"}
        The unit of the DM noise's amplitude.
    ignore : sequence of str
        Shell-style patterns of noise keys to go on without.
    bare_errors : bool
        Use the TOA errors as they are where a pulsar or backend has no EFAC.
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
        boolean("bare_errors", self.bare_errors)
        checked = {
            "equad": choice("equad", self.equad, ("auto", *EQUAD_CONVENTIONS)),
            "dm_amplitude": choice("dm_amplitude", self.dm_amplitude, ("auto", *DM_CONVENTIONS)),
            "ignore": tuple(patterns),
        }
        set_fields(self, **checked)
