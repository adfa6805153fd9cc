"""Where the engine starts: explorations of the source, and the proposals that follow from them.

Fixed noise has one scenario, which is the model itself. Sampled noise has those of `scenarios`.
Exploration leaves out the correlations, and the engine's adaptation then allows for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import thread_map
from ..inference import mixture, nested
from ..inference.convergence import MIXING, Failures
from ..inference.draws import Draws, log_sum, normalised, resample
from ..inference.engine import Goal
from ..inference.lattice import Lattice
from ..inference.model import Explorer
from ..inference.proposals import Cube, Lesson, Proposal
from ..inference.run import Run
from ..likelihood.free_noise import NoiseCube
from ..likelihood.stack import Stack
from .block import choose_nodes
from .carrier import chart_for
from .noise_draws import NoiseDraws, noise_cubes
from .rays import Traced, trace
from .scenarios import Scenario
from .sheets import explore_twins
from .source import SourceModel
from .spectra import spectra_with
from .target import TRACED_EFFORT, Target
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
    explored: list[Draws]  # each target's, by the chosen sampler at the usual noise
    adapted: bool = False  # whether the proposals already fit the posterior

    def failures(self, k: int) -> Failures:
        """An explorer's own estimate decides nothing, but one that could not move found nothing."""
        return {name: x for name, x in self.explored[k].failures.items() if name == MIXING}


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
        return Start([target], [Proposal.flat(target.cube)], [explored], adapted=True)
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
    """`model` is the source at the usual noise, which the first of `found` has explored.

    Every exploration counts alike, since only the engine can tell how much each matters.
    """
    rng, usual = run.rng, found[0].log_evidence
    sheets = twins and explore_twins(twins, usual, target.effort.sheets, run.branch("twins"))
    if sheets and sheets.log_evidence > usual - MINOR:
        found = [*found, sheets]
    chart = chart_for(model, found[0], run.branch("chart").rng)
    log_like = partial(model.log_like, rough=True)
    target = replace(
        target, shortcut=traced.rays if traced else twins, log_like=log_like, chart=chart
    )
    goal, points = target.goal, np.vstack([draws.points for draws in found])
    parts = [Lesson(draws.points, draws.log_weights) for draws in found]

    def pooled(weights: list[NDArray]) -> NDArray:
        return np.concatenate([x - log_sum(x, 0) for x in weights])

    log_weights, values = (
        np.concatenate([getattr(x, name) for x in found]) for name in ("log_weights", "log_like")
    )
    explored = Draws(points, log_weights, values, found[0].error).thinned(COVERAGE_POINTS, rng)
    target = replace(target, known=parts[0], explored=explored)
    proposal, cube = Proposal.flat(target.cube), target.cube
    emphasised = pooled([x.log_weights + goal.emphasis(x.points, x) for x in parts])
    proposal.learn(cube, Lesson(points, emphasised), rng)
    proposal.log_weights += math.log(TRUST)
    flattened = pooled([goal.defensive_weights(x, FLATTENING) for x in parts])
    defensive = mixture.fit(
        chart.onto(points), flattened, cube.periodic, rng, None, cube.components
    )
    return target, replace(proposal, defensive=defensive.widened(DEFENSIVE_WIDENING))


@dataclass(frozen=True, eq=False)
class Needs:
    """The noise that fits some sources."""

    lessons: dict[int, Lesson]  # by cube; a pulsar's also holds what fits without a source
    spectra: NDArray  # the chances of a lattice on the common cube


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
        self.effects = np.take(FIRST_EFFECTS, best > np.add(silent, PRESENT))
        self.shares = self.noise.pulsars.log_shares(self.noise.log_terms)
        self.nodes, self.terms = choose_nodes(self.noise, self.shares, self.effects, run.rng)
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
        return Needs(self.drawn.lessons(np.ones((1, 1)), own[None]), spectra)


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
    cubes, rng = (
        list(zip(noise_cubes(core), core.noise_cubes, strict=True)),
        run.branch("start").rng,
    )
    known = [_defended(x, *cube, [], rng) for x, cube in zip(alone, cubes, strict=True)]
    top = max(10 ** x.source.corner[0] for x in targets)
    first = Level(widest, known, usual, top, run.branch("level", 0))
    # Several targets take a thread each, and one takes them all.
    inner, outer = (threads, 1) if len(targets) == 1 else (1, threads)

    def main(k: int) -> tuple[Draws, Traced | None]:
        own, scenario = run.branch("explore", k), first.scenario(targets[k], inner)
        whole = run if len(targets) == 1 else own
        return _explored(scenario, targets[k].goal, explore, whole, run.branch("rays", k))

    with run.part("Exploring", 0):
        explored, traced = map(
            list, zip(*thread_map(main, range(len(targets)), outer), strict=True)
        )
    found = [[draws] for draws in explored]

    def side(i: int, level: Level, k: int) -> list[tuple[Scenario, Draws]]:
        """A target's explorations at a level that are worth keeping, which join `found`."""
        whole, offset = (
            level.scenario(targets[k], inner),
            level.noise.log_evidence - first.noise.log_evidence,
        )
        draws = _side(whole, run, (i, k), targets[k].goal) if i else explored[k]
        if draws.log_evidence + offset < max(x.log_evidence for x in found[k]) - LOST:
            return []
        lines = [(x, _side(x, run, (i, k, j))) for j, x in enumerate(whole.hidden_lines())]
        lines = [x for x in lines if x[1].log_evidence > draws.log_evidence - MINOR]
        for _, new in [(whole, draws)] * (i > 0) + lines:
            found[k].append(
                replace(new, log_weights=new.log_weights + offset, log_like=new.log_like + offset)
            )
        return [(whole, draws), *lines]

    needs, hopeful, level = [], list(range(len(targets))), first
    reach = (core.free[0].common_width / 2 + BEYOND) / core.span
    for i, drop in enumerate([0, *COMMON_DROPS]):
        if i:
            hopeful = [
                k for k in hopeful if 10 ** targets[k].source.prior.bounds("log10_fgw")[0] < reach
            ]
            if not (
                hopeful
                and cubes[0][1].decade.any()
                and run.tick("Exploring", i / (1 + len(COMMON_DROPS)))
            ):
                break
            point = np.maximum(usual - drop * cubes[0][1].decade, 0)
            level = Level(widest, known, point, min(top, reach), run.branch("level", i))
        kept = thread_map(partial(side, i, level), hopeful, outer)
        if hopeful := [k for k, parts in zip(hopeful, kept, strict=True) if parts]:
            needs.append(level.needs([x for parts in kept for x in parts], threads, rng))

    def fitted(k: int) -> tuple[Target, Proposal]:
        scenario = first.scenario(targets[k], inner)
        twins = Twins.find(
            scenario, explored[k].log_evidence, scenario.nodes.core, scenario.log_shares
        )
        return _fitted(targets[k], scenario, twins, traced[k], found[k], run.branch("start", k))

    for i, (proposal, cube) in enumerate(zip(alone[1:], cubes[1:], strict=True), 1):
        needed = [x.lessons[i] for x in needs if i in x.lessons]
        known[i] = replace(_defended(proposal, *cube, needed, rng), effect=first.effects[i - 1])
    if alone[0].fitted:
        # Only adaptation can find the levels' true shares. The lower ones get half of the lattice.
        usual_part, *lower = (x.spectra for x in needs)
        lattice = Lattice((usual_part + np.mean(lower or [usual_part], axis=0)) / 2)
        known[0] = replace(alone[0], lattice=lattice, shortcut_share=lattice.most_share)
        known[0].count_as(FIRST_WORTH)
    ready = thread_map(fitted, range(len(targets)), outer)
    return Start([x for x, _ in ready], [*known, *(x for _, x in ready), alone[0]], explored)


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
