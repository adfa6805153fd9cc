"""The sources of an analysis, and the checks on each."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..analyses.by_frequency import Peak
from ..analyses.conditionals import searched
from ..analyses.fitted import each_with_the_others_removed
from ..base import cautions
from ..base.cautions import Caution, collected_warnings
from ..base.deadline import Deadline
from ..campaigns.table import PLAN, Campaign
from ..config import settings
from ..inference.convergence import TIME
from ..jobs.runner import Jobs, Record, Stage
from ..likelihood.array import PulsarArray, as_array
from ..likelihood.several import joint_method
from ..results.result import Result
from ..results.several import SECURE, SeveralResult, likely_sources
from ..results.verdicts import CANDIDATE, CLOCK, EPHEMERIS, REJECTED, STANDING, UNCONFIRMED, judge
from ..vetting.coherence import coherence
from ..vetting.residuals import fitted_residuals
from ..vetting.significance import significance
from .analysis import LIST, NULL, SEARCH, tested
from .orbits import OrbitTests
from .stages import source_list, stored_search

SAME = 1.0  # frequency bins, within which a peak is a source's own
BAND_LEVEL = 0.99  # a source is searched in this interval of its frequency, widened by `SAME`
LIST_WARNINGS = "not converged", "more sources"  # the searches of its sources give the others


def vet_peaks(
    jobs: Jobs, job: dict[str, Any], result: Result, peaks: list[Peak], error: float, nulls: int
) -> tuple[list[Record], list[Caution], bool]:
    """Each source's checks, warnings, and whether the folder has a list of sources.

    The list is found to this `error`. If any source is a candidate, `nulls` simulations of the
    noise follow.
    """
    if result.log_bayes <= CANDIDATE or jobs.deadline.reached:
        return [], [], False
    centre, reach = 10 ** result.best["log10_fgw"], SAME / jobs.array.span
    own = [x for x in peaks if x["low"] - reach < centre < x["high"] + reach]
    vetted, notes = list[tuple[Record, Result]](), list[Caution]()
    # An error of the clock or the ephemeris would take many binaries to fit, none of them real.
    common = min(result.rivals.get(x, 0) for x in (CLOCK, EPHEMERIS)) < -CANDIDATE
    found = None if common and own == peaks else source_list(jobs, LIST, job, error)
    if found:
        notes += [x.within(f"In {LIST}/") for x in found.warnings if x.kind in LIST_WARNINGS]
        if len(likely_sources(found)) > 1 and not jobs.deadline.reached:
            vetted = list(_each_source(jobs, job, result, found, error))
    for record, one in vetted:  # their bands have edges by design
        given = [
            x for x in cautions.own(one.warnings) if x.kind not in ("prior edge", "not converged")
        ]
        notes += [x.within(f"In {record['folder']}/") for x in given]
        record["main"] = record["peak"]["low"] < centre < record["peak"]["high"]
    places: list[int | None] = list(range(len(vetted)))  # in the list of sources
    if not any(record["main"] for record, _ in vetted):
        vetted.insert(0, (_vetted(jobs, SEARCH, result, next(iter(own), None)), result))
        places.insert(0, None)
    records = [record for record, _ in vetted]
    notes += [x.within(f"For {one['folder']}/") for one in records for x in one.pop("warnings")]
    statuses = [judge(x, tested(record))[0] for record, x in vetted]
    orbits = OrbitTests(jobs, job, result, found)
    for (record, one), place, status in zip(vetted, places, statuses, strict=True):
        record["orbit"] = None if status == REJECTED else orbits.of(one, place)
    notes += orbits.warnings
    if nulls and {STANDING, UNCONFIRMED} & set(statuses):
        notes += _simulate(jobs, result, nulls, job["seed"])
    return records, notes, bool(found)


def _each_source(
    jobs: Jobs, job: dict[str, Any], result: Result, found: SeveralResult, error: float
) -> Iterator[tuple[Record, Result]]:
    """Each secure source's checks and its search, in its own band with the others removed."""
    like, prior = searched(jobs.array, result), settings.prior(job["prior"])
    like, whole = like.changed(method=joint_method(like)), prior.bounds("log10_fgw")
    secure, reach = [x for x in found.sources if x.probability > SECURE], SAME / jobs.array.span
    for i, (source, rest) in enumerate(
        zip(secure, each_with_the_others_removed(like, found), strict=False)
    ):
        first, _, last = 10 ** np.array(source.interval("log10_fgw", BAND_LEVEL))
        ends = np.clip(np.log10([max(first - reach, first / 2), last + reach]), *whole).tolist()
        own, folder = replace(jobs, array=as_array(rest)), f"source-{i + 1}"
        one = stored_search(own, folder, replace(prior, log10_fgw=tuple(ends)), job, error=error)
        inside = (1 - one.excluded_share) / (1 - result.excluded_share)
        peak = {"low": 10 ** ends[0], "high": 10 ** ends[1], "log_bayes": one.log_bayes}
        peak["prior_share"] = inside * (ends[1] - ends[0]) / (whole[1] - whole[0])
        yield _vetted(own, folder, one, peak) | {"probability": source.probability}, one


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
