"""Draws for a limit on the strain, from the approximate likelihood along rays.

A limit is set by the few sources that the best pulsars hardly see, or that fit the noise. Both lie
on thin ridges, which a mixture follows badly. So each draw here tries many rays, and takes one of
them, and a strain along it, in proportion to the approximate posterior. That is called resampled
importance sampling. The mean over the rays that were tried enters the draw's weight, which is
therefore unbiased however poor the approximation is.

A quarter of the tries come from the prior. The others follow the posterior on each axis by itself.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from .._ext.kernels import MOST_TRIES, RAY_BINS, RAY_SLOTS, Tracer
from ..base.runtime import openmp_threads
from ..inference.draws import Draws, effective_size, log_sum
from ..inference.engine import Goal
from ..inference.proposals import Lesson
from ..signals import binary
from ..signals.parameters import FGW, STRAIN
from .ray_table import CELLS, RAY_AXES, RayTable
from .source import SourceModel

PARTS = 8  # of each cell, on which the weight of a strain is constant
# This share of the draws follows the prior that is uniform in log10_h, and so measures its ln B.
FAINT_SHARE = 0.12
# The table misplaces a quantile a little, so strains this many decades below count as beyond it.
MARGIN = 0.03
# The pilot takes so many draws in each round, until this share of them count. It doubles the tries
# after every second round. A posterior too narrow for MOST_TRIES is left to exploration.
PILOT_DRAWS, PILOT_EFFICIENCY = 512, 0.5
# The first tries, over the whole sky and at a known position. A limit to 2.5% then rests on at
# least 45,000 or 11,000 rays, which meet any ridge that holds a noticeable part of its tail.
FIRST_TRIES = 32, 8
# The table does not follow Λ within its last cell, which may hold at most this share of the draws.
# More do in an array of two or three pulsars, whose posterior has a long power-law tail.
MOST_BEYOND = 0.1
EVEN_SHARE = 0.25  # of an axis's slots, that all of its bins share alike
# The approximation holds if this share of some draws count, once they have the true likelihood.
LEAST_EFFICIENCY = 0.25
MOST_DRIFT = 1.0  # rad, of the prior's fastest chirp; beyond it, a sinusoid does not fit the same
EVEN_BINS = np.tile(np.arange(RAY_SLOTS, dtype=np.intc) * RAY_BINS // RAY_SLOTS, (len(RAY_AXES), 1))


@dataclass(frozen=True, eq=False)
class Rays:
    """A `Shortcut` on the model's cube, whose density is the approximate Λ times a weight.

    The weight depends on the strain alone. `heights` gives it between the `edges`, which are places
    in the prior's range of log10_h, from 0 to 1. They make that product's integral about 1.
    """

    # It holds nearly all of the posterior, and a mixture only has to make up for its errors.
    most_share: ClassVar[float] = 0.6

    model: SourceModel
    tracer: Tracer
    edges: NDArray
    heights: NDArray
    tries: int
    bins: NDArray  # [axis, slot]: where the tries go; see `_ext/api.h`

    @cached_property
    def weights(self) -> NDArray:
        """The weight's integral over each cell."""
        return (self.heights * np.diff(self.edges)).reshape(CELLS, PARTS).sum(axis=1)

    @cached_property
    def _places(self) -> NDArray:
        """Of the edges: the cell's number, plus the share of its weight that lies below."""
        shares = self.heights * np.diff(self.edges) / np.repeat(self.weights, PARTS)
        return np.append(0, np.cumsum(shares))

    def choose(self, count: int, rng: np.random.Generator) -> tuple[NDArray, ...]:
        """Rays, Λ in their cells, one cell of each, and the factors for their weights."""
        largest, uniforms = self.weights.max(), rng.random((count, len(RAY_AXES) + 2))
        scaled, threads = (self.weights / largest).astype(np.float32), self.model.like.threads
        *found, means = self.tracer.choose(
            scaled, self.bins, uniforms, self.tries, openmp_threads(threads)
        )
        return *found, means * largest

    def points(self, rays: NDArray, strains: NDArray) -> NDArray:
        """On the model's cube."""
        cube = np.empty((len(rays), len(self.model.names)))
        cube[:, _columns(self.model)], cube[:, STRAIN], cube[:, FGW] = rays, strains, 0
        return self.model.sheared(cube)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        if not count:
            return np.empty((0, self.model.axes)), np.empty(0)
        rays, _, cells, factors = self.choose(count, rng)
        strains = np.interp(cells + rng.random(count), self._places, self.edges)
        return self.points(rays, strains), factors

    def log_density(self, points: NDArray) -> NDArray:
        cube = self.model.unsheared(points)
        parts = np.searchsorted(self.edges[1:-1], cube[:, STRAIN], "right")
        values = self.tracer.follow(cube.take(_columns(self.model), axis=1))
        return np.log(values[np.arange(len(points)), parts // PARTS] * self.heights[parts])


@dataclass(frozen=True, eq=False)
class Traced:
    """The rays of a model, and the draws from them that got the true likelihood."""

    rays: Rays
    draws: Draws
    holds: bool  # whether those show the approximation to be good enough to stand for exploration


def trace(model: SourceModel, goal: Goal, rng: np.random.Generator, checks: int) -> Traced | None:
    """None, unless this is a limit on the strain at one frequency, with a broad posterior.

    `checks` is the number of draws that get the true likelihood.
    """
    prior, like = model.prior, model.like
    if model.linear != "log10_h" or model.cube.width("log10_fgw") or prior.log10_dist is not None:
        return None
    if like.waveform.eccentric:  # the rays' table holds sinusoids
        return None
    rays = _piloted(model, goal, rng)
    if rays is None:
        return None
    points, factors = rays.draw(checks, rng)
    log_like = model.log_like(points, rng, rough=True)
    log_weights = log_like + np.log(factors / checks) - rays.log_density(points)
    draws = Draws(points, log_weights, log_like, effective_size(log_weights) ** -0.5)
    # The true Λ over the approximate one, for which the tilt gives way to the strain's weight.
    (least, most), strains = prior.bounds("log10_h"), model.linear_values(points)
    parts = np.searchsorted(rays.edges[1:-1], (strains - least) / (most - least), "right")
    even = log_weights - math.log(10) * strains + np.log(rays.heights[parts] / factors)
    drift = like.waveform.chirps * binary.phase_drift(*model.corner[:2], like.core.span)
    return Traced(
        rays, draws, drift < MOST_DRIFT and effective_size(even) > LEAST_EFFICIENCY * checks
    )


def _piloted(model: SourceModel, goal: Goal, rng: np.random.Generator) -> Rays | None:
    """The rays with the weights that the goal asks for, and with tries that suit them."""
    table, (least, most) = _table(model), model.prior.bounds("log10_h")
    edges = np.interp(np.arange(CELLS * PARTS + 1) / PARTS, np.arange(CELLS + 1), table.edges)
    rays = Rays(
        model,
        table.tracer(model.prior),
        (edges - least) / (most - least),
        np.ones(CELLS * PARTS),
        FIRST_TRIES[model.placed],
        EVEN_BINS,
    )
    first = rays.tracer.follow(rng.random((PILOT_DRAWS, len(RAY_AXES))))
    middles = (rays.edges[1:] + rays.edges[:-1]) / 2
    axis = rays.points(np.full((len(middles), len(RAY_AXES)), 0.5), middles)
    rays, repeated = _weighted(rays, goal, axis, first.mean(axis=0, dtype=float)), False
    while rays.tries <= MOST_TRIES:
        chosen, values, _, factors = rays.choose(PILOT_DRAWS, rng)
        factors /= PILOT_DRAWS * (values @ rays.weights)
        rays = _weighted(rays, goal, axis, factors @ values)
        shares = factors * (values @ rays.weights)
        rays = replace(rays, bins=_binned(chosen, shares))
        if effective_size(np.log(shares)) > PILOT_EFFICIENCY * PILOT_DRAWS:
            beyond = (factors @ values[:, -1]) * rays.weights[-1] * table.open_ended
            return rays if beyond < MOST_BEYOND else None
        rays, repeated = replace(rays, tries=rays.tries << repeated), not repeated
    return None


def _weighted(rays: Rays, goal: Goal, axis: NDArray, means: NDArray) -> Rays:
    """With the heights that suit these means of Λ over the prior, one for each cell.

    `axis` holds a point in the middle of each part of a cell.
    """
    (least, most), edges = rays.model.prior.bounds("log10_h"), rays.edges
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    # Λ falls steeply within a cell of the tail. The heights make up for that, on average.
    places = (np.arange(CELLS * PARTS) + 0.5) / PARTS - 0.5
    smooth = np.interp(places, np.arange(CELLS), np.log(means))
    plain, tilt = smooth + np.log(widths), math.log(10) * (most - least) * (middles - 1)
    emphasis = goal.emphasis(axis, Lesson(axis, plain + tilt))
    wanted = tilt + np.interp(middles + MARGIN / (most - least), middles, emphasis)
    heights = (1 - FAINT_SHARE) * np.exp(wanted - log_sum(plain + wanted, 0))
    heights += FAINT_SHARE * np.exp(-log_sum(plain, 0))
    return replace(rays, heights=heights * np.exp(smooth) / np.repeat(means, PARTS))


def _binned(rays: NDArray, shares: NDArray) -> NDArray:
    """[axis, slot]: each axis's slots, shared among its bins as these weighted rays are."""
    axes = len(RAY_AXES)
    places = np.minimum((rays * RAY_BINS).astype(int), RAY_BINS - 1) + RAY_BINS * np.arange(axes)
    sums = np.bincount(places.ravel(), np.repeat(shares / shares.sum(), axes), axes * RAY_BINS)
    ends = np.cumsum((1 - EVEN_SHARE) * sums + EVEN_SHARE / RAY_BINS) * RAY_SLOTS
    counts = np.diff(np.rint(ends).astype(int), prepend=0)
    return np.repeat(np.arange(axes * RAY_BINS, dtype=np.intc) % RAY_BINS, counts).reshape(axes, -1)


def _table(model: SourceModel) -> RayTable:
    """The array keeps the last one, since the pixels of a map share it."""
    like, pulsars, log_shares = model.columns_of_pulsars()
    ranges = model.corner[0], model.prior.bounds("log10_h"), model.prior.bounds("log10_mc")
    key, table = like.core.memory.get("rays", (None, None))
    if key != (like.name, ranges):
        table = RayTable(like, *ranges, pulsars, log_shares)
        like.core.memory["rays"] = (like.name, ranges), table
    return table


def _columns(model: SourceModel) -> list[int]:
    return [model.names.index(name) for name in RAY_AXES]
