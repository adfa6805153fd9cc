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

from ..base.memory import Buffers, available_bytes
from ..base.spread import spread
from ..inference.draws import effective_size, log_sum, log_sums_by, tempered
from ..inference.engine import Goal, Round, Schedule
from ..inference.proposals import Lesson, Proposal
from ..inference.replicas import Replicas
from ..likelihood.size import search_bytes
from ..signals.parameters import FGW, MASS
from .block import Block, Samples, Settings, Sources
from .joint import Joint, both_posteriors
from .noise import Outcome
from .noise_draws import NoiseDraws, pool_size
from .replica import Replica
from .target import Target

# A replica's blocks with sources. It has half as many without. Together they cost a few times as
# much as its pool, and the cheaper ones without add about a third to its variance.
BLOCKS = 8
# The least number of replicas is far too precise for a rough error of ln B, which then takes fewer
# blocks. An error of 0.1 counts as rough, even after the rank of the correlations has its share.
FEWER_BLOCKS, ROUGH_ERROR = 4, 0.09
# The overlap is where the sources' proposal has at least about this share of the baseline's
# density. A small share cancels more, and its inverse bounds the weights.
OVERLAP = 0.2
# This share of a replica's blocks take its highest frequencies; more would gain little.
FAST_SHARE = 0.25
# A block's samples, which get their correlated likelihood, cost as much as its factorisations.
# Several targets share them and the block's sources, but each keeps its effort's `fewest`.
SAMPLES = 16
# A round has 32 or 64 common spectra, the fewest that their mixture can follow, and 32 replicas
# give the error to 13%.
ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS = 8, 32, 2
# The spectrum's mixture is fitted to the posterior to this power. That costs a sixth of the
# efficiency, and covers the flanks of the ridge between amplitude and index.
COMMON_FLATTENING = 0.6
# `Effort.block` sources cost about as much as caches of so many cells. Larger ones take more.
CHEAP_CELLS = 40


@dataclass(frozen=True, eq=False)
class Drawn:
    """All that a round's replicas are made from."""

    noise: NoiseDraws
    alone: NoiseDraws  # the same pools, with the baseline's common spectra
    points: list[NDArray]  # for each target: [block of the round, source, axes]
    sources: Sources  # each array is [block of the round, target, source, ...]


class SampledNoise(Joint):
    def __init__(
        self, targets: Sequence[Target], settings: Settings, compared: Sequence[Goal]
    ) -> None:
        super().__init__(targets, settings, compared)
        self.cubes.append(self.cubes[0])
        rough = min(max(x.allowed(0.0), x.bayes_error) for x in self.goals) >= ROUGH_ERROR
        self._blocks = FEWER_BLOCKS if rough else BLOCKS
        draws = self._blocks * self._shares(range(len(targets)))[0]
        self.schedule = Schedule(ROUND, ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS, draws)
        grid = self.core.grid.up_to(max(x.source.highest_frequency for x in targets))
        each = search_bytes(grid, [c.noise for c in self.core.covariances], bool(settings.ranks))
        self.threads = int(np.clip(available_bytes() / 2 / each, 1, self.threads))
        self.settings = replace(settings, like=settings.like.changed(threads=1))
        self._buffers = Buffers()

    def _rounds(
        self,
        proposals: Sequence[Proposal],
        targets: list[int],
        models: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> dict[int, Round]:
        size, kept = self._shares(targets)
        each = [self._sources(k, proposals[self.owned[k]], count, size, rng) for k in targets]
        points, *columns = map(list, zip(*each, strict=True))
        shape, seeds = (count, self._blocks, pool_size(self.core)), rng.integers(2**63, size=count)
        noise = NoiseDraws.draw(self.core, self.cubes, proposals, shape, rng)
        alone = noise.with_common(
            *proposals[-1].draw(self.cubes[-1], (count, self._blocks // 2), rng)
        )
        effects = np.array([proposal.effect for proposal in proposals[1 : self.owned[0]]])
        sources = Sources(*(np.stack(x, axis=1) for x in columns))
        tasks = [
            Replica(
                self.settings.of(models[0]),
                models,
                noise.of_replica(r),
                alone.of_replica(r),
                sources.part(slice(r * self._blocks, (r + 1) * self._blocks)),
                effects,
                kept,
                seed,
                self._buffers,
            )
            for r, seed in enumerate(seeds.tolist())
        ]
        drawn, found = Drawn(noise, alone, points, sources), spread(tasks, self.threads)
        outcomes = [x for one in found for x in one.baseline]
        beside = np.array([one.totals for one in found])
        apart = np.reshape([x.totals for x in outcomes], (count, -1, 2))
        controls = [
            log_sum(totals + self._log_overlap(proposals, x.common)[:, :, None], 1)
            - math.log(totals.shape[1])
            for totals, x in [(beside, noise), (apart, alone)]
        ]
        blocks = [x for one in found for x in one.blocks]
        return {
            model: self._round(
                drawn,
                targets,
                model,
                {i: x[model] for i, x in enumerate(blocks) if x},
                outcomes,
                np.column_stack([x[:, model] for x in controls]),
            )
            for model in models
        }

    def _shares(self, targets: Sequence[int]) -> tuple[int, int]:
        """The sources and the samples that each of these targets has in a block."""
        effort, sources = self.targets[0].effort, [self.targets[k].source for k in targets]
        lowest = min(10 ** x.prior.bounds("log10_fgw")[0] for x in sources)
        scale = max(self.core.grid.up_to(2 * lowest).cells / CHEAP_CELLS, 1) / len(targets)
        wanted = round(scale * effort.block), round(scale * SAMPLES)
        return max(wanted[0], effort.fewest[0]), max(wanted[1], effort.fewest[1])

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
        points, sources = self.targets[k].draw(proposal, (count, self._blocks * size), rng)
        reach = self.settings.like.reach(sources.rows[..., FGW], sources.rows[..., MASS])
        place = np.argsort(np.argsort(-reach, kind="stable")) // size
        place = np.minimum(place, FAST_SHARE * self._blocks)
        order = np.arange(count)[:, None], np.argsort(place, kind="stable")
        arrays = points, *vars(sources).values()
        return [x[order].reshape(count * self._blocks, size, *x.shape[2:]) for x in arrays]

    def _round(
        self,
        drawn: Drawn,
        targets: Sequence[int],
        model: int,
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
        settings = self.settings.of(model)
        columns = slice(None if settings.leave_out else 0)
        baselines = np.array([x.totals[model] + np.append(0, x.leave_out[columns]) for x in alone])
        sums = log_sum(baselines.reshape(total // self._blocks, self._blocks // 2, -1), 1)
        sums -= math.log(self._blocks // 2)

        replicas, efficiency, lessons, weights, flattened = [], [], {}, [], []
        priors = (1 - COMMON_FLATTENING) * drawn.noise.common_weights.ravel()
        for i, k in enumerate(targets):
            own = target == i
            where, log_weights = (block[own], source[own]), samples.log_weights[own]
            replicas.append(
                Replicas(
                    log_sums_by(log_weights, block[own] // self._blocks, len(sums)),
                    sums[:, 0],
                    controls,
                    block[own] // self._blocks,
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
            flattened.append(tempered(COMMON_FLATTENING * totals + priors))
            # Each block's sources are learnt with its tempered weight in place of its own.
            within = log_sum(plain[:, i] + emphasis[:, i], 1)
            learnt = (plain[:, i] + _change(within, weights[-1])[:, None]).ravel()
            if settings.ranks:
                few = log_weights + _change(totals, weights[-1])[block[own]]
                learnt = both_posteriors(learnt, block[own] * size + source[own], few)
            points = drawn.points[i].reshape(total * size, -1)
            lessons[self.owned[k]] = self.targets[k].lesson(points, learnt)
        shares, common = np.exp(weights).T / len(targets), np.exp(flattened).sum(axis=0)
        lessons |= self._noise_lessons(drawn, model, blocks, shares, common, alone)
        return Round(replicas, efficiency, lessons)

    def _noise_lessons(
        self,
        drawn: Drawn,
        model: int,
        blocks: dict[int, Block],
        weights: NDArray,
        common: NDArray,
        alone: list[Outcome],
    ) -> dict[int, Lesson]:
        """`weights` is [block, target], and `common` has the blocks' weights for their spectra.

        A pool serves the sources and the baseline alike.
        """
        without = np.exp(tempered(np.array([x.totals[model] for x in alone])))
        shares = without[:, None] * np.exp([x.log_shares[model] for x in alone])
        own = shares.reshape(-1, self._blocks // 2, shares.shape[1]).sum(axis=1)
        effects = np.zeros(len(self.core))
        for i, block in blocks.items():
            own[i // self._blocks, block.nodes] += weights[i] @ block.node_shares
            effects += weights[i] @ block.effects
        lessons = drawn.noise.lessons(common, own)
        lessons = {i: replace(x, effect=effects[i - 1]) if i else x for i, x in lessons.items()}
        if 0 in lessons:
            lessons[len(self.cubes) - 1] = drawn.alone.lessons(without, own)[0]
        return lessons


def _change(old: NDArray, new: NDArray) -> NDArray:
    """What turns these log-weights into those."""
    return new - np.where(np.isfinite(old), old, 0)
