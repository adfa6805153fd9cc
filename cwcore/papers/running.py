"""One call for a whole paper: the stages in order, each of which resumes."""

import math
import re
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..analyses import settings
from ..analyses.by_frequency import BayesByFrequency, peaks
from ..analyses.coherence import coherence
from ..analyses.conditionals import searched
from ..analyses.fitted import fitted_residuals, without_source
from ..analyses.noise_fit import fit_noise
from ..analyses.scan import POINTS_IN_A_BIN
from ..analyses.search import search
from ..base import tables
from ..base.checks import boolean, instance, whole
from ..base.errors import InputError, collected_warnings, listing, warn
from ..base.files import PathLike, claim, write_json
from ..base.runtime import Progress, thread_count
from ..campaigns.plan import described
from ..campaigns.significance import significance
from ..likelihood.array import PulsarArray, as_array, core_of
from ..likelihood.evaluator import Evaluator
from ..noise.model import NoiseModel, PowerLaw, is_sampled, nearest
from ..noise.terms.red import COMMON_PARAMETERS
from ..readers.loading import load_pulsars
from ..results.noise_fit import FIT, NoiseFit
from ..results.result import Result
from ..results.storage import RESULT
from ..results.wording import CANDIDATE
from ..signals import sky
from ..signals.prior import Prior, PriorCube
from . import stages
from .analysis import NOISE, SEARCH, SUMMARY, Analysis
from .jobs import FORMAT_VERSION, Jobs, Record, register
from .report import write_paper

COMMON = {"log10_amplitude": (-18.0, -11.0), "gamma": (0.0, 7.0)}
# The common process reaches this frequency (Hz), as EPTA's 9 harmonics and NANOGrav's 14 do.
COMMON_REACH, COMMON_HARMONICS = 2.8e-8, (5, 14)
BINS = 32  # of ln B by frequency, at most
FIRST_LOOK = 0.2  # the error of the search from which a quick analysis fixes its noise
MOST_PEAKS = 4  # beside the main candidate, that are vetted
SAME = 1.0  # frequency bins, within which a peak is a candidate that is already listed


@dataclass(frozen=True)
class Effort:
    """The errors at which a search, a bin and a limit stop, and the number of null simulations."""

    search: float
    bin: float
    limit: float
    simulations: int


FULL, QUICK = Effort(0.05, 0.1, 0.06, 19), Effort(0.04, 0.06, 0.05, 39)


def analyse(
    pulsars: Any,
    out: PathLike,
    seed: int = 0,
    *,
    noise: NoiseModel | None = None,
    prior: Prior | None = None,
    quick: bool = False,
    waveform: str | None = None,
    frequencies: int = 50,
    sky_pixels: int = 192,
    simulations: int | None = None,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Analysis:
    """Everything in a continuous-wave paper, with one report.

    It fits the noise, searches, vets each candidate, and finds ln B by frequency, Fp and Fe, and
    limits by frequency and over the sky. The same call resumes after a kill, to the same numbers.

    Parameters
    ----------
    pulsars : iterable, path or PulsarArray
        Anything that `load_pulsars` takes. A `PulsarArray` keeps its own noise model.
    out : path
        The folder for the results, the figures and `report.html`.
    seed : int
        One seed gives one result.
    noise : NoiseModel, optional
        Wherever it makes no choice: spin and common noise are sampled, with Hellings-Downs
        correlations, and red noise reaches the highest frequency searched.
    prior : Prior, optional
        The default is `Prior()`.
    quick : bool
        A first look: the common process is fitted, and then all noise is fixed and uncorrelated.
    waveform : str, optional
        By default "chirping", or with `quick` "monochromatic".
    frequencies : int
        The number of limits by frequency.
    sky_pixels : int
        The number of limits over the sky.
    simulations : int, optional
        Of noise alone, for a candidate's p-value: by default 19, or with `quick` 39.
    executor : concurrent.futures.Executor, optional
        Runs the jobs, in place of this process's threads. Its workers must see the folder.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.

    Returns
    -------
    Analysis
        What each stage found.
    """
    prior, threads = Prior() if prior is None else prior, thread_count(threads)
    effort = QUICK if boolean("quick", quick) else FULL
    if simulations is not None:
        effort = replace(effort, simulations=whole("simulations", simulations, 0, 1e6))
    counts = whole("frequencies", frequencies, 1, 1e4), whole("sky_pixels", sky_pixels, 2, 1e5)
    with claim(out) as folder, collected_warnings():  # the results hold them
        array = (
            pulsars
            if isinstance(pulsars, PulsarArray)
            else build_array(load_pulsars(pulsars), noise, prior, quick, threads)
        )
        if array is pulsars and noise is not None:
            raise InputError(
                "A PulsarArray has its own noise model. Leave out noise, or give pulsars."
            )
        job = shared_settings(array, prior, quick, waveform, seed)
        register(folder, job | {"effort": vars(effort), "counts": counts} | described(array))
        if not (folder / SUMMARY).exists():
            fit = _noise_fit(array, folder, seed, threads, progress)
            if quick and fit:
                rough = Jobs(folder, array, None, threads, progress)
                array = _fixed(
                    array, fit, _search(rough, "first-look", prior, job, FIRST_LOOK, False), threads
                )
            jobs = Jobs(
                folder.absolute(), stages.shared(array, job, threads), executor, threads, progress
            )
            content = _stages(jobs, job, effort, *counts)
            content["warnings"] = list(
                dict.fromkeys(content["warnings"] + (fit.warnings if fit else []))
            )
            write_json(
                folder / SUMMARY, {"format_version": FORMAT_VERSION, "noise": bool(fit)} | content
            )
        write_paper(found := Analysis.load(folder), folder)
    for message in found.warnings:
        warn(message)
    return found


def build_array(
    pulsars: Any, noise: NoiseModel | None, prior: Prior, quick: bool, threads: int | None
) -> PulsarArray:
    """The array, with a referee's choice wherever the noise model makes none."""
    model = NoiseModel() if noise is None else noise
    instance("noise", model, NoiseModel)
    instance("prior", prior, Prior)
    span = np.ptp([end(pulsar.toas) for pulsar in pulsars for end in (np.min, np.max)])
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
    return PulsarArray(pulsars, model, top, threads=threads)


def shared_settings(
    array: PulsarArray, prior: Prior, quick: bool, waveform: str | None, seed: int
) -> dict[str, Any]:
    waveform = waveform or ("monochromatic" if quick else "chirping")
    like = Evaluator(core_of(array), waveform=waveform)
    like.check_prior(prior)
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
    }


def _noise_fit(
    array: PulsarArray, folder: Path, seed: int, threads: int, progress: Progress | None
) -> NoiseFit | None:
    if not core_of(array).free:
        return None
    if not (folder / NOISE / FIT).exists():
        fit_noise(array, seed, folder / NOISE, threads=threads, progress=progress)
    return NoiseFit.load(folder / NOISE)


def _fixed(array: PulsarArray, fit: NoiseFit, first: Result, threads: int) -> PulsarArray:
    """The array with its noise at the fit's best values, and no correlations.

    Noise alone absorbs a source. So if a first search with sampled noise has a candidate, the
    common process takes its values from there.
    """
    best = fit.best
    if first.log_bayes > CANDIDATE:
        best = {name: first.interval(name)[1] for name in best}
    pulsars = (
        load_pulsars(array.pulsars, noise_values=fit.noise_values)
        if array.noise.sample
        else array.pulsars
    )
    common = array.noise.common
    if common and is_sampled(common):
        common = nearest(common, *(best.get(name, 0) for name in COMMON_PARAMETERS))
    model = replace(array.noise, common=common, sample=(), priors={}, correlation=None)
    if array.noise.sample:  # those values are in the conventions that their keys name
        model = replace(model, equad="auto", dm_amplitude="auto", recipe="none")
    return PulsarArray(pulsars, model, array.fmax, array.tref, threads=threads)


def _search(
    jobs: Jobs, name: str, prior: Prior, job: dict[str, Any], error: float, dropout: bool = True
) -> Result:
    if not (jobs.folder / name / RESULT).exists():
        options: dict[str, Any] = {
            "waveform": job["waveform"],
            "threads": jobs.threads,
            "progress": jobs.progress,
        }
        search(
            jobs.array,
            prior=prior,
            seed=job["seed"],
            out=jobs.folder / name,
            error=error,
            dropout=dropout,
            **options,
        )
    return Result.load(jobs.folder / name)


def _columns(records: list[Record], *names: str) -> dict[str, Any]:
    return {name: [record[name] for record in records] for name in names}


def bin_edges(low: float, high: float, span: float) -> list[float]:
    """Even in the logarithm, but with no bin narrower than 1 / span, where a source would blur."""
    edges = [low]
    for edge in np.geomspace(low, high, BINS + 1)[1:-1].tolist():
        if min(edge - edges[-1], high - edge) * span > 1:
            edges.append(edge)
    return [*edges, high]


def _stages(
    jobs: Jobs, job: dict[str, Any], effort: Effort, frequencies: int, pixels: int
) -> Record:
    prior, span = settings.prior(job["prior"]), jobs.array.span
    low, high = (10**x for x in prior.bounds("log10_fgw"))
    result = _search(jobs, SEARCH, prior, job, effort.search)

    def each(error: float, key: str, values: list[Any]) -> list[dict[str, Any]]:
        return [
            job | {"error": error, "seed": (job["seed"] << 20) + i, key: x}
            for i, x in enumerate(values)
        ]

    edges = bin_edges(low, high, span)
    bins = jobs.run("Frequencies", stages.one_bin, each(effort.bin, "edges", list(pairwise(edges))))
    binned = {"edges": edges} | _columns(bins, "log_bayes", "error", "prior_share")
    binned["prior_share"] = (binned["prior_share"] / np.sum(binned["prior_share"])).tolist()
    grid = np.linspace(low, high, int(POINTS_IN_A_BIN * (high - low) * span) + 2).tolist()
    (scanned,) = jobs.run("Statistics", stages.statistics, [job | {"fgw": grid}])

    places = [{"fgw": x} for x in np.geomspace(low, high, frequencies).tolist()]
    curve = jobs.run("Limits", stages.one_limit, each(effort.limit, "place", places))
    best = min(curve, key=lambda record: record["strain"])["fgw"]
    points = np.transpose(sky.even_points(pixels)).tolist()
    places = [{"fgw": best, "cos_gwtheta": x, "gwphi": y} for x, y in points]
    mapped = jobs.run("Sky limits", stages.one_limit, each(effort.limit, "place", places))

    listed = peaks(BayesByFrequency(**{key: np.array(x) for key, x in binned.items()}))  # type: ignore[arg-type]
    candidates, notes = _candidates(jobs, job, effort, result, listed)
    names, level = (
        ("fgw", "strain", "error", "log_bayes", "log_bayes_error"),
        {"credibility": curve[0]["credibility"]},
    )
    return {
        "by_frequency": binned,
        "scan": scanned["table"],
        "limits": _columns(curve, *names) | level,
        "sky_limits": _columns(mapped, *names, "cos_gwtheta", "gwphi") | level,
        "candidates": candidates,
        "warnings": result.warnings + notes + _merged([*bins, *curve, *mapped]),
    }


def _merged(records: list[Record]) -> list[str]:
    """The jobs' warnings, with one for all the limits that share it."""
    places: dict[str, list[str]] = {}
    for text in (text for record in records for text in record["warnings"]):
        match = re.fullmatch(r"The limit at (\S+) Hz (.*)", text)
        places.setdefault(match[2] if match else text, []).extend([match[1]] if match else [])
    return [
        f"The limit at {listing(dict.fromkeys(x))} Hz {text}" if x else text
        for text, x in places.items()
    ]


def _candidates(
    jobs: Jobs, job: dict[str, Any], effort: Effort, result: Result, listed: list[dict[str, float]]
) -> tuple[list[Record], list[str]]:
    """Each candidate's checks. A further peak is searched with the earlier candidates
    subtracted."""
    if result.log_bayes <= CANDIDATE:
        return [], []
    whole_prior, reach = settings.prior(job["prior"]), SAME / jobs.array.span
    centre = 10 ** result.interval("log10_fgw")[1]
    own = [x for x in listed if x["low"] - reach < centre < x["high"] + reach]
    records, values = (
        [_checks(jobs.array, SEARCH, result, next(iter(own), None))],
        [result.log_bayes],
    )
    further, rest, last = [x for x in listed if x not in own], jobs, result
    for i, peak in enumerate(further[:MOST_PEAKS], 2):
        if last:
            left = without_source(searched(rest.array, last), last.best, last.samples)
            rest = replace(jobs, array=as_array(left))
        band = replace(whole_prior, log10_fgw=(math.log10(peak["low"]), math.log10(peak["high"])))
        found, last = _search(rest, f"peak-{i}", band, job, effort.bin), None  # type: ignore[assignment]
        if (value := found.log_bayes + math.log(peak["prior_share"])) > CANDIDATE:
            records.append(_checks(rest.array, f"peak-{i}", last := found, peak))
            values.append(value)  # what it would give the whole search
    if effort.simulations:
        with (
            nullcontext(jobs.executor)
            if jobs.executor
            else ThreadPoolExecutor(jobs.threads) as pool
        ):
            options: dict[str, Any] = {
                "out": jobs.folder / "null",
                "executor": pool,
                "progress": jobs.progress,
            }
            null = significance(
                jobs.array, result, effort.simulations, seed=job["seed"], **options
            ).null
        for record, value in zip(records, values, strict=True):
            record["p_value"] = (1 + int(np.sum(null >= value))) / (1 + len(null))
    return records, [
        f"A further peak, from {x['low']:.3g} to {x['high']:.3g} Hz, was not vetted. Search that "
        "band."
        for x in further[MOST_PEAKS:]
    ]


def _checks(array: PulsarArray, folder: str, result: Result, peak: Record | None) -> Record:
    return {
        "folder": folder,
        "peak": peak,
        "fgw": 10 ** result.interval("log10_fgw")[1],
        "coherence": coherence(array, result, result.settings["seed"]),
        "p_value": None,
        "residuals": {key: x.tolist() for key, x in fitted_residuals(array, result).items()},
    }
