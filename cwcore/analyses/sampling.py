"""The stages of one search, for any noise model: the noise alone, exploration, and the engine."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.cautions import Caution
from ..inference import convergence, nested
from ..inference.draws import Draws
from ..inference.engine import Goal, Posterior
from ..inference.model import Explorer
from ..inference.polish import summit
from ..inference.proposals import LogLike
from ..inference.run import Run
from ..likelihood.free_noise import named_noise
from ..likelihood.methods import INTEGRATED
from ..models.ranks import correction, source_change
from ..models.source import SourceModel
from ..models.target import Target
from . import cautions
from .dropout import find_dropout
from .families import begin, measure
from .findings import Findings, equally_weighted, sample_count
from .noise_posterior import NoisePosterior, given_noise, sample_noise
from .plan import Plan

NOISE_SAMPLES = 100  # effective, of the noise alone: enough to start from, and to plot its band


def find(plan: Plan, run: Run, dropout: bool = False) -> Findings:
    """Every ln B is renormalised to the part of the prior that the waveform allows."""
    core, model, tempered = plan.like.core, plan.model, None
    explore: Explorer = plan.explore
    if plan.full:
        # The integrating method finds the dropout, and checks the integration. It explores
        # for itself, or it would miss whatever the tempering missed.
        tempered = plan.explore(model, run)
        model = model.with_likelihood(plan.like.changed(method=INTEGRATED[plan.like.name]))
        explore = nested.explorer(nested.Options())
    noise = noise_for(plan, run)
    ranks, error = noise.ranks, plan.goal.error
    goal = replace(plan.goal, error=ranks.for_draws(error) if ranks else error)
    start = begin([Target(model, goal, plan.effort)], noise, explore, run)
    (explored,), (target,) = start.explored, start.targets

    measured = measure(start, ranks, plan.rough, run, [plan.goal], dropout)
    (posterior,), proposals = measured.posteriors, measured.proposals
    log_bayes, reached = corrected(model, posterior, noise, error, run)
    stuck = start.failures(0)
    failures = [
        posterior.failures,
        noise.failures,
        stuck,
        convergence.rank_failures(posterior.failures, reached, plan.goal.allowed(log_bayes)),
    ]
    messages = [
        Caution("rough sampler", text, test=name)
        for name, text in explored.failures.items()
        if name not in stuck and not (tempered or run.expired)
    ]
    more, diagnostics = dict(noise.correlation_fields()), {"importance": posterior.diagnostics()}
    if ranks:
        (without,) = measured.uncorrelated
        more["log_bayes_uncorrelated"] = without.replicas.log_ratio
        more["log_bayes_uncorrelated_error"] = without.replicas.error
        if without.failures and not run.expired:
            messages.append(cautions.rough_comparison(without.failures))
        messages += cautions.correlation_warnings(log_bayes, without.replicas.log_ratio)
        diagnostics["uncorrelated"] = without.diagnostics() | {"converged": not without.failures}
        diagnostics["correlations"] = ranks.diagnostics()

    rows = np.empty((0, 3))
    if dropout:
        rows, doubts = find_dropout(target, posterior, proposals, noise, (log_bayes, reached), run)
        failures.append(doubts)
    if tempered:
        failures += [
            tempered.failures,
            cautions.integration_failures(tempered, log_bayes, reached, model.like.name),
        ]
    elif not (core.sampled or run.expired):
        same = more.get("log_bayes_uncorrelated", log_bayes)
        messages += cautions.sampler_warnings(explored, target.explored or explored, same, reached)

    alone = {"noise_alone_samples": noise_alone(noise, rng := run.branch("samples").rng)}
    if noise.posterior:
        diagnostics["noise"] = noise.posterior.diagnostics()
    found = posterior.replicas
    final = tempered or Draws(found.points, found.log_weights, found.log_like[:, 0], reached)
    chosen = equally_weighted(final.log_weights, goal.samples, rng)
    if core.free:  # no one likelihood can then be climbed
        best = found.points[[found.log_like.sum(axis=1).argmax()]]
    else:
        best = summit(plan.model, _climbed(plan), final.points, final.log_like, rng)
    return Findings(
        tempered.log_evidence if tempered else log_bayes,
        final.error,
        _named(plan.model, final.points[chosen], rng),
        final.log_like[chosen],
        _named(plan.model, best, rng),
        rows,
        tempered or explored,
        convergence.merged(convergence.OUT_OF_TIME if run.expired else {}, *failures),
        messages,
        diagnostics,
        more | alone,
    ).raised(-math.log(plan.model.inside))


def noise_for(plan: Plan, run: Run) -> NoisePosterior:
    """The posterior of the noise without a source, to the plan's error."""
    core, goal = plan.like.core, Goal(plan.goal.error, NOISE_SAMPLES)
    return given_noise(core, goal.error) or sample_noise(core, goal, plan.like.threads, run)


def noise_alone(noise: NoisePosterior, rng: np.random.Generator) -> dict[str, NDArray]:
    """Its equally weighted samples under enterprise's names, or nothing if the noise is fixed."""
    if noise.posterior is None:
        return {}
    count = sample_count(noise.posterior.replicas.log_weights, 0)
    return named_noise(noise.core.noise_cubes, rng.permutation(noise.samples(count, rng)))


def corrected(
    model: SourceModel, posterior: Posterior, noise: NoisePosterior, error: float, run: Run
) -> tuple[float, float]:
    """ln B and its error, with what the rank of the correlations leaves out."""
    found, ranks, like = posterior.replicas, noise.ranks, model.like
    if ranks is None:
        return found.log_ratio, found.error
    change, doubt = 0.0, 0.0
    if ranks.needs_correction:
        change, doubt = correction(
            found,
            source_change(model, ranks),
            ranks.for_correction(error),
            like.threads,
            run.branch("correction"),
        )
    alone, its_doubt = noise.correction
    errors = found.error, doubt, its_doubt, ranks.correcting.error
    return found.log_ratio + change - alone, math.hypot(*errors)


def _climbed(plan: Plan) -> LogLike:
    """An eccentric source's precise integrals could take longer than all of a rough search."""
    like, model = plan.like, plan.model
    if plan.full or not (plan.rough and like.waveform.eccentric):
        return model.log_like
    return lambda x, rng: like.evaluate(model.sources(x), rng, False, ACCURACY.rough_distance)


def _named(model: SourceModel, points: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
    source, noise = np.hsplit(points, [model.axes])
    core = model.like.core
    return model.named(source, rng) | (named_noise(core.noise_cubes, noise) if core.sampled else {})
