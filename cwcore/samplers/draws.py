"""Weighted points, and the arithmetic of their weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted points of a model's cube. The weights sum to the evidence."""

    points: NDArray
    log_weights: NDArray
    log_like: NDArray
    error: float  # of ln evidence
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights))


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
