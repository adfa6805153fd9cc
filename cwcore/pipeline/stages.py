"""The stages of `analyse`. Those that are jobs take one thread, and return plain values."""

from typing import Any

import numpy as np

from ..analyses.by_frequency import search_bins
from ..analyses.limits import upper_limit
from ..analyses.noise_posterior import shared_noise
from ..analyses.plan import Plan
from ..analyses.scan import scan
from ..analyses.search import search
from ..base.deadline import Deadline
from ..config import settings
from ..inference.convergence import TIME
from ..inference.run import Run
from ..jobs.runner import Jobs, Record
from ..likelihood.array import PulsarArray, as_array, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..results.result import Result
from ..results.storage import RESULT, is_finished
from ..signals.prior import Prior


def shared(
    array: PulsarArray, job: dict[str, Any], deadline: Deadline, threads: int = 1
) -> PulsarArray:
    """The array with the cache and the posterior of the noise that all jobs share."""
    options = {"prior": settings.prior(job["prior"]), "waveform": job["waveform"]}
    core = Plan(core_of(array), threads=threads, **options).like.core
    shared_noise(core, threads, deadline)
    return as_array(core)


def likelihood_of(job: dict[str, Any]) -> dict[str, str]:
    """The settings of the likelihood that bins and limits share with the search."""
    own = job.get("search", {})
    method, rule = own.get("method", "marginal"), own.get("quadrature", "auto")
    return {
        "method": INTEGRATED.get(method, method),
        "quadrature": rule,
        "waveform": job["waveform"],
    }


def bins(array: PulsarArray, job: dict[str, Any], deadline: Deadline) -> Record:
    like = Evaluator(core_of(shared(array, job, deadline)), threads=1, **likelihood_of(job))
    prior, edges = settings.prior(job["prior"]), np.array(job["part"])
    found = search_bins(like, prior, edges, job["error"], Run(job["seed"], deadline=deadline))
    return {key: x.tolist() for key, x in vars(found).items() if isinstance(x, np.ndarray)}


def limits(array: PulsarArray, job: dict[str, Any], deadline: Deadline) -> Record:
    options = likelihood_of(job) | {key: job[key] for key in ("error", "seed")} | job["part"]
    array, prior = shared(array, job, deadline), settings.prior(job["prior"])
    found = upper_limit(array, prior=prior, threads=1, time_limit=deadline.left, **options)
    return {key: np.array(x).tolist() for key, x in vars(found).items() if x is not None}


def statistics(array: PulsarArray, job: dict[str, Any], deadline: Deadline) -> Record:
    array = shared(array, job, deadline)
    table = scan(array, job["fgw"], seed=job["seed"], threads=1, time_limit=deadline.left)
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
