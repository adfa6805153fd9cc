"""The search for an unknown number of sources, and its folder."""

import math
import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..base.accuracy import ACCURACY
from ..base.cautions import Caution, own, warn
from ..base.checks import whole
from ..base.deadline import Deadline
from ..base.errors import listing as in_words
from ..base.files import PathLike
from ..base.runtime import Progress, serial_blas, versions
from ..config import settings
from ..inference import convergence
from ..inference.run import Run
from ..likelihood import health
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.several import MOST_SOURCES, check_joint
from ..results.several import LIKELY, SECURE, SeveralResult, claim_several, write_several
from ..results.storage import close_run
from ..results.verdicts import STRONG
from ..results.wording import failure_messages
from ..signals.prior import Prior
from . import cautions
from .counts import Counts, named
from .listing import Listing, list_sources
from .plan import Plan
from .resuming import open_run
from .sampling import noise_alone, noise_for

SETTINGS = ("method", "error", "prior", "waveform")  # those of a `Plan` that this search takes


def search_several(
    array: PulsarArray,
    most: int = 6,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    prior: Prior | None = None,
    waveform: str = "monochromatic",
    method: str = "marginal",
    error: float | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> SeveralResult:
    """The Bayes factor of each number of binaries, and a list of them with their probabilities.

    Every count from 0 to `most` is equally likely beforehand, and each source has the same prior.
    Each pulsar has one distance for all the sources.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    most : int
        The largest number of sources, from 1 to 8. Allow one more than you expect.
    seed : int
        One seed gives one result.
    out : path, optional
        A folder for the result. An unfinished search there resumes from its checkpoint.
    prior : Prior, optional
        Of each source. The default is `Prior()`.
    waveform : {"monochromatic", "chirping", "eccentric"}
        As in `search`.
    method : {"marginal", "drawn-distance", "fixed-distance", "nonevolving", "earth-term"}
        How the pulsar terms are treated; see `Likelihood`.
    error : float, optional
        The error of the best count's ln B: by default 0.05, or 0.1 with sampled noise. A less
        probable count matters less, and may have up to three times as much.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    overwrite : bool
        Replace a result that is in `out`.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with the counts that it has, and with `converged` false.
        With `out`, the same call resumes.

    Returns
    -------
    SeveralResult
        ln B of each count, and the sources.
    """
    deadline, most = Deadline(time_limit), checked_most(most)
    plan = several_plan(Evaluator(core_of(array), method, "auto", threads, waveform), prior, error)
    found = stored_several(array, plan, most, seed, out, overwrite, progress, deadline)
    for message in own(found.warnings):
        warn(message)
    return found


def checked_most(most: Any) -> int:
    return whole("most", most, 1, MOST_SOURCES)


def several_plan(like: Evaluator, prior: Prior | None, error: float | None = None) -> Plan:
    check_joint(like.name)
    error = ACCURACY.several.choose(like.core.sampled) if error is None else error
    options: dict[str, Any] = {"threads": like.threads, "waveform": like.waveform.name}
    return Plan(like.core, like.name, prior, error=error, **options)


def stored_several(
    array: PulsarArray,
    plan: Plan,
    most: int,
    seed: int,
    out: PathLike | None,
    overwrite: bool,
    progress: Progress | None,
    deadline: Deadline,
    until_spare: bool = False,
) -> SeveralResult:
    """`find_several`, in a folder if one is given. A run can resume there with another `most`."""
    config = {key: x for key, x in plan.settings().items() if key in SETTINGS}
    config |= {"seed": whole("seed", seed)} | settings.describe_array(array)
    with ExitStack() as stack, serial_blas():
        folder = None if out is None else stack.enter_context(claim_several(out, overwrite))
        run = open_run(config, core_of(array), folder, overwrite, progress, deadline)
        found = find_several(plan, most, run, config, until_spare)
        if folder:
            write_several(found, folder)
            close_run(folder, found.failed_tests)
    return found


def find_several(
    plan: Plan,
    most: int,
    run: Run,
    config: dict[str, Any],
    until_spare: bool = False,
    log_odds: float = 0.0,
) -> SeveralResult:
    """With `until_spare`, `most` is lowered to the first count that has a source to spare.

    A caller that will weigh the counts by e^`log_odds` for each source gets its errors by that.
    """
    started, core, noise = time.perf_counter(), plan.like.core, noise_for(plan, run)
    counts = Counts(plan, noise, run, log_odds)

    def listed() -> tuple[Listing, bool]:
        listing = list_sources(plan.model, counts.found, noise, run.branch("list").rng)
        return listing, sum(x.probability > LIKELY for x in listing.sources) >= max(counts.found)

    for number in range(1, most + 1):
        counts.add(number == most, not until_spare)
        if run.expired or (until_spare and number < most and not listed()[1]):
            break
    counts.settle()
    run.tick("Listing", 0)
    (listing, full), found = listed(), dict(sorted(counts.found.items()))
    most = most if run.expired else max(found)
    values = np.full((most + 1, 2), math.nan)
    values[[0, *found]] = [(0.0, 0.0), *((x.log_bayes, x.error) for x in found.values())]
    doubtful = {k: x.failures for k, x in found.items() if x.failures}
    failures = convergence.merged(
        convergence.OUT_OF_TIME if run.expired else {},
        noise.failures,
        counts.failures,
        *(x for k, x in doubtful.items() if not counts.negligible(k)),
    )
    messages = [*failure_messages(failures), *_source_warnings(plan, listing)]
    messages += [
        _rough_count(k, x) for k, x in doubtful.items() if counts.negligible(k) and not run.expired
    ]
    messages += [_more_sources(most)] if full and not run.expired else []
    return SeveralResult(
        log_bayes=values[:, 0].copy(),
        log_bayes_error=values[:, 1].copy(),
        sources=listing.sources,
        pulsar_distance=listing.pulsar_distance,
        noise_samples=listing.noise_samples,
        noise_alone_samples=noise_alone(noise, run.branch("samples").rng),
        converged=not failures,
        failed_tests=failures,
        warnings=messages + health.array_warnings(core),
        excluded_share=1 - plan.model.inside,
        conventions=dict(core.conventions),
        pulsars=health.describe(core),
        settings={"most": most} | config,
        diagnostics={
            "counts": [x.diagnostics for x in found.values()],
            "seconds": round(time.perf_counter() - started, 2),
            "span": core.span,
            "resumed": run.resumed,
        },
        versions=versions(),
        input_hashes=dict(core.digests),
    )


def _rough_count(number: int, failures: convergence.Failures) -> Caution:
    text = (
        f"ln B of {named(number)} did not converge ({in_words(failures)}), and may be too low. It "
        "lies so far below the best count's that the list does not depend on it. For a better "
        f"value, search with most={number} (--most {number})."
    )
    return Caution("rough count", text, count=number, tests=list(failures))


def _more_sources(most: int) -> Caution:
    cure = "Raise most (--most)."
    if most == MOST_SOURCES:
        cure = "That is cwcore's limit, so search narrower bands of frequency, one at a time."
    first = "The one source is" if most == 1 else f"Each of the {most} sources is"
    text = f"{first} more likely than not, so there may be more. {cure}"
    return Caution("more sources", text, most=most)


def _source_warnings(plan: Plan, listing: Listing) -> list[Caution]:
    """What `search` would say of each secure source, as of a strong candidate."""
    core, messages = plan.like.core, []
    for number, one in enumerate(listing.sources, 1):
        if one.probability > SECURE:
            drift = (
                None if plan.like.waveform.chirps else cautions.drift_share(one.samples, core.span)
            )
            given = [
                *cautions.physical_warnings(STRONG, one.samples),
                *cautions.harmonic_warnings(core, STRONG, one.samples | listing.noise_samples, {}),
                *cautions.drift_warnings(drift),
                *cautions.edge_warnings(STRONG, one.samples, plan.model.prior),
            ]
            messages += [x.within(f"Source {number}") for x in given]
    return messages
