"""Running jobs on local processes, or on any executor."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from itertools import islice

from ..base.checks import whole
from ..base.runtime import MOST_THREADS, Item, Value, usable_cores
from ..base.spread import dead_workers_explained

IN_FLIGHT = 4096  # jobs handed to an executor at a time
PARENT_POLL = 0.2  # s between a worker's looks at whether its parent lives


def worker_count(workers: int | None) -> int:
    """By default there is one for each core, whatever OMP_NUM_THREADS is."""
    return usable_cores() if workers is None else whole("workers", workers, 1, MOST_THREADS)


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # libgomp does not survive a fork
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, context, _follow_parent, (os.getpid(),))
    try:
        yield pool
    except BaseException:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def as_finished(
    executor: Executor, work: Callable[[Item], Value], jobs: Iterable[Item]
) -> Iterator[Value]:
    """The outcome of each job as it finishes."""
    waiting, running = iter(jobs), set[Future]()
    try:
        while True:
            with dead_workers_explained():
                more = islice(waiting, IN_FLIGHT - len(running))
                running |= {executor.submit(work, job) for job in more}
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in sorted(done, key=lambda f: f.exception() is not None):
                    yield future.result()
    finally:
        for future in running:
            future.cancel()


def _follow_parent(parent: int) -> None:
    """Starts a local worker, which must not outlive a campaign that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_POLL)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
