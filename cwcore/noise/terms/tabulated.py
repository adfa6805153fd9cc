"""The processes and delays that `from_enterprise` found at each TOA."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...data.pulsar import Pulsar
from ...data.tabulated import Tabulated
from ..parts import Context, Conventions, Delay, Entries, Process


@dataclass(frozen=True, eq=False)
class TabulatedProcess(Process, Delay):
    term, shared = "tabulated", True

    table: Tabulated

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["TabulatedProcess"]:
        return [cls(table)] if (table := context.pulsar.tabulated) else []

    def labels(self) -> list[str]:
        return [f"{name}(tabulated)" for name in self.table.signals]

    @property
    def columns(self) -> int:
        return self.table.basis.shape[1]

    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        out[:] = self.table.basis[rows]

    def deviations(self, conventions: Conventions) -> NDArray:
        return np.ones(self.columns)

    def delay(self, pulsar: Pulsar) -> NDArray:
        return self.table.delay
