"""The settings of the noise model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..base import tables
from ..base.checks import Range, boolean, choice, instance, number_or_range, real, set_fields, whole
from ..base.errors import InputError
from ..base.units import REFERENCE_RADIO_FREQUENCY

LIMITS = {"log10_amplitude": (-100, -6), "gamma": (0, 15)}
HARMONICS = 30  # of a power law, unless its values say otherwise
MOST_HARMONICS = 2000
PROCESSES = (
    "spin",
    "dm",
    "chromatic",
    "high-frequency",
    "band",
    "group",
    "solar-wind",
)  # these can be sampled in each pulsar
RECIPES = ("ppta-dr3", "epta-dr2", "none")
EVERYWHERE = "spin-everywhere"
CORRELATIONS = ("hellings-downs", "monopole", "dipole")
EQUAD_CONVENTIONS = ("tempo2", "temponest")
DM_CONVENTIONS = ("enterprise", "temponest")
# Added to TempoNest's log10 DM amplitude, this gives enterprise's.
TEMPONEST_DM = math.log10(math.sqrt(12) * math.pi / REFERENCE_RADIO_FREQUENCY**2 / 2.41e-4)


@dataclass(frozen=True)
class PowerLaw:
    """The spectrum of a red process. A pair (low, high) is a uniform prior, and is sampled.

    Parameters
    ----------
    log10_amplitude : float or pair
        log10 of the strain amplitude at a frequency of 1/yr.
    gamma : float or pair
        The spectral index of the residuals' power; 13/3 for a background of binaries.
    components : int
        The process is modelled on this many harmonics of the data's span.
    """

    _limits: ClassVar = LIMITS
    log10_amplitude: Range
    gamma: Range = 13 / 3
    components: int = HARMONICS

    def __post_init__(self) -> None:
        for name, limits in self._limits.items():
            value = number_or_range(f"A power law's {name}", getattr(self, name), *limits)
            if isinstance(value, tuple) and value[0] == value[1]:
                raise InputError(
                    f"A power law's {name} has the empty range {value}. Give a wider one, or one "
                    "number to fix it."
                )
            set_fields(self, **{name: value})
        count = whole("A power law's components", self.components, 1, MOST_HARMONICS)
        set_fields(self, components=count)


class SolarWindLaw(PowerLaw):
    """The solar wind's spectrum. It multiplies a delay, so it is far larger, and it may rise."""

    _limits: ClassVar = {"log10_amplitude": (-100, 3), "gamma": (-15, 15)}


def default_prior(process: str) -> PowerLaw:
    return (
        SolarWindLaw((-10, 1), (-4, 4)) if process == "solar-wind" else PowerLaw((-20, -11), (0, 7))
    )


def is_sampled(law: PowerLaw | None) -> bool:
    return law is not None and any(isinstance(getattr(law, name), tuple) for name in LIMITS)


def nearest(law: PowerLaw, log10_amplitude: float, gamma: float) -> PowerLaw:
    """The fixed spectrum that lies nearest to these values within a law's ranges."""
    pairs = (log10_amplitude, law.log10_amplitude), (gamma, law.gamma)
    amplitude, index = (float(np.clip(x, np.min(ends), np.max(ends))) for x, ends in pairs)
    return replace(law, log10_amplitude=amplitude, gamma=index)


@dataclass(frozen=True)
class NoiseModel:
    """How to read the pulsars' noise values, and what to add to them.

    Parameters
    ----------
    common : PowerLaw, optional
        A red process with one spectrum in every pulsar.
    equad : {"auto", "tempo2", "temponest"}
        In tempo2's convention EFAC scales EQUAD too, and in TempoNest's it does not. "auto" follows
        the keys unless the data plainly object.
    dm_amplitude : {"auto", "enterprise", "temponest"}
        The unit of the DM noise's amplitude.
    ignore : sequence of str
        Shell-style patterns of noise keys to go on without.
    bare_errors : bool
        Use the TOA errors as they are where a pulsar or backend has no EFAC.
    sample : sequence of str
        Processes whose amplitude and index are sampled: "spin", "dm" or "chromatic", in the pulsars
        whose noise values have that process, on the same basis. "spin-everywhere" gives every
        pulsar spin noise.
    correlation : {"hellings-downs", "monopole", "dipole"}, optional
        How the common process is correlated between pulsars: as gravitational waves, clock errors
        or ephemeris errors. By default it is not.
    priors : mapping of str to PowerLaw
        The ranges of a sampled process, by its name. The default is log10 amplitude from −20 to
        −11, in enterprise's units, and gamma from 0 to 7. `components` serves the pulsars whose
        values give no number of harmonics.
    recipe : {"ppta-dr3", "epta-dr2", "none"}, optional
        Supplies what that release's noise files leave unsaid. Keys that need a recipe are refused
        without one; "none" takes them with the defaults.
    span : {"array", "pulsar"}, optional
        Whose span gives the harmonics of a noise dictionary's spin, DM and chromatic noise. By
        default spin noise takes the array's, and the others the pulsar's. A par file's always take
        the pulsar's.
    extend_to : float, optional
        Give each pulsar's power laws enough harmonics to reach this frequency, in Hz. Noise above a
        process's last harmonic can pass for a source.
    single_toa_ecorr : bool
        Apply ECORR also in an epoch with one TOA, which enterprise does not.
    """

    common: PowerLaw | None = None
    equad: str = "auto"
    dm_amplitude: str = "auto"
    ignore: Sequence[str] = ()
    bare_errors: bool = False
    sample: Sequence[str] = ()
    correlation: str | None = None
    priors: Mapping[str, PowerLaw] = field(default_factory=dict, hash=False)
    recipe: str | None = None
    span: str | None = None
    extend_to: float | None = None
    single_toa_ecorr: bool = False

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
        set_fields(self, **checked, sample=_sampled(self.sample))
        set_fields(self, priors=_priors(self.priors, self.sample))
        boolean("single_toa_ecorr", self.single_toa_ecorr)
        for name, options in [("recipe", RECIPES), ("span", ("array", "pulsar"))]:
            if getattr(self, name) is not None:
                set_fields(self, **{name: choice(name, getattr(self, name), options)})
        if self.extend_to is not None:
            set_fields(self, extend_to=real("extend_to (Hz)", self.extend_to, 1e-10, 1e-4))
        if self.correlation is not None:
            set_fields(self, correlation=choice("correlation", self.correlation, CORRELATIONS))
            if self.common is None:
                raise InputError(
                    "A correlation needs a common process to correlate. Give common=PowerLaw(...) "
                    "(--common-log10-amplitude)."
                )


def _sampled(given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Sequence):
        raise InputError(f'sample must be a list of processes, such as ["spin"], not {given!r}.')
    known = (*PROCESSES, EVERYWHERE)
    return tuple(dict.fromkeys(choice("process to sample", name, known) for name in names))


def _priors(given: Any, sample: Sequence[str]) -> dict[str, PowerLaw]:
    priors = {}
    for name, law in tables.table(given, PROCESSES, "the noise's priors").items():
        if name not in sample and not (name == "spin" and EVERYWHERE in sample):
            raise InputError(
                f"There is a prior for {name} noise, which is not sampled. "
                "Add it to sample (--sample)."
            )
        if not isinstance(law, PowerLaw):
            defaults = asdict(default_prior(name))
            law = type(default_prior(name))(
                **defaults | tables.table(law, defaults, f"the prior of {name} noise")
            )
        if not is_sampled(law):
            raise InputError(f"The prior of {name} noise fixes both its values. Give a range.")
        priors[name] = law
    return priors


def prior_of(model: NoiseModel, process: str) -> PowerLaw | None:
    """The prior of a process in each pulsar, or None if it is fixed."""
    sampled = process in model.sample or (process == "spin" and EVERYWHERE in model.sample)
    return model.priors.get(process, default_prior(process)) if sampled else None


def as_table(model: NoiseModel) -> dict[str, Any]:
    """The model for a configuration file.

    Settings that version 1 of the formats lacked are left out while unused, so that its
    checkpoints and campaigns still match.
    """
    first = ("common", "equad", "dm_amplitude", "ignore", "bare_errors")
    return {name: x for name, x in tables.plain(model).items() if name in first or x}
