"""How much memory this process may use, and memory that is used again."""

import ctypes
import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
    """Lends a `Buffer` to each thread that asks, and keeps it for the next."""

    def __init__(self) -> None:
        self._free: list[Buffer] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Buffers, ()

    @contextmanager
    def lent(self) -> Iterator[Buffer]:
        try:
            buffer = self._free.pop()
        except IndexError:
            buffer = Buffer()
        yield buffer
        self._free.append(buffer)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
