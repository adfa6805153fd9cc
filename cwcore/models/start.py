"""Where the engine starts: explorations of the source, and the proposals that follow from them.

Fixed noise has one scenario, which is the model itself. Sampled noise has those of `scenarios`.
Exploration leaves out the correlations, and the engine's adaptation then allows for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import thread_map
from ..inference import mixture, nested
from ..inference.convergence import MIXING, Failures
from ..inference.draws import Draws, Groups, log_sum, normalised, resample
from ..inference.engine import Goal
from ..inference.lattice import Lattice
from ..inference.model import Explorer
from ..inference.proposals import Cube, Lesson, Proposal
from ..inference.run import Run
from ..likelihood.free_noise import NoiseCube
from ..likelihood.stack import Stack
from .block import choose_nodes, effects_of
from .carrier import chart_for
from .noise_draws import NoiseDraws, noise_cubes
from .rays import Traced, trace
from .scenarios import Scenario
from .sheets import explore_twins
from .source import SourceModel
from .spectra import spectra_with
from .target import TRACED_EFFORT, Replacing, Target
from .twins import Twins

# The source's proposal. An explorer's points are correlated, so each counts for only TRUST. The
# defensive part is fitted to weights raised to FLATTENING, which lifts minor modes, and is widened.
TRUST, FLATTENING, DEFENSIVE_WIDENING = 0.3, 0.4, 1.2
# So many draws from rays get the true likelihood: enough to judge the rays, or to fit a mixture to.
CHECKS, FITTED_DRAWS = 160, 512
COVERAGE_POINTS = 1000  # of the explorations, that the test of coverage takes: a share of 0.1% each

# The common process is also explored so many decades below its amplitude without a source: at a
# fifth of its power, and at the end of its prior.
COMMON_DROPS = 0.35, 100
BEYOND = 2  # frequency bins above its last harmonic, up to which it can still hide a source
# A lower spectrum, or a hidden line or twin, is dropped if its ln evidence is this far below the
# best. The first margin is wide, because the spectra between two of them are not explored.
LOST, MINOR = 50, 5
# It is also dropped unless it raises the source's ln B by this, since the same sources then fit.
RAISED = 1
# Each side exploration covers few frequency bins. The second serves a known position.
SIDE_EXPLORATIONS = nested.Options(live_points=150, steps=6), nested.Options(100, steps=3)

# The pool of a scenario is large and broad, so that it holds quiet values of every pulsar.
POOL_SIZE, BROAD_PRIOR_SHARE, BROAD_DEFENSIVE_SHARE = 96, 0.25, 0.4
TYPICAL_DROP = 0.4  # decades, by which the defensive part's amplitudes are lower on average
# A source can replace a pulsar's own noise only if that raises its ln L by PRESENT. The first
# effect is that of the other pulsars, and the second is that of those.
PRESENT, FIRST_EFFECTS = 4, (0.0, 0.5)
# The common proposal's past counts as so many points, since a round brings only about as many.
FIRST_WORTH = 30
TYPICAL_SOURCES = 24  # at each level, which show the values of the noise that it needs


@dataclass(frozen=True, eq=False)
class Start:
    """`proposals` follow the cubes of the targets' `joint_problem`."""

    targets: list[Target]
    proposals: list[Proposal]
    explored: list[Draws]  # each target's, by the chosen sampler at the usual noise; or none

    def failures(self, k: int) -> Failures:
        """An explorer's own estimate decides nothing, but one that could not move found nothing."""
        failures = self.explored[k].failures if self.explored else {}
        return {name: x for name, x in failures.items() if name == MIXING}


@dataclass
class Kept:
    """A side exploration, as a checkpoint keeps it."""

    points: NDArray
    log_weights: NDArray
    log_like: NDArray


def start_fixed(target: Target, explore: Explorer, run: Run) -> Start:
    """For noise that is not sampled."""
    model, noise = target.source, list(map(Proposal.flat, noise_cubes(target.source.like.core)))
    explored, traced = _explored(model, target.goal, explore, run, run.branch("rays"), not noise)
    if traced and traced.holds and not noise:
        target = replace(target, effort=TRACED_EFFORT, shortcut=traced.rays)
        return Start([target], [Proposal.flat(target.cube)], [explored])
    twins = Twins.find(model, explored.log_evidence, model.like.core)
    target, proposal = _fitted(target, model, twins, traced, [explored], run.branch("start"))
    return Start([target], [*noise, proposal], [explored])


def _explored(
    model: SourceModel, goal: Goal, explore: Explorer, run: Run, own: Run, alone: bool = False
) -> tuple[Draws, Traced | None]:
    """Draws from rays stand for the exploration where they hold. The rays draw from `own`.

    If they are to serve `alone`, no mixture is fitted to those draws, and fewer will do.
    """
    traced = trace(model, goal, own.rng, CHECKS if alone else FITTED_DRAWS)
    return traced.draws if traced and traced.holds else explore(model, run), traced


def _fitted(
    target: Target,
    model: SourceModel,
    twins: Twins | None,
    traced: Traced | None,
    found: list[Draws],
    run: Run,
) -> tuple[Target, Proposal]:
    """`model` is the source at the usual noise, which the first of `found` has explored."""
    rng, usual = run.rng, found[0].log_evidence
    sheets = twins and explore_twins(twins, usual, target.effort.sheets, run.branch("twins"))
    if sheets and sheets.log_evidence > usual - MINOR:
        found = [*found, sheets]
    chart = chart_for(model, found[0], run.branch("chart").rng)
    log_like = partial(model.log_like, rough=True)
    target = replace(
        target, shortcut=traced.rays if traced else twins, log_like=log_like, chart=chart
    )
    points, log_weights, values = (
        np.concatenate([getattr(x, name) for x in found])
        for name in ("points", "log_weights", "log_like")
    )
    explored = Draws(points, log_weights, values, found[0].error).thinned(COVERAGE_POINTS, rng)
    target = replace(target, known=Lesson(found[0].points, found[0].log_weights), explored=explored)
    return target, _proposal(target.cube, target.goal, found, rng)


def _proposal(cube: Cube, goal: Goal, found: list[Draws], rng: np.random.Generator) -> Proposal:
    """Every exploration counts alike, since only the engine can tell how much each matters."""
    parts = [Lesson(draws.points, draws.log_weights) for draws in found]
    proposal, points = Proposal.flat(cube), np.vstack([draws.points for draws in found])

    def pooled(weights: list[NDArray]) -> NDArray:
        return np.concatenate([x - log_sum(x, 0) for x in weights])

    emphasised = pooled([x.log_weights + goal.emphasis(x.points, x) for x in parts])
    proposal.learn(cube, Lesson(points, emphasised), rng)
    proposal.log_weights += math.log(TRUST)
    flattened = pooled([goal.defensive_weights(x, FLATTENING) for x in parts])
    defensive = mixture.fit(
        cube.chart.onto(points), flattened, cube.periodic, rng, None, cube.components
    )
    return replace(proposal, defensive=defensive.widened(DEFENSIVE_WIDENING))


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
        grid = core.grid.up_to(like.reach(math.log10(highest), target.source.corner[1]))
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
        self.k, self.target, self.first, self.threads = k, target, first, threads
        self.explored, self.traced = _explored(
            first.scenario(target, threads), target.goal, explore, *runs
        )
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
        scenario, upper = (
            self.first.scenario(target, self.threads),
            self.kept[: -1 if replaces else None],
        )
        evidence = self.explored.log_evidence
        twins = Twins.find(scenario, evidence, scenario.nodes.core, scenario.log_shares)
        target, proposal = _fitted(target, scenario, twins, self.traced, list(chain(*upper)), run)
        if not replaces:
            return target, proposal, unused
        log_like = partial(self._last.scenario(target, self.threads).log_like, rough=True)
        target = replace(target, replacing=Replacing(Lattice(lower / lower.sum()), log_like))
        below = list(chain(*self.kept[1:]))
        return target, proposal, _proposal(target.replacing_cube, target.goal, below, run.rng)


def start_sampled(
    targets: Sequence[Target],
    alone: Sequence[Proposal],
    usual: NDArray,
    explore: Explorer,
    run: Run,
) -> Start:
    """For sampled noise. `alone` fits it without a source, and `usual` is that common spectrum."""
    widest = max(targets, key=lambda x: x.source.highest_frequency)
    core, threads = widest.source.like.core, widest.source.like.threads
    cubes = list(zip(noise_cubes(core), core.noise_cubes, strict=True))
    rng, top = run.branch("start").rng, max(10 ** x.source.corner[0] for x in targets)
    known = [_defended(x, *cube, [], rng) for x, cube in zip(alone, cubes, strict=True)]
    level = Level(widest, known, usual, top, run.branch("level", 0))
    # Several targets take a thread each, and one takes them all.
    inner, outer = (threads, 1) if len(targets) == 1 else (1, threads)

    def survey(k: int) -> Survey:
        runs = run if len(targets) == 1 else run.branch("explore", k), run.branch("rays", k)
        return Survey(k, targets[k], level, inner, explore, runs)

    with run.part("Exploring", 0):
        hopeful = surveys = thread_map(survey, range(len(targets)), outer)
    needs, decade = [], cubes[0][1].decade
    reach = (core.free[0].common_width / 2 + BEYOND) / core.span
    for i, drop in enumerate([0, *COMMON_DROPS]):
        if i:
            slow = (
                x for x in hopeful if 10 ** x.target.source.prior.bounds("log10_fgw")[0] < reach
            )
            hopeful, done = [x for x in slow if x.hopeful], i / (1 + len(COMMON_DROPS))
            if not (hopeful and decade.any() and run.tick("Exploring", done)):
                break
            point = np.maximum(usual - drop * decade, 0)
            level = Level(widest, known, point, min(top, reach), run.branch("level", i))
        if kept := list(
            chain(*thread_map(partial(Survey.at, level=level, run=run), hopeful, outer))
        ):
            needs.append(level.needs(kept, threads, rng))

    for i, (proposal, cube) in enumerate(zip(alone[1:], cubes[1:], strict=True), 1):
        needed = [x.lessons[i] for x in needs if i in x.lessons]
        known[i] = replace(_defended(proposal, *cube, needed, rng), effect=needs[0].effects[i - 1])
    # Only adaptation can find the levels' true shares. The lower ones get half of the lattice.
    upper, *others = (x.spectra for x in needs)
    lower = np.mean(others or [upper], axis=0)
    if alone[0].fitted:
        lattice = Lattice((upper + lower) / 2)
        known[0] = replace(alone[0], lattice=lattice, shortcut_share=lattice.most_share)
        known[0].count_as(FIRST_WORTH)
    fits = thread_map(lambda x: x.fitted(lower > upper, run.branch("start", x.k)), surveys, outer)
    ready, proposals, replacing = zip(*fits, strict=True)
    proposed = [*known, *proposals, alone[0], *replacing]
    return Start(list(ready), proposed, [x.explored for x in surveys])


def dropout_family(model: SourceModel, whole: list[Proposal], starts: dict[int, Start]) -> Start:
    """One start on the whole array, from those on the arrays that lack each of some pulsars.

    The noise keeps the proposals of the `whole` array's search, and gains what those starts need.
    """
    count, targets, noise = len(model.like.core.noise_cubes), [], []
    for pulsar, start in starts.items():
        targets.append(replace(start.targets[0], source=model, absent=pulsar))
        own = start.proposals
        noise.append([*own[: 1 + pulsar], whole[1 + pulsar], *own[1 + pulsar : count - 1]])
    shared = [
        x.covering(others) for x, others in zip(whole, zip(*noise, strict=True), strict=False)
    ]
    usual, _, replacing = zip(*(x.proposals[count - 1 :] for x in starts.values()), strict=True)
    return Start(targets, [*shared, *usual, whole[count + 1], *replacing], [])


def _side(scenario: Scenario, run: Run, labels: tuple[int, ...], goal: Goal | None = None) -> Draws:
    """With the target's `goal`, the scenario is a whole one, which rays may explore."""

    def explore() -> Kept:
        own, explorer = (
            run.branch("scenario", *labels),
            nested.explorer(SIDE_EXPLORATIONS[scenario.placed]),
        )
        if goal:
            draws = _explored(scenario, goal, explorer, own, own.branch("rays"))[0]
        else:
            draws = explorer(scenario, own)
        return Kept(draws.points, draws.log_weights, draws.log_like)

    kept = run.state(f"scenario {labels}", Kept, explore)
    return Draws(kept.points, kept.log_weights, kept.log_like, 0.0)


def _defended(
    known: Proposal, cube: Cube, values: NoiseCube, needed: list[Lesson], rng: np.random.Generator
) -> Proposal:
    """The proposal, with a defensive part at lower amplitudes and at the values `needed`."""
    if known.fitted is None:
        return replace(known)
    lower = np.abs(known.points - rng.exponential(TYPICAL_DROP, known.points.shape) * values.decade)
    parts = [Lesson(lower % 1, known.log_weights), *needed]
    points = np.vstack([x.points for x in parts])
    log_weights = np.concatenate([x.log_weights - log_sum(x.log_weights, 0) for x in parts])
    return replace(
        known, defensive=mixture.fit(points, log_weights, cube.periodic, rng, None, cube.components)
    )
