"""The search for one source, and its run folder."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from ..base.cautions import own, warn
from ..base.checks import boolean, whole
from ..base.deadline import Deadline
from ..base.files import PathLike
from ..base.runtime import Progress, serial_blas
from ..config import settings
from ..likelihood.array import PulsarArray, core_of
from ..results.result import Result
from ..results.storage import claim_run, close_run, write_run
from ..signals.prior import Prior
from .plan import Plan
from .resuming import open_run
from .stages import carry_out


def search(
    array: PulsarArray,
    method: str = "marginal",
    prior: Prior | None = None,
    sampler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    error: float | None = None,
    samples: int = 0,
    dropout: bool = True,
    waveform: str = "monochromatic",
    quadrature: str = "auto",
    sampler_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Result:
    """The Bayes factor of one binary against noise alone, and its posterior.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    method : str
        How each pulsar's phase and distance are removed; see `Likelihood`.
    prior : Prior, optional
        The default is `Prior()`.
    sampler : {"nested", "multinest", "tempering"}, optional
        What explores the posterior. The default is "nested", but "tempering" for the full methods.
    seed : int
        One seed gives one result.
    out : path, optional
        A folder for the result. An unfinished search there resumes from its checkpoint.
    error : float, optional
        The error of ln B at which the search stops: by default 0.02, or 0.05 with sampled noise.
    samples : int
        The least number of effective samples.
    dropout : bool
        Whether to find `Result.dropout`, which can take longer than the search.
    waveform : {"monochromatic", "chirping", "eccentric"}
        Whether the binary's frequency rises during the observations, and whether its orbit is also
        eccentric. One that merges or more than doubles its frequency is then left out of the prior.
    quadrature : {"auto", "gauss-kronrod"}
        The rule for the integral over a pulsar's phase.
    sampler_options : mapping, optional
        The sampler's own settings, which the manual's page on samplers lists.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    overwrite : bool
        Replace a result that is in `out`.
    progress : callable, optional
        Called with a stage's name and the share of it that is done. While the search measures,
        the name's attribute `estimate` holds the running ln B and its error.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false. With
        `out`, the same call resumes.

    Returns
    -------
    Result
        ln B with its error, the samples, and the checks of a candidate.
    """
    deadline = Deadline(time_limit)
    plan = Plan(
        core_of(array),
        method,
        prior,
        sampler,
        quadrature,
        sampler_options,
        error,
        samples,
        threads,
        waveform,
    )
    config = plan.settings() | {"seed": whole("seed", seed), "dropout": boolean("dropout", dropout)}
    described = settings.describe_array(array)
    with ExitStack() as stack, serial_blas():
        folder = None if out is None else stack.enter_context(claim_run(out, overwrite))
        run = open_run(config | described, core_of(array), folder, overwrite, progress, deadline)
        result = carry_out(plan, run, dropout, config | described)
        if folder:
            write_run(result, folder)
            close_run(folder, result.failed_tests)
    for message in own(result.warnings):
        warn(message)
    return result
