"""One job of a campaign, wherever it runs."""

from typing import Any

import numpy as np

from ..analyses.noise_posterior import shared_noise
from ..analyses.stages import carry_out
from ..base.cautions import own
from ..base.deadline import Deadline
from ..base.runtime import serial_blas
from ..config import settings
from ..inference.run import Run
from ..jobs.runner import Record, content_hash
from ..likelihood.array import PulsarArray, as_array, core_of
from ..likelihood.free_noise import named_noise
from ..noise.terms.red import COMMON_PARAMETERS
from ..results.result import Result
from ..signals import inspiral, sky
from ..signals.parameters import BINARY, ORBIT
from ..signals.prior import PriorCube
from ..signals.waveforms import waveform_of
from ..simulation.realisation import realise
from .plan import FROM_PRIOR, Job, search_plan

NOISE, SOURCE, SEARCH = range(3)  # streams of random numbers


def run_job(
    plan: dict[str, Any], below: float, array: PulsarArray, job: Job, deadline: Deadline
) -> Record:
    """The job's row of the table, and any samples to keep. A failure is a row too.

    A search whose ln B lies clearly `below` that value stops at a rough error.
    """
    try:
        with serial_blas():
            # A chirp's cache is wider than the array's own. All realisations share it.
            wide = as_array(search_plan(plan, array, job["method"]).like.core)
            data, truth = _data(plan, wide, job, deadline)
            seed = [plan["seed"], SEARCH, int(content_hash(job), 16)]
            search = search_plan(plan, data, job["method"], below)
            result = carry_out(search, Run(seed, deadline=deadline), False, {})
    except Exception as error:  # whatever went wrong, the other jobs go on
        return {"row": job | {"status": "failed", "message": f"{type(error).__name__}: {error}"}}
    row = job | {"status": "done", "message": " ".join(own(result.warnings))}
    count = plan["keep_samples"]
    return {
        "row": row | _measures(result, truth),
        "samples": {k: x[:count].tolist() for k, x in result.samples.items() if count},
    }


def _data(
    plan: dict[str, Any], array: PulsarArray, job: Job, deadline: Deadline
) -> tuple[PulsarArray, dict[str, Any]]:
    rng = np.random.default_rng([plan["seed"], job["realisation"], SOURCE])
    if plan["scramble"]:
        count = len(array)
        positions = sky.direction(rng.uniform(-1, 1, count), rng.uniform(0, 2 * np.pi, count))
        return as_array(core_of(array).with_pulsar_fields(pos=list(positions))), {}
    if plan["sources"] == FROM_PRIOR:
        waveform = waveform_of(plan["search"])
        prior = PriorCube(settings.prior(plan["search"].get("prior", {})), waveform.parameters)
        values = prior.sources(rng.random(len(waveform.names)))
        while waveform.chirps and inspiral.outside(values, core_of(array).duration):
            values = prior.sources(rng.random(len(waveform.names)))
        source = dict(zip(waveform.names, values.tolist(), strict=True))
        if job["snr"] is not None:
            del source["log10_h"]
    else:
        source = plan["sources"][job["source"]]
    seed = [plan["seed"], job["realisation"], NOISE]
    core, noise = core_of(array), None
    if "noise_from" in plan and core.sampled:
        point = shared_noise(core, 1, deadline).samples(1, rng)
        noise = {name: float(x[0]) for name, x in named_noise(core.noise_cubes, point).items()}
    simulation = realise(array, source, job["snr"], seed, plan["draw_distances"], noise)
    return simulation.array, simulation.truth


def _measures(result: Result, truth: dict[str, Any]) -> dict[str, Any]:
    row = {
        "log_bayes": result.log_bayes,
        "log_bayes_error": result.log_bayes_error,
        "converged": result.converged,
        "drift_share": result.drift_share,
        "true_snr": truth.get("snr"),
        "edf_level": edf_level(result, truth) if "log10_h" in truth else None,
    }
    if result.log_bayes_correlation is not None:
        names = ("log_bayes_uncorrelated", "log_bayes_correlation")
        row |= {name + end: getattr(result, name + end) for name in names for end in ("", "_error")}
    for name in (
        *BINARY,
        *(x for x in ORBIT if x in truth or x in result.samples),
        "log10_dist",
        *(x for x in COMMON_PARAMETERS if x in result.samples),
    ):
        samples, true = result.samples.get(name), truth.get(name)
        varies = samples is not None and true is not None and np.ptp(samples) > 1e-12
        row[f"true_{name}"], row[f"best_{name}"] = true, result.best.get(name)
        row[f"rank_{name}"] = float(np.mean(np.less(samples, true))) if varies else None  # type: ignore[arg-type]
    return row


def edf_level(result: Result, truth: dict[str, Any]) -> float:
    """The least credible level whose region holds the sample nearest to the truth.

    Distance is the paper's: relative differences, with its orbital phase φ0 = −phase0 / 2.
    """
    squares = np.zeros(len(result.log_likelihood))
    for name in ("log10_mc", "log10_dist", "gwphi", "cos_gwtheta", "cos_inc", "psi", "phase0"):
        if name in result.samples:
            difference, size = result.samples[name] - truth[name], truth[name]
            if name == "phase0":
                size = 2 * np.pi - size
            squares += (difference / (size if abs(size) > 1e-9 else 1)) ** 2
    return float(np.mean(result.log_likelihood > result.log_likelihood[squares.argmin()]))
