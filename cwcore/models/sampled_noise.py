"""A source with sampled noise, as a problem for the engine.

Each replica has one pool of the pulsars' own noise. Some of its blocks hold sources, and others
weigh the noise alone for the baseline. The scatter of the pool therefore cancels in the Bayes
factor, as far as a source leaves the noise as it was. A source may change the common spectrum
altogether, so the baseline draws that from a cube of its own, which follows the targets'. Then come
the cubes in which each target's source replaces the common process.

The blocks with sources weigh the noise alone too. Where the two cubes' proposals overlap, both
kinds of block then estimate the same part of the baseline. Their difference is a control variate,
which cancels the scatter of the common spectra as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..base.memory import Buffers, available_bytes, return_free_memory
from ..base.spread import spread
from ..inference.draws import effective_size, log_sum, log_sums_by, tempered
from ..inference.engine import Goal, Round, Schedule
from ..inference.proposals import Lesson, Proposal, draw_together
from ..inference.replicas import Replicas
from ..likelihood.several import SeveralEvaluator
from ..likelihood.size import search_bytes
from .block import Block, Samples, Settings, Sources
from .joint import Joint, both_posteriors
from .noise import Outcome
from .noise_draws import NoiseDraws, pool_size
from .replica import Found, Replica
from .target import Target

# A replica's blocks with sources. It has half as many without. Together they cost a few times as
# much as its pool, and the cheaper ones without add about a third to its variance.
BLOCKS = 8
# The least number of replicas is far too precise for a rough error of ln B, which then takes fewer
# blocks. An error of 0.1 counts as rough, even after the correlations' rank and the noise's own
# evidence have their shares.
FEWER_BLOCKS, ROUGH_ERROR = 4, 0.081
# The overlap is where the sources' proposal has at least about this share of the baseline's
# density. A small share cancels more, and its inverse bounds the weights.
OVERLAP = 0.2
# This share of a replica's blocks take its highest frequencies; more would gain little.
FAST_SHARE = 0.25
# A round has 32 or 64 common spectra, enough to mend a proposal that starts from a lattice.
# 32 replicas give the error to 13%.
ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS = 8, 32, 2
# The spectrum's mixture is fitted to the posterior to this power. That costs a sixth of the
# efficiency, and covers the flanks of the ridge between amplitude and index.
COMMON_FLATTENING = 0.6
# `Effort.block` sources cost about as much as caches of so many cells. Larger ones take more.
CHEAP_CELLS = 40
# In each pulsar, they also cost about as much as factorising a coupling of so many rows.
CHEAP_ROWS = 160
ECCENTRIC_COST = 4  # times the caches', that so many eccentric sources cost; a block takes fewer
# Where a source can replace the common process, few draws fit it. So blocks take so many times more
# sources, if their caches are that small and the sources therefore too slow to chirp.
MORE_SOURCES = 2
# The usual sources may go with those spectra too, so the usual proposal keeps this share there.
USUAL_SHARE = 0.2
# If a thread may hold more than this, a round takes so long that freeing memory before it is cheap.
LARGE_BYTES = 5e8


@dataclass(frozen=True, eq=False)
class Drawn:
    """All that a round's replicas are made from."""

    noise: NoiseDraws
    alone: NoiseDraws  # the same pools, with the baseline's common spectra
    points: list[NDArray]  # for each target: [block of the round, source, axes]
    replacing: list[NDArray]  # for each target: the blocks that took its `replacing_cube`
    sources: Sources  # each array is [block of the round, target, source, ...]


class SampledNoise(Joint):
    def __init__(
        self, targets: Sequence[Target], settings: Settings, compared: Sequence[Goal]
    ) -> None:
        super().__init__(targets, settings, compared)
        self._baseline = len(self.cubes)
        self.cubes += [self.cubes[0], *(x.replacing_cube for x in targets)]
        for k, own in enumerate(self.owned[: len(targets)]):
            if targets[k].replacing:
                self.cubes[own] = replace(self.cubes[own], partner=self._partner(k))
        rough = min(max(x.allowed(0.0), x.bayes_error) for x in self.goals) >= ROUGH_ERROR
        self._blocks = FEWER_BLOCKS if rough else BLOCKS
        draws = self._blocks * self._shares(range(len(targets)))[0]
        self.schedule = Schedule(ROUND, ROUND, LEAST_REPLICAS, LEAST_ADAPTATIONS, draws)
        grid = self.core.grid.up_to(max(x.source.highest_frequency for x in targets))
        each = search_bytes(grid, [c.noise for c in self.core.covariances], bool(settings.ranks))
        self.threads = int(np.clip(available_bytes() / 2 / each, 1, self.threads))
        self.settings = replace(settings, like=settings.like.changed(threads=1))
        self._large = each > LARGE_BYTES
        # With several sources, the few blocks that have a wide cache take little of the time and
        # most of the memory. So only half of the threads may be in one at once.
        scarce = self._large and isinstance(settings.like, SeveralEvaluator)
        self._buffers = Buffers(math.ceil(self.threads / 2) * scarce)

    def _rounds(
        self,
        proposals: Sequence[Proposal],
        targets: list[int],
        models: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> dict[int, Round]:
        size, kept = self._shares(targets)
        shape, seeds = (count, self._blocks, pool_size(self.core)), rng.integers(2**63, size=count)
        noise = NoiseDraws.draw(self.core, self.cubes, proposals, shape, rng)
        own = self._baseline
        alone = noise.with_common(
            *proposals[own].draw(self.cubes[own], (count, self._blocks // 2), rng)
        )
        each = [self._sources(k, proposals, noise.common, size, rng) for k in targets]
        replacing, points, *columns = map(list, zip(*each, strict=True))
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
        if self._large:
            return_free_memory()
        drawn, found = Drawn(noise, alone, points, replacing, sources), spread(tasks, self.threads)
        shown = [self._log_overlap(proposals, x.common) for x in (noise, alone)]
        return {model: self._round(drawn, targets, model, found, shown) for model in models}

    def _partner(self, k: int) -> int:
        """The place of a target's `replacing_cube`."""
        return self._baseline + 1 + k

    def _shares(self, targets: Sequence[int]) -> tuple[int, int]:
        """The sources and the samples that each of these targets has in a block."""
        effort, sources = self.targets[0].effort, [self.targets[k].source for k in targets]
        lowest = min(10 ** x.prior.bounds("log10_fgw")[0] for x in sources)
        scale = max(self.core.grid.up_to(2 * lowest).cells / CHEAP_CELLS, 1)
        if ranks := self.settings.ranks:
            rows = ranks.working.loadings.shape[1] * self.core.free[0].common_width
            scale = max(scale, (rows / CHEAP_ROWS) ** 3 / len(self.core))
        scale /= len(targets)
        block = effort.block / (ECCENTRIC_COST if self.settings.like.waveform.eccentric else 1)
        wanted = round(scale * block), round(scale * effort.samples)
        cheap = self.core.grid.up_to(max(x.highest_frequency for x in sources)).cells < CHEAP_CELLS
        more = MORE_SOURCES if cheap and any(self.targets[k].replacing for k in targets) else 1
        return more * max(wanted[0], effort.fewest[0]), max(wanted[1], effort.fewest[1])

    def _log_overlap(self, proposals: Sequence[Proposal], common: NDArray) -> NDArray:
        """[replica, block]: ln of a weight that is near 1 where the sources' blocks reach."""
        points = common.reshape(math.prod(common.shape[:2]), -1)
        own, other = (proposals[i].log_density(self.cubes[i], points) for i in (0, self._baseline))
        return -np.logaddexp(0, math.log(OVERLAP) + other - own).reshape(common.shape[:2])

    def _sources(
        self,
        k: int,
        proposals: Sequence[Proposal],
        common: NDArray,
        size: int,
        rng: np.random.Generator,
    ) -> list[NDArray]:
        """For blocks at these spectra: a target's fields of `Drawn`, with those of its `Sources`.

        A cache costs the square of its highest frequency, so each replica's fastest sources go into
        its first blocks. That biases nothing, since sources move only among blocks that took the
        same cube, whose noise is independent of them.
        """
        target, total = self.targets[k], math.prod(common.shape[:2])
        replacing = np.zeros(total, dtype=bool)
        if target.replacing:
            replacing = target.replacing.spectra.log_density(common.reshape(total, -1)) > -np.inf
        points, log_weights = np.empty((total, size, target.source.axes)), np.empty((total, size))
        usual, loud = ((proposals[i], self.cubes[i]) for i in (self.owned[k], self._partner(k)))
        if count := int(np.sum(~replacing)):
            points[~replacing], log_weights[~replacing] = usual[0].draw(
                usual[1], (count, size), rng
            )
        if count := int(np.sum(replacing)):
            few = math.ceil(USUAL_SHARE * size)
            parts = (*usual, few), (*loud, size - few)
            points[replacing], log_weights[replacing] = draw_together(parts, count, rng)
        sources = target.sources(points, log_weights - math.log(self._blocks))
        reach = self.settings.like.reach_of(sources.rows)
        arrays = [points, *vars(sources).values()]
        groups = 2 * (np.arange(total) // self._blocks) + replacing
        for blocks in (np.flatnonzero(groups == x) for x in np.unique(groups)):
            place = np.argsort(np.argsort(-reach[blocks].ravel(), kind="stable")) // size
            order = np.argsort(
                np.minimum(place, math.ceil(FAST_SHARE * len(blocks))), kind="stable"
            )
            for x in arrays:
                x[blocks] = x[blocks].reshape(-1, *x.shape[2:])[order].reshape(x[blocks].shape)
        return [replacing, *arrays]

    def _round(
        self,
        drawn: Drawn,
        targets: Sequence[int],
        model: int,
        found: list[Found],
        log_overlaps: list[NDArray],
    ) -> Round:
        """`log_overlaps` is for the blocks with sources, and for those without."""
        settings, emphasis = self.settings.of(model), drawn.sources.emphasis
        total, _, size = emphasis.shape
        blocks = {i: x[model] for i, x in enumerate(x for one in found for x in one.blocks) if x}
        samples = Samples.joined([x.samples for x in blocks.values()])
        block = np.repeat(list(blocks), [len(x.points) for x in blocks.values()])
        target, source = np.divmod(samples.index, size)
        noise_points = np.vstack([x.points for x in blocks.values()])
        noise_like = np.concatenate([x.noise_like for x in blocks.values()])
        plain = np.full(emphasis.shape, -np.inf)
        plain[list(blocks)] = [x.plain for x in blocks.values()]
        beside = _evidences([one.beside for one in found], model, settings.leave_out)
        apart = _evidences([one.baseline for one in found], model, settings.leave_out)
        pairs = zip((beside, apart), log_overlaps, strict=True)
        sums, controls = _mean(apart), np.dstack([_mean(x + y[:, :, None]) for x, y in pairs])

        replicas, efficiency, lessons, weights, flattened, without = [], [], {}, [], [], []
        priors = (1 - COMMON_FLATTENING) * drawn.noise.common_weights.ravel()
        for i, k in enumerate(targets):
            own, absent = target == i, self.targets[k].absent
            whole = Replicas(
                log_sums_by(samples.log_weights[own], block[own] // self._blocks, len(sums)),
                sums[:, 0],
                controls[:, 1 + absent],
                block[own] // self._blocks,
                np.hstack([drawn.points[i][block[own], source[own]], noise_points[own]]),
                samples.log_weights[own],
                np.column_stack([samples.log_ratios[own], noise_like[own]]),
                samples.leave_out[own],
                sums[:, 1:] - np.maximum(sums[:, :1], -1e300),
            )
            replicas.append(whole if absent < 0 else whole.without(absent))
            log_weights = replicas[-1].log_weights
            totals = log_sums_by(
                log_weights + emphasis[block[own], i, source[own]], block[own], total
            )
            efficiency.append(effective_size(totals) / total)
            weights.append(tempered(totals))
            flattened.append(tempered(COMMON_FLATTENING * totals + priors))
            without.append(tempered(apart[:, :, 1 + absent].ravel()))
            # Each block's sources are learnt with its tempered weight in place of its own.
            within = log_sum(plain[:, i] + emphasis[:, i], 1)
            learnt = (plain[:, i] + _change(within, weights[-1])[:, None]).ravel()
            if settings.ranks:
                few = log_weights + _change(totals, weights[-1])[block[own]]
                learnt = both_posteriors(learnt, block[own] * size + source[own], few)
            lesson = self.targets[k].lesson(drawn.points[i].reshape(total * size, -1), learnt)
            loud = np.repeat(drawn.replacing[i], size)
            lessons[self.owned[k]] = lesson.part(~loud)
            if loud.any():
                lessons[self._partner(k)] = lesson.part(loud)
        alone = np.exp([[x.log_shares[model] for x in one.baseline] for one in found])
        shares = (
            np.exp(weights).T / len(targets),
            *(np.exp(x).mean(axis=0) for x in (flattened, without)),
        )
        return Round(
            replicas, efficiency, lessons | self._noise_lessons(drawn, blocks, alone, *shares)
        )

    def _noise_lessons(
        self,
        drawn: Drawn,
        blocks: dict[int, Block],
        alone: NDArray,
        weights: NDArray,
        common: NDArray,
        without: NDArray,
    ) -> dict[int, Lesson]:
        """A pool serves the sources and the baseline alike, so it learns from both.

        `alone` is [replica, block without sources, value]: each value's share in its pulsar. Those
        blocks have the weights `without`. The others have `weights` for each target, and the
        weights `common` for their spectra.
        """
        own = (without.reshape(*alone.shape[:2], 1) * alone).sum(axis=1)
        effects = np.zeros(len(self.core))
        for i, block in blocks.items():
            own[i // self._blocks, block.nodes] += weights[i] @ block.node_shares
            effects += weights[i] @ block.effects
        lessons = drawn.noise.lessons(common, own)
        lessons = {i: replace(x, effect=effects[i - 1]) if i else x for i, x in lessons.items()}
        if 0 in lessons:
            lessons[self._baseline] = drawn.alone.lessons(without, own)[0]
        return lessons


def _evidences(outcomes: list[list[Outcome]], model: int, leave_out: bool) -> NDArray:
    """[replica, block, column]: ln evidence of the noise alone, and then without each pulsar."""
    columns = slice(None if leave_out else 0)
    return np.array(
        [[x.totals[model] + np.append(0, x.leave_out[columns]) for x in row] for row in outcomes]
    )


def _mean(evidences: NDArray) -> NDArray:
    """ln of their mean over each replica's blocks."""
    return log_sum(evidences, 1) - math.log(evidences.shape[1])


def _change(old: NDArray, new: NDArray) -> NDArray:
    """What turns these log-weights into those."""
    return new - np.where(np.isfinite(old), old, 0)
