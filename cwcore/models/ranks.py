"""The ranks at which the correlations are computed, and the correction for what they leave out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.runtime import thread_map
from ..inference.draws import log_sum, normalised
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..inference.tails import standard_error
from ..likelihood import low_rank
from ..likelihood.cache import Grid
from ..likelihood.core import ArrayCore
from ..likelihood.correlated import Correlated, correlated_at
from ..likelihood.correlation import Coupling
from ..likelihood.low_rank import LowRank
from ..likelihood.pool import Pool
from .source import SourceModel

# The couplings that only shape proposals may leave this rms error of ln L, of which one pulsar's
# choice feels a small part. They never take more than the harmonics of ℓ = 2 and 3.
PILOT_ERROR, PILOT_RANK = 0.3, 12
# The correction takes posterior samples in batches until it meets its error. Eight give a usable
# scatter, and the limit keeps it far cheaper than the draws.
BATCH, MOST_SAMPLES = 8, 256
Change = Callable[[NDArray, np.random.Generator], float]


@dataclass(frozen=True, eq=False)
class Ranks:
    pilot: NDArray  # loadings
    working: LowRank  # for the draws
    correcting: LowRank  # the error that it leaves belongs to the estimate's

    @classmethod
    def choose(cls, core: ArrayCore, weights: NDArray, error: float, corrected: bool) -> "Ranks":
        """For an estimate with this error. `weights` are the `pair_weights` of typical noise.

        An estimate that is not to be `corrected` takes a rank that leaves out little enough.
        """
        share = ACCURACY.working_rank if corrected else ACCURACY.correction_share
        working = correcting = low_rank.within(core.correlations, weights, share * error)
        if corrected:
            left = ACCURACY.correcting_rank * error
            correcting = low_rank.within(core.correlations, weights, left)
        pilot = low_rank.within(core.correlations, weights, max(PILOT_ERROR, share * error))
        if pilot.loadings.shape[1] > PILOT_RANK:
            pilot = low_rank.of_rank(core.correlations, weights, PILOT_RANK)
        return cls(pilot.loadings, working, correcting)

    @property
    def needs_correction(self) -> bool:
        return self.working.error > self.correcting.error

    def for_correction(self, error: float) -> float:
        """The error that each of an estimate's two corrections must reach."""
        return math.sqrt(((ACCURACY.correction_share * error) ** 2 - self.correcting.error**2) / 2)

    def for_draws(self, error: float) -> float:
        """The error that the draws must reach, for the whole to have this one."""
        rest = ACCURACY.correction_share * error if self.needs_correction else self.working.error
        return math.sqrt(error**2 - rest**2)

    def diagnostics(self) -> dict[str, float]:
        return {
            "rank": self.working.loadings.shape[1],
            "correcting_rank": self.correcting.loadings.shape[1],
            "remaining_error": self.correcting.error,
        }

    def without(self, pulsar: int) -> "Ranks":
        """The working loadings of the other pulsars."""
        working = replace(self.working, loadings=np.delete(self.working.loadings, pulsar, axis=0))
        return Ranks(np.delete(self.pilot, pulsar, axis=0), working, working)


def typical_pair_weights(core: ArrayCore, point: NDArray) -> NDArray:
    """The `pair_weights` at a point of all the noise cubes."""
    pool, roots = Pool.at(core, point)
    return low_rank.pair_weights(pool.scaled(pool.starts, roots)[0])


def noise_gain(core: ArrayCore, loadings: NDArray, point: NDArray) -> float:
    """ln L of the noise alone with correlations less that without, at a point of all its cubes."""
    return coupling_at(core, loadings, point).noise_gain


def coupling_at(core: ArrayCore, loadings: NDArray, point: NDArray) -> Coupling:
    pool, roots = Pool.at(core, point)
    return Coupling(loadings, *pool.scaled(pool.starts, roots))


def noise_change(core: ArrayCore, ranks: Ranks) -> Change:
    """ln L of the noise alone at the correcting rank, less that at the working one."""
    closer, working = ranks.correcting.loadings, ranks.working.loadings
    return lambda point, _: noise_gain(core, closer, point) - noise_gain(core, working, point)


def source_change(model: SourceModel, ranks: Ranks) -> Change:
    """The same at a point of a source and the noise. Both ranks take the same pulsar terms.

    Fixed noise is the unit of its evidences, so there the change is that of ln Λ.
    """
    like, core = model.like.changed(threads=1), model.like.core

    def both(noise: NDArray, grid: Grid) -> tuple[Correlated, Coupling]:
        closer = coupling_at(core, ranks.correcting.loadings, noise)
        return correlated_at(like, noise, ranks.working.loadings, grid), closer

    fixed = None if core.sampled else both(np.empty(0), core.grid)

    def change(point: NDArray, rng: np.random.Generator) -> float:
        rows = model.sources(point[None, : model.axes])
        grid = core.grid.up_to(like.reach_of(rows)[0])
        array, closer = fixed or both(point[model.axes :], grid)
        terms = array.draw_terms(rows, rng)
        working, correcting = (
            log_sum(terms.log_ratios(x)[0], 0) + core.sampled * x.noise_gain
            for x in (array.coupling, closer)
        )
        return float(correcting - working)

    return change


def correction(
    found: Replicas, change: Change, error: float, threads: int, run: Run
) -> tuple[float, float]:
    """How ln of an evidence changes at the correcting rank, and the error of that.

    It is ln of the posterior mean of e^change, from as many samples as this error needs.
    """
    weights, values = normalised(found.log_weights), list[float]()

    def one(i: int) -> float:
        rng = run.branch(i).rng
        return change(found.points[rng.choice(len(weights), p=weights)], rng)

    for first in range(0, MOST_SAMPLES, BATCH):
        values += thread_map(one, range(first, first + BATCH), threads)
        reached = standard_error(normalised(np.array(values)) - 1 / len(values))
        if reached <= error or not run.tick("Correcting", first / MOST_SAMPLES):
            break
    return float(log_sum(np.array(values), 0)) - math.log(len(values)), reached
