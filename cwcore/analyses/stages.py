"""The stages of a search, in order: explore, measure, vet, and gather the result."""

import platform
import time
from typing import Any

import numpy as np
import scipy

from ..base.runtime import instruction_set
from ..base.version import __version__
from ..likelihood import health
from ..likelihood.methods import INTEGRATED
from ..results.result import Result
from ..samplers import importance, nested
from ..samplers.draws import effective_size, normalised, resample
from ..samplers.polish import summit
from ..samplers.run import Run
from . import vetting
from .dropout import find_dropout
from .plan import Plan

FEWEST_SAMPLES, MOST_SAMPLES = 200, 10_000  # in a result, unless the user asks for a number


def carry_out(plan: Plan, run: Run, dropout: bool, config: dict[str, Any]) -> Result:
    """The result of a plan. `config` is recorded in it."""
    started, core = time.perf_counter(), plan.like.core
    explored = plan.explore(plan.model, run)
    model, start = plan.model, explored
    if plan.full:
        # The integrating method finds the dropout, and checks the integration. It explores
        # for itself, or it would miss whatever the tempering missed.
        model = model.with_likelihood(plan.like.changed(method=INTEGRATED[plan.like.name]))
        start = nested.explore(model, nested.Options(), run)
    measured = importance.measure(model, start, plan.goal, run)
    final = explored if plan.full else measured.draws
    rows = find_dropout(model, measured, run) if dropout else np.empty((0, 3))
    drops, errors, left = (dict(zip(core.names, x, strict=False)) for x in rows.T.tolist())
    alone = vetting.sole_support(final.log_evidence, left)

    size = effective_size(final.log_weights)
    count = plan.goal.samples or int(np.clip(size, FEWEST_SAMPLES, MOST_SAMPLES))
    chosen = run.rng.permutation(resample(normalised(final.log_weights), count, run.rng))
    samples = plan.model.named(final.points[chosen], run.rng)
    best = plan.model.named(summit(plan.model, final, run.rng), run.rng)
    drift = vetting.drift_share(samples, core.span)
    messages = [
        *vetting.support_warnings(final.log_evidence, alone, drops),
        *vetting.drift_warnings(drift),
        *vetting.edge_warnings(final.log_evidence, samples, plan.model.prior),
        *explored.warnings,
        *vetting.sampling_warnings(explored, measured, INTEGRATED.get(plan.like.name)),
    ]
    return Result(
        log_bayes=final.log_evidence,
        log_bayes_error=final.error,
        samples=samples,
        log_likelihood=final.log_like[chosen],
        best={name: float(value[0]) for name, value in best.items()},
        dropout=drops,
        dropout_error=errors,
        sole_support=alone,
        sampler_log_bayes=explored.log_evidence,
        sampler_log_bayes_error=explored.error,
        drift_share=drift,
        warnings=messages + health.array_warnings(core),
        conventions=dict(core.conventions),
        pulsars=health.describe(core),
        settings=config,
        diagnostics={
            "sampler": explored.diagnostics,
            "importance": measured.draws.diagnostics
            | {"log_bayes": measured.draws.log_evidence, "error": measured.draws.error},
            "seconds": round(time.perf_counter() - started, 2),
            "resumed": run.resumed,
        },
        versions={
            "cwcore": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
            "instruction_set": instruction_set(),
        },
        input_hashes=dict(core.digests),
    )
