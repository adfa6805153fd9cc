"""Injection campaigns: many simulations and searches, and one table."""

import json
import multiprocessing
import os
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import settings
from ..errors import InputError, listing, warn
from ..files import PathLike, claim, read_versioned_json, write_csv, write_json
from ..readers import write_pulsars
from ..runtime import thread_count
from ..samplers.run import Progress
from . import plan as plans
from .worker import PULSARS, follow_parent, run_job

FORMAT_VERSION = 1
PLAN, JOBS, TABLE = "campaign.json", "jobs", "table.csv"
TEXT_COLUMNS = ("source", "method", "status", "message")
IN_FLIGHT = 4096  # jobs handed to an executor at a time


@dataclass(frozen=True, eq=False)
class Campaign:
    """A campaign's finished jobs.

    table: column -> array, one row a job; `pandas.DataFrame(campaign.table)` takes it.
    samples: job -> name -> samples, where `keep_samples` asked for them.
    """

    table: dict[str, NDArray]
    samples: dict[int, dict[str, NDArray]]
    settings: dict[str, Any]

    @classmethod
    def load(cls, folder: PathLike) -> "Campaign":
        """Open a campaign's folder, finished or not."""
        place = Path(folder).expanduser()
        plan = read_versioned_json(place / PLAN, FORMAT_VERSION)
        paths = sorted((place / JOBS).glob("[0-9]*.json"))
        records = [read_versioned_json(path, FORMAT_VERSION) for path in paths]
        rows = [record["row"] for record in records]
        widest: dict[str, Any] = max(rows, key=len, default={})
        first = ["job", "source", "snr", "realisation", "method", "status"]
        names = dict.fromkeys([*first, "log_bayes", "log_bayes_error", *widest])
        kinds = dict.fromkeys(TEXT_COLUMNS, str) | {"job": int, "realisation": int}
        table: dict[str, NDArray] = {
            name: np.array([row.get(name) for row in rows], dtype=kinds.get(name, float))
            for name in sorted(names, key=lambda name: name == "message")
        }
        samples = {
            record["row"]["job"]: {name: np.array(x) for name, x in record["samples"].items()}
            for record in records
            if record.get("samples")
        }
        return cls(table, samples, plan)

    def where(self, **values: Any) -> "Campaign":
        """The jobs that succeeded and have these values, such as method="marginal", snr=8."""
        keep = self.table["status"] == "done"
        for name, value in settings.table(values, self.table, "the table").items():
            keep &= self.table[name] == value
        table = {name: column[keep] for name, column in self.table.items()}
        samples = {job: self.samples[job] for job in table["job"].tolist() if job in self.samples}
        return Campaign(table, samples, self.settings)

    def __len__(self) -> int:
        return len(self.table["job"])


def campaign(
    config: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> Campaign:
    """Run sources × SNRs × noise realisations × methods, from a TOML file or a dictionary.

    out: the campaign's folder, where finished jobs are found and not repeated. The default is
        the settings' `out`, or else a temporary folder.
    workers: local processes, by default one a core. They import the main script, so guard it
        with `if __name__ == "__main__":`.
    executor: any `concurrent.futures.Executor` whose workers can see the folder.
    """
    if isinstance(config, Mapping):
        given = settings.table(config, plans.KEYS, "the campaign")
    else:
        given = settings.read(Path(config).expanduser(), plans.KEYS)
    workers = thread_count(workers)
    with ExitStack() as stack:
        out = out or given.get("out") or stack.enter_context(tempfile.TemporaryDirectory())
        folder = stack.enter_context(claim(out)).absolute()
        array = plans.build_array(given)
        plan = _register(folder, plans.resolve(given, array))
        for name in (PULSARS, JOBS):
            (folder / name).mkdir(exist_ok=True)
        old = Campaign.load(folder)
        finished = set((old.where() if retry_failed else old).table["job"].tolist())
        left = [job for job in plans.jobs(plan) if job.index not in finished]
        if left:
            write_pulsars(array.pulsars, folder / PULSARS, overwrite=True)
            if executor is None and min(workers, len(left)) > 1:
                executor = stack.enter_context(_local_pool(min(workers, len(left))))
            records = _run(executor, str(folder), json.dumps(plan), left)
            for count, record in enumerate(records, 1):
                path = folder / JOBS / f"{record['row']['job']:07d}.json"
                write_json(path, {"format_version": FORMAT_VERSION} | record)
                if progress:
                    progress(f"{len(left)} jobs", count / len(left))
        done = Campaign.load(folder)
        write_csv(folder / TABLE, done.table)
    failed = done.table["status"] == "failed"
    if failed.any():
        warn(
            f"{failed.sum()} of {len(done)} jobs failed ({listing(done.table['job'][failed])}). "
            f"The first said: {done.table['message'][failed][0]}"
        )
    return done


def _register(folder: Path, plan: dict[str, Any]) -> dict[str, Any]:
    """Record the plan, unless the folder holds another. Only `realisations` may grow."""
    plan = json.loads(json.dumps({"format_version": FORMAT_VERSION} | plan, default=float))
    if (folder / PLAN).exists():
        old = read_versioned_json(folder / PLAN, FORMAT_VERSION)
        old["realisations"] = max(old.get("realisations", 0), plan["realisations"])
        changed = [key for key in plan if json.dumps(old.get(key)) != json.dumps(plan[key])]
        if changed:
            raise InputError(
                f"{folder} holds a campaign with other {listing(changed)}. Restore those settings "
                "to resume it, or choose another folder."
            )
    elif any((folder / name).exists() for name in (TABLE, JOBS, PULSARS)):
        raise InputError(f"{folder} holds files that a campaign would replace. Choose another.")
    write_json(folder / PLAN, plan)
    return plan


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # libgomp does not survive a fork
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, follow_parent, (os.getpid(),))
    try:
        yield pool
    except BaseException:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _run(
    executor: Executor | None, folder: str, description: str, jobs: list[plans.Job]
) -> Iterator[dict[str, Any]]:
    if executor is None:
        yield from (run_job(folder, description, job) for job in jobs)
        return
    waiting, running = iter(jobs), set[Future]()
    try:
        while True:
            more = islice(waiting, IN_FLIGHT - len(running))
            running |= {executor.submit(run_job, folder, description, job) for job in more}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (f.result() for f in sorted(done, key=lambda f: f.exception() is not None))
    except BrokenExecutor as error:
        raise InputError(
            "A worker process died. Finished jobs are kept, and the same call resumes. It may have "
            'run out of memory; or a script lacks `if __name__ == "__main__":` around the campaign.'
        ) from error
    finally:
        for future in running:
            future.cancel()
