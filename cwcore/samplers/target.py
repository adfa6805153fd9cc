"""The posterior as every sampler sees it: a likelihood on a unit cube with a flat prior."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..constants import COS_INC, FGW, MASS, PARAMETERS, PHASE, PSI, STRAIN
from ..errors import InputError
from ..likelihood import TOLERANCE, Likelihood
from ..prior import Prior

ROUGH = 3e-2  # the distance integral's tolerance while exploring


class Target:
    """A likelihood and a prior, with one axis for each free parameter.

    The axes are sheared, with unit Jacobian, to straighten the posterior:
    - the angles are phase0 ± 2ψ. That folds (ψ + π/2, phase0 + π), which is the same signal,
      and leaves a face-on source a flat axis;
    - the phase refers to the middle of the span, whatever tref is;
    - the amplitude axis follows the power, which mixes strain and inclination.

    `linear` names a logarithmic parameter whose prior is to be uniform in its value. That is
    done by a weight, so the evidence is then not normalised.
    """

    def __init__(self, like: Likelihood, prior: Prior, linear: str | None = None) -> None:
        like.prior_transform(prior)  # checks both
        self.like, self.prior, self.linear = like, prior, linear
        free = prior._free()
        free[MASS] &= like._method.evolves
        self.columns = [i for i in range(8) if free[i]]
        self.source_axes = len(self.columns)
        self.axes = self.source_axes + like.ndim - len(like.names)
        if not self.columns:
            raise InputError("The prior fixes every parameter. Free one, or call the Likelihood.")
        self.periodic = np.zeros(self.axes, dtype=bool)
        self.periodic[: self.source_axes] = [prior._circle(PARAMETERS[i]) for i in self.columns]
        self.periodic[self.source_axes :][: len(like.array)] = True
        self.folded = prior._circle("psi") and prior._circle("phase0")
        self.decades = prior._width("log10_h") if prior.log10_dist is None else 0.0

    def with_likelihood(self, like: Likelihood) -> "Target":
        return Target(like, self.prior, self.linear)

    def sources(self, points: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        """Rows of the eight parameters. With `rng`, unfold them, and draw a mass that is unused."""
        cube = np.zeros((len(points), 8)) if rng is None else rng.random((len(points), 8))
        cube[:, self.columns] = points[:, : self.source_axes]
        if self.prior._circle("phase0"):
            if self.folded:
                turn = 0 if rng is None else rng.integers(2, size=len(points)) / 2
                plus, minus = cube[:, PHASE].copy(), cube[:, PSI]
                cube[:, PHASE], cube[:, PSI] = (plus + minus) / 2 + turn, (plus - minus) / 2 + turn
            cube[:, PHASE] -= self.frequencies(cube) * self._offset
            cube[:, PSI:] %= 1
        if self.decades >= 3:
            square = self._parameter(cube, COS_INC) ** 2
            lift = 0.5 * np.log10(1 + square * (6 + square)) / self.decades
            cube[:, STRAIN] = (cube[:, STRAIN] - lift) % 1
        return self.prior._sources(cube)

    def frequencies(self, points: NDArray) -> NDArray:
        """In Hz. The frequency has the first axis, unless the prior fixes it."""
        return self._parameter(points, FGW, 10)

    @property
    def _offset(self) -> float:
        return self.like.array._grid.origin - self.like.array.tref

    def _parameter(self, cube: NDArray, column: int, base: float | None = None) -> NDArray:
        low, high = self.prior.bounds(PARAMETERS[column])
        values = low + (high - low) * cube[:, column]
        return values if base is None else base**values

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        """ln Λ at each point. With `each`, by pulsar, and the first also carries `linear`."""
        rows = self.sources(points)
        own: list[Any] = [*self.like._pulsar_parameters(points[:, self.source_axes :]), None, None]
        tolerance = ROUGH if rough else TOLERANCE
        values = self.like._evaluate(rows, own[0], own[1], each, tolerance, rng)
        if self.linear:
            first = values[:, 0] if each else values
            first += math.log(10) * rows[:, PARAMETERS.index(self.linear)]
        return values

    def wrap(self, offsets: NDArray) -> NDArray:
        """Differences between points, taken the short way round on periodic axes."""
        return offsets - self.periodic * np.rint(offsets)

    def strata(self, bins: float) -> NDArray:
        """Edges along the first axis, about `bins` frequency bins apart and at most an octave."""
        if self.columns[0] != FGW:
            return np.array([0.0, 1.0])
        low, high = self.prior.bounds("log10_fgw")
        u = np.linspace(0, 1, 2001)
        frequency = 10 ** (low + (high - low) * u)
        pace = np.maximum(frequency * self.like.array.span / bins, 1 / math.log(2))
        position = np.append(0, np.cumsum(pace[1:]) * math.log(10) * (high - low) / 2000)
        return np.interp(np.linspace(0, position[-1], math.ceil(position[-1]) + 1), position, u)


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted points of a target's cube. The weights sum to the evidence."""

    points: NDArray
    log_weights: NDArray
    log_like: NDArray
    error: float  # of ln evidence
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def log_evidence(self) -> float:
        return log_sum(self.log_weights)


def log_sum(values: NDArray) -> float:
    top = values.max()
    return float(top + np.log(np.exp(values - top).sum())) if np.isfinite(top) else float(top)


def normalised(log_weights: NDArray) -> NDArray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: NDArray) -> float:
    return float(1 / np.square(normalised(log_weights)).sum())


def resample(weights: NDArray, count: int, rng: np.random.Generator | None) -> NDArray:
    """Indices by systematic resampling, in rising order. Without `rng`, at even quantiles."""
    edges = np.cumsum(weights)
    steps = ((rng.random() if rng else 0.5) + np.arange(count)) * (edges[-1] / count)
    return np.minimum(np.searchsorted(edges, steps, side="right"), len(weights) - 1)
