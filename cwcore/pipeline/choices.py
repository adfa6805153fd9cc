"""The model of an analysis: a referee's choices, wherever the user makes none."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analyses.noise_fit import noise_values_at
from ..analyses.plan import Plan
from ..base import tables
from ..base.checks import boolean, instance, whole
from ..base.errors import InputError
from ..data.pulsar import joint_span
from ..likelihood.array import PulsarArray, as_array, core_of
from ..noise.conventions import chosen_conventions
from ..noise.model import NoiseModel, PowerLaw, is_sampled, nearest
from ..noise.terms.red import COMMON_PARAMETERS
from ..readers.loading import load_pulsars
from ..results.noise_fit import NoiseFit
from ..results.result import Result
from ..results.verdicts import CANDIDATE
from ..signals.prior import Prior, PriorCube, circular, orbit_ranges
from ..signals.waveforms import waveform_of

COMMON = {"log10_amplitude": (-18.0, -11.0), "gamma": (0.0, 7.0)}
# The common process reaches this frequency (Hz), as EPTA's 9 harmonics and NANOGrav's 14 do.
COMMON_REACH, COMMON_HARMONICS = 2.8e-8, (5, 14)
BINS = 32  # of ln B by frequency, at most
# Below this frequency (Hz) a peak's position tells a source from the background's lowest harmonics,
# so bins may be as narrow as this share of 1 / span. That is about a candidate's own width.
FINE_BELOW, FINE_WIDTH = 1.01e-8, 1 / 6
SEARCH_OPTIONS = (
    "method",
    "sampler",
    "sampler_options",
    "quadrature",
    "error",
    "samples",
    "dropout",
)


def build_array(
    pulsars: Any,
    noise: NoiseModel | None,
    prior: Prior,
    quick: bool,
    threads: int | None,
    fmax: float | None = None,
    tref: float | None = None,
) -> PulsarArray:
    """The array, with a referee's choice wherever the noise model makes none."""
    model = NoiseModel() if noise is None else noise
    instance("noise", model, NoiseModel)
    instance("prior", prior, Prior)
    span = joint_span(pulsars)
    common = PowerLaw(
        **COMMON, components=int(np.clip(round(COMMON_REACH * span), *COMMON_HARMONICS))
    )
    top = 10 ** prior.bounds("log10_fgw")[1]
    model = replace(model, common=model.common or common, extend_to=model.extend_to or top)
    if not quick:
        model = replace(
            model,
            sample=model.sample or ["spin"],
            correlation=model.correlation or "hellings-downs",
        )
    return PulsarArray(pulsars, model, top if fmax is None else fmax, tref, threads=threads)


def shared_settings(
    array: PulsarArray, prior: Prior, quick: bool, waveform: str | None, seed: int, search: Any
) -> dict[str, Any]:
    waveform = waveform or ("monochromatic" if quick else "chirping")
    own = tables.plain(
        tables.table({} if search is None else search, SEARCH_OPTIONS, "search_options")
    )
    boolean("dropout", own.get("dropout", True))
    checked = {key: x for key, x in own.items() if key != "dropout"}
    instance("prior", prior, Prior)
    orbit = {}  # with a circular waveform, these ranges serve only the test of a candidate's orbit
    if not waveform_of({"waveform": waveform}).eccentric:
        prior, orbit = circular(prior), tables.plain(orbit_ranges(prior))
    like = Plan(core_of(array), prior=prior, waveform=waveform, **checked).like
    own |= {"method": like.name} if "method" in own else {}
    if prior.log10_dist is not None or not all(
        map(PriorCube(prior).width, ["log10_fgw", "log10_h"])
    ):
        raise InputError(
            "An analysis needs ranges of log10_fgw and log10_h in its prior, and no log10_dist."
        )
    return {
        "prior": tables.plain(prior),
        "waveform": like.waveform.name,
        "seed": whole("seed", seed),
        "quick": quick,
    } | {key: x for key, x in [("search", own), ("orbit", orbit)] if x}


def with_fixed_noise(
    array: PulsarArray, fit: NoiseFit, first: Result, threads: int, earlier: bool
) -> PulsarArray:
    """The array with its noise at the fit's best values, and no correlations.

    Noise alone absorbs a source. So if a first search with sampled noise has a candidate, all the
    sampled noise takes its median from there. A folder that an `earlier` release began keeps that
    release's array, in which only the common process does so.
    """
    best, values, pulsars = fit.best, fit.noise_values, array.pulsars
    if first.log_bayes > CANDIDATE:
        best = {name: first.interval(name)[1] for name in best}
        values = values if earlier else noise_values_at(core_of(array), best)
    if array.noise.sample:
        pulsars = load_pulsars(pulsars, noise_values=values)
    common = array.noise.common
    if common and is_sampled(common):
        common = nearest(common, *(best.get(name, 0) for name in COMMON_PARAMETERS))
    model = replace(array.noise, common=common, sample=(), priors={}, correlation=None)
    if array.noise.sample:  # those values are in the conventions that their keys name
        model = replace(model, equad="auto", dm_amplitude="auto", recipe="none")
    if array.noise.sample or earlier:
        return PulsarArray(pulsars, model, array.fmax, array.tref, threads=threads)
    # The data have already chosen the conventions, which is half of the work of an array.
    settled = replace(model, **chosen_conventions(array.conventions))
    core = core_of(PulsarArray(pulsars, settled, array.fmax, array.tref, threads=threads))
    return as_array(replace(core, noise=model, notes=core_of(array).notes))


def bin_edges(low: float, high: float, span: float, earlier: bool = False) -> list[float]:
    """Even in the logarithm, but with no bin narrower than 1 / span above 10 nHz.

    A folder that an `earlier` release began has no narrower ones below that either.
    """
    edges = [low]
    for edge in np.geomspace(low, high, BINS + 1)[1:-1].tolist():
        least = FINE_WIDTH if edge < FINE_BELOW and not earlier else 1
        if min(edge - edges[-1], high - edge) * span > least:
            edges.append(edge)
    return [*edges, high]
