"""The child processes in which the timing packages run.

tempo2 can exit or crash, and PINT keeps its ephemeris and clock files in global state. A job is a
folder with job.json. The child answers with timed.npz there, or with error.txt.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError

JOB, TIMED, ERROR = "job.json", "timed.npz", "error.txt"
LAST_WORDS = 400  # characters of a dead child's output that its error shows
# tempo2 grows each clock table by one row at a time. By default glibc makes a system call for each
# row, which was measured at three of the four seconds that a small pulsar takes.
HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TOP_PAD_": str(2**24)}
CHILD_ENVIRONMENT = HEAP | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Workers:
    """One child for each thread. PINT's serve many jobs, since it takes seconds to import."""

    def __init__(self, package: str, folder: Path) -> None:
        self.package, self.folder = package, folder
        self._children: dict[int, subprocess.Popen] = {}

    def close(self) -> None:
        for child in list(self._children.values()):
            child.kill()
            child.communicate()

    def run(self, job: dict[str, Any], files: dict[str, str]) -> dict[str, NDArray]:
        """The arrays that the child finds, with `output`: all that it printed."""
        place = Path(tempfile.mkdtemp(dir=self.folder))
        for name, content in (files | {JOB: json.dumps(job)}).items():
            (place / name).write_text(content, encoding="utf-8")
        child = self._child()
        assert child.stdin
        assert child.stdout
        with suppress(BrokenPipeError):
            print(place, file=child.stdin, flush=True)
        answered = child.stdout.readline()
        if self.package == "tempo2" or not answered:  # tempo2 never frees a pulsar
            self._children.pop(threading.get_ident()).communicate()
        output = (
            (place / "output").read_text(errors="replace") if (place / "output").exists() else ""
        )
        if (place / ERROR).exists():
            raise InputError((place / ERROR).read_text(encoding="utf-8"))
        if not answered:
            words = " ".join(output.split())[-LAST_WORDS:]
            raise InputError(
                f"{self.package} stopped with status {child.returncode} ({words}). Repair the "
                "files so that it reads them."
            )
        with np.load(place / TIMED) as arrays:
            return dict(arrays) | {"output": np.array(output)}

    def _child(self) -> subprocess.Popen:
        if (thread := threading.get_ident()) not in self._children:
            paths = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
            self._children[thread] = subprocess.Popen(
                [sys.executable, "-m", __name__, self.package],
                env=os.environ | CHILD_ENVIRONMENT | {"PYTHONPATH": paths},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
            )
        return self._children[thread]


def _serve(package: str) -> None:
    answers = os.fdopen(os.dup(1), "w")
    for line in sys.stdin:
        place = Path(line.rstrip("\n"))
        with open(place / "output", "w") as output:
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
        try:
            module = importlib.import_module(f"{__package__}.with_{package}")
            np.savez(
                place / TIMED, **module.time_pulsar(place, json.loads((place / JOB).read_text()))
            )
        except InputError as error:
            (place / ERROR).write_text(str(error), encoding="utf-8")
        print("done", file=answers, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
