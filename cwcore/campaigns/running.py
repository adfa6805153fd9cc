"""Starting and resuming a campaign."""

import math
import tempfile
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..base import tables
from ..base.cautions import Caution, warn
from ..base.deadline import Deadline
from ..base.errors import listing
from ..base.files import PathLike, claim, write_csv
from ..base.runtime import Progress
from ..config import settings
from ..inference.convergence import TIME
from ..jobs.arrays import PULSARS
from ..jobs.executors import local_pool, worker_count
from ..jobs.folder import register
from ..jobs.runner import JOBS, Jobs, Stage, content_hash, mixed_versions, read_record
from . import plan as plans
from .table import PLAN, TABLE, Campaign
from .worker import run_job


def campaign(
    config: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Campaign:
    """Simulate and search every combination of sources, SNRs, noise realisations and methods.

    Parameters
    ----------
    config : path or mapping
        A TOML file or a dictionary, with the keys that the manual's page on campaigns lists.
    out : path, optional
        The campaign's folder, where finished jobs are found and not repeated. The default is the
        settings' `out`, or else a temporary folder.
    workers : int, optional
        Local processes, by default one a core. They import the main script, so guard it with ``if
        __name__ == "__main__":``.
    executor : concurrent.futures.Executor, optional
        In place of local processes. Its workers must see the folder.
    retry_failed : bool
        Run again the jobs that failed.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with the jobs that have finished, and a warning. The same
        call resumes the others.

    Returns
    -------
    Campaign
        The table of all jobs.
    """
    if isinstance(config, Mapping):
        given = tables.table(config, plans.KEYS, "the campaign")
    else:
        given = settings.read(Path(config).expanduser(), plans.KEYS)
    options = workers, executor, retry_failed, progress, time_limit
    done = run_campaign(given, out or given.get("out"), *options)
    for caution in shortcomings(done):
        warn(caution)
    return done


def run_campaign(
    given: Mapping[str, Any],
    out: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
    time_limit: float | None = None,
    below: float = -math.inf,
) -> Campaign:
    """`campaign`, without its warnings. A search clearly `below` that ln B stops early."""
    if executor and workers is not None:
        text = "An executor (--mpi) has its own workers, so workers (--workers) is not used."
        warn(Caution("unused setting", text, settings=["workers"]))
    workers, deadline = worker_count(workers), Deadline(time_limit)
    with ExitStack() as stack:
        out = out or stack.enter_context(tempfile.TemporaryDirectory())
        folder, array = stack.enter_context(claim(out)).absolute(), plans.build_array(given)
        taken = [folder / name for name in (TABLE, JOBS, PULSARS)]
        plan = register(
            folder / PLAN, plans.resolve(given, array), "a campaign", taken, plans.grown
        )
        stage = Stage(
            "Jobs",
            partial(run_job, plan, below),
            list(plans.jobs(plan)),
            winds_up=False,
            earlier={
                content_hash(plans.job_of(read_record(path)["row"])): path.name
                for path in (folder / JOBS).glob("[0-9]*.json")
            },
            again=(lambda record: record["row"]["status"] == "failed") if retry_failed else None,
        )
        jobs = Jobs(folder, array, executor, 1, progress, deadline)
        pending = jobs.pending(stage)
        if executor is None and (workers := min(workers, len(pending))) > 1:
            jobs = replace(jobs, executor=stack.enter_context(local_pool(workers)))
        jobs.complete(stage, pending)
        done = Campaign.load(folder)
        write_csv(folder / TABLE, done.table)
    return done


def shortcomings(done: Campaign) -> list[Caution]:
    """Warnings of the jobs that failed, did not converge or never ran, and of mixed versions."""
    table, found = done.table, mixed_versions(done.table["version"].tolist())
    if jobs := table["job"][failed := table["status"] == "failed"].tolist():
        text = (
            f"{len(jobs)} of {len(done)} jobs failed ({listing(jobs)}). "
            f"The first said: {table['message'][failed][0]}"
        )
        found.append(Caution("failed jobs", text, jobs=jobs))
    if jobs := table["job"][table["converged"] == 0].tolist():
        text = (
            f"{len(jobs)} of {len(done)} jobs did not converge ({listing(jobs)}). The table's "
            "column `message` has the cures."
        )
        found.append(Caution("not converged", text, jobs=jobs))
    if len(done) < (planned := plans.job_count(done.settings)):
        text = (
            f"The time ran out after {len(done)} of {planned} jobs. The same call resumes the "
            "others in the same folder."
        )
        found.append(Caution("not converged", text, test=TIME))
    return found
