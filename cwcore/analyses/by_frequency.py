"""The Bayes factor in bins of frequency, each from a search of its own."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

from ..base.accuracy import ACCURACY
from ..base.cautions import warn
from ..base.checks import instance, whole
from ..base.deadline import Deadline
from ..base.errors import InputError
from ..base.runtime import Progress, serial_blas, thread_count
from ..inference.run import Run
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..likelihood.several import MOST_SOURCES, joint_method
from ..models.target import Target
from ..results.several import SECURE
from ..results.verdicts import CANDIDATE
from ..results.wording import failure_messages
from ..signals.prior import Prior
from .cautions import rough_comparison
from .families import answer
from .plan import Plan
from .several import find_several, several_plan

FLOOR = -1e3  # a ln B below any peak
VALLEY = 3  # in ln B, that must lie between two peaks for them to be separate candidates
Peak = dict[str, float]


@dataclass(frozen=True, eq=False)
class BayesByFrequency:
    """ln B for one source in each bin of frequency.

    Attributes
    ----------
    edges : ndarray
        The bins' edges, in Hz.
    log_bayes : ndarray
        ln B of a source in each bin against noise alone.
    error : ndarray
        Their Monte Carlo standard errors.
    prior_share : ndarray
        Each bin's share of a prior that is log-uniform in frequency over all of them.
    candidates : list of dict
        Each separate candidate, the strongest first: its band from `low` to `high` (Hz), and that
        band's `log_bayes` and `prior_share`. A peak is separate if `search_several` finds a source
        in it, with a probability above 0.95; a source's pulsar terms and twins make peaks that are
        not.
        Only `analyse` vets them, and it leaves out those that it rejects.
    converged : ndarray or None
        Whether each bin passed the tests of convergence. A warning names any that failed. It is
        None in a folder that an earlier release wrote.
    log_bayes_uncorrelated : ndarray or None
        The same ln B with the common process uncorrelated, for comparison. It is None if the noise
        model has no correlation.
    log_bayes_uncorrelated_error : ndarray or None
        Their Monte Carlo standard errors. A warning names any bin where this did not converge.
    """

    edges: NDArray
    log_bayes: NDArray
    error: NDArray
    prior_share: NDArray
    candidates: list[Peak] = field(default_factory=list)
    converged: NDArray | None = None
    log_bayes_uncorrelated: NDArray | None = None
    log_bayes_uncorrelated_error: NDArray | None = None

    @property
    def total(self) -> float:
        """ln of the prior-weighted mean of B, which is ln B of a search of the whole band."""
        return float(logsumexp(self.log_bayes, b=self.prior_share))


def peaks(found: BayesByFrequency) -> list[Peak]:
    """Each peak that alone would make the whole band a candidate, the strongest first."""
    values, shares, listed = found.log_bayes, found.prior_share, []
    if found.total <= CANDIDATE:
        return []
    from scipy.signal import find_peaks  # it takes most of a second to import

    padded = np.pad(np.maximum(values, FLOOR), 1, constant_values=FLOOR)
    for peak in find_peaks(padded, prominence=VALLEY)[0] - 1:
        runs = np.cumsum(values <= values[peak] - VALLEY)  # each valley starts a new one
        near = np.flatnonzero((runs == runs[peak]) & (values > values[peak] - VALLEY))
        evidence, share = float(logsumexp(values[near], b=shares[near])), float(shares[near].sum())
        if evidence > CANDIDATE:
            band = {"low": float(found.edges[near[0]]), "high": float(found.edges[near[-1] + 1])}
            listed.append(band | {"log_bayes": evidence - math.log(share), "prior_share": share})
    return sorted(listed, key=lambda one: -one["log_bayes"])


def search_bins(
    like: Evaluator,
    prior: Prior,
    edges: NDArray,
    error: float,
    run: Run,
    progress: Progress | None = None,
) -> BayesByFrequency:
    """Each bin's search. The shares of the prior are not yet normalised, and no peak is listed."""
    logs = np.log10(edges).tolist()
    core = like.covering(logs[-1], *like.corner(prior)[1:]).core
    options: dict[str, Any] = {
        "error": error,
        "waveform": like.waveform.name,
        "quadrature": like.quadrature,
        "threads": like.threads,
    }
    plans = [Plan(core, like.name, replace(prior, log10_fgw=x), **options) for x in pairwise(logs)]
    targets = [Target(plan.model, plan.goal, plan.effort) for plan in plans]
    found = answer(targets, plans[0].explore, plans[0].rough, run, progress, "Frequencies", True)
    for (low, high), one in zip(pairwise(edges), found, strict=True):
        for text in failure_messages(one.failures):
            warn(text.within(f"From {low:.3g} to {high:.3g} Hz"))
        if one.uncorrelated and one.uncorrelated.failures and not run.expired:
            warn(
                rough_comparison(one.uncorrelated.failures).within(
                    f"From {low:.3g} to {high:.3g} Hz"
                )
            )
    inside = np.array([plan.model.inside for plan in plans])
    others = np.array(
        [(x.replicas.log_ratio, x.replicas.error) for one in found if (x := one.uncorrelated)]
    )
    return BayesByFrequency(
        edges.copy(),
        np.array([x.replicas.log_ratio for x in found]) - np.log(inside),
        np.array([math.hypot(x.replicas.error, x.rank_error) for x in found]),
        np.diff(logs) * inside,
        converged=np.array([not x.failures for x in found]),
        log_bayes_uncorrelated=others[:, 0] - np.log(inside) if len(others) else None,
        log_bayes_uncorrelated_error=others[:, 1] if len(others) else None,
    )


def bayes_by_frequency(
    array: PulsarArray,
    edges: ArrayLike,
    seed: int = 0,
    *,
    prior: Prior | None = None,
    method: str = "marginal",
    waveform: str = "monochromatic",
    error: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> BayesByFrequency:
    """The Bayes factor in each bin of frequency. It shows a source that a louder one would hide.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    edges : array_like
        The bins' edges, in Hz, rising.
    seed : int
        One seed gives one result.
    prior : Prior, optional
        The ranges of the other parameters.
    method : str
        As in `search`, but not a full one.
    waveform : str
        As in `search`.
    error : float, optional
        The error of each ln B: by default 0.03, or 0.04 with sampled noise.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false.

    Returns
    -------
    BayesByFrequency
        One ln B for each bin, and the separate candidates.
    """
    core, threads = core_of(array), thread_count(threads)
    run = Run(whole("seed", seed), deadline=Deadline(time_limit))
    ends, base = core.checked_frequencies(edges), Prior() if prior is None else prior
    instance("prior", base, Prior)
    if ends.ndim != 1 or len(ends) < 2 or not (np.diff(ends) > 0).all():
        raise InputError("edges must be two or more rising frequencies in Hz. Sort them.")
    like = Evaluator(core, method, threads=threads, waveform=waveform)
    like = like.covering(math.log10(ends[-1]), *like.corner(base)[1:])
    if like.method.pulsar_names:
        raise InputError(f"Bins do not take {like.name}. Use marginal, which gives the same.")
    error = ACCURACY.bin.choose(core.sampled) if error is None else error
    binned = search_bins(like, base, ends, error, run, progress)
    binned = replace(binned, prior_share=binned.prior_share / binned.prior_share.sum())

    converged = np.array(binned.converged)
    if len(listed := peaks(binned)) > 1 and not run.expired:
        whole_band = replace(base, log10_fgw=tuple(np.log10(ends[[0, -1]]).tolist()))
        plan = several_plan(
            like.changed(method=joint_method(like)), whole_band, ACCURACY.side_search
        )
        with serial_blas():
            found = find_several(plan, MOST_SOURCES, run.branch("peaks"), {}, until_spare=True)
        for text in failure_messages(found.failed_tests):
            warn(text.within("In the search that tells whether the peaks are separate"))
        for peak in listed if found.failed_tests else ():
            converged[(ends[:-1] >= peak["low"]) & (ends[1:] <= peak["high"])] = False
        secure = [10 ** x.interval("log10_fgw")[1] for x in found.sources if x.probability > SECURE]
        listed = [x for x in listed if any(x["low"] <= f <= x["high"] for f in secure)] or listed[
            :1
        ]
    return replace(binned, candidates=listed, converged=converged)
