"""Where the engine starts: explorations of the source, and the proposals that follow from them.

Fixed noise has one scenario, which is the model itself. Sampled noise has those of `survey`.
Exploration leaves out the correlations, and the engine's adaptation then allows for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import thread_map
from ..inference import mixture
from ..inference.convergence import MIXING, Failures
from ..inference.draws import Draws, log_sum
from ..inference.lattice import Lattice
from ..inference.model import Explorer
from ..inference.proposals import Cube, Lesson, Proposal
from ..inference.run import Run
from ..likelihood.free_noise import NoiseCube
from .first_proposal import explored_or_traced, fitted_target
from .noise_draws import noise_cubes
from .source import SourceModel
from .survey import COMMON_DROPS, Level, Survey
from .target import TRACED_EFFORT, Target
from .twins import Twins

BEYOND = (
    2  # frequency bins above its last harmonic, up to which the common process can hide a source
)
TYPICAL_DROP = 0.4  # decades, by which the defensive part's amplitudes are lower on average
# The common proposal's past counts as so many points, since a round brings only about as many.
FIRST_WORTH = 30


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


def start_fixed(target: Target, explore: Explorer, run: Run) -> Start:
    """For noise that is not sampled."""
    model, noise = target.source, list(map(Proposal.flat, noise_cubes(target.source.like.core)))
    explored, traced = explored_or_traced(
        model, target.goal, explore, run, run.branch("rays"), not noise
    )
    target = replace(target, floor=model.floor)
    if traced and traced.holds and not noise:
        target = replace(target, effort=TRACED_EFFORT, shortcut=traced.rays)
        return Start([target], [Proposal.flat(target.cube)], [explored])
    twins = Twins.find(model, explored.log_evidence, model.like.core)
    target, proposal = fitted_target(target, model, twins, traced, [explored], run.branch("start"))
    return Start([target], [*noise, proposal], [explored])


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
            target = _at_catalogue_distances(widest) if i == len(COMMON_DROPS) else widest
            level = Level(target, known, point, min(top, reach), run.branch("level", i))
        explored = thread_map(partial(Survey.at, level=level, run=run), hopeful, outer)
        if kept := list(chain(*explored)):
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


def _at_catalogue_distances(target: Target) -> Target:
    """For exploring an eccentric source without a common process, at a twentieth of the cost.

    Heavy binaries then mimic the red noise with hundreds of lines at hundreds of distances. A real
    one shows at the higher levels too. Only a slow one needs this level, and it hardly evolves.
    """
    like = target.source.like
    if not (like.waveform.eccentric and like.method.term == "marginal"):
        return target
    source = target.source.with_likelihood(like.changed(method="fixed-distance"))
    return replace(target, source=source)


def dropout_family(model: SourceModel, whole: list[Proposal], starts: dict[int, Start]) -> Start:
    """One start on the whole array, from those on the arrays that lack each of some pulsars.

    The noise keeps the fits of the `whole` array's search, with the defensive parts of the starts.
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
