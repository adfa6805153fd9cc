"""A command's other processes: its MPI ranks, or local ones."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from ..base.errors import optional_module
from ..base.spread import spread_over
from ..jobs.executors import local_pool
from ..models.sampled_noise import ROUND

MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")  # what mpirun tells each rank


@contextmanager
def ranks(asked: bool) -> Iterator[tuple[bool, Executor | None]]:
    """Whether this process leads, and its executor. A worker's rank gets here once its work is
    over."""
    if not asked and all(os.environ.get(name, "1") == "1" for name in MPI_SIZES):
        yield True, None
        return
    with optional_module("mpi4py.futures", "mpi", "Running over MPI").MPICommExecutor() as executor:
        yield executor is not None, executor


@contextmanager
def processes_for(threads: int) -> Iterator[None]:
    """Let processes compute replicas of sampled noise, in place of all but one of these threads.

    Nearly half of a replica's time is Python's, so two threads gain only a third. The library does
    not do this itself, since starting a process would run a user's unguarded script again.
    """
    if (workers := min(threads, ROUND) - 1) < 1:  # a round has no replica for a further one
        yield
        return
    with local_pool(workers) as pool, spread_over(pool, workers):
        yield
