"""A source with sampled noise, as a problem for the engine.

Each replica has one pool of the pulsars' own noise. Some of its blocks hold sources, and others
weigh the noise alone for the baseline. The scatter of the pool therefore cancels in the Bayes
factor, as far as a source leaves the noise as it was. A source may change the common spectrum
altogether, so the baseline draws that from a cube of its own, which is the last.

The blocks with sources weigh the noise alone too. Where the two cubes' proposals overlap, both
kinds of block then estimate the same part of the baseline. Their difference is a control variate,
which cancels the scatter of the common spectra as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..base.memory import available_bytes
from ..base.runtime import check_cancelled, thread_map
from ..inference.draws import effective_size, log_sum, log_sums_by, tempered
from ..inference.engine import Round, Schedule
from ..inference.proposals import Lesson, Proposal
from ..inference.replicas import Replicas
from ..likelihood.size import search_bytes
from ..signals.parameters import FGW, MASS
from .block import Block, BlockSums, Samples, Settings, Sources
from .joint import Joint, both_posteriors
from .noise import Outcome, weigh_noise
from .noise_draws import NoiseDraws, pool_size
from .target import Target

# A replica's blocks with sources and without. Together they cost a few times as much as its pool,
# and the cheaper ones without add about a third to its variance.
BLOCKS, BASELINE_BLOCKS = 8, 4
# The overlap is where the sources' proposal has at least about this share of the baseline's
# density. A small share cancels more, and its inverse bounds the weights.
OVERLAP = 0.2
FAST_BLOCKS = 2  # of a replica, which take its highest frequencies; more would gain little
# A block's samples, which get their correlated likelihood, cost as much as its factorisations.
# Several targets share them and the block's sources, but each keeps at least the FEWEST.
SAMPLES, FEWEST_SAMPLES, FEWEST_SOURCES = 16, 8, 40
# A round has 64 common spectra, the fewest that their mixture can follow, and 32 replicas give the
# error to 13%.
ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS = 8, 32, 2
# So few spectra give a rough fit, and a source may move them far, so more of them are defensive.
COMMON_DEFENSIVE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Drawn:
    """All that a round's replicas are made from."""

    noise: NoiseDraws
    alone: NoiseDraws  # the same pools, with the baseline's common spectra
    points: list[NDArray]  # for each target: [block of the round, source, axes]
    sources: Sources  # each array is [block of the round, target, source, ...]
    effects: NDArray  # [pulsar]
    samples: int  # of each target, in each block


class SampledNoise(Joint):
    def __init__(self, targets: Sequence[Target], settings: Settings) -> None:
        super().__init__(targets, settings)
        self.cubes.append(self.cubes[0])
        self.cubes[0] = replace(self.cubes[0], defensive_share=COMMON_DEFENSIVE_SHARE)
        draws = BLOCKS * self._shares(len(targets))[0]
        self.schedule = Schedule(ROUND, ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS, draws)
        grid = self.core.grid.up_to(max(x.source.highest_frequency for x in targets))
        each = search_bytes(grid, [c.noise for c in self.core.covariances], bool(settings.ranks))
        self.threads = int(np.clip(available_bytes() / 2 / each, 1, self.threads))
        self.settings = replace(settings, like=settings.like.changed(threads=1))

    def draw(
        self,
        proposals: Sequence[Proposal],
        targets: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> Round:
        size, kept = self._shares(len(targets))
        each = [self._sources(k, proposals[self.owned[k]], count, size, rng) for k in targets]
        points, *columns = map(list, zip(*each, strict=True))
        shape, seeds = (count, BLOCKS, pool_size(self.core)), rng.integers(2**63, size=count)
        noise = NoiseDraws.draw(self.core, self.cubes, proposals, shape, rng)
        alone = noise.with_common(
            *proposals[-1].draw(self.cubes[-1], (count, BASELINE_BLOCKS), rng)
        )
        effects = np.array([proposal.effect for proposal in proposals[1 : self.owned[0]]])
        sources = Sources(*(np.stack(x, axis=1) for x in columns))
        drawn = Drawn(noise, alone, points, sources, effects, kept)
        found = thread_map(
            lambda r: self._replica(drawn, r, np.random.default_rng(seeds[r])),
            range(count),
            self.threads,
        )
        blocks = {i: block for some, _, _ in found for i, block in some.items()}
        outcomes = [x for _, _, some in found for x in some]
        beside = np.array([totals for _, totals, _ in found])
        apart = np.reshape([x.totals[0] for x in outcomes], (count, -1))
        controls = [
            log_sum(totals + self._log_overlap(proposals, x.common), 1) - math.log(totals.shape[1])
            for totals, x in [(beside, noise), (apart, alone)]
        ]
        return self._round(drawn, targets, blocks, outcomes, np.column_stack(controls))

    def _shares(self, targets: int) -> tuple[int, int]:
        """The sources and the samples that each of so many targets has in a block."""
        sources = self.targets[0].effort.block
        return max(sources // targets, FEWEST_SOURCES), max(SAMPLES // targets, FEWEST_SAMPLES)

    def _log_overlap(self, proposals: Sequence[Proposal], common: NDArray) -> NDArray:
        """[replica, block]: ln of a weight that is near 1 where the sources' blocks reach."""
        points = common.reshape(math.prod(common.shape[:2]), -1)
        own, other = (proposals[i].log_density(self.cubes[i], points) for i in (0, -1))
        return -np.logaddexp(0, math.log(OVERLAP) + other - own).reshape(common.shape[:2])

    def _sources(
        self, k: int, proposal: Proposal, count: int, size: int, rng: np.random.Generator
    ) -> list[NDArray]:
        """A target's points and the fields of its `Sources`, each as [block, source, ...].

        A cache costs the square of its highest frequency, so each replica's fastest sources go into
        its first blocks. That biases nothing, since the blocks' noise is drawn independently.
        """
        points, sources = self.targets[k].draw(proposal, (count, BLOCKS * size), rng)
        reach = self.settings.like.reach(sources.rows[..., FGW], sources.rows[..., MASS])
        place = np.minimum(np.argsort(np.argsort(-reach, kind="stable")) // size, FAST_BLOCKS)
        order = np.arange(count)[:, None], np.argsort(place, kind="stable")
        arrays = points, *vars(sources).values()
        return [x[order].reshape(count * BLOCKS, size, *x.shape[2:]) for x in arrays]

    def _replica(
        self, drawn: Drawn, r: int, rng: np.random.Generator
    ) -> tuple[dict[int, Block], list[float], list[Outcome]]:
        """One replica's blocks with sources, by their place in the round.

        The noise-alone ln evidence of each of those follows, and then the baseline's blocks.
        """
        settings, pool, blocks, totals = self.settings, drawn.noise.pool(r), {}, []
        for i, noise in enumerate(drawn.noise.blocks(r, pool), r * BLOCKS):
            check_cancelled()
            quiet = weigh_noise(noise, settings.ranks, False, rng)
            totals.append(quiet.totals[0])
            if noise.log_evidence > -np.inf:
                sources = drawn.sources.part(i)
                reach = settings.like.reach(sources.rows[..., FGW], sources.rows[..., MASS]).max()
                sums = BlockSums(
                    noise,
                    quiet.log_shares[0],
                    sources,
                    self.core.grid.up_to(reach),
                    drawn.effects,
                    settings,
                    rng,
                )
                blocks[i] = sums.block(drawn.samples)
        alone = drawn.alone.blocks(r, pool)
        return (
            blocks,
            totals,
            [weigh_noise(x, settings.ranks, settings.leave_out, rng) for x in alone],
        )

    def _round(
        self,
        drawn: Drawn,
        targets: Sequence[int],
        blocks: dict[int, Block],
        alone: list[Outcome],
        controls: NDArray,
    ) -> Round:
        emphasis, found = drawn.sources.emphasis, list(blocks.values())
        total, _, size = emphasis.shape
        samples = Samples.joined([x.samples for x in found])
        block = np.repeat(list(blocks), [len(x.points) for x in found])
        target, source = np.divmod(samples.index, size)
        noise_points = np.vstack([x.points for x in found])
        noise_like = np.concatenate([x.noise_like for x in found])
        plain = np.full(emphasis.shape, -np.inf)
        plain[list(blocks)] = [x.plain for x in found]
        # The first column is the baseline's, and each further one lacks a pulsar.
        baselines = np.array([x.totals[0] + np.append(0, x.leave_out) for x in alone])
        sums = log_sum(baselines.reshape(total // BLOCKS, BASELINE_BLOCKS, -1), 1)
        sums -= math.log(BASELINE_BLOCKS)

        replicas, efficiency, lessons, weights = [], [], {}, []
        for i, k in enumerate(targets):
            own = target == i
            where, log_weights = (block[own], source[own]), samples.log_weights[own]
            replicas.append(
                Replicas(
                    log_sums_by(log_weights, block[own] // BLOCKS, len(sums)),
                    sums[:, 0],
                    controls,
                    block[own] // BLOCKS,
                    np.hstack([drawn.points[i][where], noise_points[own]]),
                    log_weights,
                    np.column_stack([samples.log_ratios[own], noise_like[own]]),
                    samples.leave_out[own],
                    sums[:, 1:] - np.maximum(sums[:, :1], -1e300),
                )
            )
            totals = log_sums_by(log_weights + emphasis[:, i][where], block[own], total)
            efficiency.append(effective_size(totals) / total)
            weights.append(tempered(totals))
            # Each block's sources are learnt with its tempered weight in place of its own.
            within = log_sum(plain[:, i] + emphasis[:, i], 1)
            learnt = (plain[:, i] + _change(within, weights[-1])[:, None]).ravel()
            if self.settings.ranks:
                few = log_weights + _change(totals, weights[-1])[block[own]]
                learnt = both_posteriors(learnt, block[own] * size + source[own], few)
            points = drawn.points[i].reshape(total * size, -1)
            lessons[self.owned[k]] = self.targets[k].lesson(points, learnt)
        lessons |= self._noise_lessons(drawn, blocks, np.exp(weights).T / len(targets), alone)
        return Round(replicas, efficiency, lessons)

    def _noise_lessons(
        self, drawn: Drawn, blocks: dict[int, Block], weights: NDArray, alone: list[Outcome]
    ) -> dict[int, Lesson]:
        """`weights` is [block, target]. A pool serves the sources and the baseline alike."""
        without = np.exp(tempered(np.array([x.totals[0] for x in alone])))
        shares = without[:, None] * np.exp([x.log_shares[0] for x in alone])
        own = shares.reshape(-1, BASELINE_BLOCKS, shares.shape[1]).sum(axis=1)
        effects = np.zeros(len(self.core))
        for i, block in blocks.items():
            own[i // BLOCKS, block.nodes] += weights[i] @ block.node_shares
            effects += weights[i] @ block.effects
        lessons = drawn.noise.lessons(weights.sum(axis=1), own)
        lessons = {i: replace(x, effect=effects[i - 1]) if i else x for i, x in lessons.items()}
        if 0 in lessons:
            lessons[len(self.cubes) - 1] = drawn.alone.lessons(without, own)[0]
        return lessons


def _change(old: NDArray, new: NDArray) -> NDArray:
    """What turns these log-weights into those."""
    return new - np.where(np.isfinite(old), old, 0)
