"""Running a round's independent tasks on an executor's workers, beside this process's threads.

The tasks of a search all refer to the same large objects, such as a pulsar's cache. Those are sent
to a worker only once it finds that it lacks them, and it then keeps them.
"""

import io
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .errors import InputError
from .runtime import Value, serial_blas, thread_map

# An executor without MPI's `num_workers` is taken to have so many. No round gives more tasks away.
MOST_WORKERS = 11


class Large:
    """The base of any large object that no longer changes, and is compared by its identity."""


@contextmanager
def dead_workers_explained() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise InputError(
            "A worker process died. Finished jobs are kept, and the same call resumes. It may have "
            'run out of memory; or a script lacks `if __name__ == "__main__":` around the call.'
        ) from error


class _Lacking(NamedTuple):
    """A worker's answer to a task that refers to objects which it has not been sent."""

    numbers: list[int]


class _Crew:
    """An executor, and the numbers by which its workers know the large objects.

    A thread of `feeders` hands one task at a time to the executor, and waits for it.
    """

    def __init__(self, executor: Executor, workers: int, local: bool) -> None:
        self.executor, self.feeders = executor, ThreadPoolExecutor(workers)
        self.cores = workers * local  # of this machine, that the workers take
        self._name, self._count, self._lock = uuid.uuid4().hex, itertools.count(), Lock()
        self._numbers: WeakKeyDictionary[Large, int] = WeakKeyDictionary()

    def run(self, task: Callable[[], Value]) -> Value:
        numbers, count, objects = self._numbers, self._count, dict[int, Large]()

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if not isinstance(value, Large):
                    return None
                objects[number := numbers.setdefault(value, next(count))] = value
                return number

        with self._lock:
            Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(task)
        sent: dict[int, Large] = {}
        while True:  # another worker may get it each time, so what was sent is sent again
            call = self._name, file.getvalue(), list(objects), sent
            with dead_workers_explained():
                answer = self.executor.submit(_carry_out, *call).result()
            if not isinstance(answer, _Lacking):
                return answer
            sent = sent | {number: objects[number] for number in answer.numbers}


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@contextmanager
def spread_over(executor: Executor | None, local_workers: int = 0) -> Iterator[None]:
    """Within this, and in this thread, `spread` also uses the executor's workers.

    `local_workers` is their number if they run on this machine, each in place of a thread.
    """
    if executor is None:
        yield
        return
    workers = local_workers or getattr(executor, "num_workers", MOST_WORKERS)
    token = _crew.set(crew := _Crew(executor, workers, bool(local_workers)))
    try:
        yield
    finally:
        _crew.reset(token)
        crew.feeders.shutdown(wait=False, cancel_futures=True)
        _kept.cache_clear()  # the workers may have been threads of this process


def spread(tasks: Sequence[Callable[[], Value]], threads: int) -> list[Value]:
    """What each task returns. They must be picklable, and not depend on where they run."""
    if (crew := _crew.get()) is None or crew.cores >= threads:
        return thread_map(lambda task: task(), tasks, threads)
    # This process keeps a task for each of its threads, and then takes any that no feeder has yet.
    threads -= crew.cores
    offered = [crew.feeders.submit(crew.run, task) for task in tasks[:-threads]]
    found: dict[int, Value] = {}

    def here(i: int) -> None:
        if i >= len(offered) or offered[i].cancel():
            found[i] = tasks[i]()

    try:
        thread_map(here, reversed(range(len(tasks))), threads)
        return [found[i] if i in found else offered[i].result() for i in range(len(tasks))]
    finally:
        for future in offered:
            future.cancel()


@lru_cache(maxsize=1)
def _kept(crew: str) -> dict[int, Large]:
    """A worker's large objects. It forgets those of an earlier crew."""
    return {}


def _carry_out(crew: str, task: bytes, needed: list[int], objects: dict[int, Large]) -> Any:
    (kept := _kept(crew)).update(objects)
    if lacking := sorted({*needed} - {*kept}):
        return _Lacking(lacking)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Large:
            return kept[number]

    with serial_blas():
        return Unpickler(io.BytesIO(task)).load()()
