"""The Bayes factor in bins of frequency, each from a search of its own."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import find_peaks
from scipy.special import logsumexp

from ..base.checks import instance, whole
from ..base.errors import InputError, warn
from ..base.runtime import Progress, serial_blas, thread_count, thread_map
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..results.wording import CANDIDATE
from ..samplers.run import Run
from ..signals.prior import Prior
from . import sampling
from .fitted import without_source
from .noise_alone import noise_posterior
from .plan import Plan

FIXED_ERROR, SAMPLED_ERROR = 0.03, 0.05  # of each bin, by default
ROUGH_ERROR = 0.15  # of the searches that tell whether peaks are separate
FLOOR = -1e3  # a ln B below any peak
VALLEY = 3  # in ln B, that must lie between two peaks for them to be separate candidates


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
        band's `log_bayes` and `prior_share`. A peak is separate if it is still there once the
        stronger ones are subtracted; a source's pulsar terms and twins make peaks that are not.
    """

    edges: NDArray
    log_bayes: NDArray
    error: NDArray
    prior_share: NDArray
    candidates: list[dict[str, float]] = field(default_factory=list)

    @property
    def total(self) -> float:
        """ln of the prior-weighted mean of B, which is ln B of a search of the whole band."""
        return float(logsumexp(self.log_bayes, b=self.prior_share))


def peaks(found: BayesByFrequency) -> list[dict[str, float]]:
    """Each peak that alone would make the whole band a candidate, the strongest first."""
    values, shares, listed = found.log_bayes, found.prior_share, []
    padded = np.pad(np.maximum(values, FLOOR), 1, constant_values=FLOOR)
    for peak in find_peaks(padded, prominence=VALLEY)[0] - 1:
        near = np.arange(max(peak - 1, 0), min(peak + 2, len(values)))
        near = near[values[near] > values[peak] - VALLEY]
        evidence, share = float(logsumexp(values[near], b=shares[near])), float(shares[near].sum())
        if evidence > CANDIDATE:
            band = {"low": float(found.edges[near[0]]), "high": float(found.edges[near[-1] + 1])}
            listed.append(band | {"log_bayes": evidence - math.log(share), "prior_share": share})
    return sorted(listed, key=lambda one: -one["log_bayes"])


def _separate(listed: list[dict[str, float]], plan: Plan, seed: int) -> list[dict[str, float]]:
    """The peaks that are still there once the stronger ones' waves are subtracted."""
    like, kept = plan.like, list[dict[str, float]]()
    for peak in listed:
        band = replace(
            plan.model.prior, log10_fgw=(math.log10(peak["low"]), math.log10(peak["high"]))
        )
        own = Plan(like.core, like.name, band, error=ROUGH_ERROR, waveform=like.waveform.name)
        found = sampling.find(own, Run(seed))
        if not kept or found.log_bayes + math.log(peak["prior_share"]) > CANDIDATE:
            kept.append(peak)
            like = like.changed(without_source(own.like, found.best, found.samples))
    return kept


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
        The error of each ln B: by default 0.03, or 0.05 with sampled noise.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.

    Returns
    -------
    BayesByFrequency
        One ln B for each bin, and the separate candidates.
    """
    core, seed, threads = core_of(array), whole("seed", seed), thread_count(threads)
    ends, base = core.checked_frequencies(edges), Prior() if prior is None else prior
    instance("prior", base, Prior)
    if ends.ndim != 1 or len(ends) < 2 or not (np.diff(ends) > 0).all():
        raise InputError("edges must be two or more rising frequencies in Hz. Sort them.")
    logs, count = np.log10(ends).tolist(), len(ends) - 1
    like = Evaluator(core, method, threads=threads, waveform=waveform)
    core = like.covering(logs[-1], base.bounds("log10_mc")[1]).core
    if like.method.pulsar_names:
        raise InputError(f"Bins do not take {like.name}. Use marginal, which gives the same.")
    if core.free:
        noise_posterior(core, threads)  # all bins share it
    error = (SAMPLED_ERROR if core.sampled else FIXED_ERROR) if error is None else error
    options = {"error": error, "threads": threads if count == 1 else 1, "waveform": waveform}
    priors = [replace(base, log10_fgw=pair) for pair in pairwise(logs)]
    plans = [Plan(core, method, one, **options) for one in priors]  # type: ignore[arg-type]
    finished: list[int] = []

    def one(i: int) -> tuple[float, float]:
        plans[i].shares_noise = True
        found = sampling.find(plans[i], Run([seed, i]))
        for text in found.warnings:
            warn(f"From {ends[i]:.3g} to {ends[i + 1]:.3g} Hz: {text}")
        finished.append(i)
        if progress:
            progress("Frequencies", len(finished) / count)
        return found.log_bayes, found.error

    values, errors = np.transpose(thread_map(one, range(count), min(threads, count)))
    shares = np.diff(logs) * [plan.model.inside for plan in plans]
    binned = BayesByFrequency(ends.copy(), values, errors, shares / shares.sum())
    listed = peaks(binned)
    with serial_blas():
        return replace(
            binned, candidates=_separate(listed, plans[0], seed) if listed[1:] else listed
        )
