"""The stages of `analyse`. Those that are jobs return plain values."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analyses.by_frequency import search_bins
from ..analyses.limits import upper_limit
from ..analyses.noise_posterior import kept_posterior, with_noise
from ..analyses.plan import Plan
from ..analyses.scan import scan
from ..analyses.search import search
from ..analyses.several import several_plan, stored_several
from ..base.accuracy import ACCURACY
from ..base.deadline import Deadline
from ..config import settings
from ..inference.convergence import TIME
from ..inference.engine import Goal
from ..inference.run import Run
from ..jobs.runner import Jobs, Record
from ..likelihood.array import PulsarArray, as_array, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..likelihood.several import MOST_SOURCES, joint_method
from ..results.result import Result
from ..results.several import SeveralResult
from ..results.storage import RESULT, SEVERAL, is_finished
from ..signals.prior import Prior

POSTERIOR = "noise-posterior.npz"  # the noise fit's last checkpoint, which a resumed analysis reads


def widened(array: PulsarArray, job: dict[str, Any], threads: int = 1) -> PulsarArray:
    """The array with the cache that all stages share."""
    options = {"prior": settings.prior(job["prior"]), "waveform": job["waveform"]}
    return as_array(Plan(core_of(array), threads=threads, **options).like.core)


def shared(jobs: Jobs, job: dict[str, Any]) -> Jobs:
    """The same jobs on that array. It has the noise fit's posterior, so no stage samples again."""
    core, wide = core_of(jobs.array), widened(jobs.array, job, jobs.threads)
    if not core.sampled:
        return replace(jobs, array=wide)
    goal = Goal(ACCURACY.noise_fit, ACCURACY.noise_samples)
    run = Run(job["seed"], jobs.folder / POSTERIOR, POSTERIOR, jobs.progress, jobs.deadline)
    noise = kept_posterior(core, goal, jobs.threads, run)
    return replace(jobs, array=as_array(with_noise(core_of(wide), noise)))


def likelihood_of(job: dict[str, Any]) -> dict[str, str]:
    """The settings of the likelihood that bins and limits share with the search."""
    own = job.get("search", {})
    method, rule = own.get("method", "marginal"), own.get("quadrature", "auto")
    return {
        "method": INTEGRATED.get(method, method),
        "quadrature": rule,
        "waveform": job["waveform"],
    }


def bins(array: PulsarArray, job: dict[str, Any], deadline: Deadline, threads: int) -> Record:
    like = Evaluator(core_of(widened(array, job)), threads=threads, **likelihood_of(job))
    prior, edges = settings.prior(job["prior"]), np.array(job["part"])
    found = search_bins(like, prior, edges, job["error"], Run(job["seed"], deadline=deadline))
    return {key: x.tolist() for key, x in vars(found).items() if isinstance(x, np.ndarray)}


def limits(array: PulsarArray, job: dict[str, Any], deadline: Deadline, threads: int) -> Record:
    options = likelihood_of(job) | {key: job[key] for key in ("error", "seed")} | job["part"]
    array, prior = widened(array, job), settings.prior(job["prior"])
    found = upper_limit(array, prior=prior, threads=threads, time_limit=deadline.left, **options)
    return {key: np.array(x).tolist() for key, x in vars(found).items() if x is not None}


def statistics(array: PulsarArray, job: dict[str, Any], deadline: Deadline, threads: int) -> Record:
    array = widened(array, job)
    table = scan(array, job["fgw"], seed=job["seed"], threads=threads, time_limit=deadline.left)
    return {"table": {name: column.tolist() for name, column in table.items()}}


def stored_search(jobs: Jobs, name: str, prior: Prior, job: dict[str, Any], **own: Any) -> Result:
    """The search in the folder of that name, which is run or resumed unless it is finished.

    `own` holds arguments of `search`, in place of those that the user gave for the analysis.
    """
    if not is_finished(jobs.folder / name / RESULT):
        search(
            jobs.array,
            prior=prior,
            seed=job["seed"],
            out=jobs.folder / name,
            waveform=job["waveform"],
            threads=jobs.threads,
            progress=jobs.progress,
            time_limit=jobs.deadline.left,
            overwrite=True,  # what is there is unfinished, and resumes if its inputs are the same
            **job.get("search", {}) | own,
        )
    result = Result.load(jobs.folder / name)
    jobs.deadline.reached |= TIME in result.failed_tests
    return result


def source_list(jobs: Jobs, name: str, job: dict[str, Any], error: float) -> SeveralResult:
    """The same for several sources. It adds one at a time, until it has one to spare."""
    if not is_finished(jobs.folder / name / SEVERAL):
        like = Evaluator(core_of(jobs.array), threads=jobs.threads, **likelihood_of(job))
        plan = several_plan(
            like.changed(method=joint_method(like)), settings.prior(job["prior"]), error
        )
        where = job["seed"], jobs.folder / name, True, jobs.progress, Deadline(jobs.deadline.left)
        stored_several(jobs.array, plan, MOST_SOURCES, *where, until_spare=True)
    found = SeveralResult.load(jobs.folder / name)
    jobs.deadline.reached |= TIME in found.failed_tests
    return found
