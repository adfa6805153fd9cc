"""Nested sampling in batches, separately in each stretch of frequency.

The posterior is a plateau beside spikes that may fill 1e-15 of the prior. One run over all
frequencies loses the spikes that are slow to rise, so a first pass gives every stretch of two
frequency bins its own small run, and a second pass repeats the ones that matter with more
points. All runs advance together, which keeps the likelihood's batches large.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..constants import MASS
from ..errors import whole
from ..statistics import fp_by_pulsar
from .run import Run
from .target import Draws, Target, log_sum

KEEP = 0.4  # of the live points, in each round
FIRST_DRAWS = 4  # from the prior, for each live point
MOST_ROUNDS = 400


@dataclass(frozen=True)
class Options:
    """`live_points` serves the strata that matter; each stratum first gets a tenth, or 40."""

    live_points: int = 600
    steps: int = 8  # moves for each new point

    def __post_init__(self) -> None:
        object.__setattr__(self, "live_points", whole("live_points", self.live_points, 100, 1e6))
        object.__setattr__(self, "steps", whole("steps", self.steps, 2, 1000))


def explore(target: Target, options: Options, run: Run) -> Draws:
    edges = target.strata(bins=2)
    bounds = np.column_stack([edges[:-1], edges[1:]])
    if len(bounds) == 1:
        first = np.array([options.live_points])
        return _pool([_climb(target, bounds, first, options.steps, run, "Exploring")], [first])
    first = np.full(len(bounds), max(options.live_points // 10, 40))
    survey = _climb(target, bounds, first, max(options.steps * 3 // 4, 2), run, "Exploring")
    second = _allocate(_by_stratum(survey, len(bounds)), options.live_points)
    twins = _twins(target, survey, bounds, run.rng)
    second = np.maximum(second, (options.live_points * twins).astype(int))
    second[second < 2 * first] = 0
    if not second.any():
        return _pool([survey], [first])
    closer = _climb(target, bounds, second, options.steps, run, "Refining")
    return _pool([survey, closer], [first, second])


def _by_stratum(state: dict[str, Any], count: int) -> NDArray:
    strata, weights, top = state["dead_stratum"], state["dead_weight"], np.full(count, -np.inf)
    np.maximum.at(top, strata, weights)
    return top + np.log(np.maximum(np.bincount(strata, np.exp(weights - top[strata]), count), 1))


def _allocate(log_evidence: NDArray, live_points: int) -> NDArray:
    """Live points by each stratum's evidence, allowing for a first pass that fell short."""
    best = log_evidence.max()
    doubt = 1.5 + 0.15 * max(best, 0)
    share = np.exp((log_evidence - best) / doubt)
    # A loud source in few pulsars has many modes on the sky, and few points lose some of them.
    boost = np.interp(best, [20, 100], [1, 4])
    return (boost * live_points * share / share.sum() ** 0.75).astype(int)


def _twins(
    target: Target, survey: dict[str, Any], bounds: NDArray, rng: np.random.Generator
) -> NDArray:
    """From 0 to 1, how far each stratum deserves a second look for a twin of the best source.

    A sinusoid in one pulsar may be the pulsar term of a heavier, faster binary, if that pulsar has
    another line to serve as the Earth term. Such a mode is too narrow for the first pass.
    """
    if MASS not in target.columns:
        return np.zeros(len(bounds))
    best = survey["dead_points"][[survey["dead_weight"].argmax()]]
    each = target.log_like(best, rng, rough=True, each=True)[0]
    carriers, array = each > max(3, each.sum() / 3), target.like.array
    fgw = target.frequencies(np.linspace(bounds[:, 0], bounds[:, 1], 12).reshape(-1, 1))
    above = (fgw - target.frequencies(best)) * array.span > 2
    lines = (fp_by_pulsar(array, fgw) * carriers).max(axis=1) * above
    return np.interp(lines.reshape(12, -1).max(axis=0), [3, 7], [0, 1])


def _pool(passes: list[dict[str, Any]], sizes: list[NDArray]) -> Draws:
    """One set of points, in which each pass counts by its live points in each stratum."""
    total = np.sum(sizes, axis=0)
    weights = np.concatenate(
        [
            state["dead_weight"]
            + np.log(size[state["dead_stratum"]] / total[state["dead_stratum"]])
            for state, size in zip(passes, sizes, strict=True)
        ]
    )
    points, values, strata = (
        np.concatenate([state[f"dead_{name}"] for state in passes])
        for name in ("points", "like", "stratum")
    )
    posterior = np.exp(weights - log_sum(weights))
    share = np.bincount(strata, posterior, len(total))
    volumes = np.concatenate([state["dead_depth"] for state in passes])
    variance = (posterior * share[strata] * (1 + 1.7 * volumes) / total[strata]).sum()
    calls = sum(int(state["calls"]) for state in passes)
    return Draws(points, weights, values, math.sqrt(variance), {"calls": calls})


def _climb(
    target: Target, bounds: NDArray, sizes: NDArray, steps: int, run: Run, stage: str
) -> dict[str, Any]:
    """One nested run in each stratum that has live points, until all have converged."""
    state = run.state(stage)
    if not state:
        run.tick(stage, 0)
        stratum = np.repeat(np.arange(len(sizes)), FIRST_DRAWS * sizes)
        points = run.rng.random((len(stratum), target.axes))
        points[:, 0] = bounds[stratum, 0] + points[:, 0] * np.diff(bounds)[stratum, 0]
        state |= {
            "points": points,
            "like": target.log_like(points, run.rng, rough=True),
            "stratum": stratum,
            "depth": np.zeros(len(sizes)),  # −ln of the share of the stratum that is left
            "scale": np.full(len(sizes), 0.7),
            "round": 0,
            "calls": len(points),
            "dead_points": points[:0],
            "dead_stratum": stratum[:0],
            **{f"dead_{name}": np.empty(0) for name in ("like", "weight", "depth")},
        }
    while len(state["stratum"]):
        left = len(np.unique(state["stratum"])) / np.count_nonzero(sizes)
        run.tick(stage, 1 - left * 12 / (12 + state["round"]))
        floor = _retire(state, bounds, sizes)
        if len(state["stratum"]):
            _refill(target, state, bounds, sizes, floor, steps, run.rng)
        state["round"] += 1
    return state


def _retire(state: dict[str, Any], bounds: NDArray, sizes: NDArray) -> NDArray:
    """Drop the worst points, and all of a converged stratum's. Returns the best value dropped."""
    order = np.lexsort((-state["like"], state["stratum"]))
    points, like, stratum = (state[name][order] for name in ("points", "like", "stratum"))
    counts = np.bincount(stratum, minlength=len(sizes))
    starts = np.cumsum(counts) - counts
    kept = np.where(counts > 0, (KEEP * sizes).astype(int), 0)
    volume = np.log(np.diff(bounds)[:, 0] / np.maximum(counts, 1)) - state["depth"]  # of a point
    floor, best = (like[np.minimum(i, len(like) - 1)] for i in (starts + kept, starts))

    # A run ends once its live points hold little of its evidence, and are no longer rising fast.
    gathered = _by_stratum(state, len(sizes))
    live = best + volume + np.log(np.maximum(counts, 1))
    ended = (live < gathered - 0.5) & (best - floor < 3) | (best - floor < 0.3) & (
        state["round"] > 5
    )
    ended &= state["round"] > 3
    kept[ended | (state["round"] >= MOST_ROUNDS)] = 0

    dead = np.arange(len(like)) - starts[stratum] >= kept[stratum]
    for name, values in [
        ("points", points),
        ("like", like),
        ("stratum", stratum),
        ("weight", like + volume[stratum]),
        ("depth", state["depth"][stratum]),
    ]:
        state[f"dead_{name}"] = np.concatenate([state[f"dead_{name}"], values[dead]])
    state |= {"points": points[~dead], "like": like[~dead], "stratum": stratum[~dead]}
    state["depth"] = state["depth"] + np.log(np.maximum(counts, 1) / np.maximum(kept, 1))
    return floor


def _refill(
    target: Target,
    state: dict[str, Any],
    bounds: NDArray,
    sizes: NDArray,
    floor: NDArray,
    steps: int,
    rng: np.random.Generator,
) -> None:
    """Copy survivors and move the copies by differential evolution, above their stratum's floor."""
    survivors = state["points"]
    counts = np.bincount(state["stratum"], minlength=len(sizes))
    stratum = np.repeat(np.arange(len(sizes)), np.where(counts > 0, sizes - counts, 0))
    start, count, n = (np.cumsum(counts) - counts)[stratum], counts[stratum], len(stratum)
    parent = start + (np.arange(n) + rng.integers(1 << 30)) % count
    points, like = survivors[parent], state["like"][parent]
    low, high = bounds[stratum].T
    scale = state["scale"].copy()
    for _ in range(steps):
        one = rng.integers(count)
        other = (one + rng.integers(1, count)) % count
        jump = target.wrap(survivors[start + one] - survivors[start + other])
        kind = rng.random(n)
        whole_jump = kind < 0.6
        # Most moves take every axis. The rest take a few at full length, to mix the axes that
        # the data leave free and to hop between modes.
        few = rng.random(points.shape) < 0.15
        few[np.arange(n), rng.integers(target.axes, size=n)] = True
        length = scale[stratum] * np.exp(0.4 * rng.standard_normal(n))
        trial = points + jump * np.where(whole_jump[:, None], length[:, None], few)
        trial -= target.periodic * np.floor(trial)
        inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
        inside &= (trial[:, 0] >= low) & (trial[:, 0] <= high)
        values = np.full(n, -np.inf)
        values[inside] = target.log_like(trial[inside], rng, rough=True)
        moved = values >= floor[stratum]
        points[moved], like[moved] = trial[moved], values[moved]
        tried = np.bincount(stratum, whole_jump, len(sizes))
        success = np.bincount(stratum, moved & whole_jump, len(sizes))
        scale = np.clip(scale * np.exp((success - 0.25 * tried) / (tried + 10)), 0.02, 1)
        state["calls"] += int(inside.sum())
    state["scale"] = scale
    for name, values in [("points", points), ("like", like), ("stratum", stratum)]:
        state[name] = np.concatenate([state[name], values])
