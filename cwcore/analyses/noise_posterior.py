"""The posterior of the noise without a source, from which every other question starts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.deadline import Deadline
from ..base.runtime import serial_blas
from ..inference import convergence, engine
from ..inference.convergence import Failures
from ..inference.draws import normalised, resample
from ..inference.engine import Goal, Posterior
from ..inference.proposals import Proposal
from ..inference.run import Run
from ..likelihood.core import ArrayCore
from ..likelihood.low_rank import exact_loadings
from ..models.noise import NoiseProblem
from ..models.noise_draws import noise_cubes
from ..models.ranks import Ranks, correction, noise_change, noise_gain, typical_pair_weights

PILOT_REPLICAS, PILOT_SAMPLES = 2, 4  # that set the ranks, which need the noise only roughly
MEDIAN_SAMPLES = 999  # whose median is the usual common spectrum


@dataclass(frozen=True, eq=False)
class NoisePosterior:
    """Noise that is fixed has one point, without axes, and no `posterior`."""

    core: ArrayCore
    goal: Goal
    proposals: list[Proposal]
    posterior: Posterior | None = None
    # With correlations: what sets the ranks, the ranks that were used, and by how much ln of the
    # evidence changes at the correcting one, with the error of that.
    pair_weights: NDArray | None = None
    ranks: Ranks | None = None
    correction: tuple[float, float] = (0.0, 0.0)

    @property
    def failures(self) -> Failures:
        return convergence.about(
            "The noise alone", self.posterior.failures if self.posterior else {}
        )

    def samples(self, count: int, rng: np.random.Generator | None = None) -> NDArray:
        """Equally weighted points of all the noise cubes. Without `rng`, always the same ones."""
        if self.posterior is None:
            return np.empty((1, 0))
        found = self.posterior.replicas
        return found.points[resample(normalised(found.log_weights), count, rng)]

    @property
    def median(self) -> NDArray:
        """Of all the noise cubes."""
        return np.median(self.samples(MEDIAN_SAMPLES), axis=0)

    @property
    def usual(self) -> NDArray:
        """The median point of the common cube."""
        return self.median[: self.core.free[0].common.axes]

    @property
    def log_ratio(self) -> tuple[float, float]:
        """What `sample_noise` measured, at the correcting rank, and its error."""
        assert self.posterior
        found, (change, doubt) = self.posterior.replicas, self.correction
        left = self.ranks.correcting.error if self.ranks else 0.0
        return found.log_ratio + change, math.hypot(found.error, doubt, left)

    def correlation_fields(self) -> dict[str, float]:
        """ln B for the correlations and its error, by their names in a result; or nothing."""
        if self.ranks is None:
            return {}
        if self.posterior is None:
            loadings = exact_loadings(self.core.correlations)
            value, error = noise_gain(self.core, loadings, np.empty(0)), 0.0
        else:
            value, error = self.log_ratio
        return {"log_bayes_correlation": value, "log_bayes_correlation_error": error}

    def without(self, pulsar: int) -> "NoisePosterior":
        """What serves as a start for the array without one pulsar."""
        proposals = [x for i, x in enumerate(self.proposals) if i != 1 + pulsar]
        return replace(self, proposals=proposals, ranks=self.ranks and self.ranks.without(pulsar))


def sample_noise(
    core: ArrayCore, goal: Goal, threads: int, run: Run, known: list[Proposal] | None = None
) -> NoisePosterior:
    """The goal's error is that of ln B for the correlations.

    `known` holds the proposals of the same array with other residuals. The two are then to be
    compared, so this measures the evidence itself, and it starts from those.
    """
    proposals, weights, ranks = known or list(map(Proposal.flat, noise_cubes(core))), None, None
    if core.sampled:  # most of the way to the posterior is found cheaply, without correlations
        problem, stage = NoiseProblem(core, goal, None, threads, bool(known)), "Noise"
        proposals = engine.adapt(problem, proposals, run, stage)
    if core.noise.correlation:
        points = np.empty((1, 0))
        if core.sampled:
            (pilot,) = problem.draw(
                proposals, [0], PILOT_REPLICAS, run.branch("ranks").rng
            ).replicas
            points = pilot.points[resample(normalised(pilot.log_weights), PILOT_SAMPLES, None)]
        weights = np.mean([typical_pair_weights(core, point) for point in points], axis=0)
        ranks = Ranks.choose(core, weights, goal.error, corrected=True)
    if not core.sampled:
        return NoisePosterior(core, goal, proposals, None, weights, ranks)
    if ranks:
        closer = replace(goal, error=ranks.for_draws(goal.error))
        problem, stage = NoiseProblem(core, closer, ranks, threads, bool(known)), "Correlations"
        proposals = engine.adapt(problem, proposals, run, stage)
    (posterior,), change = engine.measure(problem, proposals, run, stage), (0.0, 0.0)
    if ranks and ranks.needs_correction:
        change = correction(
            posterior.replicas,
            noise_change(core, ranks),
            ranks.for_correction(goal.error),
            threads,
            run.branch("noise correction"),
        )
    found = NoisePosterior(core, goal, proposals, posterior, weights, ranks, change)
    reached = found.log_ratio[1] if ranks else 0.0
    failures = convergence.merged(
        convergence.OUT_OF_TIME if run.expired else {},
        posterior.failures,
        convergence.rank_failures(posterior.failures, reached, goal.error),
    )
    return replace(found, posterior=replace(posterior, failures=failures))


def fit_posterior(core: ArrayCore, goal: Goal, threads: int, run: Run) -> NoisePosterior:
    """`sample_noise`, for a run that has drawn nothing. The array keeps the last such posterior."""
    noise = sample_noise(core, goal, threads, run)
    if not run.expired:
        core.memory["last fit"] = noise, run
    return noise


def kept_posterior(core: ArrayCore, goal: Goal, threads: int, run: Run) -> NoisePosterior:
    """The same, but from the array's last fit if that had this goal and seed.

    The run's checkpoint is left in its final state, from which a later run has nothing to draw.
    """
    noise, used = core.memory.get("last fit", (None, None))
    if not (noise and noise.goal == goal and used.seed == run.seed):
        with serial_blas():
            noise, used = fit_posterior(core, goal, threads, run), run
    if run.path and not run.expired:
        used.save(run.path, run.identity)
    return noise


def shared_noise(core: ArrayCore, threads: int, deadline: Deadline | None = None) -> NoisePosterior:
    """A posterior that depends on the array alone, so that it is found once for all questions.

    They need only its samples and its proposals, so its Bayes factor may be rough.
    """
    known = given_noise(core) or core.memory.get("noise")
    # One that ran out of time serves only work that is out of time too.
    if known and (convergence.TIME not in known.failures or (deadline and deadline.passed())):
        return known
    goal, run = Goal(ACCURACY.side_search, ACCURACY.noise_samples), Run(0, deadline=deadline)
    with serial_blas():
        core.memory["noise"] = found = sample_noise(core, goal, threads, run)
    return found


def given_noise(core: ArrayCore, error: float = math.inf) -> NoisePosterior | None:
    """The posterior of an array from `with_noise`, if it was found to this error."""
    given = core.memory.get("given noise")
    return given if given and given.goal.error <= error else None


def with_noise(core: ArrayCore, noise: NoisePosterior) -> ArrayCore:
    """A copy of the array, on which searches and all other questions take this posterior."""
    copy = replace(core)
    copy.memory["given noise"] = noise
    return copy
