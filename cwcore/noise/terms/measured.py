"""Timing parameters that something other than the TOAs measures, such as wideband DMs.

The measurements turn those parameters' flat prior into a Gaussian one. Its mean is a known delay,
and its scatter a Gaussian process.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...data.pulsar import Pulsar
from ..parts import Context, Conventions, Delay, Entries, Process

CANCELLED = 1e-7  # of the size of its terms
UNMEASURED = 1e-10  # of the largest singular value: a combination that nothing measures


@dataclass(frozen=True, eq=False)
class Measured(Process, Delay):
    term, shared = "wideband", True

    mean: NDArray  # [parameter]
    scatter: NDArray  # [parameter, column]
    unmeasured: NDArray  # [parameter, combination]: these keep their flat prior

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["Measured"]:
        if (rows := context.pulsar.measurements) is None:
            return []
        norms = np.linalg.norm(rows[:, :-1], axis=0)
        if not (seen := norms > 0).any():
            return []
        left, sizes, right = np.linalg.svd(rows[:, :-1][:, seen] / norms[seen])
        count = np.count_nonzero(sizes > UNMEASURED * sizes[0])
        combinations = np.zeros((len(norms), len(right)))
        combinations[seen] = right.T / norms[seen, None]
        scatter = combinations[:, :count] / sizes[:count]
        unmeasured = np.hstack([np.eye(len(norms))[:, ~seen], combinations[:, count:]])
        # A combination that cancels in the TOAs too, such as DM against every DMX, is no column.
        design = context.pulsar.Mmat
        left_over = np.linalg.norm(design @ unmeasured, axis=0)
        real_ones = left_over > CANCELLED * (np.linalg.norm(design, axis=0) @ np.abs(unmeasured))
        return [cls(scatter @ (left[:, :count].T @ rows[:, -1]), scatter, unmeasured[:, real_ones])]

    @property
    def columns(self) -> int:
        return self.scatter.shape[1]

    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        out[:] = pulsar.Mmat[rows] @ self.scatter

    def deviations(self, conventions: Conventions) -> NDArray:
        return np.ones(self.columns)

    def delay(self, pulsar: Pulsar) -> NDArray:
        return pulsar.Mmat @ self.mean
