"""The stages of one search, for any noise model: the noise alone, exploration, and the engine."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..inference import convergence, engine, nested
from ..inference.draws import Draws
from ..inference.engine import Goal, Posterior
from ..inference.model import Explorer
from ..inference.polish import summit
from ..inference.run import Run
from ..likelihood.free_noise import named_noise
from ..likelihood.methods import INTEGRATED
from ..models.problems import joint_problem
from ..models.ranks import correction, source_change
from ..models.source import SourceModel
from ..models.target import Target
from . import cautions
from .dropout import find_dropout
from .families import begin
from .findings import Findings, equally_weighted, sample_count
from .noise_posterior import NoisePosterior, sample_noise
from .plan import Plan

NOISE_SAMPLES = 100  # effective, of the noise alone: enough to start from, and to plot its band


class Comparison(Goal):
    """The goal of ln B without correlations, which is only quoted beside the search's own.

    That model is wrong for correlated data, and explains them by many narrow false sources. It
    gives up early, so that it cannot cost many times the search, and then reports its larger error.
    """

    patience = 2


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
    noise = sample_noise(core, Goal(plan.goal.error, NOISE_SAMPLES), plan.like.threads, run)
    ranks, error = noise.ranks, plan.goal.error
    goal = replace(plan.goal, error=ranks.for_draws(error) if ranks else error)
    start = begin([Target(model, goal, plan.effort)], noise, explore, run)
    (explored,), (target,) = start.explored, start.targets

    # With correlations, ln B without them is wanted too. Adapting to it first is cheap, and leaves
    # proposals that still cover the modes which the correlations make rare.
    simpler, plain = [replace(target, goal=Comparison(**vars(plan.goal)))], start.proposals
    if ranks:
        plain = engine.adapt(joint_problem(simpler, None, True), plain, run, "Uncorrelated")
    proposals = engine.adapt(joint_problem([target], ranks, True), plain, run, "Adapting")
    problem = joint_problem([target], ranks, plan.rough, dropout)
    (posterior,) = engine.measure(problem, proposals, run, "Measuring")
    log_bayes, reached = _corrected(model, posterior, noise, error, run)
    stuck = start.failures(0)
    failures = [
        posterior.failures,
        noise.failures,
        stuck,
        convergence.rank_failures(posterior.failures, reached, error),
    ]
    messages = [x for k, x in explored.failures.items() if k not in stuck and not run.expired]
    more, diagnostics = dict(noise.correlation_fields()), {"importance": posterior.diagnostics()}
    if ranks:
        problem = joint_problem(simpler, None, plan.rough)
        (without,) = engine.measure(problem, plain, run, "Uncorrelated")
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

    rng, alone = run.branch("samples").rng, {}
    if noise.posterior:
        count = sample_count(noise.posterior.replicas.log_weights, 0)
        alone = {
            "noise_alone_samples": named_noise(
                core.noise_cubes, rng.permutation(noise.samples(count, rng))
            )
        }
        diagnostics["noise"] = noise.posterior.diagnostics()
    found = posterior.replicas
    final = tempered or Draws(found.points, found.log_weights, found.log_like[:, 0], reached)
    chosen = equally_weighted(final.log_weights, goal.samples, rng)
    if core.free:  # no one likelihood can then be climbed
        best = found.points[[found.log_like.sum(axis=1).argmax()]]
    else:
        best = summit(plan.model, final.points, final.log_like, rng)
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


def _corrected(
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


def _named(model: SourceModel, points: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
    source, noise = np.hsplit(points, [model.axes])
    core = model.like.core
    return model.named(source, rng) | (named_noise(core.noise_cubes, noise) if core.sampled else {})
