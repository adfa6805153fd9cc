"""The jobs of `analyse`. Each calls one public function, on one thread, and returns plain
values."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analyses import settings
from ..analyses.by_frequency import bayes_by_frequency
from ..analyses.limits import upper_limit
from ..analyses.noise_alone import noise_posterior
from ..analyses.plan import Plan
from ..analyses.scan import scan
from ..likelihood.array import PulsarArray, as_array, core_of
from .jobs import Record


def shared(array: PulsarArray, job: dict[str, Any], threads: int = 1) -> PulsarArray:
    """The array with the cache and the posterior of the noise that all jobs share."""
    options = {"prior": settings.prior(job["prior"]), "waveform": job["waveform"]}
    core = Plan(core_of(array), threads=threads, **options).like.core
    if core.free:
        noise_posterior(core, threads)
    return as_array(core)


def _options(job: dict[str, Any]) -> dict[str, Any]:
    own = {key: job[key] for key in ("waveform", "error", "seed")}
    return own | {"prior": settings.prior(job["prior"]), "threads": 1}


def one_bin(array: PulsarArray, job: dict[str, Any]) -> Record:
    found, options = (
        bayes_by_frequency(shared(array, job), job["edges"], **_options(job)),
        _options(job),
    )
    band = replace(options["prior"], log10_fgw=np.log10(job["edges"]).tolist())
    inside = Plan(core_of(array), prior=band, waveform=job["waveform"]).model.inside
    weight = np.ptp(band.log10_fgw) * inside
    return {"log_bayes": found.log_bayes[0], "error": found.error[0], "prior_share": weight}


def one_limit(array: PulsarArray, job: dict[str, Any]) -> Record:
    return vars(upper_limit(shared(array, job), **job["place"], **_options(job)))


def statistics(array: PulsarArray, job: dict[str, Any]) -> Record:
    table = scan(shared(array, job), job["fgw"], seed=job["seed"])
    return {"table": {name: column.tolist() for name, column in table.items()}}
