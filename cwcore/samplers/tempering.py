"""Parallel tempering with thermodynamic integration: ln B = ∫ ⟨ln Λ⟩ dβ from 0 to 1.

Many walkers at each temperature move at once. Each sweep makes three kinds of move:
- the source's parameters, by differential evolution or a fresh draw of one from the prior;
- every pulsar's own parameters, each accepted on that pulsar's likelihood alone;
- a jump to a mixture of the prior and the posterior found so far. Near some β the walkers
  condense from the plateau into the signal, and without this jump they hardly ever return.
The ladder and the mixture adapt only during the burn-in.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import real, whole
from . import mixture as mixtures
from .mixture import Mixture
from .run import Run
from .target import Draws, Target

BLOCK = 25  # sweeps in one batch mean
BATCHES = 8
JUMP_PRIOR_SHARE = 0.4
MOST_KEPT = 20_000  # samples of the cold chains


@dataclass(frozen=True)
class Options:
    """`error` is that of the integral, at which sampling stops; sweeps bound the run."""

    temperatures: int = 41
    walkers: int = 24
    burn_in: int = 1000
    most_sweeps: int = 100_000
    error: float = 0.3

    def __post_init__(self) -> None:
        for name, low in [
            ("temperatures", 9),
            ("walkers", 8),
            ("burn_in", 200),
            ("most_sweeps", 400),
        ]:
            object.__setattr__(self, name, whole(name, getattr(self, name), low, 1e8))
        object.__setattr__(self, "error", real("The integral's error", self.error, 1e-3, 100))


def explore(target: Target, options: Options, run: Run) -> Draws:
    state = run.state("tempering")
    if not state:
        state |= _start(target, options, run.rng)
    burn_in = 8 * math.ceil(options.burn_in / BLOCK / 8)  # in blocks
    while state["blocks"] < burn_in:
        run.tick("Burning in", state["blocks"] / burn_in)
        _block(target, state, run, learn=True)
        if state["blocks"] % (burn_in // 8) == 0:
            _adapt(target, state, run.rng, ladder=state["blocks"] < burn_in * 7 // 8)
    while True:
        blocks = state["blocks"] - burn_in
        if blocks >= 2 * BATCHES and blocks % BATCHES == 0:
            summary = _summarise(state)
            done = summary["error"] <= options.error and summary["r_hat"] < 1.1
            if (done and blocks >= burn_in) or blocks * BLOCK >= options.most_sweeps:
                break
        run.tick("Tempering", blocks / (blocks + burn_in))
        _block(target, state, run, learn=False)
    warnings = [
        f"Tempering had not converged after {blocks * BLOCK} sweeps: its error is "
        f"{summary['error']:.2f} and R-hat {summary['r_hat']:.2f}. Raise most_sweeps, or "
        "temperatures if the ladder's error is the larger part."
    ]
    count = len(state["kept_like"])
    weights = np.full(count, summary.pop("log_bayes") - math.log(count))
    error = summary.pop("error")
    return Draws(
        state["kept"], weights, state["kept_like"], error, summary, tuple(warnings * (not done))
    )


def _start(target: Target, options: Options, rng: np.random.Generator) -> dict[str, Any]:
    shape = (options.temperatures | 1, options.walkers // 2 * 2)
    points = rng.random((*shape, target.axes))
    each = target.log_like(points.reshape(-1, target.axes), rng, each=True).reshape(*shape, -1)
    # Below this β even the prior's loudest sources hardly count, so the integral is linear.
    hottest = min(0.01 / np.abs(each.sum(axis=2)).mean(), 1e-3)
    return {
        "points": points,
        "each": each,
        "beta": hottest ** (np.linspace(0, 1, shape[0]) ** 2),
        "scale": np.full(shape[0], 0.5),
        "blocks": 0,
        "calls": 0,
        **_empty_records(target, *shape),
    }


def _empty_records(target: Target, temperatures: int, walkers: int) -> dict[str, Any]:
    return {
        "means": np.empty((0, temperatures, walkers)),  # of ln Λ in each block
        "squares": np.empty((0, temperatures)),
        "swaps": np.empty((0, temperatures - 1)),
        "kept": np.empty((0, target.axes)),
        "kept_like": np.empty(0),
        "stride": 5,
    }


def _block(target: Target, state: dict[str, Any], run: Run, learn: bool) -> None:
    rng, beta = run.rng, state["beta"]
    jump = Mixture.stored(state, "jump") if "jump_means" in state else None
    history, kept, kept_like, swaps = [], [state["kept"]], [state["kept_like"]], []
    for sweep in range(BLOCK):
        for half in (0, 1):
            _move_source(target, state, half, rng, learn)
        if target.axes > target.source_axes:
            _move_pulsars(target, state, rng)
        if jump:
            _jump(target, state, jump, rng)
        swaps.append(_swap(state, rng))
        history.append(like := state["each"].sum(axis=2))
        if (state["blocks"] * BLOCK + sweep) % state["stride"] == 0:
            cold = beta > 0.4 if learn else beta == 1
            kept.append(state["points"][cold].reshape(-1, target.axes))
            kept_like.append(like[cold].ravel())
    state["kept"], state["kept_like"] = np.vstack(kept), np.concatenate(kept_like)
    if len(state["kept"]) > MOST_KEPT:
        half_of = rng.permutation(len(state["kept"]))[::2]
        state["kept"], state["kept_like"] = state["kept"][half_of], state["kept_like"][half_of]
        state["stride"] *= 2
    for name, values in [
        ("means", np.mean(history, axis=0)),
        ("squares", np.square(history).mean(axis=(0, 2))),
        ("swaps", np.mean(swaps, axis=0)),
    ]:
        state[name] = np.concatenate([state[name], values[None]])
    state["blocks"] += 1


def _evaluate(
    target: Target, state: dict[str, Any], trial: NDArray, valid: NDArray, rng: np.random.Generator
) -> NDArray:
    each = np.full((*valid.shape, state["each"].shape[2]), -np.inf)
    each[valid] = target.log_like(trial[valid], rng, each=True)
    state["calls"] += int(valid.sum())
    return each


def _move_source(
    target: Target, state: dict[str, Any], half: int, rng: np.random.Generator, learn: bool
) -> None:
    """Move half the walkers along differences between the other half."""
    points, each = state["points"][:, half::2], state["each"][:, half::2]
    others, shape, n = state["points"][:, 1 - half :: 2], points.shape[:2], target.source_axes
    one = rng.integers(shape[1], size=shape)
    two = (one + rng.integers(1, shape[1], size=shape)) % shape[1]
    row = np.arange(shape[0])[:, None]
    step = target.wrap(others[row, one] - others[row, two])
    kind = rng.random(shape)
    single = np.arange(target.axes) == rng.integers(n, size=(*shape, 1))
    length = state["scale"][:, None] * np.exp(0.7 * rng.standard_normal(shape))
    # The pulsars' phases follow the source's in some moves, since the data tie them together.
    moving = (np.arange(target.axes) < n) | (kind < 0.1)[..., None]
    step *= np.where((kind < 0.55)[..., None], length[..., None] * moving, single)
    trial = np.where((kind > 0.85)[..., None] & single, rng.random(points.shape), points + step)
    trial -= target.periodic * np.floor(trial)
    new = _evaluate(target, state, trial, ((trial >= 0) & (trial <= 1)).all(axis=2), rng)
    gain = state["beta"][:, None] * (new.sum(axis=2) - each.sum(axis=2))
    moved = gain > -rng.exponential(size=shape)
    points[moved], each[moved] = trial[moved], new[moved]
    if learn:
        excess = ((moved - 0.25) * (kind < 0.55)).mean(axis=1)
        state["scale"] = np.clip(state["scale"] * np.exp(0.3 * excess), 1e-3, 1)


def _move_pulsars(target: Target, state: dict[str, Any], rng: np.random.Generator) -> None:
    """Given the source, the pulsars are independent, so one call tries a move in each."""
    points, each, n = state["points"], state["each"], target.source_axes
    own = points[..., n:].reshape(*each.shape[:2], -1, each.shape[2])
    width = 10 ** rng.uniform(-1.7, 0.3, own.shape)  # the widest are fresh draws
    new_own = (own + width * rng.standard_normal(own.shape)) % 1
    trial = np.concatenate([points[..., :n], new_own.reshape(*each.shape[:2], -1)], axis=2)
    new = _evaluate(target, state, trial, np.ones(each.shape[:2], dtype=bool), rng)
    moved = state["beta"][:, None, None] * (new - each) > -rng.exponential(size=each.shape)
    points[..., n:] = np.where(moved[:, :, None], new_own, own).reshape(*each.shape[:2], -1)
    each[moved] = new[moved]


def _jump(target: Target, state: dict[str, Any], jump: Mixture, rng: np.random.Generator) -> None:
    cool = int((state["beta"] > 0.05).sum())
    points, each = state["points"][:cool], state["each"][:cool]
    shape, current = points.shape[:2], points.reshape(-1, target.axes)
    trial, valid = jump.draw(len(current), JUMP_PRIOR_SHARE, rng)
    order = rng.permutation(len(trial))
    trial, valid = trial[order], valid[order].reshape(shape)
    there, here = jump.log_density(np.vstack([trial, current]), JUMP_PRIOR_SHARE).reshape(2, *shape)
    trial = trial.reshape(points.shape)
    new = _evaluate(target, state, trial, valid, rng)
    gain = state["beta"][:cool, None] * (new.sum(axis=2) - each.sum(axis=2)) + here - there
    moved = gain > -rng.exponential(size=shape)
    points[moved], each[moved] = trial[moved], new[moved]


def _swap(state: dict[str, Any], rng: np.random.Generator) -> NDArray:
    """Offer swaps between even pairs of temperatures, then odd. Returns the shares taken."""
    beta, like = state["beta"], state["each"].sum(axis=2)
    count, walkers = like.shape
    index = rng.permuted(np.arange(like.size).reshape(like.shape), axis=1)
    rates = np.empty(count - 1)
    for first in (0, 1):
        cold, hot = index[first:-1:2], index[first + 1 :: 2]
        gap = (beta[first:-1:2] - beta[first + 1 :: 2])[:, None]
        taken = gap * (like.flat[hot] - like.flat[cold]) > -rng.exponential(size=cold.shape)
        cold[taken], hot[taken] = hot[taken], cold[taken]
        rates[first::2] = taken.mean(axis=1)
    for name in ("points", "each"):
        state[name] = state[name].reshape(count * walkers, -1)[index]
    return rates


def _adapt(target: Target, state: dict[str, Any], rng: np.random.Generator, ladder: bool) -> None:
    # Only points that beat the noise belong to the signal; the prior's share covers the rest.
    like = state["kept_like"]
    signal = np.where(like > 0.3 * like.max(), 0.0, -4.0)
    state |= mixtures.fit(state["kept"], signal, target.periodic, rng, most=10).arrays("jump")
    if ladder:
        # Even steps of thermodynamic length, with a floor so that no decade of β is skipped.
        beta, x = state["beta"], -np.log(state["beta"])
        variance = state["squares"].mean(axis=0) - state["means"].mean(axis=(0, 2)) ** 2
        pace = beta * np.sqrt(np.maximum(variance, 0)) + 0.15 + 1.5 * beta
        length = np.append(0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(x)))
        even = np.interp(np.linspace(0, length[-1], len(x)), length, x)
        state["beta"] = np.exp(-(0.4 * x + 0.6 * even))
    state |= _empty_records(target, *state["each"].shape[:2])


def integrate(beta: NDArray, mean: NDArray, variance: NDArray) -> float:
    """∫ mean dβ, as cubics in ln β: the variance is the mean's derivative. β falls from 1."""
    step, value = -np.diff(np.log(beta)), beta * mean
    slope = value + beta**2 * variance
    pieces = step / 2 * (value[1:] + value[:-1]) + step**2 / 12 * np.diff(slope)
    return float(pieces.sum() + value[-1])


def _summarise(state: dict[str, Any]) -> dict[str, Any]:
    beta, means = state["beta"], state["means"].mean(axis=2)

    def estimate(blocks: Any, stride: int = 1) -> float:
        mean = means[blocks].mean(axis=0)
        variance = state["squares"][blocks].mean(axis=0) - mean**2
        return integrate(beta[::stride], mean[::stride], variance[::stride])

    batches = [estimate(part) for part in np.split(np.arange(len(means)), BATCHES)]
    total = estimate(slice(None))
    drift = abs(np.mean(batches[: BATCHES // 2]) - np.mean(batches[BATCHES // 2 :])) / 2
    sampling = math.hypot(np.std(batches, ddof=1) / math.sqrt(BATCHES), drift)
    ladder = abs(total - estimate(slice(None), 2))
    # Gelman and Rubin's ratio for ln Λ, between quarters of the run, at the worst temperature.
    quarters = means.reshape(4, -1, len(beta)).mean(axis=1)
    within = state["squares"].mean(axis=0) - (quarters**2).mean(axis=0)
    r_hat = np.sqrt(1 + quarters.var(axis=0, ddof=1) / np.maximum(within, 1e-300)).max()
    return {
        "log_bayes": total,
        "error": math.hypot(sampling, ladder),
        "sampling_error": sampling,
        "ladder_error": ladder,
        "r_hat": float(r_hat),
        "least_swap_rate": float(state["swaps"].mean(axis=0).min()),
        "hottest_beta": float(beta[-1]),
        "sweeps": len(means) * BLOCK,
        "calls": int(state["calls"]),
    }
