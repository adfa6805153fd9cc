"""The peaks of an analysis, and the checks on each."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from ..analyses.by_frequency import Peak, separate
from ..analyses.conditionals import searched
from ..base import cautions
from ..base.cautions import Caution, collected_warnings
from ..base.deadline import Deadline
from ..campaigns.table import PLAN, Campaign
from ..config import settings
from ..inference.convergence import TIME
from ..jobs.runner import Jobs, Record, Stage
from ..likelihood.array import PulsarArray, as_array
from ..likelihood.core import ArrayCore
from ..results.result import Result
from ..results.verdicts import CANDIDATE, STANDING, UNCONFIRMED, judge
from ..signals.prior import Prior
from ..vetting.coherence import coherence
from ..vetting.residuals import fitted_residuals
from ..vetting.significance import significance
from .analysis import NULL, SEARCH, tested
from .stages import stored_search

MOST_PEAKS = 4  # beside the main one, that are vetted
SAME = 1.0  # frequency bins, within which a peak is one that is already listed


def vet_peaks(
    jobs: Jobs, job: dict[str, Any], result: Result, peaks: list[Peak], error: float, nulls: int
) -> tuple[list[Record], list[Caution]]:
    """Each peak's checks, and warnings.

    A further peak is searched to this `error`, with the earlier ones subtracted. If any is a
    candidate, `nulls` simulations of the noise follow.
    """
    if result.log_bayes <= CANDIDATE or jobs.deadline.reached:
        return [], []
    centre, reach = 10 ** result.interval("log10_fgw")[1], SAME / jobs.array.span
    own = [x for x in peaks if x["low"] - reach < centre < x["high"] + reach]
    further = [x for x in peaks if x not in own]
    records, results = [_vetted(jobs, SEARCH, result, next(iter(own), None))], [result]

    def search(i: int, rest: ArrayCore, band: Prior) -> Result:
        return stored_search(
            replace(jobs, array=as_array(rest)), _folder(i), band, job, error=error
        )

    like, prior = searched(jobs.array, result), settings.prior(job["prior"])
    for i, rest, found in separate(further[:MOST_PEAKS], like, prior, search, result):
        records.append(_vetted(replace(jobs, array=as_array(rest)), _folder(i), found, further[i]))
        results.append(found)
    notes = [x.within(f"For {one['folder']}/") for one in records for x in one.pop("warnings")]
    for one, found in zip(records[1:], results[1:], strict=True):  # their band has edges by design
        given = [x for x in cautions.own(found.warnings) if x.kind != "prior edge"]
        notes += [x.within(f"In {one['folder']}/") for x in given]
    statuses = [judge(x, tested(one))[0] for x, one in zip(results, records, strict=True)]
    if nulls and {STANDING, UNCONFIRMED} & set(statuses):
        notes += _simulate(jobs, result, nulls, job["seed"])
    for x in further[MOST_PEAKS:]:
        text = f"A peak from {x['low']:.3g} to {x['high']:.3g} Hz was not vetted. Search that band."
        notes.append(Caution("not vetted", text, low=x["low"], high=x["high"]))
    return records, notes


def _folder(further: int) -> str:
    return f"peak-{further + 2}"


def _simulate(jobs: Jobs, result: Result, count: int, seed: int) -> list[Caution]:
    """Repeat the search in noise alone, into its folder. Returns the warnings of that."""
    if (jobs.folder / NULL / PLAN).exists():
        count = max(count, Campaign.load(jobs.folder / NULL).settings["realisations"])
    threads = nullcontext(jobs.executor) if jobs.executor else ThreadPoolExecutor(jobs.threads)
    with threads as pool, collected_warnings() as given:
        options = {"out": jobs.folder / NULL, "executor": pool, "progress": jobs.progress}
        significance(
            jobs.array, result, count, "noise", seed, time_limit=jobs.deadline.left, **options
        )
    jobs.deadline.reached |= any(x.fields.get("test") == TIME for x in given)
    return [x for x in given if x.kind != "versions"]  # the analysis names those of all its parts


def _vetted(jobs: Jobs, folder: str, result: Result, peak: Record | None) -> Record:
    """The checks are one job. It stays in this process, where the array has its subtractions."""
    item = {"folder": folder, "log_bayes": result.log_bayes}
    stage = Stage("Vetting", partial(_checks, jobs, result), [item])
    (record,) = replace(jobs, executor=None, threads=1).run(stage)
    if record["converged"] and result.rivals != record["rivals"]:
        # The search's own folder then gives the same verdict.
        replace(result, rivals=record["rivals"]).save(jobs.folder / folder, overwrite=True)
    return {"folder": folder, "peak": peak, "fgw": 10 ** result.interval("log10_fgw")[1]} | record


def _checks(jobs: Jobs, result: Result, array: PulsarArray, _: Any, deadline: Deadline) -> Record:
    options: dict[str, Any] = {"threads": jobs.threads, "progress": jobs.progress}
    own = replace(result, converged=True)  # so that the flag is that of the rivals alone
    found = coherence(array, own, result.settings["seed"], time_limit=deadline.left, **options)
    return {
        "coherence": float(found),
        "coherence_error": found.error,
        "rival": found.rival,
        "rivals": found.rivals,
        "converged": found.converged,
        "residuals": {key: x.tolist() for key, x in fitted_residuals(array, result).items()},
    }
