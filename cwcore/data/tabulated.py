"""Noise that another package has worked out at each TOA, so that it needs no noise keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Each array has a row for each TOA, in seconds.

    A joined pulsar has zeros in the rows of a data set whose noise is given by keys.
    """

    errors: NDArray  # the white noise without ECORR
    ecorrs: NDArray  # [TOA, ECORR]: its value at the TOAs that have it, and 0 at the others
    basis: NDArray  # [TOA, column]: the coefficients are independent, with unit variance
    delay: NDArray
    signals: tuple[str, ...]  # the names of what the basis and the delay hold

    def columns(self) -> dict[str, NDArray]:
        """The table's columns, as a feather file holds them."""
        matrices = {"ecorr": self.ecorrs, "basis": self.basis}
        return {"errors": self.errors, "delay": self.delay} | {
            f"{name}_{i}": column for name, x in matrices.items() for i, column in enumerate(x.T)
        }

    @classmethod
    def from_columns(cls, columns: Mapping[str, NDArray], signals: Sequence[str]) -> "Tabulated":
        def matrix(name: str) -> NDArray:
            count = sum(key.startswith(f"{name}_") for key in columns)
            rows = [columns[f"{name}_{i}"] for i in range(count)]
            return np.reshape(rows, (count, len(columns["errors"]))).T

        ecorrs, basis = matrix("ecorr"), matrix("basis")
        return cls(columns["errors"], ecorrs, basis, columns["delay"], tuple(signals))

    def at(self, rows: NDArray) -> "Tabulated | None":
        """The table for some of the TOAs, or None if those have no tabulated noise."""
        if not self.errors[rows].any():
            return None
        ecorrs, basis = (x[rows][:, x[rows].any(axis=0)] for x in (self.ecorrs, self.basis))
        return Tabulated(self.errors[rows], ecorrs, basis, self.delay[rows], self.signals)

    @classmethod
    def stacked(cls, tables: Sequence["Tabulated | None"], counts: Sequence[int]) -> "Tabulated":
        """Independent tables, one below the other. `counts` gives each one's number of TOAs."""
        full = [
            table or cls(np.zeros(n), np.empty((n, 0)), np.empty((n, 0)), np.zeros(n), ())
            for table, n in zip(tables, counts, strict=True)
        ]
        return cls(
            np.concatenate([x.errors for x in full]),
            block_diag(*(x.ecorrs for x in full)),
            block_diag(*(x.basis for x in full)),
            np.concatenate([x.delay for x in full]),
            tuple(dict.fromkeys(name for x in full for name in x.signals)),
        )
