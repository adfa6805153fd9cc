"""Weighted points, and the arithmetic of their weights."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

# While a few draws hold all the weight, a proposal learns from weights that are raised to a power
# below 1, so that this share of the draws count. It then moves towards the posterior in steps.
SHARING = 0.15
POWERS = 0.8 ** np.arange(80)  # that are tried; the last flattens differences of 1e7 in ln weight


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted points of a model's cube. The weights sum to the evidence."""

    points: NDArray
    log_weights: NDArray
    log_like: NDArray
    error: float  # of ln evidence
    diagnostics: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # as `convergence` words them

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_weights, 0))

    def thinned(self, count: int, rng: np.random.Generator) -> "Draws":
        """At most so many of the points, with about the same posterior and evidence."""
        kept, log_weights = thinned(self.log_weights, count, rng)
        points, log_like = self.points[kept], self.log_like[kept]
        return replace(self, points=points, log_weights=log_weights, log_like=log_like)


def normalised(log_weights: NDArray) -> NDArray:
    """Weights that sum to 1 along the last axis. If all of them are zero, they count alike."""
    log_weights = np.maximum(log_weights, -1e300)
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(log_weights: NDArray) -> float:
    return float(1 / np.square(normalised(log_weights)).sum())


def tempered(log_weights: NDArray, most: float = np.inf) -> NDArray:
    """ln of normalised weights, at the highest power up to 1 that leaves enough of them sharing.

    An effective number of `most` is always enough.
    """
    shifted, finite = log_weights - max(log_weights.max(), -1e300), np.isfinite(log_weights).sum()
    enough = (x for x in POWERS if effective_size(x * shifted) >= min(SHARING * finite, most))
    flattened = next(enough, POWERS[-1]) * shifted
    return flattened - log_sum(flattened, 0) if finite else flattened


def resample(weights: NDArray, count: int, rng: np.random.Generator | None) -> NDArray:
    """Indices by systematic resampling, in rising order. Without `rng`, at even quantiles."""
    edges = np.cumsum(weights)
    steps = ((rng.random() if rng else 0.5) + np.arange(count)) * (edges[-1] / count)
    return np.minimum(np.searchsorted(edges, steps, side="right"), len(weights) - 1)


def thinned(log_weights: NDArray, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """At most `count` indices, with log-weights that keep every weighted sum unbiased."""
    chances = inclusion(normalised(log_weights), count)
    kept = systematic(chances, rng)
    return kept, log_weights[kept] - np.log(chances[kept])


def inclusion(weights: NDArray, count: int | NDArray) -> NDArray:
    """Chances that sum to `count` in each row and follow the weights, as far as none exceeds 1.

    `count` may be a column, with a value for each row.
    """
    rest = np.cumsum(np.sort(weights), axis=-1)[..., ::-1]
    room = count - np.arange(weights.shape[-1])
    threshold = np.where(room > 0, rest / np.maximum(room, 1), np.inf).min(axis=-1, keepdims=True)
    return np.minimum(weights / np.maximum(threshold * (weights.shape[-1] > count), 1e-300), 1)


def systematic(chances: NDArray, rng: np.random.Generator) -> NDArray:
    """Flat indices that are each taken with their chance, evenly along each row.

    Rows are independent of each other.
    """
    offsets = rng.random((*chances.shape[:-1], 1))
    passed = np.floor(np.cumsum(np.concatenate([offsets, chances], axis=-1), axis=-1))
    return np.flatnonzero(np.diff(passed) > 0)


def pick(log_weights: NDArray, rng: np.random.Generator) -> NDArray:
    """One index along the last axis for each row, in proportion to the weights."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


def log_sums_by(values: NDArray, groups: NDArray, count: int) -> NDArray:
    """ln Σ e^values in each of so many groups, which may be empty and in any order."""
    top = np.full(count, -1e300)
    np.maximum.at(top, groups, values)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(groups, np.exp(values - top[groups]), count))


class Groups:
    """Runs of neighbours along an array's last axis. `owners` gives each entry's run, from 0 up."""

    def __init__(self, owners: NDArray) -> None:
        self.owners, self.starts = owners, np.flatnonzero(np.diff(owners, prepend=-1))

    def log_sum(self, values: NDArray) -> NDArray:
        """ln Σ e^values in each run."""
        top = np.maximum(np.maximum.reduceat(values, self.starts, axis=-1), -1e300)
        sums = np.add.reduceat(np.exp(values - top[..., self.owners]), self.starts, axis=-1)
        with np.errstate(divide="ignore"):
            return top + np.log(sums)

    def log_shares(self, values: NDArray) -> NDArray:
        """The log-weights, normalised within each run."""
        return values - np.maximum(self.log_sum(values), -1e300)[..., self.owners]

    def argmax(self, values: NDArray) -> NDArray:
        """The index of each run's largest entry."""
        best = values == np.maximum.reduceat(values, self.starts, axis=-1)[..., self.owners]
        return np.maximum.reduceat(best * np.arange(len(self.owners)), self.starts, axis=-1)

    def pick(self, log_weights: NDArray, rng: np.random.Generator) -> NDArray:
        """One index in each run, in proportion to the weights."""
        return self.argmax(log_weights + rng.gumbel(size=log_weights.shape))


def log_sum(values: NDArray, axis: int) -> NDArray:
    """ln Σ e^values, for inner loops: SciPy's logsumexp was measured at five times as long."""
    top = values.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.squeeze(top, axis) + np.log(np.exp(values - top).sum(axis=axis))
