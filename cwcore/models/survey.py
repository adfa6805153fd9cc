"""Explorations of a source at several levels of the common spectrum, and the noise they need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..inference import nested
from ..inference.draws import Draws, Groups, normalised, resample
from ..inference.engine import Goal
from ..inference.lattice import Lattice
from ..inference.model import Explorer
from ..inference.proposals import Lesson, Proposal
from ..inference.run import Run
from ..likelihood.stack import Stack
from .block import choose_nodes, effects_of
from .first_proposal import MINOR, explored_or_traced, fitted_target, proposal_for
from .noise_draws import NoiseDraws, noise_cubes
from .scenarios import Scenario
from .spectra import TYPICAL_SOURCES, spectra_with
from .target import Replacing, Target
from .twins import Twins

# The common process is also explored so many decades below its amplitude without a source: at a
# fifth of its power, and at the end of its prior.
COMMON_DROPS = 0.35, 100
# A lower spectrum is dropped if its ln evidence is this far below the best. The margin is wide,
# because the spectra between two of them are not explored.
LOST = 50
# It is also dropped unless it raises the source's ln B by this, since the same sources then fit.
RAISED = 1
# Each side exploration covers few frequency bins. The second serves a known position.
SIDE_EXPLORATIONS = nested.Options(live_points=150, steps=6), nested.Options(100, steps=3)

# The pool of a scenario is large and broad, so that it holds quiet values of every pulsar.
POOL_SIZE, BROAD_PRIOR_SHARE, BROAD_DEFENSIVE_SHARE = 96, 0.25, 0.4
# A source can replace a pulsar's own noise only if that raises its ln L by PRESENT. Until the
# effects are measured, the other pulsars are taken to have the first, and those the second.
PRESENT, FIRST_EFFECTS = 4, (0.0, 0.5)


@dataclass
class Kept:
    """A side exploration, as a checkpoint keeps it."""

    points: NDArray
    log_weights: NDArray
    log_like: NDArray


@dataclass(frozen=True, eq=False)
class Needs:
    """The noise that fits some sources."""

    lessons: dict[int, Lesson]  # by cube; a pulsar's also holds what fits without a source
    spectra: NDArray  # the chances of a lattice on the common cube
    effects: NDArray  # [pulsar]


class Level:
    """The noise at one point of the common cube, with a few nodes of each pulsar."""

    def __init__(
        self, target: Target, known: Sequence[Proposal], point: NDArray, highest: float, run: Run
    ) -> None:
        like, core, self.highest = target.source.like, target.source.like.core, highest
        cubes = [
            replace(cube, prior_share=BROAD_PRIOR_SHARE, defensive_share=BROAD_DEFENSIVE_SHARE)
            for cube in noise_cubes(core)
        ]
        drawn = NoiseDraws.draw(core, cubes, known, (1, 1, POOL_SIZE), run.rng)
        self.drawn = drawn.with_common(point[None, None], np.zeros((1, 1)))
        only = self.drawn.of_replica(0)
        (self.noise,) = only.blocks(only.pool())
        best = np.maximum.reduceat(self.noise.log_like, self.noise.pulsars.starts)
        silent = [one.fit(point[None], np.zeros((1, one.own.axes)))[0][0] for one in core.free]
        effects = np.take(FIRST_EFFECTS, best > np.add(silent, PRESENT))
        self.shares = self.noise.pulsars.log_shares(self.noise.log_terms)
        self.nodes, self.terms = choose_nodes(self.noise, self.shares, effects, run.rng)
        grid = core.grid.up_to(like.reach(math.log10(highest), *target.source.corner[1:]))
        self.stack = Stack(like, grid, self.noise.pool, self.noise.roots, self.nodes)

    def scenario(self, target: Target, threads: int) -> Scenario:
        return Scenario(target.source, self.stack, self.terms, threads, self.highest)

    def needs(
        self, found: list[tuple[Scenario, Draws]], threads: int, rng: np.random.Generator
    ) -> Needs:
        """The noise that fits these explorations."""
        rows, shares = [], []
        picked = resample(np.ones(len(found)), TYPICAL_SOURCES, rng)
        for k, count in zip(*np.unique(picked, return_counts=True), strict=True):
            scenario, draws = found[k]
            chosen = resample(normalised(draws.log_weights), count, rng)
            rows.append(scenario.sources(draws.points[chosen]))
            shares.append(scenario.pulsars.log_shares(scenario.by_node(rows[-1], rng)))
        own, log_shares, spectra = np.exp(self.shares), np.vstack(shares), np.ones(())
        own[self.nodes] += np.exp(log_shares).mean(axis=0)
        if len(self.noise.point):
            spectra = spectra_with(self.stack, np.vstack(rows), log_shares, threads, rng)
        pulsars, squares = Groups(self.stack.owners), np.exp(2 * log_shares).mean(axis=0)
        effects = effects_of(squares, pulsars.log_shares(self.terms), pulsars)
        return Needs(self.drawn.lessons(np.ones((1, 1)), own[None]), spectra, effects)


class Survey:
    """One target's explorations at falling levels of the common spectrum. The first is the usual.

    `kept` has a list for each level that was explored. Its evidences are all in units of that of
    the noise alone at the first level.
    """

    def __init__(
        self,
        k: int,
        target: Target,
        first: Level,
        threads: int,
        explore: Explorer,
        runs: tuple[Run, Run],
    ) -> None:
        self.k, self.first, self.threads = k, first, threads
        usual = first.scenario(target, threads)
        self.target = replace(target, floor=usual.floor)
        self.explored, self.traced = explored_or_traced(usual, target.goal, explore, *runs)
        self.kept, self.hopeful, self._last = list[list[Draws]](), True, first

    def at(self, level: Level, run: Run) -> list[tuple[Scenario, Draws]]:
        """Explore the next level, and give the explorations that are worth keeping."""
        i, whole, usual = len(self.kept), level.scenario(self.target, self.threads), self.explored
        offset = level.noise.log_evidence - self.first.noise.log_evidence
        draws = _side(whole, run, (i, self.k), self.target.goal) if i else usual
        best = max(x.log_evidence for x in chain([usual], *self.kept))
        found, self.hopeful = [], draws.log_evidence + offset > best - LOST
        if self.hopeful:
            lines = [(x, _side(x, run, (i, self.k, j))) for j, x in enumerate(whole.hidden_lines())]
            found = [x for x in lines if x[1].log_evidence > draws.log_evidence - MINOR]
            found.insert(0, (whole, draws))
        if i and all(x.log_evidence < usual.log_evidence + RAISED for _, x in found):
            # In a band, the sources that gain may be too few to show until a lower level.
            found, self.hopeful = [], self.hopeful and not self._holds
        shifted = [
            replace(x, log_weights=x.log_weights + offset, log_like=x.log_like + offset)
            for _, x in found
        ]
        self.kept, self._last = [*self.kept, shifted], level
        return found

    @property
    def _holds(self) -> bool:
        return bool(self.traced and self.traced.holds)

    def fitted(self, lower: NDArray, run: Run) -> tuple[Target, Proposal, Proposal]:
        """The target, and the proposals for its `cube` and its `replacing_cube`.

        `lower` marks the cells of the spectrum's lattice that the lower levels need most.
        """
        target, unused = self.target, Proposal.flat(self.target.replacing_cube)
        if self.traced and self._holds and sum(map(len, self.kept)) == 1:
            known = Lesson(self.explored.points, self.explored.log_weights)
            target = replace(target, shortcut=self.traced.rays, known=known)
            return target, Proposal.flat(target.cube), unused
        replaces = any(self.kept[len(COMMON_DROPS) :]) and lower.any()
        scenario, evidence = self.first.scenario(target, self.threads), self.explored.log_evidence
        upper = list(chain(*self.kept[: -1 if replaces else None]))
        lowest = self.kept[-1] if replaces else []
        twins = Twins.find(scenario, evidence, scenario.nodes.core, scenario.log_shares)
        target, proposal = fitted_target(target, scenario, twins, self.traced, upper, run, lowest)
        if not replaces:
            return target, proposal, unused
        log_like = partial(self._last.scenario(target, self.threads).log_like, rough=True)
        target = replace(target, replacing=Replacing(Lattice(lower / lower.sum()), log_like))
        below = list(chain(*self.kept[1:]))
        return target, proposal, proposal_for(target.replacing_cube, target.goal, below, run.rng)


def _side(scenario: Scenario, run: Run, labels: tuple[int, ...], goal: Goal | None = None) -> Draws:
    """With the target's `goal`, the scenario is a whole one, which rays may explore."""

    def explore() -> Kept:
        own = run.branch("scenario", *labels)
        explorer = nested.explorer(SIDE_EXPLORATIONS[scenario.placed])
        if goal:
            draws = explored_or_traced(scenario, goal, explorer, own, own.branch("rays"))[0]
        else:
            draws = explorer(scenario, own)
        return Kept(draws.points, draws.log_weights, draws.log_like)

    kept = run.state(f"scenario {labels}", Kept, explore)
    return Draws(kept.points, kept.log_weights, kept.log_like, 0.0)
