"""One replica of a source with sampled noise: the task that a thread or a worker takes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..base.memory import Buffers
from ..base.runtime import check_cancelled
from ..signals.parameters import FGW, MASS
from .block import Block, BlockSums, Settings, Sources
from .noise import Outcome, weigh_noise
from .noise_draws import ReplicaDraws


@dataclass(frozen=True, eq=False)
class Found:
    """A block with sources is None if its noise has no weight."""

    blocks: list[Block | None]
    totals: list[float]  # ln evidence of the noise alone, in each of those
    baseline: list[Outcome]  # of the blocks without sources


@dataclass(frozen=True, eq=False)
class Replica:
    settings: Settings
    noise: ReplicaDraws
    alone: ReplicaDraws  # the same pool, with the baseline's common spectra
    sources: Sources  # each array is [block, target, source, ...]
    effects: NDArray  # [pulsar]
    samples: int  # of each target, in each block
    seed: int
    buffers: Buffers

    def __call__(self) -> Found:
        settings, pool, rng = self.settings, self.noise.pool(), np.random.default_rng(self.seed)
        blocks, totals = list[Block | None](), []
        for i, noise in enumerate(self.noise.blocks(pool)):
            check_cancelled()
            quiet = weigh_noise(noise, settings.ranks, False, rng)
            totals.append(quiet.totals[0])
            if noise.log_evidence == -np.inf:
                blocks.append(None)
                continue
            sources, shares = self.sources.part(i), quiet.log_shares[0]
            reach = settings.like.reach(sources.rows[..., FGW], sources.rows[..., MASS]).max()
            grid = pool.core.grid.up_to(reach)
            with self.buffers.lent() as space:
                sums = BlockSums(noise, shares, sources, grid, self.effects, settings, space, rng)
                blocks.append(sums.block(self.samples))
        alone = self.alone.blocks(pool)
        baseline = [weigh_noise(x, settings.ranks, settings.leave_out, rng) for x in alone]
        return Found(blocks, totals, baseline)
