"""The highest likelihood near a set of draws."""

import numpy as np
from numpy.typing import NDArray

from .model import Model, wrapped
from .proposals import LogLike

POPULATION, TRIALS, ROUNDS = 24, 64, 12
STEP = 0.5  # of the difference between two points


def summit(
    model: Model, log_like: LogLike, points: NDArray, like: NDArray, rng: np.random.Generator
) -> NDArray:
    """The best point, as one row, after a few rounds of differential evolution."""
    top = np.argsort(like)[-POPULATION:]
    points, like = points[top], like[top]
    for _ in range(ROUNDS):
        one, two, three = rng.integers(len(points), size=(3, TRIALS))
        base = points[np.maximum(three, rng.integers(len(points), size=TRIALS))]
        trial = base + STEP * wrapped(model, points[one] - points[two])
        trial = np.clip(trial - model.periodic * np.floor(trial), 0, 1)
        points, like = np.vstack([points, trial]), np.append(like, log_like(trial, rng))
        top = np.argsort(like)[-POPULATION:]
        points, like = points[top], like[top]
    return points[-1:]
