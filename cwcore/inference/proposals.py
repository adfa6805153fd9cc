"""Proposals that adapt to a posterior, one for each group of parameters.

They adapt as in population Monte Carlo (Douc et al., arXiv:0708.0711): a Student-t mixture is
fitted to the weighted draws. Each is a defensive mixture, which keeps shares of its draws for the
prior and for a broad fit that never adapts. Those bound the weights wherever the fit falls short.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import mixture as mixtures
from .draws import Draws, effective_size, log_sum, normalised, resample, thinned
from .lattice import Lattice
from .mixture import Mixture
from .model import Chart, Shortcut, Unchanged

# A proposal that is too narrow costs far more than one that is too wide. The second factor serves
# as the defensive part where a model gives none.
WIDENING, DEFENSIVE_WIDENING = 1.05, 2.0
# A shortcut starts with the most of the draws that it asks for. It then keeps twice the share of
# the posterior that it accounts for, or at least this, so it costs little where it finds nothing.
LEAST_SHORTCUT_SHARE, SHORTCUT_PROBES = 0.1, 300
BARE_PRIOR_SHARE = 0.02  # of the draws, beside a shortcut that serves alone; it bounds the weights
# Early rounds had worse proposals, so each round lowers ln of the earlier weights by FADING.
FADING = 0.2
HISTORY = 170  # points that are kept for each component, which is more than a fit resamples
LEAST_HISTORY = 4000

# One heavy draw cannot shape a component, so Metropolis walkers first spread out from it, as in
# resample-move algorithms. A draw is heavy if it holds this share of the error, and this many mean
# weights.
HEAVY_SHARE, HEAVY_RATIO = 0.3, 60
WALKERS, STEPS = 96, 30  # they visit a few hundred points, enough for several components
WALKERS_PER_COMPONENT = 5  # a small mixture can give a new mode only one or two
# Their steps are differences between two points, times a factor. The new mode may be far narrower
# than the known ones, so each walker's factor starts at FIRST_STEP, and is multiplied by the first
# of STEP_CHANGES after a rejection and by the second otherwise. A third of the steps then succeed.
FIRST_STEP, STEP_CHANGES = 0.15, (0.7, 2.0)
FEW_AXES = 0.3  # half of the steps move each axis with only this chance, to follow thin ridges
LogLike = Callable[[NDArray, np.random.Generator], NDArray]
# A guess at ln L of some draws. It takes their log-weights too, to spend its work on heavy ones.
Guess = Callable[[NDArray, NDArray, np.random.Generator], NDArray]


class Screened(NamedTuple):
    """Slots that are screened together. A guess that is not `trusted` may miss whole modes."""

    members: list[int]
    guess: Guess
    trusted: bool = True


@dataclass(frozen=True, eq=False)
class Cube:
    """A group of parameters whose prior is flat on a unit cube, and how to propose them."""

    periodic: NDArray  # [axes]
    components: int  # of the fitted mixture, at most
    prior_share: float  # of the draws
    defensive_share: float
    # Copies of the fit that take some axes from the prior, each with its share of the draws.
    spread: Sequence[tuple[NDArray, float]] = ()
    shortcut: Shortcut | None = None
    explored: Draws | None = None  # the modes that the proposal must cover
    log_like: LogLike | None = None  # for the walkers
    chart: Chart = Unchanged  # in which the mixtures are fitted and the walkers move
    partner: int | None = None  # the place of a cube with the same axes, that covers some modes
    # For a proposal of `Slots`: the cubes of all slots but the last, and their screens.
    earlier: Sequence["Cube"] = ()
    screens: Sequence[Screened] = ()


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a round of draws shows of one cube's posterior."""

    points: NDArray
    log_weights: NDArray
    effect: float | None = None  # how much these parameters matter, by the model's own measure
    share: float = 1.0  # of the posterior, if it is one of several parts that have a cube each

    def part(self, chosen: NDArray) -> "Lesson":
        share = float(normalised(self.log_weights)[chosen].sum())
        return Lesson(self.points[chosen], self.log_weights[chosen], share=share)


@dataclass
class Proposal:
    """One cube's mixtures, and the weighted points that they are fitted to."""

    points: NDArray
    log_weights: NDArray  # they sum to the effective number of points
    fitted: Mixture | None = None  # without one, the draws are the shortcut's or the prior's
    defensive: Mixture | None = None
    effect: float = 0.0  # a running mean of the lessons' `effect`
    shortcut_share: float = LEAST_SHORTCUT_SHARE  # beside a fitted mixture
    growth: float = 1.0  # of the cube's number of components, for a posterior that proves hard
    charted: bool = False  # those of an earlier release's checkpoint are not in their cube's chart
    lattice: Lattice | None = None  # serves as the shortcut of a cube that has none

    @classmethod
    def flat(cls, cube: Cube) -> "Proposal":
        points = np.empty((0, len(cube.periodic)))
        share = cube.shortcut.most_share if cube.shortcut else LEAST_SHORTCUT_SHARE
        return cls(points, np.empty(0), shortcut_share=share, charted=True)

    def _chart(self, cube: Cube) -> Chart:
        return cube.chart if self.charted else Unchanged

    def is_bare(self, cube: Cube) -> bool:
        """Whether the cube's shortcut serves alone, so that there is nothing to adapt."""
        return cube.shortcut is not None and self.fitted is None

    def _shortcut(self, cube: Cube) -> Shortcut | None:
        return cube.shortcut or self.lattice

    def learn(
        self, cube: Cube, lesson: Lesson, rng: np.random.Generator, error: float = math.inf
    ) -> None:
        """Fit to these points too. Given the goal's `error`, heavy draws get a closer look."""
        if not len(cube.periodic) or not np.isfinite(lesson.log_weights).any():
            return
        if lesson.effect is not None:
            self.effect = (self.effect + lesson.effect) / 2
        self.log_weights = self.log_weights - FADING
        weights = normalised(lesson.log_weights)
        if (shortcut := self._shortcut(cube)) and self.fitted:
            probes = lesson.points[resample(weights, SHORTCUT_PROBES, rng)]
            ratios = np.exp(shortcut.log_density(probes) - self.log_density(cube, probes))
            bounds = LEAST_SHORTCUT_SHARE, shortcut.most_share
            wanted = np.clip(2 * self.shortcut_share * ratios.mean(), *bounds)
            self.shortcut_share = (self.shortcut_share + float(wanted)) / 2
        heavy = weights > max(
            HEAVY_SHARE * error / max(lesson.share, 1e-9), HEAVY_RATIO / len(weights)
        )
        if heavy.any():
            self.visit(cube, lesson.points[heavy], weights[heavy], rng)
        worth = math.log(effective_size(lesson.log_weights)) - log_sum(lesson.log_weights, 0)
        self._add(lesson.points, lesson.log_weights + worth)
        most = round(self.growth * cube.components)
        kept, self.log_weights = thinned(self.log_weights, max(HISTORY * most, LEAST_HISTORY), rng)
        self.points = self.points[kept]
        # A small mixture is as quickly fitted anew, and then cannot be stuck in a poor fit.
        start = self.fitted if cube.components > mixtures.MOST_NEW else None
        points = self._chart(cube).onto(self.points)
        self.fitted = mixtures.fit(points, self.log_weights, cube.periodic, rng, start, most)

    def visit(self, cube: Cube, points: NDArray, shares: NDArray, rng: np.random.Generator) -> None:
        """Give the next fit the neighbourhoods of points that hold these shares of a posterior."""
        if cube.log_like is None or not len(self.points):
            return
        count = min(WALKERS_PER_COMPONENT * cube.components, WALKERS)
        known = self.points[resample(normalised(self.log_weights), count, rng)]
        walkers = points[resample(shares, count, rng)]
        like, factors, visited = cube.log_like(walkers, rng), np.full((count, 1), FIRST_STEP), []
        known, walkers = cube.chart.onto(known), cube.chart.onto(walkers)
        for _ in range(STEPS):
            jump = np.subtract(*known[rng.integers(count, size=(2, count))])
            jump = factors * (jump - cube.periodic * np.rint(jump))
            some = rng.random(jump.shape) < rng.choice([FEW_AXES, 1], (count, 1))
            trial = walkers + jump * some
            trial = np.where(cube.periodic, trial % 1, 1 - np.abs(1 - np.abs(trial) % 2))
            values = cube.log_like(cube.chart.back(trial), rng)
            moved = values - like > -rng.exponential(size=count)
            walkers, like = np.where(moved[:, None], trial, walkers), np.where(moved, values, like)
            factors = np.minimum(factors * np.take(STEP_CHANGES, moved[:, None]), 1)
            visited.append(walkers)
        cloud = cube.chart.back(np.vstack(visited[STEPS // 2 :: 3]))
        share = min(2 * shares.sum(), 0.5)  # a mode that is seen once is probably larger
        self._add(
            cloud, np.full(len(cloud), log_sum(self.log_weights, 0) + math.log(share / len(cloud)))
        )

    def covering(self, others: Sequence["Proposal"]) -> "Proposal":
        """A copy whose lattice and defensive part are equal mixtures of these others'."""
        defensive, parts = None, [x.defensive for x in others if x.defensive]
        for count, part in enumerate(parts, 1):
            defensive = defensive.joined(part, 1 / count) if defensive else part
        chances = [x.lattice.chances for x in others if x.lattice]
        lattice = Lattice(np.mean(chances, axis=0)) if chances else None
        share = lattice.most_share if lattice else self.shortcut_share
        return replace(self, defensive=defensive, lattice=lattice, shortcut_share=share)

    def merged(self, other: "Proposal", share: float = 0.5) -> "Proposal":
        """A copy that gives a share of its draws, and of its history, to another fit."""
        if not (self.fitted and other.fitted):
            return replace(self if self.fitted else other)
        whole = replace(self, fitted=self.fitted.joined(other.fitted, share))
        whole.defensive = (self.defensive or self.fitted).joined(
            other.defensive or other.fitted, share
        )
        worth = log_sum(self.log_weights, 0) - log_sum(other.log_weights, 0)
        whole._add(other.points, other.log_weights + worth + math.log(share / (1 - share)))
        return whole

    def count_as(self, points: float) -> None:
        """Let all that it has learnt so far count as so many points, beside what it learns next."""
        if len(self.points):
            self.log_weights = self.log_weights + math.log(points) - log_sum(self.log_weights, 0)

    def _add(self, points: NDArray, log_weights: NDArray) -> None:
        self.points = np.vstack([self.points, points])
        self.log_weights = np.append(self.log_weights, log_weights)

    def _mixture(self, cube: Cube) -> Mixture:
        assert self.fitted
        fitted = self.fitted.widened(WIDENING)
        defensive = self.defensive or fitted.widened(DEFENSIVE_WIDENING)
        mixture = fitted.joined(defensive, cube.defensive_share)
        if self.growth > 1:  # many narrow components leave flanks that none of them reaches
            mixture = mixture.joined(fitted.widened(DEFENSIVE_WIDENING), cube.defensive_share)
        for axes, share in cube.spread:
            mixture = mixture.joined(fitted.freed(axes), share)
        return mixture

    def _direct_share(self, cube: Cube) -> float:
        """Of the draws, that are the shortcut's."""
        if self._shortcut(cube) is None:
            return 0.0
        return self.shortcut_share if self.fitted else 1 - BARE_PRIOR_SHARE

    def log_density(self, cube: Cube, points: NDArray, mixture: Mixture | None = None) -> NDArray:
        """`mixture` saves building the cube's mixture again."""
        density, share = np.zeros(len(points)), self._direct_share(cube)
        if self.fitted:
            mixture = mixture or self._mixture(cube)
            density = mixture.log_density(self._chart(cube).onto(points), cube.prior_share)
        if (shortcut := self._shortcut(cube)) is None:
            return density
        direct = math.log(share) + shortcut.log_density(points)
        return np.logaddexp(math.log1p(-share) + density, direct)

    def draw(
        self, cube: Cube, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Independent points, and ln of the prior's density over the proposal's.

        A draw that falls off the cube has the weight 0, and is moved to the cube's centre.
        """
        count, axes, shortcut = math.prod(shape), len(cube.periodic), self._shortcut(cube)
        if not (self.fitted or shortcut):
            return rng.random((*shape, axes)), np.zeros(shape)
        mixture = self._mixture(cube) if self.fitted else None
        direct = rng.binomial(count, self._direct_share(cube)) if shortcut else 0
        if mixture:
            points, valid = mixture.draw(count - direct, cube.prior_share, rng)
            parts = [(self._chart(cube).back(np.where(valid[:, None], points, 0.5)), valid)]
        else:
            parts = [(rng.random((count - direct, axes)), np.ones(count - direct))]
        parts += [shortcut.draw(direct, rng)] if shortcut else []
        order = rng.permutation(count)
        points, factors = (np.concatenate(columns)[order] for columns in zip(*parts, strict=True))
        points[factors == 0] = 0.5
        with np.errstate(divide="ignore"):
            log_weights = np.log(factors.astype(float)) - self.log_density(cube, points, mixture)
        return points.reshape(*shape, axes), log_weights.reshape(shape)


def draw_together(
    parts: Sequence[tuple[Proposal, Cube, int]], batches: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """As `Proposal.draw`, for batches that hold so many draws of each of several proposals.

    Each draw is weighted by the density of their mixture, which is the balance heuristic of
    multiple importance sampling. It is enough that one of them reaches a mode.
    """
    sizes = np.array([size for *_, size in parts])
    drawn = [proposal.draw(cube, (batches, size), rng) for proposal, cube, size in parts]
    points, log_weights = (np.hstack(x) for x in zip(*drawn, strict=True))
    flat = points.reshape(log_weights.size, -1)
    densities = np.array([x.log_density(cube, flat).reshape(batches, -1) for x, cube, _ in parts])
    own = np.take_along_axis(densities, np.repeat(np.arange(len(parts)), sizes)[None, None], 0)[0]
    mixed = log_sum(densities + np.log(sizes / sizes.sum())[:, None, None], 0)
    return points, log_weights + own - mixed
