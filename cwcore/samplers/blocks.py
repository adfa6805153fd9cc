"""Importance sampling in blocks, for a model whose parameters fall into several cubes.

One draw of all parameters at once would have hopelessly uneven weights in 20 to 100 dimensions. A
*block* draws many points in each cube and sums over their combinations, as far as the model's
structure allows. It gives one unbiased estimate of the evidence. Blocks are independent, so the
error of their mean is their scatter.

Each cube has its own proposal, which adapts to that cube's marginal posterior. A model may have
several *targets*, such as two likelihoods, which share the draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..base.runtime import thread_map
from . import mixture as mixtures
from .draws import effective_size, normalised, thinned
from .mixture import Mixture
from .run import Run

ROUND = 64  # blocks, unless the model asks for more
LEAST_ADAPTATIONS, MOST_ADAPTATIONS = 3, 14
# While few blocks hold all the weight, their weights are flattened until this share of them count.
# The proposals then move towards the posterior in steps.
SHARING = 0.15
EVEN = 0.25  # the blocks' efficiency at which adaptation ends
SETTLED, LEAST_EFFICIENCY = 1.15, 0.06  # or once it rises by less than this factor, above this
POOL_FADING, POOL_POINTS = 0.2, 6000  # ln of each round's discount on earlier ones; what is kept
LEAST_ROUNDS = 3  # that count
LEARNING_ROUNDS, LEARNING_INTERVAL = (
    8,
    4,
)  # after so many that count, the proposals adapt less often
STRAY, MOST_RESTARTS = 4, 2  # one block's share, in units of the error, that restarts the count
PATIENCE = 40  # it gives up at this many blocks over error²
EFFECT_RATE = 0.6  # the newest round's share in a running mean
WIDENING, GUARD_WIDENING = 1.05, 2.0  # the second serves where no guard is given


@dataclass(frozen=True, eq=False)
class Cube:
    """How to propose points in one cube. The shares of the draws are as in `importance`."""

    periodic: NDArray  # [axes]
    components: int
    prior_share: float
    guard_share: float
    spread: Sequence[tuple[NDArray, float]] = ()  # axes to take from the prior, with their share


@dataclass
class Proposal:
    """One cube's mixture, and the weighted points that it is fitted to."""

    pool_points: NDArray
    pool_weights: NDArray
    fitted: Mixture | None = None  # None stands for the prior
    guard: Mixture | None = None  # it never adapts
    effect: float = 1.0  # a running mean of the marginals' `effect`

    @classmethod
    def flat(cls, cube: Cube) -> "Proposal":
        return cls(np.empty((0, len(cube.periodic))), np.empty(0))

    def learn(
        self, cube: Cube, points: NDArray, log_weights: NDArray, rng: np.random.Generator
    ) -> None:
        """Fit to these points too. Their weights sum to the number of blocks they are worth."""
        if not len(cube.periodic):
            return
        points = np.vstack([self.pool_points, points])
        weights = np.append(self.pool_weights - POOL_FADING, log_weights)
        kept, weights = thinned(weights, POOL_POINTS, rng)
        self.pool_points, self.pool_weights = points[kept], weights
        start = self.fitted if cube.components > mixtures.MOST_NEW else None
        self.fitted = mixtures.fit(
            points[kept], weights, cube.periodic, rng, start, cube.components
        )

    def draw(
        self, cube: Cube, shape: tuple[int, int], rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """[block, draw]: independent points, and ln of the prior's density over the proposal's."""
        count, axes = math.prod(shape), len(cube.periodic)
        if self.fitted is None:
            return rng.random((*shape, axes)), np.zeros(shape)
        fitted = self.fitted.widened(WIDENING)
        mixture = fitted.joined(self.guard or fitted.widened(GUARD_WIDENING), cube.guard_share)
        for spread, share in cube.spread:
            mixture = mixture.joined(fitted.freed(spread), share)
        points, valid = mixture.draw(count, cube.prior_share, rng)
        points[~valid] = 0.5
        log_weights = np.where(valid, -mixture.log_density(points, cube.prior_share), -np.inf)
        order = rng.permutation(count)
        return points[order].reshape(*shape, axes), log_weights[order].reshape(shape)


@dataclass(frozen=True, eq=False)
class Blocks:
    """What some blocks found: their evidences, and a few weighted samples of each."""

    totals: NDArray  # [block, target]: ln evidence
    block: NDArray  # [sample]
    points: NDArray  # [sample, the axes of all cubes]
    log_weights: NDArray  # [sample, target]; in each block they estimate its total
    notes: NDArray  # [sample, ...]: whatever else the model wants to keep

    def joined(self, other: "Blocks") -> "Blocks":
        other = replace(other, block=other.block + len(self.totals))
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return Blocks(*map(np.concatenate, pairs))

    @property
    def log_evidence(self) -> NDArray:
        """Of each target."""
        return logsumexp(self.totals, axis=0) - math.log(len(self.totals))

    @property
    def shares(self) -> NDArray:
        """[block, target]: each block's share of the evidence."""
        return np.exp(self.totals - logsumexp(self.totals, axis=0))

    @property
    def errors(self) -> NDArray:
        """Of each target's ln evidence."""
        return np.linalg.norm(self.shares - 1 / len(self.totals), axis=0)

    def log_ratio(self, above: NDArray, below: NDArray) -> tuple[float, float]:
        """ln of the ratio of two sums over the samples, given in ln, and its error."""
        difference = np.bincount(self.block, normalised(above) - normalised(below))
        return float(logsumexp(above) - logsumexp(below)), float(np.linalg.norm(difference))


@dataclass(frozen=True, eq=False)
class Marginal:
    """A batch's weighted points in one cube, for its proposal to learn from."""

    points: NDArray  # [block, draw, axes]
    log_weights: NDArray  # [block, draw, target]
    effect: NDArray | None = None  # [block]: the model's measure of how much this cube matters


class BlockModel(Protocol):
    cubes: list[Cube]
    round: int  # blocks between two adaptations

    def blocks(
        self, proposals: Sequence[Proposal], count: int, rng: np.random.Generator
    ) -> tuple[Blocks, list[Marginal]]:
        """New blocks, and their points in each cube."""

    def shortfall(self, blocks: Blocks) -> float:
        """By what factor the number of blocks must grow to meet the goal."""


@dataclass
class Tally:
    """The stage's state, beside its proposals."""

    kept: Blocks | None = None
    round: int = 0
    adapted: bool = False
    efficiency: float = 0.0
    restarts: int = 0


@dataclass(frozen=True, eq=False)
class Summed:
    blocks: Blocks
    proposals: list[Proposal]
    converged: bool


def measure(
    model: BlockModel,
    start: Callable[[int], Proposal],
    error: float,
    run: Run,
    stage: str,
    threads: int,
    warm: bool = False,
) -> Summed:
    """Adapt, then draw blocks until the model's goal is met, which is to be about this `error`.

    `warm` says that the proposals that `start` gives already fit a similar posterior.
    """
    proposals = [
        run.state(f"{stage} {i}", Proposal, partial(start, i)) for i in range(len(model.cubes))
    ]
    state = run.state(stage, Tally, Tally)
    while not state.adapted:
        run.tick(stage, 0.3 * state.round / (state.round + 3))
        blocks, marginals = model.blocks(proposals, model.round, run.rng)
        _learn(model, proposals, marginals, run.rng, threads)
        efficiency = min(map(effective_size, blocks.totals.T)) / model.round
        settled = LEAST_EFFICIENCY < efficiency < SETTLED * state.efficiency
        state.round, state.efficiency = state.round + 1, max(efficiency, state.efficiency)
        good = (warm or state.round >= LEAST_ADAPTATIONS) and (efficiency > EVEN or settled)
        state.adapted = good or state.round >= MOST_ADAPTATIONS
    while True:
        count = len(state.kept.totals) if state.kept else 0
        factor = (
            max(model.shortfall(state.kept), LEAST_ROUNDS * model.round / count)
            if state.kept
            else math.inf
        )
        if state.kept and (
            factor <= 1 or count >= max(PATIENCE / error**2, LEAST_ROUNDS * model.round)
        ):
            return Summed(state.kept, proposals, factor <= 1)
        run.tick(stage, 0.3 + 0.7 / factor)
        blocks, marginals = model.blocks(proposals, model.round, run.rng)
        state.kept = state.kept.joined(blocks) if state.kept else blocks
        state.round += 1
        stray = count > 0 and state.kept.shares[count:].max() > max(STRAY * error, 10 / count)
        if stray or count < LEARNING_ROUNDS * model.round or state.round % LEARNING_INTERVAL == 0:
            _learn(model, proposals, marginals, run.rng, threads)
        if stray and state.restarts < MOST_RESTARTS:
            # Diluting such a block would take very many. The proposals now cover its place, so
            # the blocks so far were adaptation.
            state.kept, state.restarts = None, state.restarts + 1


def _learn(
    model: BlockModel,
    proposals: list[Proposal],
    marginals: list[Marginal],
    rng: np.random.Generator,
    threads: int,
) -> None:
    """Fit each proposal to the mean of the targets' posteriors."""

    def one(job: tuple[Cube, Proposal, Marginal, np.random.Generator]) -> None:
        cube, proposal, marginal, own_rng = job
        if not len(cube.periodic):
            return
        totals = logsumexp(marginal.log_weights, axis=1)
        within = marginal.log_weights - np.where(np.isfinite(totals), totals, 0)[:, None]
        flattened = np.column_stack([_flattened(column) for column in totals.T])
        log_weights = logsumexp(within + flattened[:, None], axis=2).ravel()
        worth = math.log(min(map(effective_size, totals.T)))
        if marginal.effect is not None:
            mean = normalised(logsumexp(flattened, axis=1)) @ marginal.effect
            proposal.effect += EFFECT_RATE * (float(mean) - proposal.effect)
        points = marginal.points.reshape(len(log_weights), -1)
        proposal.learn(cube, points, log_weights - logsumexp(log_weights) + worth, own_rng)

    seeds = map(np.random.default_rng, rng.integers(2**63, size=len(proposals)))
    thread_map(one, zip(model.cubes, proposals, marginals, seeds, strict=True), threads)


def _flattened(totals: NDArray) -> NDArray:
    """Normalised log-weights, raised to the highest power up to 1 that leaves enough sharing."""
    for power in 0.8 ** np.arange(60):
        if effective_size(power * totals) >= SHARING * np.isfinite(totals).sum():
            break
    return power * totals - logsumexp(power * totals)


def block_diagnostics(summed: Summed) -> dict[str, float]:
    """For the last target."""
    found = summed.blocks
    return {
        "blocks": len(found.totals),
        "effective_blocks": effective_size(found.totals[:, -1]),
        "effective_samples": effective_size(found.log_weights[:, -1]),
        "largest_block_share": float(found.shares[:, -1].max()),
        "error": float(found.errors[-1]),
    }
