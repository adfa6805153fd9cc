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

from .draws import log_sum, log_sums_by, normalised, tempered
from .proposals import Cube, Guess, Lesson, Proposal, Screened

# Draws for each pick. One slot's own efficiency is then hardly felt. Slots that share a screen have
# the product of theirs, and take the second value.
POOLS = 4, 16
# A pick follows the screened weights, the roots of those, or the proposal itself. The last reaches
# a mode that needs other noise than the screen's. These are the shares of the usual pick of a
# trusted screen and of any other, and those of a defensive pick.
TRUSTING, DOUBTING, DEFENDING = (0.7, 0.3, 0.0), (0.45, 0.15, 0.4), (0.0, 0.5, 0.5)
# Each screen's pick is defensive in this share of the draws, and all of them in at most the
# second. No draw has two such picks, since the efficiency would fall with every further slot.
DEFENSIVE, MOST_DEFENSIVE = 0.3, 0.5
# The rounds of a rehearsal, after which a pair's efficiency stops rising. Each has the pool for so
# many picks, whose weights are tempered until so many points share in the fit.
REHEARSALS, REHEARSED_PICKS, REHEARSED_POINTS = 4, 1000, 200
UNREHEARSED = 0.2  # of the draws stay as they were, for modes that need other noise than a screen's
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

    def rehearsed(self, cube: Cube, rng: np.random.Generator) -> list[Proposal]:
        """Each slot's proposal, once it has adapted to its screen, if that is trusted.

        A pool holds far more draws than the engine sees, so it teaches far more in the same time.
        """
        parts, cubes = self.parts(), [*cube.earlier, cube]
        for members, screen, _ in (x for x in cube.screens if x.trusted):
            slots = [(replace(parts[j]), cubes[j]) for j in members]
            for _ in range(REHEARSALS):
                points, log_weights, values = _pool(slots, screen, 1, REHEARSED_PICKS, rng)
                log_weights = tempered((log_weights + values)[0], REHEARSED_POINTS)
                for (part, own), drawn in zip(slots, points, strict=True):
                    part.count_as(REHEARSED_POINTS / 2)
                    part.learn(own, Lesson(drawn, log_weights), rng)
            for j, (part, _) in zip(members, slots, strict=True):
                parts[j] = replace(part.merged(parts[j], UNREHEARSED), defensive=part.defensive)
                parts[j].count_as(REHEARSALS * REHEARSED_POINTS)
        return parts

    def draw(
        self, cube: Cube, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """`shape` is [batch, draw]. A batch's draws share their pools, and batches do not."""
        slots = list(zip(self.parts(), [*cube.earlier, cube], strict=True))
        points, count = np.empty((len(slots), *shape, len(cube.periodic))), len(cube.screens)
        share = min(DEFENSIVE, MOST_DEFENSIVE / count)
        defended, found = (rng.random(shape) / share).astype(int), []
        for i, screen in enumerate(cube.screens):
            own = [slots[j] for j in screen.members]
            points[screen.members], *rest = _screened(own, screen, defended == i, rng)
            found.append(rest)
        log_weights, usual, defensive = np.swapaxes(found, 0, 1)
        mixed = np.logaddexp(
            math.log1p(-share * count), log_sum(defensive - usual, 0) + math.log(share)
        )
        labelled = (log_weights - usual).sum(axis=0) - mixed
        flat = points.reshape(-1, len(cube.periodic))
        densities = np.reshape(
            [x.log_density(own, flat) for x, own in slots], (*[len(slots)] * 2, -1)
        )
        return np.concatenate(points, axis=-1), labelled - log_mean_order(densities).reshape(shape)


def _pool(
    slots: list[tuple[Proposal, Cube]],
    screen: Guess,
    batches: int,
    picks: int,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray, NDArray]:
    """Points as [slot, draw, axes], and their log-weights and screened ln L as [batch, draw]."""
    size = POOLS[len(slots) > 1] * picks
    drawn, each = zip(*(x.draw(cube, (batches, size), rng) for x, cube in slots), strict=True)
    points, log_weights = np.reshape(drawn, (len(slots), batches * size, -1)), np.sum(each, axis=0)
    values, usable = np.full(log_weights.shape, -np.inf), np.isfinite(log_weights)
    values[usable] = screen(np.hstack(list(points[:, usable.ravel()])), log_weights[usable], rng)
    return points, log_weights, values


def _screened(
    slots: list[tuple[Proposal, Cube]],
    screen: Screened,
    defended: NDArray,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """These slots' picks, in random order within each batch. `defended` marks the defensive ones.

    With them come their joint log-weights in the pool, and ln of each one's chance as a usual and
    as a defensive pick.
    """
    batches, size = defended.shape
    points, log_weights, values = _pool(slots, screen.guess, batches, size, rng)
    best = np.maximum(values.max(axis=1, keepdims=True), -1e300)
    guesses = log_weights + values, (log_weights + values) / 2
    hopeful = np.minimum(values - np.minimum(best, 0) + HOPELESS, 0)
    shares = TRUSTING if screen.trusted else DOUBTING, DEFENDING
    chances = np.tensordot(shares, normalised(np.array([*guesses, hopeful])), 1)
    # Systematic resampling, in which each batch takes one unit of the running sum.
    steps = (rng.random((batches, 1)) + np.arange(size)) / size + np.arange(batches)[:, None]
    steps = rng.permuted(steps, axis=1)
    usual, defensive = (np.searchsorted(np.cumsum(x), steps, side="right") for x in chances)
    picks = np.minimum(np.where(defended, defensive, usual), values.size - 1)
    first, second = (np.log(np.maximum(x.flat[picks], 1e-300)) for x in chances)
    return points[:, picks], log_weights.flat[picks] - math.log(values.shape[1]), first, second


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
