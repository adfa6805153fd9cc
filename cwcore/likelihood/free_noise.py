"""The noise that stays out of the fixed covariance, because it is sampled or correlated.

One pass over a pulsar's TOAs gives the Gram matrix of [Fourier bases | residuals | grid] under its
fixed terms. For any noise values, a Schur complement of that small matrix then gives the
noise-alone likelihood, and the cache that the kernels read.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._ext import kernels
from .._ext import noise as compiled
from ..base.runtime import instruction_set
from ..data.pulsar import Pulsar
from ..noise.covariance import Covariance
from ..noise.terms.power_law import LAW_NAMES, RedProcess
from ..noise.terms.red import CommonProcess

KEPT_SIZES = 3  # beside the newest; two threads may each take turns between two
Spectra = Sequence[RedProcess]


@dataclass(frozen=True, eq=False)
class NoiseCube:
    """Some processes' uniform priors, as a unit cube with one axis for each range."""

    processes: Spectra
    names: list[str]  # enterprise's, for each axis
    places: list[int]  # of each axis among the processes' pairs of (log10 amplitude, gamma)
    low: NDArray  # [2 × processes]
    width: NDArray

    @classmethod
    def of(cls, processes: Spectra, pulsar: Pulsar) -> "NoiseCube":
        names = [f"{part.name(pulsar)}_{key}" for part in processes for key in LAW_NAMES]
        ends = [getattr(part.prior, name) for part in processes for name in LAW_NAMES.values()]
        low, width = (np.array([f(x) for x in ends], dtype=float) for f in (np.min, np.ptp))
        places = np.flatnonzero(width).tolist()
        return cls(processes, [names[i] for i in places], places, low, width)

    @property
    def axes(self) -> int:
        return len(self.places)

    def values(self, points: NDArray) -> NDArray:
        """The values that `names` label, for points of the cube."""
        return self.low[self.places] + self.width[self.places] * points

    @cached_property
    def _log_variances(self) -> tuple[NDArray, NDArray]:
        """They are linear in the axes: their values at the cube's origin, and their slopes."""
        corners = np.tile(self.low, (1 + self.axes, 1))
        corners[1 + np.arange(self.axes), self.places] += self.width[self.places]
        parts = [
            part.deviations_at(corners[:, 2 * i, None], corners[:, 2 * i + 1, None])
            for i, part in enumerate(self.processes)
        ]
        logs = 2 * np.log(np.hstack([np.empty((len(corners), 0)), *parts]))
        return logs[0], logs[1:] - logs[0]

    def variances(self, points: NDArray) -> NDArray:
        """Those of all the processes' coefficients (s²), with a row for each point."""
        origin, slopes = self._log_variances
        return np.exp(origin + points @ slopes)


@dataclass(frozen=True, eq=False)
class Nodes:
    """One pulsar at several noise values. The first axis of each array is for those values.

    The last three fields are products with the common basis, scaled by the root of its spectrum.
    They are empty without correlations.
    """

    data: NDArray  # the grid's products with the residuals
    chi_squared: NDArray
    common_inner: NDArray  # [values, basis, basis]
    common_data: NDArray  # [values, basis]
    common_grid: NDArray  # [values, grid, basis]


class FreeNoise:
    """One pulsar's free processes. `common` and `own` take rows of points of their cubes."""

    def __init__(self, covariance: Covariance, reduced: NDArray, correlated: bool) -> None:
        free, pulsar = covariance.noise.free, covariance.pulsar
        shared = [part for part in free if isinstance(part, CommonProcess)]
        self.common = NoiseCube.of(shared, pulsar)
        self.own = NoiseCube.of(free[len(shared) :], pulsar)
        self.coupled = shared[0].columns if correlated else 0
        # Spin noise and the common process share basis functions, which need one column.
        functions = [name for part in free for name in part.functions()]
        columns = {name: i for i, name in enumerate(dict.fromkeys(functions))}
        self._columns, first = list[tuple[slice, NDArray]](), 0
        for part in self.own.processes:
            places = np.array([columns[name] for name in part.functions()])
            self._columns.append((slice(first, first := first + len(places)), places))
        self._basis = np.array([functions.index(name) for name in columns], dtype=int)
        self.width = len(columns)
        self._reduced, self._residuals = reduced, len(functions)
        self._inner = reduced[np.ix_(self._basis, self._basis)]
        self._data = reduced[self._basis, self._residuals]
        self._blocks: dict[int, tuple[NDArray, NDArray]] = {}  # of the last sizes of grid

    def _variances(self, common: NDArray, own: NDArray) -> tuple[NDArray, NDArray]:
        """Of each column of the basis, and of the common process."""
        shared, private = self.common.variances(common), self.own.variances(own)
        total = np.zeros((len(own), self.width))
        total[:, : shared.shape[1]] = shared
        for source, columns in self._columns:
            total[:, columns] += private[:, source]
        return total, shared

    def fit(self, common: NDArray, own: NDArray) -> tuple[NDArray, NDArray]:
        """The noise-alone ln L, up to a constant of the pulsar, and χ²."""
        values, explained = kernels.noise_likelihoods(
            self._inner, self._data, self._variances(common, own)[0], instruction_set()
        )
        return values, self._reduced[self._residuals, self._residuals] - explained

    def nodes(self, common: NDArray, own: NDArray, grams: NDArray | None = None) -> Nodes:
        """The products for the first frequencies of the grid, whose Gram matrices fill `grams`."""
        grams = np.empty((len(own), 0, 0)) if grams is None else grams
        size = (end := grams.shape[1]) // 2
        if (blocks := self._blocks.get(size)) is None:
            first, whole_size = self._residuals + 1, (len(self._reduced) - self._residuals) // 2
            grid = first + np.add.outer([0, whole_size], np.arange(size)).ravel()
            outer = np.concatenate([grid, [self._residuals], self._basis[: self.coupled]])
            cross, rest = (self._reduced[np.ix_(rows, outer)] for rows in (self._basis, outer))
            blocks, last = (cross, rest), list(self._blocks.items())[-KEPT_SIZES:]
            self._blocks = dict(last) | {size: blocks}
        variances, shared = self._variances(common, own)
        edges = compiled.marginalise(self._inner, *blocks, variances, grams)
        roots = np.sqrt(shared)[:, :, None] if self.coupled else np.empty((len(own), 0, 1))
        scaled = roots * edges[:, 1:]
        return Nodes(
            edges[:, 0, :end],
            edges[:, 0, end],
            scaled[:, :, end + 1 :] * roots.swapaxes(1, 2),
            scaled[:, :, end],
            scaled[:, :, :end].swapaxes(1, 2),
        )
