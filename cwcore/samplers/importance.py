"""The importance stage: an evidence, its error and samples, from any sampler's exploration.

A mixture is fitted to the exploration and adapted in a few rounds. Only the draws made after
that count, so the estimate is a plain mean of independent weights, and its error is theirs.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..constants import COS_THETA
from . import mixture as mixtures
from .mixture import Mixture
from .run import Run
from .target import Draws, Target, effective_size, log_sum, normalised, resample

PRIOR_SHARE = 0.08
GUARD_SHARE = 0.2
ANYWHERE_SHARE = 0.22
WIDENING = 1.05
MOST_ADAPTATIONS = 12
MOST_BATCH = 50_000
STRAY = 4  # one draw's share of the evidence, in units of the error, that restarts the count
QUICK = 0.05  # an error from which the rough likelihood serves, and less exploring
WALKERS, STEPS = 96, 20  # of a cloud


@dataclass(frozen=True)
class Goal:
    """When to stop: at this error of ln evidence, and this many effective samples."""

    error: float
    samples: int = 0
    batch: int = 4000  # draws in each round of adaptation
    components: int = 32
    least: int = 4  # batches; fewer miss the rare large weights, and so bias ln B low

    @property
    def quick(self) -> bool:
        return self.error >= QUICK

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
            if count < MOST_BATCH and normalised(state["weights"]).max() > STRAY * goal.error:
                # Diluting such a weight can take millions of draws. The mixture now covers its
                # place, so these draws were adaptation, and twice as many replace them.
                state |= {"count": 0, "planned": 2 * count}
                continue
        wanted = count * min(1.15 * factor - 1, 1) if count else state["planned"]
        size = int(np.clip(wanted, goal.batch / 2, MOST_BATCH))
        points, weights, each = _draw(target, state, size, run.rng, goal.quick)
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
    # Frequency and power fix a signal. Its angles have many modes, so some draws take any.
    anywhere = mixture.freed(np.array(target.columns) >= COS_THETA)
    mixture = mixture.joined(Mixture.stored(state, "guard").widened(1.2), GUARD_SHARE)
    mixture = mixture.joined(anywhere, ANYWHERE_SHARE)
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
    """Fit the mixture to these draws too."""
    log_weights = log_weights + goal.emphasis(points, log_weights)
    weights = normalised(log_weights)
    strays = weights > max(0.3 * goal.error, 60 / len(weights))
    if share := float(weights[strays].sum()):
        # One heavy draw cannot hold a component of its own, but a cloud around it can.
        cloud = _cloud(target, state, points[strays][resample(weights[strays], WALKERS, rng)], rng)
        weight = log_sum(state["pool_weights"]) + math.log(min(2 * share, 0.5) / len(cloud))
        state["pool_points"] = np.vstack([state["pool_points"], cloud])
        state["pool_weights"] = np.append(state["pool_weights"], np.full(len(cloud), weight))
    points = np.vstack([state["pool_points"], points])
    pooled = np.append(state["pool_weights"], _as_share(log_weights))
    state |= mixtures.fit(
        points, pooled, target.periodic, rng, Mixture.stored(state, "fitted"), goal.components
    ).arrays("fitted")
    if not state["adapted"]:
        kept = pooled > pooled.max() - 25
        state |= {"pool_points": points[kept], "pool_weights": pooled[kept] - 0.4}


def _cloud(
    target: Target, state: dict[str, Any], walkers: NDArray, rng: np.random.Generator
) -> NDArray:
    """Where walkers get to in a few Metropolis steps, sized like the posterior known so far."""
    known = state["pool_points"][resample(normalised(state["pool_weights"]), 256, rng)]
    like, visited, n = target.log_like(walkers, rng, rough=True), [], len(walkers)
    for step in range(STEPS):
        ends = (known, walkers)[step % 2]
        jump = target.wrap(np.subtract(*ends[rng.integers(len(ends), size=(2, n))]))
        jump *= 10 ** rng.uniform(-1 + 0.5 * (step % 2), 0.1, (n, 1))
        trial = walkers + jump * (rng.random(walkers.shape) < rng.choice([0.3, 1], (n, 1)))
        trial = np.where(target.periodic, trial % 1, 1 - np.abs(1 - np.abs(trial) % 2))
        values = target.log_like(trial, rng, rough=True)
        moved = values - like > -rng.exponential(size=n)
        walkers, like = np.where(moved[:, None], trial, walkers), np.where(moved, values, like)
        visited.append(walkers)
    state["calls"] += n * (STEPS + 1)
    return np.vstack(visited[STEPS // 2 :: 2])


def _adapt(target: Target, goal: Goal, state: dict[str, Any], rng: np.random.Generator) -> None:
    """One round. Adaptation ends when another would cost more draws than it could save."""
    points, log_weights, _ = _draw(target, state, goal.batch, rng, rough=True)
    _refit(target, goal, state, points, log_weights, rng)
    efficiency = effective_size(log_weights + goal.emphasis(points, log_weights)) / goal.batch
    needed = goal.shortfall(points, log_weights, goal.batch)  # in batches
    state["round"] += 1
    settled = state["round"] > 2 and efficiency < 1.1 * state["efficiency"]
    good = efficiency > 0.01 and (settled or needed < 1.5 * state["round"])
    state["adapted"] = good or state["round"] >= MOST_ADAPTATIONS
    state["efficiency"] = max(efficiency, state["efficiency"])
    state["planned"] = goal.batch * min(max(needed, goal.least), 6)
