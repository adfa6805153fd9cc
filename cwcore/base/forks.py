"""Whether this process is a forked child, in which libgomp would wait for its parent's threads.

Any library may have started those, so `import cwcore` loads this module at once.
"""

import os

NO_EXEC = 0x40  # Linux's flag for a process that was forked and has not replaced its program


def _forked_before_the_import() -> bool:
    try:
        with open("/proc/self/stat", "rb") as file:
            return bool(int(file.read().rpartition(b")")[2].split()[6]) & NO_EXEC)
    except (OSError, ValueError, IndexError):
        return False


class Process:
    forked = _forked_before_the_import()


os.register_at_fork(after_in_child=lambda: setattr(Process, "forked", True))
