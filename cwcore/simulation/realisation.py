"""Simulated data: an array's own noise, and a chirping source."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import tables
from ..base.checks import real, whole
from ..base.errors import InputError
from ..base.files import PathLike, claim, write_json
from ..base.runtime import serial_blas
from ..data.pulsar import Pulsar
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.distances import distances_at
from ..noise import keys
from ..noise.model import TEMPONEST_DM, NoiseModel
from ..readers.loading import write_pulsars
from ..signals import binary
from ..signals.parameters import BINARY, DEFAULT_FMAX, PARAMETERS
from ..signals.waveforms import CHIRPING
from .arrays import draws_distances, mock_pulsars

FORMAT_VERSION = 1
TRIAL_STRAIN = -14.0  # log10, from which a source is scaled to its SNR
TRUTH = "truth.json"
# The source of the paper's model-selection tests. Its φ0 = 2.65 is −2 × 2.65 in phase0.
PAPER_SOURCE = {
    "log10_fgw": math.log10(2e-8),
    "log10_mc": math.log10(7e8),
    "cos_gwtheta": -0.56,
    "gwphi": 0.95,
    "cos_inc": 0.0,
    "psi": 1.26,
    "phase0": -2 * 2.65 % (2 * math.pi),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and what went into them.

    Attributes
    ----------
    array : PulsarArray
        Ready to search.
    truth : dict
        `tref` (s), `snr`, and each pulsar's true distance (kpc). With a source, also its parameters
        at `tref`, and `log10_dist` (Mpc).
    """

    array: PulsarArray
    truth: dict[str, Any]

    @property
    def pulsars(self) -> list[Pulsar]:
        """The pulsars, with their simulated residuals."""
        return self.array.pulsars

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write feather files that cwcore and enterprise read, and truth.json.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.
        overwrite : bool
            Replace a simulation that is there.
        """
        with claim(folder, TRUTH, overwrite) as place:
            write_pulsars(as_read(self.array), place, overwrite)
            write_json(place / TRUTH, {"format_version": FORMAT_VERSION} | self.truth)


def as_read(array: PulsarArray) -> list[Pulsar]:
    """The pulsars, with noise values that say at their word what the array took them to mean."""
    equad = {"tempo2": "t2equad", "temponest": "tnequad"}.get(array.conventions["equad"])
    shift = TEMPONEST_DM if array.conventions["dm_amplitude"] == "temponest" else 0
    pulsars = []
    for covariance in core_of(array).covariances:
        pulsar, values = covariance.pulsar, {}
        for key, value in pulsar.noisedict.items():
            meaning = keys.interpret(keys.without_name(key, pulsar.name) or key)
            if meaning is None or key in covariance.noise.ignored:
                continue
            if equad and meaning.quantity.endswith("equad"):
                key = "_".join(filter(None, [pulsar.name, meaning.label, f"log10_{equad}"]))
            is_dm = (meaning.term, meaning.quantity) == ("dm", "log10_A")
            values[key] = value + shift if is_dm else value
        if array.noise.bare_errors:
            values.setdefault(f"{pulsar.name}_efac", 1.0)
        pulsars.append(replace(pulsar, noisedict=values))
    return pulsars


def checked_source(source: Any, where: str = "the source") -> dict[str, float]:
    """A source's parameters. Those left out are the paper's; the strain has no default."""
    given = tables.table(source, PARAMETERS, where)
    return PAPER_SOURCE | {
        k: real(f"{k} of {where}", x, *BINARY[k].allowed) for k, x in given.items()
    }


def simulate(
    array: str | Sequence[Mapping[str, Any]] | PulsarArray = "II",
    source: Mapping[str, float] | None = None,
    snr: float | None = None,
    seed: int = 0,
    *,
    draw_distances: bool | None = None,
    noise: NoiseModel | None = None,
    fmax: float = DEFAULT_FMAX,
) -> Simulation:
    """One realisation of an array's noise, with a chirping source, after the timing-model fit.

    Parameters
    ----------
    array : str, sequence of mappings, or PulsarArray
        The paper's type "I", "II" or "III", descriptions of mock pulsars, or an array whose TOAs,
        noise model and cache are reused.
    source : mapping, optional
        The source's parameters, named as in `Prior`. Those left out are the paper's.
    snr : float, optional
        The signal-to-noise ratio, in place of the source's `log10_h`. With neither a source nor an
        SNR, or with an SNR of 0, there is only noise.
    seed : int
        The noise depends on the seed alone, so sources can be compared in one noise.
    draw_distances : bool, optional
        Whether the true distances are drawn from their priors, or are the catalogue's. By default
        only Type III draws them.
    noise : NoiseModel, optional
        For a mock array.
    fmax : float
        For a mock array: the highest frequency to be searched, in Hz.

    Returns
    -------
    Simulation
        The array and the truth.
    """
    if draw_distances is None:
        draw_distances = draws_distances(array)
    if not isinstance(array, PulsarArray):
        if not isinstance(array, str | Sequence):
            raise InputError('array must be "I", "II", "III", a list of tables or a PulsarArray.')
        array = PulsarArray(mock_pulsars(array), noise, fmax)
    elif noise is not None:
        raise InputError("A PulsarArray brings its own noise model. Leave out noise.")
    parameters = None if source is None and snr is None else checked_source(source or {})
    return realise(array, parameters, snr, [whole("seed", seed)], draw_distances)


def realise(
    array: PulsarArray,
    source: dict[str, float] | None,
    snr: float | None,
    seed: list[int],
    draw_distances: bool,
) -> Simulation:
    """The noise depends on the seed alone, so sources and SNRs can be compared in one noise."""
    if source is not None and (snr is None) == ("log10_h" not in source):
        raise InputError("Give the source either a strain (log10_h) or an SNR, and not both.")
    rng, covariances = np.random.default_rng(seed), core_of(array).covariances
    drawn = distances_at(array.pulsars, rng.random(len(array)))
    kpc = drawn.tolist() if draw_distances else [p.distance.kpc for p in array.pulsars]
    truth: dict[str, Any] = {"snr": 0.0}
    with serial_blas():
        delays = [covariance.draw(rng) for covariance in covariances]
        if source is not None and (snr is None or real("snr", snr, 0, 1e5) > 0):
            source = {"log10_h": TRIAL_STRAIN} | source
            signals = [
                CHIRPING.residuals(source, pulsar.toas - array.tref, pulsar.pos, distance)
                for pulsar, distance in zip(array.pulsars, kpc, strict=True)
            ]
            fitted = [c.refit(signal) for c, signal in zip(covariances, signals, strict=True)]
            power = sum(s @ c.solve(s) for c, s in zip(covariances, fitted, strict=True))
            if snr is not None and not power > 0:
                raise InputError("The array cannot see this source at any strain. Move it.")
            scale = 1.0 if snr is None else snr / math.sqrt(power)
            source["log10_h"] += math.log10(scale)
            delays = [delay + scale * s for delay, s in zip(delays, fitted, strict=True)]
            truth = {name: source[name] for name in PARAMETERS} | {
                "log10_dist": binary.log10_dist(*(source[name] for name in PARAMETERS[:3])),
                "snr": scale * math.sqrt(max(power, 0)),
            }
        residuals = [c.refit(delay) for c, delay in zip(covariances, delays, strict=True)]
    truth |= {"tref": array.tref, "pulsar_distance": dict(zip(array.names, kpc, strict=True))}
    return Simulation(array.with_residuals(residuals), truth)
