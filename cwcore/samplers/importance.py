"""The importance stage: an evidence, its error and samples, from any sampler's exploration.

A mixture is fitted to the exploration and adapted in a few rounds. Only the draws made after
that count, so the estimate is a plain mean of independent weights, and its error is theirs.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import mixture as mixtures
from .mixture import Mixture
from .run import Run
from .target import Draws, Target, effective_size, log_sum, normalised

PRIOR_SHARE = 0.08
GUARD_SHARE = 0.25
WIDENING = 1.05
MOST_ADAPTATIONS = 12
MOST_BATCH = 50_000


@dataclass(frozen=True)
class Goal:
    """When to stop: at this error of ln evidence, and this many effective samples."""

    error: float
    samples: int = 0
    batch: int = 4000  # draws in each round of adaptation
    components: int = 32

    @property
    def most_draws(self) -> float:
        return max(400 / self.error**2, 200 * self.samples, 50 * self.batch)

    def shortfall(self, points: NDArray, log_weights: NDArray, count: int) -> float:
        """By what factor the `count` draws must grow."""
        error = evidence_error(log_weights, count)
        return max((error / self.error) ** 2, self.samples / effective_size(log_weights))

    def emphasis(self, points: NDArray, log_weights: NDArray) -> NDArray | float:
        """What to add to the log-weights that the mixture is fitted to."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Measured:
    draws: Draws
    count: int  # of draws, with those of weight zero
    each: NDArray  # ln Λ by draw and pulsar
    mixture: Mixture
    converged: bool


def evidence_error(log_weights: NDArray, count: int) -> float:
    return math.sqrt(max(np.square(normalised(log_weights)).sum() - 1 / count, 0))


def measure(
    target: Target, explored: Draws, goal: Goal, run: Run, start: Mixture | None = None
) -> Measured:
    state = run.state("importance")
    if not state:
        log_weights = explored.log_weights
        emphasised = log_weights + goal.emphasis(explored.points, log_weights)
        first = mixtures.fit(
            explored.points, emphasised, target.periodic, run.rng, start, goal.components
        )
        # Flattened weights lift the minor modes and the valleys between modes. A
        # share of the draws always goes there, since a weight missed there would be huge.
        guard = mixtures.fit(
            explored.points, 0.4 * log_weights, target.periodic, run.rng, None, goal.components
        )
        state |= (
            first.arrays("fitted")
            | guard.arrays("guard")
            | {
                "round": 0,
                "adapted": False,
                "efficiency": 0.0,
                "count": 0,
                "calls": 0,
                "pool_points": explored.points,
                "pool_weights": _as_share(emphasised, 0.3),
            }
        )
    while not state["adapted"]:
        run.tick("Adapting", state["round"] / (state["round"] + 2))
        _adapt(target, goal, state, run.rng)
    while True:
        count = state["count"]
        factor = goal.shortfall(state["points"], state["weights"], count) if count else math.inf
        if factor <= 1 or count >= goal.most_draws:
            break
        run.tick("Measuring", 1 / factor)
        if count and factor > 1.5:  # the mixture missed something; later draws need not
            _refit(target, goal, state, state["points"], state["weights"], run.rng)
        wanted = count * min(1.15 * factor - 1, 1) if count else state["planned"]
        size = int(np.clip(wanted, goal.batch / 2, MOST_BATCH))
        points, weights, each = _draw(target, state, size, run.rng, rough=False)
        for name, values in [("points", points), ("weights", weights), ("each", each)]:
            state[name] = np.concatenate([state[name], values]) if count else values
        state["count"] += size
    draws = Draws(
        state["points"],
        state["weights"] - math.log(count),
        state["each"].sum(axis=1),
        evidence_error(state["weights"], count),
        {"calls": int(state["calls"]), "effective_samples": effective_size(state["weights"])},
    )
    return Measured(draws, count, state["each"], Mixture.stored(state, "fitted"), factor <= 1)


def _as_share(log_weights: NDArray, trust: float = 1.0) -> NDArray:
    """Log-weights scaled to sum to their effective size, so that rounds can be pooled."""
    return log_weights - log_sum(log_weights) + math.log(trust * effective_size(log_weights))


def _draw(
    target: Target, state: dict[str, Any], count: int, rng: np.random.Generator, rough: bool
) -> tuple[NDArray, NDArray, NDArray]:
    mixture = Mixture.stored(state, "fitted").widened(WIDENING)
    mixture = mixture.joined(Mixture.stored(state, "guard").widened(1.2), GUARD_SHARE)
    points, valid = mixture.draw(count, PRIOR_SHARE, rng)
    points = points[valid]
    each = target.log_like(points, rng, rough, each=True)
    density = mixture.log_density(points, PRIOR_SHARE)
    state["calls"] += len(points)
    return points, each.sum(axis=1) - density, each


def _refit(
    target: Target,
    goal: Goal,
    state: dict[str, Any],
    points: NDArray,
    log_weights: NDArray,
    rng: np.random.Generator,
) -> None:
    log_weights = log_weights + goal.emphasis(points, log_weights)
    points = np.vstack([state["pool_points"], points])
    pooled = np.append(state["pool_weights"], _as_share(log_weights))
    state |= mixtures.fit(
        points, pooled, target.periodic, rng, Mixture.stored(state, "fitted"), goal.components
    ).arrays("fitted")
    if not state["adapted"]:
        kept = pooled > pooled.max() - 25
        state |= {"pool_points": points[kept], "pool_weights": pooled[kept] - 0.4}


def _adapt(target: Target, goal: Goal, state: dict[str, Any], rng: np.random.Generator) -> None:
    """One round. Adaptation ends when another would cost more draws than it could save."""
    points, log_weights, _ = _draw(target, state, goal.batch, rng, rough=True)
    _refit(target, goal, state, points, log_weights, rng)
    efficiency = effective_size(log_weights + goal.emphasis(points, log_weights)) / goal.batch
    needed = goal.shortfall(points, log_weights, goal.batch)  # in batches
    state["round"] += 1
    settled = state["round"] > 2 and efficiency < 1.1 * state["efficiency"] and efficiency > 0.04
    cheap = state["round"] > 1 and needed < 1.5 * state["round"] and efficiency > 0.04
    state["adapted"] = settled or cheap or state["round"] >= MOST_ADAPTATIONS
    state["efficiency"] = max(efficiency, state["efficiency"])
    state["planned"] = goal.batch * min(max(needed, 2), 6)
