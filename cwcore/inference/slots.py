"""A proposal for several groups of parameters that can be exchanged, such as several sources.

Each group has a *slot*: a cube and a proposal of its own. The posterior has k! copies of each mode,
one for each order of k groups, and the slots need reach only one of them. A draw is weighted by the
mean density of all its orders, so the evidence is right even if two slots cover the same mode.

The efficiency of a product of proposals is the product of theirs. So each slot first draws a larger
pool, and *screens* it with a cheap likelihood, in which the others stay at typical values. Slots
that depend strongly on each other are screened together. Every pick is divided by its chance, so a
poor screen biases nothing.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from .draws import log_sums_by, normalised
from .proposals import Cube, Lesson, LogLike, Proposal

POOL = 4  # draws for each pick, and each of two slots; their own efficiency is then hardly felt
# The picks follow the screened weights, the roots of those, and the proposal itself, in these
# shares. The last reaches a mode that needs other noise than the screen's.
SHARES = 0.55, 0.3, 0.15
HOPELESS = 40.0  # below a pool's best ln L, from where that last share fades too
LARGEST_RATIO = 80.0  # ln of a ratio of two densities; a product of eight then cannot overflow


@dataclass
class Slots(Proposal):
    """The fields of a `Proposal` are those of the last slot. Points hold all slots side by side."""

    earlier: list[Proposal] = field(default_factory=list)

    @classmethod
    def of(cls, parts: list[Proposal]) -> "Slots":
        return cls(**vars(parts[-1]), earlier=parts[:-1])

    def parts(self) -> list[Proposal]:
        """A copy of each slot's own proposal."""
        own = {name: value for name, value in vars(self).items() if name != "earlier"}
        return [*map(replace, self.earlier), Proposal(**own)]

    def is_bare(self, cube: Cube) -> bool:
        return False

    def learn(
        self, cube: Cube, lesson: Lesson, rng: np.random.Generator, error: float = math.inf
    ) -> None:
        parts, cubes = self.parts(), [*cube.earlier, cube]
        for part, own, points in zip(
            parts, cubes, np.hsplit(lesson.points, len(parts)), strict=True
        ):
            # A draw that was picked many times is one heavy draw, and must not pass for many.
            _, first, same = np.unique(points.sum(axis=1), return_index=True, return_inverse=True)
            log_weights = log_sums_by(lesson.log_weights, same, len(first))
            part.learn(
                own, replace(lesson, points=points[first], log_weights=log_weights), rng, error
            )
        vars(self).update(vars(self.of(parts)))

    def draw(
        self, cube: Cube, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """`shape` is [batch, draw]. A batch's draws share their pools, and batches do not."""
        slots = list(zip(self.parts(), [*cube.earlier, cube], strict=True))
        points, labelled = np.empty((len(slots), *shape, len(cube.periodic))), np.zeros(shape)
        for members, screen in cube.screens:
            points[members], log_weights = _screened(
                [slots[j] for j in members], screen, shape, rng
            )
            labelled += log_weights
        flat = points.reshape(-1, len(cube.periodic))
        densities = np.reshape(
            [x.log_density(own, flat) for x, own in slots], (*[len(slots)] * 2, -1)
        )
        return np.concatenate(points, axis=-1), labelled - log_mean_order(densities).reshape(shape)


def _screened(
    slots: list[tuple[Proposal, Cube]],
    screen: LogLike,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray]:
    """These slots' picks, in random order within each batch, and their joint log-weights."""
    (batches, size), pool = shape, POOL * shape[1] * min(len(slots), 2)
    drawn, each = zip(*(x.draw(cube, (batches, pool), rng) for x, cube in slots), strict=True)
    points, log_weights = np.reshape(drawn, (len(slots), batches * pool, -1)), np.sum(each, axis=0)
    values, usable = np.full(log_weights.shape, -np.inf), np.isfinite(log_weights)
    values[usable] = screen(np.hstack(list(points[:, usable.ravel()])), rng)
    best = np.maximum(values.max(axis=1, keepdims=True), -1e300)
    guesses = log_weights + values, (log_weights + values) / 2
    hopeful = np.minimum(values - np.minimum(best, 0) + HOPELESS, 0)
    chances = np.tensordot(SHARES, normalised(np.array([*guesses, hopeful])), 1)
    # Systematic resampling, in which each batch takes one unit of the running sum.
    steps = (rng.random((batches, 1)) + np.arange(size)) / size + np.arange(batches)[:, None]
    picks = np.searchsorted(np.cumsum(chances), rng.permuted(steps, axis=1), side="right")
    picks = np.minimum(picks, chances.size - 1)
    weights = log_weights.flat[picks] - np.log(pool * np.maximum(chances.flat[picks], 1e-300))
    return points[:, picks], weights


def log_mean_order(log_densities: NDArray) -> NDArray:
    """ln of the mean density over all orders of the groups, over that of the order drawn.

    The argument is [slot, group, draw]. The sum over the orders is the permanent of a matrix, which
    takes 2^k steps by way of the sums for each subset of the groups.
    """
    count = len(log_densities)
    own = np.einsum("iin->in", log_densities)
    ratios = np.exp(np.minimum(log_densities - own, LARGEST_RATIO))
    sums = np.zeros((2**count, own.shape[1]))
    sums[0] = 1
    for subset in range(1, 2**count):
        slot = subset.bit_count() - 1
        for group in (x for x in range(count) if subset >> x & 1):
            sums[subset] += sums[subset ^ 1 << group] * ratios[slot, group]
    return np.log(sums[-1]) - math.lgamma(count + 1)
