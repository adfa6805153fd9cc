"""The time limit of a long call."""

import math
import time
from dataclasses import dataclass

from .checks import real


@dataclass(init=False)
class Deadline:
    """A time limit on the wall clock, which workers in other processes can therefore share.

    `reached` becomes true only when `passed` finds it so. Work that ended without asking was not
    cut short, however late it ended.
    """

    _end: float
    reached: bool

    def __init__(self, time_limit: float | None = None) -> None:
        seconds = math.inf if time_limit is None else real("time_limit (s)", time_limit, 0)
        self._end, self.reached = time.time() + seconds, False

    def passed(self) -> bool:
        self.reached = self.reached or time.time() >= self._end
        return self.reached

    @property
    def left(self) -> float | None:
        """The `time_limit` to hand on to another long call."""
        return None if self._end == math.inf else max(self._end - time.time(), 0.0)
