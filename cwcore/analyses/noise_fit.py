"""The fit of the noise without a source."""

import json
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.cautions import warn
from ..base.checks import real, whole
from ..base.deadline import Deadline
from ..base.errors import InputError
from ..base.files import PathLike
from ..base.runtime import Progress, serial_blas, thread_count, thread_map, versions
from ..config import settings
from ..inference.engine import Goal
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.core import ArrayCore
from ..likelihood.free_noise import named_noise, split_noise
from ..models.ranks import noise_gain
from ..noise.export import values_as_read
from ..noise.terms.red import CommonProcess
from ..results.noise_fit import NoiseFit, claim_fit, write_fit
from ..results.storage import close_run
from ..results.wording import failure_messages
from .findings import sample_count
from .noise_posterior import NoisePosterior, fit_posterior
from .resuming import open_run

POLISHING_POINTS, POLISHING_ROUNDS = 96, 2  # samples tried in each cube, in the search for the best


def fit_noise(
    array: PulsarArray,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    error: float = ACCURACY.noise_fit,
    samples: int = 0,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> NoiseFit:
    """The posterior of the noise without a source, and the Bayes factor for its correlations.

    Parameters
    ----------
    array : PulsarArray
        Its noise model must have a sampled process or a correlation.
    seed : int
        One seed gives one result.
    out : path, optional
        A folder for the fit and its noise file. An unfinished fit there resumes.
    error : float
        The error of ln B for the correlations at which the fit stops.
    samples : int
        The least number of effective samples; it is never below 300.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    overwrite : bool
        Replace a fit that is in `out`.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false. With
        `out`, the same call resumes.

    Returns
    -------
    NoiseFit
        The samples, the best values and the Bayes factor.
    """
    started, core, threads = time.perf_counter(), core_of(array), thread_count(threads)
    deadline = Deadline(time_limit)
    if not core.free:
        raise InputError(
            "This noise model is fixed and uncorrelated, so there is nothing to fit. Give the "
            "common process a range, or set sample (--sample) or correlation (--correlation)."
        )
    error, samples = real("error", error, 1e-3, 1), whole("samples", samples, 0, 1e7)
    config = {"error": error, "samples": samples, "seed": whole("seed", seed)}
    config |= settings.describe_array(array)
    with ExitStack() as stack, serial_blas():
        folder = None if out is None else stack.enter_context(claim_fit(out, overwrite))
        run = open_run(config, core, folder, overwrite, progress, deadline)
        goal, rng = Goal(error, max(samples, ACCURACY.noise_samples)), run.branch("samples").rng
        noise = fit_posterior(core, goal, threads, run)
        count = (
            sample_count(noise.posterior.replicas.log_weights, samples) if noise.posterior else 1
        )
        points = rng.permutation(noise.samples(count, rng))
        named = named_noise(core.noise_cubes, _best(noise, points, threads))
        best, messages = (
            {k: float(x[0]) for k, x in named.items()},
            failure_messages(noise.failures),
        )
        seconds = round(time.perf_counter() - started, 2)
        fit = NoiseFit(
            named_noise(core.noise_cubes, points),
            best,
            noise_values_at(core, best),
            messages + array.warnings,
            config,
            (noise.posterior.diagnostics() if noise.posterior else {})
            | {"seconds": seconds, "resumed": run.resumed},
            versions(),
            dict(core.digests),
            **noise.correlation_fields(),
            converged=not noise.failures,
            failed_tests=noise.failures,
        )
        if folder:
            write_fit(fit, folder)
            close_run(folder, fit.failed_tests)
    for message in messages:
        warn(message)
    return fit


def _best(noise: NoisePosterior, samples: NDArray, threads: int) -> NDArray:
    """One row: each cube in turn takes the best of its samples, given the others."""
    core = noise.core
    tried = split_noise(core.noise_cubes, samples[: POLISHING_POINTS if core.sampled else 1])
    count, best = len(tried[0]), [np.median(part, axis=0, keepdims=True) for part in tried]

    def own(i: int) -> NDArray:
        if not core.free[i].own.axes:
            return best[1 + i]
        return tried[1 + i][[core.free[i].fit(best[0].repeat(count, 0), tried[1 + i])[0].argmax()]]

    for _ in range(POLISHING_ROUNDS):
        best[1:] = thread_map(own, range(len(core)), threads)
        rows = [tried[0], *(part.repeat(count, 0) for part in best[1:])]
        pairs = zip(core.free, rows[1:], strict=True)
        total = np.sum([one.fit(rows[0], x)[0] for one, x in pairs], axis=0)
        if noise.ranks:
            gain = partial(noise_gain, core, noise.ranks.working.loadings)
            total += thread_map(gain, np.hstack(rows), threads)
        best[0] = tried[0][[np.argmax(total)]]
    return np.hstack(best)


def noise_values_at(core: ArrayCore, best: dict[str, float]) -> dict[str, Any]:
    """Every pulsar's noise values and the common process, with the sampled ones at `best`."""
    values: dict[str, Any] = {}
    for covariance in (one.at(best) for one in core.covariances):
        values |= values_as_read(covariance, core.noise)
        for part in covariance.noise.parts:
            if isinstance(part, CommonProcess):
                values |= part.values(covariance.pulsar, covariance.conventions)
    return json.loads(json.dumps(values, default=float))
