"""The MPI ranks of a command, as an executor."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from ..base.errors import optional_module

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
