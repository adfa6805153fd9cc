"""One replica of a source with sampled noise: the task that a thread or a worker takes."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..base.memory import Buffers
from ..base.runtime import check_cancelled
from ..inference.draws import log_sum
from .block import Block, BlockSums, Settings, Sources
from .noise import Outcome, weigh_noise
from .noise_draws import ReplicaDraws

WIDE = 1.5  # times its replica's narrowest cache, from which a block's takes over twice the memory


@dataclass(frozen=True, eq=False)
class Found:
    """A block with sources serves no model if its noise has no weight."""

    blocks: list[dict[int, Block]]  # by model
    beside: list[Outcome]  # of the noise alone in each of those
    baseline: list[Outcome]  # of the blocks without sources


@dataclass(frozen=True, eq=False)
class Replica:
    settings: Settings
    models: list[int]  # `ASKED`, `PLAIN`, or both
    noise: ReplicaDraws
    alone: ReplicaDraws  # the same pool, with the baseline's common spectra
    sources: Sources  # each array is [block, target, source, ...]
    effects: NDArray  # [pulsar]
    samples: int  # of each target, in each block
    seed: int
    buffers: Buffers

    def __call__(self) -> Found:
        settings, pool, rng = self.settings, self.noise.pool(), np.random.default_rng(self.seed)
        blocks, beside = list[dict[int, Block]](), []
        reaches = [float(settings.like.reach_of(rows).max()) for rows in self.sources.rows]
        for i, noise in enumerate(self.noise.blocks(pool)):
            check_cancelled()
            quiet = weigh_noise(noise, settings.ranks, settings.leave_out, rng)
            beside.append(quiet)
            if noise.log_evidence == -np.inf:
                blocks.append({})
                continue
            sources, wanted = self.sources.part(i), np.take(quiet.log_shares, self.models, axis=0)
            shares = log_sum(wanted, 0) - math.log(len(wanted))
            grid = pool.core.grid.up_to(reaches[i])
            with self.buffers.lent(reaches[i] > WIDE * min(reaches)) as space:
                sums = BlockSums(noise, shares, sources, grid, self.effects, settings, space, rng)
                blocks.append({model: sums.block(model, self.samples) for model in self.models})
        alone = self.alone.blocks(pool)
        baseline = [weigh_noise(x, settings.ranks, settings.leave_out, rng) for x in alone]
        return Found(blocks, beside, baseline)
