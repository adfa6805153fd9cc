"""A source with fixed noise, as a problem for the engine. The noise's evidence is then the unit."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import check_cancelled, thread_map
from ..inference.draws import effective_size, log_sums_by, normalised
from ..inference.engine import Goal, Round, Schedule
from ..inference.proposals import Proposal
from ..inference.replicas import Replicas
from ..likelihood.correlated import correlated_at
from ..signals.parameters import STRAIN
from .block import Samples, Settings, Sources, correlated_samples
from .joint import Joint, both_posteriors
from .target import SILENT, Target

LARGEST_ROUND = 1500  # replicas, which take about half a second
# Without correlations the least replicas take a tenth of a second, so a search can afford to go on
# until it has outweighed a heavy one. On data that no source fits, 2% then give up, and not 15%.
PATIENCE = 64
# With correlations, a replica is a batch from which a fifth get their correlated likelihood.
# Its size is half of the effort's block.
FIXED_CORRELATED = Schedule(round=48, largest_round=96, least=96, least_adaptations=2, draws=0)
CORRELATED_SHARE = 0.2
LEAST_CHANCE = 0.03  # of surviving the roulette; it bounds the harm if the cheap value is wrong
CHEAP = 1.0  # a source whose pulsars' (ln Λ)² sum to less costs little, and always survives
BATCHES_AT_ONCE = 2  # for one thread, whose cache then holds their pulsar terms


class FixedNoise(Joint):
    def __init__(
        self, targets: Sequence[Target], settings: Settings, compared: Sequence[Goal]
    ) -> None:
        super().__init__(targets, settings, compared)
        effort, self._correlated = targets[0].effort, None
        sizes = effort.round // effort.replica, LARGEST_ROUND, effort.least // effort.replica
        self.schedule = Schedule(
            *sizes, least_adaptations=1, draws=effort.replica, patience=PATIENCE
        )
        self._losses = np.zeros(len(self.core) * settings.leave_out)
        if settings.ranks:
            array = correlated_at(
                settings.like.changed(threads=1), np.empty(0), settings.ranks.working.loadings
            )
            self.schedule = replace(FIXED_CORRELATED, draws=effort.block // 2)
            self._correlated = array
            if settings.leave_out:
                self._losses = array.coupling.losses(array.coupling.residuals[None])[0]

    def _rounds(
        self,
        proposals: Sequence[Proposal],
        targets: list[int],
        models: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> dict[int, Round]:
        settings, rounds = self.settings, {model: Round([], [], {}) for model in models}
        for k in targets:
            shape, own = (count, self.schedule.draws), self.owned[k]
            points, log_weights = proposals[own].draw(self.cubes[own], shape, rng)
            sources = self.targets[k].sources(points, log_weights)
            # Dropout needs the draws that have weight only without some pulsar.
            costly = (
                settings.like.waveform.eccentric and settings.tolerance < settings.like.exploring
            )
            if costly and not settings.leave_out:
                sources = self._thinned(sources, rng)
            points, rows = (x.reshape(math.prod(shape), -1) for x in (points, sources.rows))
            each = settings.like.evaluate(rows, rng, True, settings.tolerance, floor=settings.floor)
            for model, found in rounds.items():
                replicas, learnt = self._replicas(model, points, sources, each, rng)
                found.replicas.append(replicas)
                found.efficiency.append(effective_size(replicas.totals) / count)
                found.lessons[own] = self.targets[k].lesson(points, learnt)
        return rounds

    def _thinned(self, sources: Sources, rng: np.random.Generator) -> Sources:
        """Russian roulette, for sources whose likelihood for exploring is far cheaper.

        A draw that it puts below the mean weight survives in proportion to its own, and is divided
        by that chance. The estimate stays unbiased, and most draws are spared.
        """
        like, shape = self.settings.like, sources.log_weights.shape
        rows = sources.rows.reshape(math.prod(shape), -1).copy()
        each = like.evaluate(rows, rng, True, like.exploring, floor=self.settings.floor)
        weights = normalised((sources.log_weights + sources.emphasis).ravel() + each.sum(axis=1))
        chances = np.clip(weights * len(weights), LEAST_CHANCE, 1)
        chances[np.square(each).sum(axis=1) < CHEAP] = 1
        rows[dropped := rng.random(len(chances)) >= chances, STRAIN] = SILENT
        changes = np.where(dropped, -np.inf, -np.log(chances)).reshape(shape)
        return replace(
            sources, rows=rows.reshape(*shape, -1), log_weights=sources.log_weights + changes
        )

    def _replicas(
        self, model: int, points: NDArray, sources: Sources, each: NDArray, rng: np.random.Generator
    ) -> tuple[Replicas, NDArray]:
        """The replicas, and the proposal's lesson, from each source's ln Λ in each pulsar."""
        settings, (count, size) = self.settings.of(model), sources.log_weights.shape
        plain: NDArray = each.sum(axis=1)
        columns = slice(None if settings.leave_out else 0)
        learnt = sources.log_weights.ravel() + plain
        index = np.flatnonzero(np.isfinite(learnt))
        samples = Samples(index, learnt[index], plain[index], -each[index, columns])
        if settings.ranks:
            samples = self._with_correlations(sources, each, rng)
            samples = replace(samples, leave_out=samples.leave_out - each[samples.index, columns])
            learnt = both_posteriors(learnt, samples.index, samples.log_weights)
        replicas = Replicas(
            log_sums_by(samples.log_weights, samples.index // size, count),
            np.zeros(count),
            np.empty((count, 0)),
            samples.index // size,
            points[samples.index],
            samples.log_weights,
            np.column_stack([samples.log_ratios, np.zeros(len(samples.index))]),
            samples.leave_out,
            np.tile(self._losses[columns], (count, 1)),
        )
        return replicas, learnt

    def _with_correlations(
        self, sources: Sources, each: NDArray, rng: np.random.Generator
    ) -> Samples:
        array, (count, size) = self._correlated, sources.log_weights.shape
        seeds: NDArray = np.asarray(rng.integers(2**63, size=count))
        kept = round(CORRELATED_SHARE * size)

        def some(first: int) -> Samples:
            assert array
            check_cancelled()
            part = slice(first, first + BATCHES_AT_ONCE)
            own_rng = np.random.default_rng(seeds[first])
            batches, own = sources.part(part), each[part.start * size : part.stop * size]
            found = correlated_samples(array, batches, own, kept, self.settings.leave_out, own_rng)
            return replace(found, index=found.index + first * size)

        return Samples.joined(thread_map(some, range(0, count, BATCHES_AT_ONCE), self.threads))
