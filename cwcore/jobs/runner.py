"""The one runner of resumable jobs, for analyses, catalogues and campaigns.

Each job's record is kept under a hash of what the job is. A killed run therefore resumes, and a
longer or reordered list of jobs reuses those that are done.
"""

import copy
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from ..base import cautions
from ..base.cautions import Caution, collected_warnings
from ..base.deadline import Deadline
from ..base.files import read_versioned_json, write_json
from ..base.runtime import Progress, thread_map
from ..base.version import __version__
from ..inference.convergence import TIME
from ..likelihood.array import PulsarArray
from ..readers.loading import write_pulsars
from .arrays import PULSARS, described, stored_array
from .executors import as_finished

FORMAT_VERSION = 3
JOBS = "jobs"
UNRECORDED = "0.1.0"  # the version of every release whose jobs did not record theirs
HASH_DIGITS = 16  # a million jobs then collide with a chance of 3e-8
Record = dict[str, Any]
Work = Callable[[PulsarArray, Any, Deadline], Record]  # importable, for other processes
Outcome = tuple[int, Record, bool]  # a job's place in its stage, its record, and whether it ended


def content_hash(item: Any) -> str:
    return hashlib.sha256(json.dumps(item, sort_keys=True).encode()).hexdigest()[:HASH_DIGITS]


def read_record(path: Path) -> Record:
    """A finished job, with its `warnings` and the `version` of cwcore that ran it."""
    record = {"version": UNRECORDED} | read_versioned_json(path, FORMAT_VERSION)
    record["warnings"] = cautions.restored(record)
    return {k: x for k, x in record.items() if k not in ("format_version", "warning_details")}


def mixed_versions(versions: Iterable[str]) -> list[Caution]:
    """A warning if the parts of one folder come from several versions of cwcore."""
    if len(listed := sorted(set(versions))) < 2:
        return []
    text = (
        f"Versions {' and '.join(listed)} of cwcore wrote this folder, so its parts may differ in "
        "their method. For one version throughout, run again in a new folder."
    )
    return [Caution("versions", text, versions=listed)]


@dataclass(frozen=True, eq=False)
class Stage:
    """Some jobs of one kind. Each item is plain data, and says all that sets its job apart."""

    name: str
    work: Work
    items: Sequence[Any]
    # Whether a job that starts after the deadline should still give a rough record.
    winds_up: bool = True
    # Earlier releases named a record by its place in the list. This maps an item's hash to that.
    earlier: Mapping[str, str] = field(default_factory=dict)
    again: Callable[[Record], bool] | None = None  # whether a finished job is to be repeated

    @classmethod
    def once_by_place(cls, name: str, work: Work, items: Sequence[Any]) -> "Stage":
        """A stage whose list must be the very one that an earlier release made for this folder."""
        earlier = {content_hash(x): f"{_stem(name)}-{i:05d}.json" for i, x in enumerate(items)}
        return cls(name, work, items, earlier=earlier)

    @cached_property
    def hashes(self) -> list[str]:
        return [content_hash(item) for item in self.items]


def _stem(name: str) -> str:
    return name.lower().replace(" ", "-")


@dataclass(frozen=True, eq=False)
class Jobs:
    """Runs jobs on an executor, or else on this process's threads, which share the array."""

    folder: Path
    array: PulsarArray
    executor: Executor | None
    threads: int
    progress: Progress | None
    deadline: Deadline

    def _path(self, stage: Stage, i: int) -> Path:
        name = stage.earlier.get(stage.hashes[i])
        if name and (self.folder / JOBS / name).exists():
            return self.folder / JOBS / name
        return self.folder / JOBS / f"{_stem(stage.name)}-{stage.hashes[i]}.json"

    def pending(self, stage: Stage) -> list[int]:
        """The places of the jobs that are still to run."""
        paths = (self._path(stage, i) for i in range(len(stage.items)))
        return [
            i
            for i, path in enumerate(paths)
            if not path.exists() or (stage.again and stage.again(read_record(path)))
        ]

    def run(self, stage: Stage) -> list[Record]:
        """The record of each item. One that the deadline cut short holds what it had."""
        rough = self.complete(stage, self.pending(stage))
        return [rough.get(i) or read_record(self._path(stage, i)) for i in range(len(stage.items))]

    def complete(self, stage: Stage, pending: list[int]) -> dict[int, Record]:
        """Run those jobs. Returns the records that the deadline cut short, which are not kept."""
        rough, ended = dict[int, Record](), list[int]()

        def report() -> None:
            if self.progress:
                self.progress(stage.name, 1 - (len(pending) - len(ended)) / len(stage.items))

        def keep(outcome: Outcome) -> None:
            i, record, whole = outcome
            if whole:
                content = record | cautions.stored(record["warnings"])
                write_json(self._path(stage, i), {"format_version": FORMAT_VERSION} | content)
            else:
                rough[i], self.deadline.reached = record, True
            ended.append(i)
            report()

        report()
        (self.folder / JOBS).mkdir(exist_ok=True)
        jobs = ((i, stage.items[i]) for i in pending)
        in_time = takewhile(lambda _: stage.winds_up or not self.deadline.passed(), jobs)
        call = stage.work, stage.winds_up, self.deadline
        if self.executor is None:
            thread_map(lambda job: keep(_run(self.array, *call, job)), in_time, self.threads)
        elif pending:
            for outcome in self._elsewhere(call, in_time):
                keep(outcome)
        return rough

    def _elsewhere(
        self, call: tuple[Work, bool, Deadline], jobs: Iterable[Any]
    ) -> Iterator[Outcome]:
        if len(list((self.folder / PULSARS).glob("[!.]*.feather"))) < len(self.array):
            (self.folder / PULSARS).mkdir(exist_ok=True)
            write_pulsars(self.array.pulsars, self.folder / PULSARS, overwrite=True)
        where = str(self.folder), json.dumps(described(self.array))
        assert self.executor
        return as_finished(self.executor, partial(_run_elsewhere, where, call), jobs)


def _run(
    array: PulsarArray, work: Work, winds_up: bool, deadline: Deadline, job: tuple[int, Any]
) -> Outcome:
    own = copy.copy(deadline)  # whether this job met it must not depend on the others
    if not winds_up and own.passed():
        return job[0], {}, False
    with collected_warnings() as given:
        record = work(array, job[1], own) | {"warnings": given, "version": __version__}
    return job[0], record, not own.reached and all(x.fields.get("test") != TIME for x in given)


@lru_cache(maxsize=1)
def _array(folder: str, description: str) -> PulsarArray:
    return stored_array(folder, json.loads(description))


def _run_elsewhere(
    where: tuple[str, str], call: tuple[Work, bool, Deadline], job: tuple[int, Any]
) -> Outcome:
    return _run(_array(*where), *call, job)
