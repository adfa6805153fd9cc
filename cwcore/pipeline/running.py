"""One call for a whole paper: the stages in order, each of which resumes."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..analyses.by_frequency import BayesByFrequency, peaks
from ..analyses.families import even_runs, family_runs
from ..analyses.noise_fit import fit_noise
from ..analyses.scan import even_frequencies
from ..base import cautions
from ..base.accuracy import ACCURACY
from ..base.cautions import Caution, collected_warnings, warn
from ..base.checks import boolean, whole
from ..base.deadline import Deadline
from ..base.errors import InputError
from ..base.files import PathLike, claim, read_versioned_json, write_json
from ..base.runtime import Progress, thread_count
from ..base.spread import spread_over
from ..config import settings
from ..inference.convergence import OUT_OF_TIME, TIME
from ..jobs.arrays import described
from ..jobs.folder import FIRST, PLAN, register
from ..jobs.runner import (
    FORMAT_VERSION,
    JOBS,
    Jobs,
    Record,
    Stage,
    mixed_versions,
    read_record,
)
from ..likelihood.array import PulsarArray, core_of
from ..models.sampled_noise import ROUND
from ..noise.model import NoiseModel
from ..readers.loading import load_pulsars
from ..results.noise_fit import NoiseFit
from ..results.result import Result
from ..results.storage import FIT, RESULT, is_finished
from ..results.verdicts import CANDIDATE
from ..results.wording import failure_messages
from ..signals import sky
from ..signals.prior import Prior
from . import stages
from .analysis import NOISE, NULL, SEARCH, SUMMARY, Analysis
from .candidates import vet_peaks
from .choices import bin_edges, build_array, shared_settings, with_fixed_noise
from .report import write_paper

# With sampled noise a job is one family of targets, which share their draws of it. Otherwise, and
# in a folder that an earlier release began, a job has so many targets.
BINS_IN_A_JOB, LIMITS_IN_A_JOB, PIXELS_IN_A_JOB = 6, 9, 48
SEEDS = 2**20  # that one seed's jobs may take


@dataclass(frozen=True)
class Effort:
    """The errors at which a search, a bin and a limit stop, and the number of null simulations."""

    search: float
    bin: float
    limit: float
    simulations: int


# So many simulations can show a p-value of 0.05, and of 0.025.
FULL = Effort(**vars(ACCURACY.analysis), simulations=19)
QUICK = Effort(**vars(ACCURACY.quick_analysis), simulations=39)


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
    time_limit: float | None = None,
    search_options: Mapping[str, Any] | None = None,
) -> Analysis:
    """Everything in a continuous-wave paper, with one report.

    It fits the noise, searches, lists the sources and vets each, and finds ln B by frequency, Fp
    and Fe, and limits by frequency and over the sky. The same call resumes after a kill, to the
    same numbers.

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
        As in `search`. The default is "chirping", or with `quick` "monochromatic".
    frequencies : int
        The number of limits by frequency.
    sky_pixels : int
        The number of limits over the sky.
    simulations : int, optional
        Of noise alone, for a candidate's p-value: by default 19, or with `quick` 39. A larger
        number adds to a finished folder.
    executor : concurrent.futures.Executor, optional
        Runs the jobs, in place of this process's threads. With sampled noise it takes its share of
        the replicas of every stage. Its workers must see the folder.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false. The same
        call resumes.
    search_options : mapping, optional
        Any of the arguments `method`, `sampler`, `sampler_options`, `quadrature`, `error`,
        `samples` and `dropout`, for the search. Bins and limits take its method and quadrature.

    Returns
    -------
    Analysis
        What each stage found.
    """
    prior, threads = Prior() if prior is None else prior, thread_count(threads)
    deadline = Deadline(time_limit)
    effort = QUICK if boolean("quick", quick) else FULL
    if simulations is not None:
        effort = replace(effort, simulations=whole("simulations", simulations, 0, 1e6))
    counts = whole("frequencies", frequencies, 1, 1e4), whole("sky_pixels", sky_pixels, 2, 1e5)
    later: list[Caution] = []  # warnings of this call, which the folder does not keep
    with claim(out) as folder, collected_warnings() as given:
        if isinstance(pulsars, PulsarArray) and noise is not None:
            raise InputError(
                "A PulsarArray has its own noise model. Leave out noise, or give pulsars."
            )
        array = pulsars
        if not isinstance(pulsars, PulsarArray):
            array = build_array(load_pulsars(pulsars), noise, prior, quick, threads)
        job = shared_settings(array, prior, quick, waveform, seed, search_options)
        wanted, (planned, done) = effort.simulations, _simulations(folder, effort.simulations)
        # The plan keeps its first number of simulations, since more only add to the rest.
        sizes = {"effort": vars(replace(effort, simulations=planned)), "counts": counts}
        whole_plan = job | sizes | described(array)
        plan = register(folder / PLAN, whole_plan, "an analysis", folder.glob("[!.]*"))
        if done is None or wanted > done:
            jobs = Jobs(folder.absolute(), array, executor, threads, progress, deadline)
            with spread_over(executor):
                summary = _run(jobs, job, effort, counts, plan[FIRST] < FORMAT_VERSION, given)
            if done is None or not deadline.reached:
                write_json(folder / SUMMARY, summary)
            else:  # the whole analysis stays, and gains the simulations that have ended
                later += failure_messages(OUT_OF_TIME)
        elif simulations is not None and wanted < done:
            text = f"{folder} has had {done} simulations, so they stand in place of {wanted}."
            later.append(Caution("unused setting", text, settings=["simulations"]))
        write_paper(found := Analysis.load(folder), folder)
    for caution in dict.fromkeys(found.warnings + later):
        warn(caution)
    return found


def _simulations(folder: Path, wanted: int) -> tuple[int, int | None]:
    """How many the folder's plan has, and how many its analysis had, or None if it is not whole."""
    if not (folder / PLAN).exists():
        return wanted, None
    plan = read_versioned_json(folder / PLAN, FORMAT_VERSION)
    planned = plan.get("effort", {}).get("simulations", wanted)
    if not (folder / SUMMARY).exists():
        return planned, None
    content = read_versioned_json(folder / SUMMARY, FORMAT_VERSION)
    return planned, None if content.get("out_of_time") else content.get("simulations", planned)


def _run(
    jobs: Jobs,
    job: dict[str, Any],
    effort: Effort,
    counts: tuple[int, int],
    earlier: bool,
    given: list[Caution],
) -> Record:
    """Run every stage, and give the summary.

    `earlier` says that an earlier release began the folder. `given` collects the warnings, of which
    the stages' results hold all but those of reading.
    """
    folder, array, deadline, threads = jobs.folder, jobs.array, jobs.deadline, jobs.threads
    notes = [x for x in given if x.kind == "noise values"]
    fit = _noise_fit(array, folder, job["seed"], threads, jobs.progress, deadline)
    if job["quick"] and fit:
        prior, plain = settings.prior(job["prior"]), {k: x for k, x in job.items() if k != "search"}
        options = {"error": ACCURACY.side_search, "dropout": False}
        first = stages.stored_search(
            stages.shared(jobs, job), "first-look", prior, plain, **options
        )
        if earlier and array.noise.sample and first.log_bayes > CANDIDATE:
            text = (
                "An earlier release began this folder, and fixed the pulsars' own noise at values "
                "that may have absorbed the candidate. Run again in a new folder."
            )
            notes.append(Caution("earlier release", text, path=str(folder)))
        array = with_fixed_noise(array, fit, first, threads, earlier)
    jobs = stages.shared(replace(jobs, array=array), job)
    content = _stages(jobs, job, effort, *counts, earlier)
    results = {x.parent.name: Result.load(x) for x in sorted(folder.glob(f"*/{RESULT}"))}
    doubts = [
        caution.within(f"In {name}/")
        for name, result in results.items()
        if name != SEARCH  # the first look, and each source's own search
        for caution in failure_messages(result.failed_tests)
    ]
    records = [*folder.glob(f"{JOBS}/[!.]*.json"), *folder.glob(f"{NULL}/{JOBS}/[!.]*.json")]
    versions = [read_record(path)["version"] for path in records]
    versions += [part.versions["cwcore"] for part in (fit, *results.values()) if part]
    messages = failure_messages(OUT_OF_TIME) * deadline.reached + content["warnings"] + doubts
    messages += notes + (fit.warnings if fit else []) + mixed_versions(versions)
    summary = {
        "format_version": FORMAT_VERSION,
        "noise": bool(fit),
        "simulations": effort.simulations,
        "out_of_time": deadline.reached,
        "side_searches_converged": not doubts,
    }
    return summary | content | cautions.stored(dict.fromkeys(messages))


def _noise_fit(
    array: PulsarArray,
    folder: Path,
    seed: int,
    threads: int,
    progress: Progress | None,
    deadline: Deadline,
) -> NoiseFit | None:
    if not core_of(array).free:
        return None
    if not is_finished(folder / NOISE / FIT):
        fit_noise(
            array,
            seed,
            folder / NOISE,
            overwrite=True,  # what is there is unfinished, and resumes if it has a checkpoint
            threads=threads,
            progress=progress,
            time_limit=deadline.left,
        )
    fit = NoiseFit.load(folder / NOISE)
    deadline.reached |= TIME in fit.failed_tests
    return fit


def _stages(
    jobs: Jobs, job: dict[str, Any], effort: Effort, frequencies: int, pixels: int, earlier: bool
) -> Record:
    prior, span = settings.prior(job["prior"]), jobs.array.span
    low, high = (10**x for x in prior.bounds("log10_fgw"))
    error = job.get("search", {}).get("error", effort.search)
    result = stages.stored_search(jobs, SEARCH, prior, job, error=error)
    messages, sampled = list(result.warnings), core_of(jobs.array).sampled

    def split(fgw: list[float], size: int) -> list[slice]:
        families = sampled and not earlier
        return family_runs(np.array(fgw), span) if families else even_runs(len(fgw), size)

    def carry_out(stage: str, work: Callable[..., Record], items: list[Any]) -> list[Record]:
        """The few families stay in this process, and it is their replicas that are shared out."""
        own = jobs
        if sampled:  # a family can use a thread for each replica of a round
            together = 1 if jobs.executor else math.ceil(jobs.threads / ROUND)
            own = replace(jobs, executor=None, threads=min(together, len(items)))
        threaded = partial(work, threads=jobs.threads // own.threads)
        return own.run(Stage.once_by_place(stage, threaded, items))

    def run(stage: str, work: Callable[..., Record], error: float, parts: list[Any]) -> Record:
        """The jobs' columns, joined. A column that an earlier release's jobs lack is left out."""
        first = job["seed"] * SEEDS
        items = [job | {"error": error, "seed": first + i, "part": x} for i, x in enumerate(parts)]
        records = carry_out(stage, work, items)
        messages.extend(text for record in records for text in record.pop("warnings"))
        return {
            key: [x for record in records for x in record[key]]
            if isinstance(value, list)
            else value
            for key, value in records[0].items()
            if key != "version" and all(key in record for record in records)
        }

    edges = bin_edges(low, high, span, earlier)
    parts = [edges[part.start : part.stop + 1] for part in split(edges[:-1], BINS_IN_A_JOB)]
    binned = run("Frequencies", stages.bins, effort.bin, parts) | {"edges": edges}
    binned["prior_share"] = (binned["prior_share"] / np.sum(binned["prior_share"])).tolist()
    item = job | {"fgw": even_frequencies(low, high, span)}
    (scanned,) = carry_out("Statistics", stages.statistics, [item])

    fgw = np.geomspace(low, high, frequencies).tolist()
    places = [{"fgw": fgw[part]} for part in split(fgw, LIMITS_IN_A_JOB)]
    curve = run("Limits", stages.limits, effort.limit, places)
    best, (cos_theta, phi) = fgw[np.argmin(curve["strain"])], sky.even_points(pixels)
    places = [
        {"fgw": best, "cos_gwtheta": cos_theta[part].tolist(), "gwphi": phi[part].tolist()}
        for part in split([best] * pixels, PIXELS_IN_A_JOB)
    ]
    mapped = run("Sky limits", stages.limits, effort.limit, places)

    listed = peaks(BayesByFrequency(**{key: np.array(x) for key, x in binned.items()}))  # type: ignore[arg-type]
    candidates, notes, several = vet_peaks(
        jobs, job, result, listed, effort.bin, effort.simulations
    )
    return {
        "by_frequency": binned,
        "scan": scanned["table"],
        "limits": curve,
        "sky_limits": mapped,
        "candidates": candidates,
        "several": several,
        "warnings": messages + notes,
    }
