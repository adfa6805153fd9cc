"""ln(B with all pulsars / B without one), for every pulsar.

A pulsar leaves with all of its data. Reweighting the search's samples gives the answer at no cost,
but fails for just the pulsars that matter. The engine runs again for those: from the same proposals
if the signal stays in place, and after a new exploration if it may not.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.errors import listing
from ..inference import engine, nested
from ..inference.convergence import DROPOUT, Failures
from ..inference.draws import effective_size, log_sum, normalised, resample
from ..inference.engine import Goal, Posterior
from ..inference.proposals import Lesson, Proposal
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..inference.tails import pareto_k, standard_error
from ..models.problems import joint_problem
from ..models.source import SourceModel
from ..models.target import DROPOUT_EFFORT, Target
from ..results.verdicts import STRONG
from .families import begin
from .noise_posterior import NoisePosterior

STAYING_SHARE = 0.5  # of ln B; with less left, another mode may have taken over
BAND, BAND_POINTS = (0.025, 0.975), 1000  # the quantiles of frequency that bound a candidate
# Reweighting must keep this share of the effective samples. With less, the smaller array's
# posterior reaches where the search drew too little for its error to show it.
LEAST_OVERLAP = 0.08
# A pulsar that rules out a mode leaves factors with a heavy tail, since the samples lack that mode.
# The limit on their Pareto k is below 1/2, because a tail that is seen in part looks lighter.
HEAVY_TAIL, TAIL_SAMPLES = 0.4, 2000
# k is blind to the scale of a tail. A pulsar whose factors all stay below so many times their mean
# hardly constrains the sources that were drawn, and is taken not to rule out a mode either.
LARGE_FACTOR = 4


@dataclass
class Tally:
    """The stage's state: the rows, how many are done, and the pulsars that failed a test."""

    rows: NDArray
    done: int = 0
    failed: NDArray = field(default_factory=lambda: np.empty(0, dtype=int))


def stays(without: float, log_bayes: float) -> bool:
    """Whether so much evidence is left that the signal must be where it was."""
    return without > STRONG and without > STAYING_SHARE * log_bayes


def find_dropout(
    target: Target,
    posterior: Posterior,
    proposals: list[Proposal],
    noise: NoisePosterior,
    estimate: tuple[float, float],
    run: Run,
) -> tuple[NDArray, Failures]:
    """A row for each pulsar: the value, its error, and the ln B that is left at this frequency.

    `estimate` is the search's ln B and error. The third column is what tells whether a candidate
    survives: without the pulsar, another mode may keep ln B up.
    """
    model, found, (log_bayes, error) = target.source, posterior.replicas, estimate
    core = model.like.core
    if len(core) == 1:
        return np.array([[log_bayes, error, 0.0]]), {}
    state = run.state("dropout", Tally, lambda: Tally(np.zeros((len(core), 3))))
    goal, size = Goal(ACCURACY.dropout.choose(bool(core.free))), effective_size(found.log_weights)
    weights = normalised(found.log_weights)
    low, high = _band(model, found.points, weights)
    typical = resample(weights, min(TAIL_SAMPLES, math.ceil(size)), None)
    for i in range(state.done, len(core)):
        in_time, fewer = run.tick("Dropout", i / len(core)), found.without(i)
        doubt = standard_error(found.influence - fewer.influence)
        trusted = doubt <= max(goal.error, error)
        trusted &= effective_size(fewer.log_weights) >= LEAST_OVERLAP * size
        factors = normalised(found.leave_out[typical, i]) * len(typical)
        trusted &= not core.free or factors.max() < LARGE_FACTOR or pareto_k(factors) < HEAVY_TAIL
        if in_time and not trusted:
            own, explore = run.branch("dropout", i), not stays(fewer.log_ratio, log_bayes)
            again = _sample_without(
                i, replace(target, goal=goal), fewer, proposals, noise, explore, own
            )
            if not explore and not stays(again.replicas.log_ratio, log_bayes):
                again = _sample_without(
                    i, replace(target, goal=goal), again.replicas, proposals, noise, True, own
                )
            fewer, doubt = again.replicas, math.hypot(again.replicas.error, found.error)
            state.failed = np.append(state.failed, [i] * bool(again.failures)).astype(int)
        near = np.where(_within(model, fewer.points, low, high), fewer.log_weights, -np.inf)
        value = found.log_ratio - fewer.log_ratio
        left = log_bayes - value + log_sum(near, 0) - log_sum(fewer.log_weights, 0)
        state.rows[i], state.done = (value, doubt, left), i + 1
    names = listing(core.names[i] for i in state.failed)
    cure = "Search that array by itself, to see which test fails."
    failures = {DROPOUT: f"The search without {names} did not converge. {cure}"}
    return state.rows, failures if names else {}


def _sample_without(
    pulsar: int,
    target: Target,
    known: Replicas,
    proposals: list[Proposal],
    noise: NoisePosterior,
    explore: bool,
    run: Run,
) -> Posterior:
    """The posterior of the smaller array, of which `known` is a first estimate."""
    like, noise = target.source.like, noise.without(pulsar)
    source = target.source.with_likelihood(like.changed(like.core.without(pulsar)))
    target = Target(source, target.goal, DROPOUT_EFFORT, chart=target.chart)
    stuck: Failures = {}
    if explore:
        begun = begin([target], noise, nested.explorer(nested.Options()), run)
        (target,), start, stuck = begun.targets, begun.proposals, begun.failures(0)
    else:
        start = [replace(x) for i, x in enumerate(proposals) if i != 1 + pulsar]
    problem = joint_problem([target], noise.ranks, target.goal.error >= ACCURACY.rough_from)
    lesson = Lesson(known.points[:, : source.axes], known.log_weights)
    start[problem.owned[0]].learn(target.cube, lesson, run.rng)
    stage = f"explored {explore}"
    (found,) = engine.measure(problem, engine.adapt(problem, start, run, stage), run, stage)
    return replace(found, failures=found.failures | stuck)


def _band(model: SourceModel, points: NDArray, weights: NDArray) -> tuple[float, float]:
    """The frequencies of a candidate, in bins of the array's span."""
    bins = model.frequencies(points)[resample(weights, BAND_POINTS, None)] * model.like.core.span
    low, high = np.quantile(bins, BAND)
    return low, high


def _within(model: SourceModel, points: NDArray, low: float, high: float) -> NDArray:
    """Which points lie within a bin of that band."""
    bins = model.frequencies(points) * model.like.core.span
    return np.abs(bins - (low + high) / 2) < (high - low) / 2 + 1
