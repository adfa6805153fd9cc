"""ln(B with all pulsars / B without one), for every pulsar.

A pulsar leaves with all of its data. Reweighting the search's samples gives the answer at no cost,
but fails for just the pulsars that matter. The engine runs again for those: from the same proposals
if the signal stays in place, and after a new exploration if it may not. With sampled noise, several
such pulsars form a family, which shares the draws of the whole array's noise.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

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
from ..models.source import HOPELESS, SourceModel
from ..models.start import Start, dropout_family
from ..models.target import DROPOUT_EFFORT, LogLike, Target
from ..results.verdicts import STRONG
from .families import begin
from .noise_posterior import NoisePosterior
from .plan import QUICK_EXPLORATION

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
FAMILY = 6  # pulsars, at most; so many can share a block's sources, and more would add to its cost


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
    goal, weights = Goal(ACCURACY.dropout.choose(bool(core.free))), normalised(found.log_weights)
    (low, high), wanted = _band(model, found.points, weights), max(goal.error, error)
    smaller = Smaller(replace(target, goal=goal), found, proposals, noise, log_bayes)
    while (first := state.done) < len(core):
        in_time, doubtful = run.tick("Dropout", first / len(core)), list[int]()
        end, most = first, FAMILY if core.sampled else 1
        while end < len(core) and len(doubtful) < most:
            if in_time and not _reweighting_holds(found, end, wanted, bool(core.free)):
                doubtful.append(end)
            end += 1
        again = smaller.posteriors(doubtful, run.branch("dropout", end - 1))
        for i in range(first, end):
            fewer = again[i].replicas if i in again else found.without(i)
            doubt = math.hypot(fewer.error, found.error) if i in again else _doubt(found, fewer)
            near = np.where(_within(model, fewer.points, low, high), fewer.log_weights, -np.inf)
            value = found.log_ratio - fewer.log_ratio
            left = log_bayes - value + log_sum(near, 0) - log_sum(fewer.log_weights, 0)
            state.rows[i] = value, doubt, left
        failed = [i for i, x in again.items() if x.failures]
        state.failed, state.done = np.append(state.failed, failed).astype(int), end
    names = listing(core.names[i] for i in state.failed)
    cure = "Search that array by itself, to see which test fails."
    failures = {DROPOUT: f"The search without {names} did not converge. {cure}"}
    return state.rows, failures if names else {}


def _doubt(found: Replicas, fewer: Replicas) -> float:
    """The error of the difference of two estimates from the same replicas."""
    return standard_error(found.influence - fewer.influence)


def _reweighting_holds(found: Replicas, pulsar: int, error: float, free_noise: bool) -> bool:
    """Whether the search's own samples give this pulsar's value to this error."""
    fewer, size = found.without(pulsar), effective_size(found.log_weights)
    if _doubt(found, fewer) > error or effective_size(fewer.log_weights) < LEAST_OVERLAP * size:
        return False
    if not free_noise:
        return True
    typical = resample(normalised(found.log_weights), min(TAIL_SAMPLES, math.ceil(size)), None)
    factors = normalised(found.leave_out[typical, pulsar]) * len(typical)
    return bool(factors.max() < LARGE_FACTOR or pareto_k(factors) < HEAVY_TAIL)


@dataclass(frozen=True, eq=False)
class Smaller:
    """The arrays that lack one pulsar, from what the search of the whole one found."""

    target: Target
    found: Replicas
    proposals: list[Proposal]
    noise: NoisePosterior
    log_bayes: float

    def posteriors(self, pulsars: list[int], run: Run) -> dict[int, Posterior]:
        """The posterior without each of these pulsars. Only sampled noise takes several."""
        known = {i: self.found.without(i) for i in pulsars}
        staying = [i for i in pulsars if stays(known[i].log_ratio, self.log_bayes)]
        found = self._sampled(known, staying, run)
        gone = {i: found[i].replicas for i in staying}
        gone = {i: x for i, x in gone.items() if not stays(x.log_ratio, self.log_bayes)}
        return found | self._sampled(gone, [], run.branch("again"))

    def _sampled(
        self, known: dict[int, Replicas], staying: list[int], run: Run
    ) -> dict[int, Posterior]:
        """`known` has a first estimate for each pulsar. Those `staying` need no explorer."""
        if not known:
            return {}
        starts = {i: self._start(i, x, i in staying, run.branch(i)) for i, x in known.items()}
        (pulsar, start), *_ = starts.items()
        ranks, model = self.noise.without(pulsar).ranks, self.target.source
        if shared := model.like.core.sampled:
            start, ranks = dropout_family(model, self.proposals, starts), self.noise.ranks
        rough = self.target.goal.error >= ACCURACY.rough_from
        problem = joint_problem(start.targets, ranks, rough, leave_out=shared)
        proposals = engine.adapt(problem, start.proposals, run, "Dropout")
        found = zip(starts.items(), engine.measure(problem, proposals, run, "Dropout"), strict=True)
        return {i: replace(x, failures=x.failures | one.failures(0)) for (i, one), x in found}

    def _start(self, pulsar: int, known: Replicas, staying: bool, run: Run) -> Start:
        old, like = self.target, self.target.source.like
        source = old.source.with_likelihood(like.changed(like.core.without(pulsar)))
        target = Target(source, old.goal, DROPOUT_EFFORT, chart=old.chart)
        if staying:
            proposals = [replace(x) for i, x in enumerate(self.proposals) if i != 1 + pulsar]
            floor = min(old.floor, -HOPELESS) if like.core.sampled else source.floor  # as ln B > 0
            start = Start([replace(target, replacing=old.replacing, floor=floor)], proposals, [])
        else:
            options = QUICK_EXPLORATION if like.core.sampled else nested.Options()
            start = begin([target], self.noise.without(pulsar), nested.explorer(options), run)
        lesson = Lesson(known.points[:, : source.axes], known.log_weights)
        own = start.proposals[len(source.like.core.noise_cubes)]
        own.learn(start.targets[0].cube, lesson, run.rng)
        if not (like.core.sampled and old.log_like):
            return start
        # Each exploration has caches of its own, and a family of them could take gigabytes.
        log_like = partial(_without, pulsar, old.log_like)
        return replace(start, targets=[replace(start.targets[0], log_like=log_like)])


def _without(pulsar: int, log_like: LogLike, points: NDArray, rng: np.random.Generator) -> NDArray:
    return np.delete(log_like(points, rng, each=True), pulsar, axis=1).sum(axis=1)


def _band(model: SourceModel, points: NDArray, weights: NDArray) -> tuple[float, float]:
    """The frequencies of a candidate, in bins of the array's span."""
    bins = model.frequencies(points)[resample(weights, BAND_POINTS, None)] * model.like.core.span
    low, high = np.quantile(bins, BAND)
    return low, high


def _within(model: SourceModel, points: NDArray, low: float, high: float) -> NDArray:
    """Which points lie within a bin of that band."""
    bins = model.frequencies(points) * model.like.core.span
    return np.abs(bins - (low + high) / 2) < (high - low) / 2 + 1
