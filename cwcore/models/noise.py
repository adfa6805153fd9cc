"""The sampled noise without a source, as a problem for the engine.

Its baseline is the noise without correlations, so its ratio is the Bayes factor for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import check_cancelled
from ..base.spread import spread
from ..inference.draws import effective_size, log_sum, tempered
from ..inference.engine import Goal, Round, Schedule
from ..inference.proposals import Proposal
from ..inference.replicas import Replicas
from ..likelihood.core import ArrayCore
from .noise_draws import NoiseBlock, NoiseDraws, ReplicaDraws, noise_cubes, pool_size
from .ranks import Ranks

# The two models that one block serves: the one that was asked for, and that without correlations.
ASKED, PLAIN = 0, 1
BLOCKS = 8  # in a replica; together they then cost about as much as its pool
# A round has 96 common spectra, the fewest that a mixture of their two axes can be fitted to.
SCHEDULE = Schedule(round=12, largest_round=12, least=32, least_adaptations=2, draws=BLOCKS)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one block. Each pair is for `ASKED` and `PLAIN`."""

    totals: tuple[float, float]  # ln evidence
    log_shares: tuple[NDArray, NDArray]  # of each value of the pool, in its pulsar
    point: NDArray  # one sample of all the noise
    leave_out: NDArray  # [pulsar]: how the total of `ASKED` changes without it; or empty


def weigh_noise(
    block: NoiseBlock, ranks: Ranks | None, leave_out: bool, rng: np.random.Generator
) -> Outcome:
    """A block's estimate of the evidence of the noise alone."""
    pulsars, total, changes = block.pulsars, block.log_evidence, -block.factors
    plain = tilted = pulsars.log_shares(block.log_terms)
    if ranks and total > -np.inf:
        tilted = pulsars.log_shares(block.log_terms + block.tilt(ranks.pilot))
    chosen = pulsars.pick(tilted, rng)
    if ranks and total > -np.inf:
        coupling = block.coupling(ranks.working.loadings, chosen)
        total += coupling.noise_gain + float((plain[chosen] - tilted[chosen]).sum())
        if leave_out and total > -np.inf:
            changes += coupling.losses(coupling.residuals[None])[0]
    return Outcome(
        (total, block.log_evidence),
        (tilted, plain),
        block.points(chosen[None]),
        np.where(total > -np.inf, changes, 0)[: None if leave_out else 0],
    )


def _replica(drawn: ReplicaDraws, ranks: Ranks | None, seed: int) -> list[Outcome]:
    check_cancelled()
    rng = np.random.default_rng(seed)
    return [weigh_noise(block, ranks, False, rng) for block in drawn.blocks(drawn.pool())]


class NoiseProblem:
    """Without `ranks`, the model is the baseline itself.

    If it is `absolute`, the baseline is a constant. The ratio is then the evidence, up to a factor
    that does not depend on the residuals.
    """

    owned, schedule = (0,), SCHEDULE

    def __init__(
        self, core: ArrayCore, goal: Goal, ranks: Ranks | None, threads: int, absolute: bool = False
    ) -> None:
        self.core, self.goals, self.ranks, self.threads = core, [goal], ranks, threads
        self.cubes, self.absolute = noise_cubes(core), absolute
        # Each ln L counts from the model without the sampled processes, where it is −χ² / 2.
        self._unit = sum(x.residuals[x.width] for x in core.free) / 2

    def draw(
        self,
        proposals: Sequence[Proposal],
        targets: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> Round:
        shape, seeds = (
            (count, BLOCKS, pool_size(self.core)),
            rng.integers(2**63, size=count).tolist(),
        )
        drawn = NoiseDraws.draw(self.core, self.cubes, proposals, shape, rng)
        tasks = [partial(_replica, drawn.of_replica(i), self.ranks, x) for i, x in enumerate(seeds)]
        found = [x for blocks in spread(tasks, self.threads) for x in blocks]
        totals = np.array([x.totals for x in found]).T - math.log(BLOCKS)
        plain = log_sum(totals[1].reshape(count, BLOCKS), 1)
        replicas = Replicas(
            totals=log_sum(totals[0].reshape(count, BLOCKS), 1),
            baselines=np.full(count, self._unit) if self.absolute else plain,
            controls=np.empty((count, 0)),
            replica=np.repeat(np.arange(count), BLOCKS),
            points=np.vstack([x.point for x in found]),
            log_weights=totals[0],
            log_like=np.empty((len(found), 0)),
            leave_out=np.empty((len(found), 0)),
            baseline_leave_out=np.empty((count, 0)),
        )
        weights = np.exp([tempered(row) for row in totals])
        own = np.einsum("mb,bmv->bv", weights, np.exp([x.log_shares for x in found]))
        lessons = drawn.lessons(weights.sum(axis=0), own.reshape(count, BLOCKS, -1).sum(axis=1))
        return Round([replicas], [min(map(effective_size, totals)) / len(found)], lessons)
