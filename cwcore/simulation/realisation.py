"""Simulated data: an array's own noise, and chirping sources."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import tables
from ..base.checks import real, whole
from ..base.errors import InputError
from ..base.files import PathLike, claim, write_json
from ..base.runtime import serial_blas
from ..data.pulsar import Pulsar
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.core import ArrayCore
from ..likelihood.distances import distances_at
from ..likelihood.free_noise import named_noise
from ..noise.covariance import Covariance
from ..noise.export import values_as_read
from ..noise.model import NoiseModel
from ..readers.loading import write_pulsars
from ..signals import binary
from ..signals.parameters import DEFAULT_FMAX, PARAMETERS
from ..signals.waveforms import waveform_for
from .arrays import draws_distances, mock_pulsars

FORMAT_VERSION = 3
TRIAL_STRAIN = -14.0  # log10, from which a source is scaled to its SNR
LARGEST_SNR = 1e5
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
PLAIN_ORBIT = {"eccentricity": 0.0, "mean_anomaly": 0.0, "mass_ratio": 1.0}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and what went into them.

    Attributes
    ----------
    array : PulsarArray
        Ready to search.
    truth : dict
        `tref` (s), `snr`, and each pulsar's true distance (kpc). With a source, also its parameters
        at `tref`, and `log10_dist` (Mpc). With a list of sources, `sources` lists those values and
        each one's own `snr`, and the outer `snr` is that of their sum. With sampled noise, also the
        values that were drawn.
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
            write_pulsars(as_read(self.array, self.truth), place, overwrite)
            write_json(place / TRUTH, {"format_version": FORMAT_VERSION} | self.truth)


def as_read(array: PulsarArray, values: Mapping[str, Any]) -> list[Pulsar]:
    """The pulsars, with noise values that say what the array took them to mean.

    Sampled noise is set to its entries in `values`.
    """
    covariances = [covariance.at(values) for covariance in core_of(array).covariances]
    return [replace(c.pulsar, noisedict=values_as_read(c, array.noise)) for c in covariances]


def checked_source(source: Any, where: str = "the source") -> dict[str, float]:
    """A source's parameters. Those left out are the paper's; the strain has no default."""
    given = tables.table(source, PARAMETERS, where)
    values = {k: real(f"{k} of {where}", x, *PARAMETERS[k].allowed) for k, x in given.items()}
    return PAPER_SOURCE | (PLAIN_ORBIT if waveform_for(given).eccentric else {}) | values


def simulate(
    array: str | int | Sequence[Mapping[str, Any]] | PulsarArray = "II",
    source: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    snr: float | Sequence[float | None] | None = None,
    seed: int = 0,
    *,
    draw_distances: bool | None = None,
    noise: NoiseModel | None = None,
    fmax: float = DEFAULT_FMAX,
) -> Simulation:
    """One realisation of an array's noise, with chirping sources, after the timing-model fit.

    The noise follows the array's model: a common process has its correlations, and sampled noise
    is drawn from its prior. The SNR is for those values, without correlations.

    Parameters
    ----------
    array : str, int, sequence of mappings, or PulsarArray
        The paper's type "I", "II" or "III"; a number of pulsars, for an uneven array like the
        collaborations' joined data; descriptions of mock pulsars; or an array whose TOAs, noise
        model and cache are reused.
    source : mapping or list of mappings, optional
        The source's parameters, named as in `Prior`. Those left out are the paper's. With an
        `eccentricity`, the `mean_anomaly` is 0 and the `mass_ratio` is 1 unless they are given. The
        sources of a list are all added, with one distance for each pulsar.
    snr : float or list, optional
        The signal-to-noise ratio, in place of the source's `log10_h`. With neither a source nor an
        SNR, or with an SNR of 0, there is only noise. A list of sources takes one SNR for each of
        them, or a list in which None leaves a source its `log10_h`.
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
        if not isinstance(array, str | Integral | Sequence):
            raise InputError(
                'array must be "I", "II", "III", a count, a list of tables or a PulsarArray.'
            )
        array = PulsarArray(mock_pulsars(array), noise, fmax)
    elif noise is not None:
        raise InputError("A PulsarArray brings its own noise model. Leave out noise.")
    seeds = [whole("seed", seed)]
    if isinstance(source, Sequence) and not isinstance(source, str):
        listed = [checked_source(x, f"source {i + 1}") for i, x in enumerate(source)]
        snrs = list(snr) if isinstance(snr, Sequence | np.ndarray) else [snr] * len(listed)
        if len(snrs) != len(listed):
            raise InputError(
                f"There are {len(listed)} sources and {len(snrs)} values of snr. Give one for each."
            )
        return _realise_all(array, list(zip(listed, snrs, strict=True)), seeds, draw_distances)
    ratio = None if snr is None else real("snr", snr, 0, LARGEST_SNR)
    parameters = None if source is None and snr is None else checked_source(source or {})
    return realise(array, parameters, ratio, seeds, draw_distances)


def realise(
    array: PulsarArray,
    source: dict[str, float] | None,
    snr: float | None,
    seed: list[int],
    draw_distances: bool,
    noise: Mapping[str, float] | None = None,
) -> Simulation:
    """The noise depends on the seed alone, so sources and SNRs can be compared in one noise.

    Sampled noise takes the values in `noise`, or else a draw from its prior.
    """
    listed = [] if source is None else [(source, snr)]
    made = _realise_all(array, listed, seed, draw_distances, noise)
    truth = dict(made.truth)
    return replace(made, truth=next(iter(truth.pop("sources")), {}) | truth)


def _realise_all(
    array: PulsarArray,
    sources: list[tuple[dict[str, float], float | None]],
    seed: list[int],
    draw_distances: bool,
    noise: Mapping[str, float] | None = None,
) -> Simulation:
    """The same for a list of sources, each with its SNR."""
    if any((snr is None) == ("log10_h" not in source) for source, snr in sources):
        raise InputError("Give the source either a strain (log10_h) or an SNR, and not both.")
    rng, core = np.random.default_rng(seed), core_of(array)
    drawn = distances_at(array.pulsars, rng.random(len(array)))
    kpc = drawn.tolist() if draw_distances else [p.distance.kpc for p in array.pulsars]
    listed, total = [], [np.zeros(len(p.toas)) for p in array.pulsars]
    with serial_blas():
        covariances, delays, noise = _noise(core, rng, noise)
        for source, snr in sources:
            if snr is None or real("snr", snr, 0, LARGEST_SNR) > 0:
                waves, values = _signal(array, covariances, kpc, source, snr)
                listed.append(values)
                total = [x + wave for x, wave in zip(total, waves, strict=True)]
        residuals = [c.refit(x + s) for c, x, s in zip(covariances, delays, total, strict=True)]
        together = _snr(covariances, total) if len(listed) > 1 else sum(x["snr"] for x in listed)
    truth = {"sources": listed, "snr": float(together)} | dict(noise)
    truth |= {"tref": array.tref, "pulsar_distance": dict(zip(array.names, kpc, strict=True))}
    return Simulation(array.with_residuals(residuals), truth)


def _signal(
    array: PulsarArray,
    covariances: list[Covariance],
    kpc: list[float],
    source: dict[str, float],
    snr: float | None,
) -> tuple[list[NDArray], dict[str, float]]:
    """One source's residuals (s) in each pulsar after the timing-model fit, and its truth."""
    source, waveform = {"log10_h": TRIAL_STRAIN} | source, waveform_for(source)
    fitted = [
        c.refit(waveform.residuals(source, pulsar.toas - array.tref, pulsar.pos, distance))
        for c, pulsar, distance in zip(covariances, array.pulsars, kpc, strict=True)
    ]
    trial = _snr(covariances, fitted)
    if snr is not None and not trial > 0:
        raise InputError("The array cannot see this source at any strain. Move it.")
    scale = 1.0 if snr is None else snr / trial
    source["log10_h"] += math.log10(scale)
    distance = binary.log10_dist(source["log10_fgw"], source["log10_h"], source["log10_mc"])
    truth = {name: source[name] for name in waveform.names}
    return [scale * x for x in fitted], truth | {"log10_dist": distance, "snr": scale * trial}


def _snr(covariances: list[Covariance], waves: list[NDArray]) -> float:
    return math.sqrt(max(sum(s @ c.solve(s) for c, s in zip(covariances, waves, strict=True)), 0))


def _noise(
    core: ArrayCore, rng: np.random.Generator, values: Mapping[str, float] | None
) -> tuple[list[Covariance], list[NDArray], dict[str, float]]:
    """Each pulsar's true covariance and its noise (s), and the true values of sampled noise."""
    covariances, common = core.covariances, [None] * len(core)
    if core.sampled:
        if values is None:
            point = rng.random((1, sum(cube.axes for cube in core.noise_cubes)))
            values = {name: float(x[0]) for name, x in named_noise(core.noise_cubes, point).items()}
        covariances = [covariance.at(values) for covariance in covariances]
        for covariance in covariances:
            covariance.products()
    if core.noise.correlation:
        powers, axes = np.linalg.eigh(core.correlations)
        normal = rng.standard_normal((len(core), core.free[0].common_width))
        common = axes * np.sqrt(np.maximum(powers, 0)) @ normal
    delays = [c.draw(rng, shared) for c, shared in zip(covariances, common, strict=True)]
    return covariances, delays, dict(values or {})
