"""How much memory this process may use, and memory that is used again."""

import ctypes
import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from threading import Semaphore

import numpy as np
from numpy.typing import NDArray

# Where a batch system or a container states its limit: control groups, versions 2 and 1.
CONTROL_GROUPS = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def available_bytes(proc: Path = Path("/proc/self"), groups: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of the machine's memory, its control groups' limits and what `ulimit` leaves."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    pages = [int(count) for count in _words(proc / "statm")] or [0] * 6
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - page * used, 0))
    for line in _words(proc / "cgroup"):
        _, controller, name = [*line.split(":", 2), "", ""][:3]
        if controller in CONTROL_GROUPS:
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                words = _words(groups / controller / level / CONTROL_GROUPS[controller])
                limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)


def return_free_memory() -> None:
    """glibc keeps what each thread has freed, which adds up over a long run. Others do not."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class Buffer:
    """Gives arrays that share one piece of memory, so each call spoils the array of the last.

    The system must zero fresh memory, which takes a third as long as computing a cache in it.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def __call__(self, shape: tuple[int, ...]) -> NDArray:
        if (size := math.prod(shape)) > len(self._memory):
            self._memory = np.empty(0)  # the old piece goes first, which lowers the peak
            self._memory = np.empty(size)
        return self._memory[:size].reshape(shape)


class Buffers:
    """Lends a `Buffer` to each thread that asks, and keeps it for the next.

    With `most_large`, there are only so many for large arrays, and further threads wait for one.
    """

    def __init__(self, most_large: int = 0) -> None:
        self._free: tuple[list[Buffer], list[Buffer]] = [], []
        self._turns = Semaphore(most_large) if most_large else None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Buffers, ()

    @contextmanager
    def lent(self, large: bool = False) -> Iterator[Buffer]:
        turns = self._turns if large else None
        free = self._free[turns is not None]
        with turns or nullcontext():
            try:
                buffer = free.pop()
            except IndexError:
                buffer = Buffer()
            yield buffer
            free.append(buffer)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
