"""The noise that stays out of the fixed covariance, because it is sampled or correlated.

One pass over a pulsar's TOAs gives the Gram matrix of [Fourier bases | residuals | grid] under its
fixed terms. For any noise values, a Schur complement of that small matrix then gives the
likelihood of the noise, and the cache that the kernels read.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from ..base.accuracy import ACCURACY
from ..base.runtime import instruction_set
from ..base.spread import Large
from ..data.pulsar import Pulsar
from ..noise.covariance import Covariance
from ..noise.parts import FreeProcess
from ..noise.terms.red import CommonProcess

Space = Callable[[tuple[int, ...]], NDArray]  # gives an array of that shape, with any values


class NoiseCube:
    """Some processes' uniform priors, as a unit cube with one axis for each sampled parameter.

    For each axis, `names` has enterprise's name, `process` the index of its process, and `decade`
    the share of it that one decade of amplitude takes, which is 0 for any other parameter.
    """

    def __init__(self, processes: Sequence[FreeProcess], pulsar: Pulsar) -> None:
        self.processes = processes
        listed = [(i, x) for i, part in enumerate(processes) for x in part.parameters()]
        self._owners = np.array([i for i, _ in listed], dtype=int)
        self._low = np.array([x.low for _, x in listed], dtype=float)
        widths = np.array([x.high - x.low for _, x in listed], dtype=float)
        self._places = np.flatnonzero(widths)
        self._widths, self.axes = widths[self._places], len(self._places)
        sampled = [listed[place] for place in self._places]
        self.names = [f"{processes[i].name(pulsar)}_{x.key}" for i, x in sampled]
        self.process = self._owners[self._places]
        self.decade = np.array([x.is_log10_amplitude for _, x in sampled]) / self._widths

    def values(self, points: NDArray) -> NDArray:
        """The values that `names` label, for points of the cube."""
        return self._low[self._places] + self._widths * points

    def points(self, values: NDArray) -> NDArray:
        """The inverse of `values`."""
        return (values - self._low[self._places]) / self._widths

    def variances(self, points: NDArray) -> list[NDArray]:
        """Those of each process's coefficients (s²), with a row for each point."""
        values = np.tile(self._low, (len(points), 1))
        values[:, self._places] = self.values(points)
        return [
            part.deviations_at(*values.T[self._owners == i, :, None]) ** 2
            for i, part in enumerate(self.processes)
        ]


def split_noise(cubes: Sequence[NoiseCube], points: NDArray) -> list[NDArray]:
    """Rows that hold the axes of all these cubes, split by cube."""
    return np.hsplit(points, np.cumsum([cube.axes for cube in cubes])[:-1])


def named_noise(cubes: Sequence[NoiseCube], points: NDArray) -> dict[str, NDArray]:
    """Such rows as values under enterprise's names."""
    named: dict[str, NDArray] = {}
    for cube, part in zip(cubes, split_noise(cubes, points), strict=True):
        named |= dict(zip(cube.names, cube.values(part).T.copy(), strict=True))
    return named


class FreeNoise(Large):
    """One pulsar's free processes: the `common` one and its `own`.

    Their joint basis has `width` functions, and starts with the `common_width` of the common one.
    """

    def __init__(self, covariance: Covariance, reduced: NDArray) -> None:
        free, pulsar = covariance.noise.free, covariance.pulsar
        shared = [part for part in free if isinstance(part, CommonProcess)]
        self.common, self.own = NoiseCube(shared, pulsar), NoiseCube(free[len(shared) :], pulsar)
        self.common_width = sum(part.columns for part in shared)
        # Spin noise and the common process share basis functions, which need one column.
        functions = [name for part in free for name in part.functions()]
        columns = {name: i for i, name in enumerate(dict.fromkeys(functions))}
        self._columns = [[columns[x] for x in part.functions()] for part in self.own.processes]
        self.width = len(columns)
        kept = [*map(functions.index, columns), *range(len(functions), len(reduced))]
        self.gram = reduced[np.ix_(kept, kept)]
        self.residuals = self.gram[self.width].copy()  # it stands in for their row and column

    def less_signal(self, coefficients: NDArray) -> "FreeNoise":
        """For the residuals less a signal with these coefficients on the grid."""
        other, at = copy.copy(self), self.width
        other.residuals = row = self.residuals - coefficients @ self.gram[at + 1 :]
        row[at] = self.residuals[at] - (self.residuals + row)[at + 1 :] @ coefficients
        return other

    def common_variances(self, points: NDArray) -> NDArray:
        """[point, common basis], in s², for points of the common cube."""
        return np.hstack([np.empty((len(points), 0)), *self.common.variances(points)])

    def own_variances(self, points: NDArray) -> NDArray:
        """[point, joint basis], in s², for points of the pulsar's own cube."""
        total = np.zeros((len(points), self.width))
        for columns, part in zip(self._columns, self.own.variances(points), strict=True):
            total[:, columns] += part
        return total

    def fit(self, common: NDArray, own: NDArray) -> tuple[NDArray, NDArray]:
        """ln L of the noise, up to a constant of the pulsar, and χ², for rows of both cubes."""
        variances = self.own_variances(own)
        variances[:, : self.common_width] += self.common_variances(common)
        found = marginalise([self], np.zeros(len(own), dtype=np.intp), variances, 0, False)
        return found.log_like, found.chi_squared


@dataclass(frozen=True, eq=False)
class Products:
    """Inner products under several values of the noise, which are on each array's first axis."""

    log_like: NDArray  # of the noise, up to a constant of each pulsar
    chi_squared: NDArray
    grams: NDArray  # [values, grid, grid]
    data: NDArray  # [values, grid]: the products with the residuals
    common_inner: NDArray  # [values, basis, basis]
    common_data: NDArray  # [values, basis]
    common_grid: NDArray  # [values, grid, basis]


def marginalise(
    free: Sequence[FreeNoise],
    owners: NDArray,
    variances: NDArray,
    size: int,
    common: bool,
    space: Space = np.empty,
) -> Products:
    """The products under each row of variances, in the pulsar of `free` that owns the row.

    They cover the first `size` frequencies of the grid, and with `common` the common basis.
    `space` gives the memory for the Gram matrices.
    """
    widths, end = np.array([one.width for one in free], dtype=np.intp), 2 * size
    # Fixed noise is marginalised once, so nothing is gained by leaving a harmonic out.
    negligible = ACCURACY.harmonic * any(one.own.axes + one.common.axes for one in free)
    log_like, grams, edges = kernels.marginalise(
        [one.gram for one in free],
        [one.residuals for one in free],
        widths,
        owners,
        variances,
        size,
        free[0].common_width * common,
        negligible,
        instruction_set(),
        space,
    )
    return Products(
        log_like,
        edges[:, 0, end],
        grams,
        np.ascontiguousarray(edges[:, 0, :end]),
        np.ascontiguousarray(edges[:, 1:, end + 1 :]),
        np.ascontiguousarray(edges[:, 1:, end]),
        edges[:, 1:, :end].swapaxes(1, 2),
    )
