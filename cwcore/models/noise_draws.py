"""Draws of the sampled noise, and the sums over them that every model of it needs.

One draw of a hundred parameters at once would have hopelessly uneven weights. But given the common
spectrum, uncorrelated pulsars are independent, so each is summed over a pool of its own values and
the sums are multiplied. A *replica* is one such pool, and a *block* is that pool at one common
spectrum.

Correlations need one value for each pulsar. It is picked with a *tilt*: the factor by which the
other pulsars' prediction of the background changes that pulsar's likelihood. The weight of the pick
is exact whatever the tilt, and a good tilt makes it nearly constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..inference.draws import Groups
from ..inference.proposals import Cube, Lesson, Proposal
from ..likelihood.core import ArrayCore
from ..likelihood.correlation import Coupling
from ..likelihood.pool import Pool

COMPONENTS = 6  # of a noise cube's mixture, which is enough for a ridge beside a plateau
# Shares of a cube's draws: for the prior, for the defensive part, and for each of a pulsar's
# processes to roam its prior, since two of them may take each other's place.
PRIOR_SHARE, DEFENSIVE_SHARE, SPREAD_SHARE = 0.04, 0.1, 0.04
# Each pulsar's sum adds a variance of about its number of axes over its number of values. So a pool
# has one value for each sampled axis of the array, which keeps the total near 1. The
# lower bound makes it far smaller where that is cheap, and the upper one limits the memory.
POOL_SIZES = 56, 192


def noise_cubes(core: ArrayCore) -> list[Cube]:
    """The common process's cube, then each pulsar's. Fixed, uncorrelated noise has none."""
    cubes = []
    for cube in core.noise_cubes:
        processes = np.unique(cube.process)
        spread = [(cube.process == i, SPREAD_SHARE) for i in processes if len(processes) > 1]
        periodic = np.zeros(cube.axes, dtype=bool)
        cubes.append(Cube(periodic, COMPONENTS, PRIOR_SHARE, DEFENSIVE_SHARE, spread))
    return cubes


def pool_size(core: ArrayCore) -> int:
    return int(np.clip(sum(one.own.axes for one in core.free), *POOL_SIZES))


@dataclass(frozen=True, eq=False)
class NoiseDraws:
    """The noise values of a round. Each weight is ln of the prior's density over the proposal's."""

    core: ArrayCore
    common: NDArray  # [replica, block, axes]
    common_weights: NDArray  # [replica, block]
    own: list[NDArray]  # for each pulsar: [replica, value, axes]
    own_weights: NDArray  # [replica, value of the pool], divided by that pulsar's number of values

    @classmethod
    def draw(
        cls,
        core: ArrayCore,
        cubes: Sequence[Cube],
        proposals: Sequence[Proposal],
        shape: tuple[int, int, int],
        rng: np.random.Generator,
    ) -> "NoiseDraws":
        """`shape` counts the replicas, their blocks, and the values of a pulsar that has any."""
        replicas, blocks, size = shape
        common, common_weights = proposals[0].draw(cubes[0], (replicas, blocks), rng)
        drawn = [
            proposals[i].draw(cubes[i], (replicas, size if one.own.axes else 1), rng)
            for i, one in enumerate(core.free, 1)
        ]
        weights = np.hstack([x - math.log(x.shape[1]) for _, x in drawn])
        return cls(core, common, common_weights, [points for points, _ in drawn], weights)

    def with_common(self, points: NDArray, log_weights: NDArray) -> "NoiseDraws":
        """The same pools, in blocks at other points of the common cube."""
        return replace(self, common=points, common_weights=log_weights)

    def of_replica(self, replica: int) -> "ReplicaDraws":
        common, weights = self.common[replica], self.common_weights[replica]
        own = [points[replica] for points in self.own]
        return ReplicaDraws(self.core, common, weights, own, self.own_weights[replica])

    def lessons(self, common: NDArray, own: NDArray) -> dict[int, Lesson]:
        """By the index of each sampled cube, from the blocks' and the values' weights."""
        ends = np.cumsum([points.shape[1] for points in self.own])[:-1]
        pairs = zip([self.common, *self.own], [common, *np.hsplit(own, ends)], strict=True)
        with np.errstate(divide="ignore"):
            return {
                i: Lesson(points.reshape(weights.size, -1), np.log(weights.ravel()))
                for i, (points, weights) in enumerate(pairs)
                if points.shape[2]
            }


@dataclass(frozen=True, eq=False)
class ReplicaDraws:
    """One replica's part of `NoiseDraws`."""

    core: ArrayCore
    common: NDArray
    common_weights: NDArray
    own: list[NDArray]
    own_weights: NDArray

    def pool(self) -> Pool:
        return Pool(self.core, self.own)

    def blocks(self, pool: Pool) -> list["NoiseBlock"]:
        roots = np.sqrt(self.core.free[0].common_variances(self.common))
        return [
            NoiseBlock(pool, self.own_weights, *each)
            for each in zip(self.common, roots, self.common_weights, strict=True)
        ]


class NoiseBlock:
    """A pool at one common spectrum, whose `point` has the weight `log_weight`.

    Without correlations, `log_like` is each value's likelihood, `log_terms` that times its weight,
    and `factors` each pulsar's sum of those terms.
    """

    def __init__(
        self, pool: Pool, own_weights: NDArray, point: NDArray, roots: NDArray, log_weight: float
    ) -> None:
        self.pool, self.point, self.roots, self.log_weight = pool, point, roots, log_weight
        self.pulsars, self.log_like = Groups(pool.owners), pool.log_like(roots)
        self.log_terms = self.log_like + own_weights
        self.factors = self.pulsars.log_sum(self.log_terms)
        self.varying = np.flatnonzero(np.bincount(pool.owners) > 1)  # pulsars with several values

    @property
    def log_evidence(self) -> float:
        """The block's estimate for the noise alone, without correlations."""
        return self.log_weight + float(self.factors.sum())

    def coupling(
        self, loadings: NDArray, chosen: NDArray, pilot: NDArray | None = None
    ) -> Coupling:
        """At one value of each pulsar."""
        return Coupling(loadings, *self.pool.scaled(chosen, self.roots), True, pilot)

    def points(self, chosen: NDArray) -> NDArray:
        """Rows of all the noise cubes' axes, for rows with one value of each pulsar."""
        return np.hstack([np.tile(self.point, (len(chosen), 1)), self.pool.points(chosen)])

    def tilt(self, loadings: NDArray) -> NDArray:
        """ln of each value's tilt without a source, with the others at their likeliest values."""
        likeliest = self.pulsars.argmax(self.log_like)
        return self._tilt(loadings, slice(None), likeliest, self.log_like, 0.0)

    def tilt_without(
        self, loadings: NDArray, values: NDArray, likeliest: NDArray, signal: NDArray
    ) -> NDArray:
        """The same at some values, once a signal is subtracted. `likeliest` indexes `values`.

        `signal` is [value, basis]: what it takes from the x of `likelihood.correlation`.
        """
        inner = self.pool.scaled(values, self.roots)[0]
        shifts = -signal - np.einsum("vij,vj->vi", inner, signal)
        plain = self.pool.log_like(self.roots, values, None, shifts)
        return self._tilt(loadings, values, likeliest, plain, shifts)

    def _tilt(
        self,
        loadings: NDArray,
        values: NDArray | slice,
        likeliest: NDArray,
        plain: NDArray,
        shifts: NDArray | float,
    ) -> NDArray:
        if not len(self.varying):
            return np.zeros(len(plain))
        pool = self.pool
        inner, data = pool.scaled(np.arange(len(pool.owners))[values][likeliest], self.roots)
        data += np.broadcast_to(shifts, (len(plain), len(self.roots)))[likeliest]
        if (pilot := Coupling(loadings, inner, data, rough=True)).constant == -np.inf:
            return np.zeros(len(plain))
        precisions, means = pilot.cavities(self.varying)
        tilted = pool.log_like(self.roots, values, precisions, means[pool.owners[values]] + shifts)
        usable = np.isfinite(tilted) & np.isfinite(plain)
        return np.where(usable, tilted, 0) - np.where(usable, plain, 0)
