"""From a plan to a result: sample, vet, and gather what was found."""

import math
import time
from typing import Any

from ..base.runtime import versions
from ..inference import convergence
from ..inference.run import Run
from ..likelihood import health
from ..results.result import Result
from ..results.verdicts import CANDIDATE
from ..results.wording import failure_messages
from . import cautions, sampling
from .fitted import snr_squared
from .plan import Plan, side_plan
from .rivals import Contest


def carry_out(plan: Plan, run: Run, dropout: bool, config: dict[str, Any]) -> Result:
    """The result of a plan. `config` is recorded in it."""
    started, core = time.perf_counter(), plan.like.core
    found = sampling.find(plan, run, dropout)
    columns = found.dropout.T.tolist()
    drops, errors, left = (dict(zip(core.names, x, strict=False)) for x in columns)
    alone = cautions.sole_support(found.log_bayes, left)
    rng, vetted = run.branch("snr").rng, bool(drops)
    squares: dict[str, float] = {}
    if vetted and found.log_bayes > CANDIDATE:
        squares = dict(
            zip(core.names, snr_squared(plan.like, found.samples, rng).tolist(), strict=True)
        )
    confirmation, failures = dict.fromkeys(alone, 0.0), found.failures
    for name in alone if len(core) > 1 else ():
        like = plan.like.changed(core.keeping([core.names.index(name)]))
        own = sampling.find(side_plan(like, plan.model.prior), run.branch("alone", name))
        confirmation[name] = found.log_bayes - own.log_bayes
        failures = convergence.merged(failures, convergence.about(f"{name} alone", own.failures))
    by_data_set, sets = {}, core.data_sets
    for name in sets if vetted and found.log_bayes > CANDIDATE and len(sets) > 1 else ():
        like = plan.like.changed(core.without_data_sets([name], plan.like.threads))
        rest = sampling.find(side_plan(like, plan.model.prior), run.branch("without", name))
        by_data_set[name] = found.log_bayes - rest.log_bayes
        failures = convergence.merged(failures, convergence.about(f"Without {name}", rest.failures))
    rivals = {}
    if vetted and found.log_bayes > CANDIDATE and len(core) > 1 and not run.expired:
        contest = Contest(plan.like, plan.model.prior, found.samples)
        for name, rival in contest.rivals(contest.suspects(), run.branch("rivals")).items():
            rivals[name] = contest.source(found.log_bayes, found.error).value - rival.value
            failures = convergence.merged(failures, rival.failures)
    drift, explored = cautions.drift_share(found.samples, core.span), found.explored
    messages = [
        *failure_messages(failures),
        *cautions.support_warnings(found.log_bayes, confirmation, drops, squares),
        *cautions.physical_warnings(found.log_bayes, found.samples),
        *cautions.harmonic_warnings(core, found.log_bayes, found.samples, drops),
        *cautions.drift_warnings(None if plan.like.waveform.chirps else drift),
        *cautions.edge_warnings(found.log_bayes, found.samples, plan.model.prior),
        *found.warnings,
    ]
    return Result(
        log_bayes=found.log_bayes,
        log_bayes_error=found.error,
        samples=found.samples,
        log_likelihood=found.log_likelihood,
        best={name: float(value[0]) for name, value in found.best.items()},
        dropout=drops,
        dropout_error=errors,
        sole_support=alone,
        sampler_log_bayes=explored.log_evidence - math.log(plan.model.inside),
        sampler_log_bayes_error=explored.error,
        drift_share=drift,
        warnings=messages + health.array_warnings(core),
        conventions=dict(core.conventions),
        pulsars=health.describe(core),
        settings=config,
        diagnostics={
            "sampler": explored.diagnostics,
            **found.diagnostics,
            "seconds": round(time.perf_counter() - started, 2),
            "span": core.span,
            "resumed": run.resumed,
        },
        versions=versions(),
        input_hashes=dict(core.digests),
        excluded_share=1 - plan.model.inside,
        confirmation=confirmation,
        pulsar_snr={name: math.sqrt(x) for name, x in squares.items()},
        converged=not failures,
        failed_tests=failures,
        rivals=rivals,
        data_set_dropout=by_data_set,
        **found.more,
    )
