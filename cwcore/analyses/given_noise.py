"""A source over draws from the noise-alone posterior, which many limits can share.

That is the joint posterior's integral only if the source leaves the noise where it was. It is ten
times cheaper, so a rough limit tries it first, and keeps it if `undisturbed` holds.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..base.runtime import check_cancelled, thread_map
from ..likelihood.stack import Stack
from ..samplers import blocks
from ..samplers.blocks import Blocks, Marginal, Proposal, Summed
from ..samplers.draws import effective_size, normalised, resample
from ..samplers.importance import Goal
from ..samplers.run import Run
from .fitted import at_median_noise
from .joint_model import Block, JointModel, gathered
from .joint_start import source_proposal
from .noise_alone import named_noise, split_noise
from .plan import explore_quickly
from .source_model import SourceModel

SOURCES, SAMPLES, ROUND = 96, 6, 32  # in a block; kept from it; blocks between adaptations
MOST_BLOCKS = 256
# The noise is undisturbed if this share of its draws counts, and ln B stays below the second value.
EVEN, FAVOURED = 0.2, 0.5


class GivenNoise(JointModel):
    """Its evidence is already divided by that of the noise alone."""

    round, samples = ROUND, SAMPLES

    def __init__(self, source: SourceModel, goal: Goal, noise: Blocks) -> None:
        super().__init__(source, goal)
        self.cubes, self.noise = self.cubes[:1], noise

    def blocks(
        self, proposals: Sequence[Proposal], count: int, rng: np.random.Generator
    ) -> tuple[Blocks, list[Marginal]]:
        points, weights = proposals[0].draw(self.cubes[0], (count, SOURCES), rng)
        chosen = resample(normalised(self.noise.log_weights[:, -1]), count, rng)
        common, *own = split_noise(self.core, self.noise.points[chosen])
        # These draws already follow the correlations, whose gain each block adds again.
        gains = self.noise.log_weights[chosen, -1] - self.noise.log_weights[chosen, 0]
        seeds, zeros = rng.integers(2**63, size=count), np.zeros((len(own), 1))

        def one(b: int) -> Block:
            check_cancelled()
            stack = Stack(self.like, self.grid, common[b], [x[[b]] for x in own], list(zeros))
            log_weights, own_rng = (
                weights[b] - gains[b] - math.log(SOURCES),
                np.random.default_rng(seeds[b]),
            )
            return self.block(stack, zeros[:, 0], common[b], points[b], log_weights, own_rng)

        found = thread_map(one, range(count), self.threads)
        marginal = Marginal(points, np.array([x.sources[:, -1:] for x in found]))
        return gathered(found, np.arange(count), count), [marginal]


def over_given_noise(source: SourceModel, goal: Goal, noise: Blocks, run: Run) -> Blocks | None:
    """The blocks, or None if the source disturbs the noise."""
    model, core = GivenNoise(source, goal, noise), source.like.core
    typical = noise.points[resample(normalised(noise.log_weights[:, -1]), MOST_BLOCKS, None)]
    fixed = source.with_likelihood(
        at_median_noise(source.like, named_noise(core, typical), model.grid)
    )
    start = source_proposal(model, [explore_quickly(fixed, run)], run.rng)
    patience = math.sqrt(blocks.PATIENCE / MOST_BLOCKS)  # the error at which it gives up there
    summed = blocks.measure(model, lambda _: start, patience, run, "Given", model.threads, True)
    return summed.blocks if undisturbed(source, summed) else None


def undisturbed(source: SourceModel, summed: Summed) -> bool:
    found, count = summed.blocks, len(summed.blocks.totals)
    flat = found.log_weights[:, -1] - source.log_tilt(source.sources(found.points))
    even = effective_size(found.totals[:, -1]) > EVEN * count
    return summed.converged and even and logsumexp(flat) - math.log(count) < FAVOURED
