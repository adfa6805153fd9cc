"""What one analysis carries from stage to stage: random numbers, checkpoint, deadline, progress."""

import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..base.deadline import Deadline
from ..base.runtime import Progress, Stage, check_cancelled
from . import checkpoint
from .checkpoint import State

INTERVAL = 2.0  # s, at least, between checkpoints; a kill then loses little
WORK_PER_CHECKPOINT = 30  # times its own cost, at least, so that writing takes under 3% of a run


class Run:
    """Each stage keeps all that it needs in `state(...)` and calls `tick` between steps.

    A checkpoint holds those states and that of `rng`, so a resumed run repeats the very steps that
    the interrupted one would have taken. Work outside such steps is done again on resuming, and so
    must draw from a `branch`. `identity` stands for the data and the settings.
    """

    def __init__(
        self,
        seed: int | Sequence[int],
        path: Path | None = None,
        identity: str = "",
        progress: Progress | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        self.seed = [seed] if isinstance(seed, int) else list(seed)
        self.rng = np.random.default_rng(seed)
        self.path, self.identity, self.progress = path, identity, progress
        self.deadline = deadline or Deadline()
        self.resumed = path is not None and path.exists()
        self._stored = checkpoint.load(path, identity, self.rng) if path and self.resumed else {}
        self._states: dict[str, Any] = {}
        self._due = time.monotonic()
        self.prefix = self._section = ""
        self._shown: tuple[str, float] | None = None

    @property
    def expired(self) -> bool:
        """Whether a `tick` has met the deadline. Every stage must then end with what it has."""
        return self.deadline.reached

    def branch(self, *labels: object, progress: Progress | None = None) -> "Run":
        """A run with the same deadline and no checkpoint, whose seed follows from the labels."""
        seed = [*self.seed, *(zlib.crc32(str(label).encode()) for label in labels)]
        return Run(seed, progress=progress, deadline=self.deadline)

    def state(self, name: str, kind: type[State], start: Callable[[], State]) -> State:
        """A stage's dataclass: the checkpoint's if the stage had begun, or else `start()`."""
        name = self._section + self.prefix + name
        if name in self._stored:
            self._states[name] = checkpoint.restore(kind, self._stored.pop(name))
        elif name not in self._states:
            self._states[name] = start()
        return self._states[name]

    @contextmanager
    def part(self, name: str, done: float) -> Iterator[None]:
        """Lets a stage run several times: within this, states and folders are kept apart.

        Progress is reported under this name, as the share `done`.
        """
        self.prefix, self._shown = f"{name} {done:.3f} ", (name, done)
        try:
            yield
        finally:
            self.prefix, self._shown = "", None

    @contextmanager
    def section(self, name: str) -> Iterator[None]:
        """Lets a whole sequence of stages run several times. Their names then start with this.

        Their running estimates are not shown, since each is only a part of the result.
        """
        self._section = f"{name}: "
        try:
            yield
        finally:
            self._section = ""

    def save(self, path: Path, identity: str) -> None:
        """Write a checkpoint of every stage as it stands."""
        stages = {name: checkpoint.flatten(state) for name, state in self._states.items()}
        checkpoint.save(path, identity, self.rng, self._stored | stages)

    def tick(self, stage: str, done: float, estimate: tuple[float, float] | None = None) -> bool:
        """Report a stage's progress, and write a checkpoint if one is due.

        `estimate` is the running ln evidence and its error. Returns whether there is time for
        another step. No checkpoint is written after the deadline, since what a stage does to wind
        up must not reach the run that resumes.
        """
        check_cancelled()
        if self._shown:
            stage, done = self._shown
        if self.progress:
            shown = None if self._section else estimate
            self.progress(Stage(self._section + stage, shown), min(max(done, 0.0), 1.0))
        if self.expired:
            return False
        ending = self.deadline.passed()
        if self.path and ((started := time.monotonic()) >= self._due or ending):
            self.save(self.path, self.identity)
            self._due = started + max(INTERVAL, WORK_PER_CHECKPOINT * (time.monotonic() - started))
        return not ending
