"""How much memory this process may use."""

import os
import resource
from pathlib import Path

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


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
