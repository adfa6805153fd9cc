"""The engine: adaptive importance sampling in independent replicas.

It works in two phases. In `adapt`, rounds of draws only teach the proposals, and are thrown away.
In `measure`, the proposals are frozen and every draw counts, whatever its value. The estimate is
then a plain mean of unbiased replicas, and its error is their scatter.

A frozen proposal may still prove to have a gap, which shows as one very heavy replica. That replica
stays in the mean. Only the later rounds draw from a mended proposal, and since each round's
proposal is fixed before it draws, the mean stays unbiased.

A problem may have several *targets*, such as the pixels of a map, which share the draws of some
cubes. Each target stops by itself, and the proposals are then fitted anew to those that are left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.runtime import thread_map
from . import convergence
from .convergence import Failures
from .draws import effective_size, normalised
from .proposals import Cube, Lesson, Proposal
from .replicas import Replicas
from .run import Run
from .tails import pareto_k

MOST_ADAPTATIONS = 12  # rounds; a proposal that is still poor by then rarely improves
LEAST_EFFICIENCY = 0.15  # below it, a round says too little about its own error to end adaptation
# From this efficiency on, it also ends if about the least number of replicas would do.
GOOD_EFFICIENCY = 0.4
IMPROVEMENT = 1.1  # a round that lowers the variance by less than this factor has gained nothing
# Adaptation ends once measuring would cost less than the first multiple of the draws so far. It
# does not end for want of improvement while that would cost more than the second.
WORTHWHILE = 1.5, 2.5
# A posterior that needs very many draws is worth larger rounds, each this share of those draws.
# They support a mixture with up to so many times its usual components.
ROUND_SHARE, MOST_GROWTH = 0.25, 3
OVERSHOOT = 1.15  # draws beyond what the error so far asks for, which spares a further small round
STRAY = 10  # mean weights; a replica with more, and with more than the error, shows a gap
REFIT_SHARE = 0.5  # of the targets; while more are left, the shared cubes mostly serve those
WINDING_UP = 4  # replicas, from which a run that is out of time still gives an estimate


@dataclass(frozen=True)
class Goal:
    """When a target stops: at this error of its ln B, and this many effective samples."""

    # It gives up at this many replicas over error². Their variance is then 15 times their mean's
    # square, where a working proposal gives less than 1.
    patience: ClassVar[float] = 15

    error: float
    samples: int = 0
    below: float = -math.inf  # a ln B that is clearly below this is wanted only roughly
    most: float = math.inf  # replicas, at which it gives up even if it has patience left

    def allowed(self, log_bayes: float) -> float:
        """The error that suffices for this estimate."""
        rough = min(ACCURACY.null_search, (self.below - log_bayes) / ACCURACY.null_margin)
        return max(self.error, rough)

    @property
    def bayes_error(self) -> float:
        """The error that its ln Bayes factor is to have."""
        return self.error

    def reserving(self, error: float) -> "Goal":
        """The goal for the draws, if the model adds this error of its own to ln B."""
        return replace(self, error=math.sqrt(self.error**2 - error**2))

    def shortfall(self, found: Replicas) -> float:
        """By what factor the number of replicas must grow."""
        excess = found.error / self.allowed(found.log_ratio)
        return max(excess**2, self.samples / effective_size(found.log_weights))

    def emphasis(self, points: NDArray, known: Lesson) -> NDArray:
        """What to add to the log-weights that proposals follow, given a `known` posterior."""
        return np.zeros(len(points))

    def defensive_weights(self, known: Lesson, power: float) -> NDArray:
        """The log-weights of that posterior, flattened by a power to cover its minor modes."""
        return power * known.log_weights


@dataclass(frozen=True)
class Schedule:
    """How a problem's work is best divided. The first three count replicas."""

    round: int  # between two adaptations
    largest_round: int  # in `measure`; it bounds the memory, and the time between checkpoints
    least: int  # that must count; fewer can look precise before they have met the tail
    least_adaptations: int
    draws: int  # that one replica takes from a target's own cube
    patience: int = 8  # times the least replicas, before which no target gives up


@dataclass(frozen=True, eq=False)
class Round:
    """The lists have an entry for each target that was drawn, and `lessons` for each cube."""

    replicas: list[Replicas]
    efficiency: list[float]  # the effective share of the draws
    lessons: dict[int, Lesson]


class Problem(Protocol):
    """Models whose evidences are to be measured. Target k has `goals[k]` and `cubes[owned[k]]`."""

    @property
    def cubes(self) -> Sequence[Cube]: ...
    @property
    def goals(self) -> Sequence[Goal]: ...
    @property
    def owned(self) -> Sequence[int]: ...
    @property
    def schedule(self) -> Schedule: ...
    @property
    def threads(self) -> int: ...

    def draw(
        self,
        proposals: Sequence[Proposal],
        targets: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> Round:
        """So many new replicas of each of these targets."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """One target's replicas, and the tests that they failed."""

    replicas: Replicas
    failures: Failures

    def diagnostics(self) -> dict[str, float]:
        found = self.replicas
        return {
            "replicas": len(found),
            "effective_replicas": effective_size(found.totals),
            "effective_samples": effective_size(found.log_weights),
            "largest_share": float(normalised(found.totals).max()),
            "pareto_k": max(pareto_k(normalised(found.totals)), -1.0),
            "log_bayes": found.log_ratio,
            "error": found.error,
        }


@dataclass
class Adaptation:
    """The state of `adapt`. Each array has an entry for each target."""

    ready: NDArray
    best: NDArray  # the fewest replicas that any efficient round said it would need
    size: int  # of the next round
    rounds: int = 0
    drawn: int = 0  # replicas


@dataclass
class Count:
    """One target's state in `measure`."""

    replicas: Replicas | None = None


def adapt(problem: Problem, start: Sequence[Proposal], run: Run, stage: str) -> list[Proposal]:
    """Proposals that fit the posterior, from those in `start`, which are left as they are."""
    proposals = [
        run.state(f"{stage} proposal {i}", type(one), partial(replace, one))
        for i, one in enumerate(start)
    ]
    schedule, count, owned = problem.schedule, len(problem.goals), np.array(problem.owned)
    bare = np.array([proposals[i].is_bare(problem.cubes[i]) for i in problem.owned])
    first = Adaptation(bare, np.full(count, np.inf), schedule.round)
    state = run.state(f"{stage} adaptation", Adaptation, lambda: first)
    while not state.ready.all() and state.rounds < MOST_ADAPTATIONS:
        if not run.tick(stage, state.rounds / (state.rounds + schedule.least_adaptations)):
            break
        # A cube must go on suiting all targets that own it, even those that are ready.
        targets = np.flatnonzero(np.isin(owned, owned[~state.ready])).tolist()
        found = problem.draw(proposals, targets, state.size, run.rng)
        state.rounds, state.drawn, most = state.rounds + 1, state.drawn + state.size, 0.0
        for k, replicas, efficiency in zip(targets, found.replicas, found.efficiency, strict=True):
            if state.ready[k]:
                continue
            goal, needed = problem.goals[k], problem.goals[k].shortfall(replicas) * state.size
            most = max(most, needed * (state.rounds > 1))
            growth = min(math.sqrt(state.size / schedule.round), MOST_GROWTH)
            proposals[problem.owned[k]].growth = growth
            missed = _uncovered(problem, proposals, k, _least(problem, goal))
            if missed.sum() > goal.error:
                cube = problem.cubes[own := problem.owned[k]]
                assert cube.explored
                proposals[own].visit(cube, cube.explored.points, missed, run.rng)
            elif efficiency > LEAST_EFFICIENCY:
                settled = IMPROVEMENT * needed > state.best[k] and state.rounds > 2
                settled &= needed < WORTHWHILE[1] * state.drawn
                floor = _least(problem, goal) * (efficiency > GOOD_EFFICIENCY)
                cheap = needed < WORTHWHILE[0] * max(state.drawn, floor)
                state.ready[k] = state.rounds >= schedule.least_adaptations and (settled or cheap)
                state.best[k] = min(needed, state.best[k])
        _learn(problem, proposals, found.lessons, run.rng)
        wanted = min(ROUND_SHARE * most, 2 * state.size, schedule.largest_round)
        state.size = max(state.size, int(wanted))
    return proposals


def measure(problem: Problem, proposals: list[Proposal], run: Run, stage: str) -> list[Posterior]:
    """Draw from what `adapt` gave, until each target has passed its tests or has given up."""
    schedule, goals = problem.schedule, problem.goals
    counts = [run.state(f"{stage} target {k}", Count, Count) for k in range(len(goals))]
    judged = [_judge(problem, proposals, k, x.replicas) for k, x in enumerate(counts)]
    while targets := [k for k, (_, more) in enumerate(judged) if more]:
        done = np.array([len(x.replicas or ()) for x in counts])
        share = float(np.mean(done / (done + [more for _, more in judged])))
        first = counts[0].replicas if len(set(problem.owned)) == 1 else None
        in_time = run.tick(stage, share, (first.log_ratio, first.error) if first else None)
        targets = [k for k in targets if in_time or not done[k]]
        if not targets:
            break
        wanted = max(min(judged[k][1], max(done[k], _least(problem, goals[k]))) for k in targets)
        size = min(wanted, schedule.largest_round) if in_time else WINDING_UP
        found, gaps = problem.draw(proposals, targets, size, run.rng), []
        for k, new in zip(targets, found.replicas, strict=True):
            old = counts[k].replicas
            counts[k].replicas = whole = old.joined(new) if old else new
            heaviest = np.abs(whole.influence[-size:]).max()
            gaps += [k] * bool(heaviest > max(goals[k].error, STRAY / len(whole)))
            judged[k] = _judge(problem, proposals, k, whole)
        left = [k for k in targets if judged[k][1]]
        refitted = {problem.owned[k] for k in left if k in gaps}
        # Once many targets have stopped, the cubes that they shared should suit the rest.
        if len(targets) <= REFIT_SHARE * len(goals):
            refitted |= {problem.owned[k] for k in left if proposals[problem.owned[k]].fitted}
        if refitted:
            kept = set(problem.owned) - refitted
            lessons = {i: x for i, x in found.lessons.items() if i not in kept}
            _learn(problem, proposals, lessons, run.rng)
            for k in left:  # the test of coverage depends on the proposal
                judged[k] = _judge(problem, proposals, k, counts[k].replicas)
    return [
        Posterior(count.replicas, convergence.OUT_OF_TIME if more else failures)
        for count, (failures, more) in zip(counts, judged, strict=True)
        if count.replicas
    ]


def _least(problem: Problem, goal: Goal) -> int:
    return max(problem.schedule.least, math.ceil(ACCURACY.replicas_times_error / goal.error))


def _uncovered(problem: Problem, proposals: Sequence[Proposal], k: int, count: int) -> NDArray:
    """The explored shares at which one draw, among so many replicas, would exceed the error."""
    cube, proposal = problem.cubes[problem.owned[k]], proposals[problem.owned[k]]
    if cube.explored is None:
        return np.zeros(0)
    most = max(count * problem.schedule.draws * problem.goals[k].error, 1)
    density = proposal.log_density(cube, cube.explored.points)
    if (i := cube.partner) is not None:
        other = proposals[i].log_density(problem.cubes[i], cube.explored.points)
        density = np.maximum(density, other)
    return convergence.uncovered(cube.explored, density, most)


def _judge(
    problem: Problem, proposals: Sequence[Proposal], k: int, found: Replicas | None
) -> tuple[Failures, int]:
    """A target's failed tests, and how many more replicas it should draw."""
    goal, least = problem.goals[k], _least(problem, problem.goals[k])
    if found is None or len(found) < least:
        return {}, least - len(found or ())
    count, factor = len(found), goal.shortfall(found)
    failures = convergence.weight_failures(found, error := goal.allowed(found.log_ratio))
    missed = float(_uncovered(problem, proposals, k, count).sum())
    failures |= convergence.coverage_failures(missed, error)
    if factor > 1:
        failures[convergence.ERROR] = (
            f"After {count:,} replicas the goal would take {factor:.1f} times as many. Ask for a "
            "larger error or fewer samples, or narrow the priors."
        )
    most = max(
        goal.patience / goal.error**2,
        goal.patience * goal.samples,
        problem.schedule.patience * least,
    )
    if not failures or count >= min(most, goal.most):
        return failures, 0
    return failures, math.ceil(max(count * (OVERSHOOT * factor - 1), problem.schedule.round / 2))


def _learn(
    problem: Problem,
    proposals: list[Proposal],
    lessons: dict[int, Lesson],
    rng: np.random.Generator,
) -> None:
    seeds, error = rng.integers(2**63, size=len(proposals)), min(x.error for x in problem.goals)

    def one(i: int) -> None:
        proposals[i].learn(problem.cubes[i], lessons[i], np.random.default_rng(seeds[i]), error)

    thread_map(one, lessons, min(problem.threads, len(lessons)))
