"""How often noise alone gives a Bayes factor as large as a search's."""

import math
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analyses.conditionals import searched
from ..base.cautions import warn
from ..base.checks import choice
from ..base.errors import listing
from ..campaigns.plan import job_count
from ..campaigns.running import run_campaign, shortcomings
from ..campaigns.table import Campaign
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.methods import METHODS
from ..results.result import Result
from ..results.verdicts import CANDIDATE
from ..results.wording import all_converged

SMALLEST = 1e-300  # of the bound 1/B, which must not round to a false zero


@dataclass(frozen=True, eq=False, repr=False)
class Significance:
    """How often data without a source gave so large a Bayes factor. Its text says so in words.

    Attributes
    ----------
    p_value : float
        It counts the observation among the n repeats, so it is at least 1 / (n + 1). A repeat that
        failed or did not converge counts as reaching the observation. If all did, it is NaN.
    error : float
        Its binomial standard error.
    null : ndarray
        ln B of each repeat that gave one. Those far below 3 may have an error of up to 0.3.
    converged : bool or None
        Whether every repeat ran, and it and the search passed the tests of convergence. It is None
        if an earlier release made any of them.
    is_bound : bool
        Whether `p_value` is only an upper bound: no repeat reached the observation, or some are
        not known.
    bound : float
        1/B. If the noise model is right, and sampled noise follows its prior, p is at most this,
        since B then has a mean of 1. It is NaN for a method whose ln B is no true Bayes factor, and
        for a search that did not converge.
    failed : list of int
        The jobs that failed, by their numbers in the campaign's table.
    unconverged : list of int
        Those that did not converge.
    scrambles : bool
        Whether the repeats are sky scrambles, and not simulations of the noise.
    """

    p_value: float
    error: float
    null: NDArray
    converged: bool | None = None
    is_bound: bool = False
    bound: float = math.nan
    failed: list[int] = field(default_factory=list)
    unconverged: list[int] = field(default_factory=list)
    scrambles: bool = False

    def __str__(self) -> str:
        count, what = len(self.null) + len(self.failed), "simulations of the noise"
        what = "sky scrambles" if self.scrambles else what
        parts = [f"If the noise model is right, p ≤ 1/B = {rounded_up(self.bound)}."] * (
            self.bound < 1
        )
        unknown = [
            f"{len(jobs)} {how} (jobs {listing(jobs)})"
            for jobs, how in [(self.failed, "failed"), (self.unconverged, "did not converge")]
            if jobs
        ]
        if math.isnan(self.p_value):
            parts.append(f"Of {count} {what}, {' and '.join(unknown)}." if count else "")
            parts.append(f"No {what} have given a value, so their p is unknown.")
        elif unknown:
            parts.append(
                f"Of {count} {what}, {' and '.join(unknown)}. If those had reached this ln B, "
                f"p ≤ {self.p_value:.2g}."
            )
        elif self.is_bound:
            parts.append(
                f"None of {count} {what} reaches this ln B, so p ≤ {self.p_value:.2g}, which is "
                f"all that {count} can show."
            )
        else:
            parts.append(f"{count} {what} give p = {self.p_value:.2g} ± {self.error:.1g}.")
        return " ".join(filter(None, parts))

    __repr__ = __str__


def rounded_up(bound: float) -> str:
    """The number, rounded upwards to one digit so that it is still a bound."""
    return f"{float(Context(1, ROUND_CEILING).create_decimal(bound)):.1g}"


def markov_bound(result: Result, log_bayes: float) -> float:
    """The bound 1/B on p. A method that maximises, or drops terms of Λ, has no such bound."""
    method = METHODS[result.settings["method"]]
    exact = method.term == "none" or method.phase in ("integral", "given")
    exact &= result.converged is not False
    return max(math.exp(-max(log_bayes, 0)), SMALLEST) if exact else math.nan


def judged(done: Campaign, result: Result, log_bayes: float) -> Significance:
    """What these repeats of a result's search say of a peak with this ln B in the whole band."""
    table, values = done.table, done.where().table["log_bayes"]
    failed, doubtful = table["status"] == "failed", table["converged"] == 0
    known = ~(failed | doubtful)
    reached = int(np.count_nonzero(table["log_bayes"][known] >= log_bayes))
    p = (1 + reached + np.count_nonzero(~known)) / (1 + len(done)) if known.any() else math.nan
    whole = len(done) == job_count(done.settings) and known.all()
    return Significance(
        float(p),
        math.sqrt(p * (1 - p) / (1 + len(done))),
        values,
        all_converged([result.converged, done.converged, whole]),
        is_bound=not (reached and known.all()),
        bound=markov_bound(result, log_bayes),
        failed=table["job"][failed].tolist(),
        unconverged=table["job"][doubtful].tolist(),
        scrambles=done.settings["scramble"],
    )


def significance(
    array: PulsarArray,
    result: Result,
    count: int = 200,
    null: str = "noise",
    seed: int = 0,
    **options: Any,
) -> Significance:
    """A p-value for a result's ln B, from repeats of its search, run as a campaign.

    Parameters
    ----------
    array : PulsarArray
        The array that was searched, with the same noise model.
    result : Result
        The search.
    count : int
        The number of repeats. With `out`, a larger number adds to those that are there.
    null : {"noise", "scramble"}
        "noise" simulates the array's noise model, with sampled noise from its posterior.
        "scramble" keeps the real residuals and moves the pulsars at random, which breaks a source's
        pattern over the sky and keeps any noise that the model lacks.
    seed : int
        For the repeats.
    **options
        Arguments of `campaign`, such as `out`, `workers`, `executor` and `time_limit`.

    Returns
    -------
    Significance
        The p-value, its bounds and the null values.
    """
    searched(array, result)
    scramble = choice("null", null, ("noise", "scramble")) == "scramble"
    config = {
        "array": array,
        "realisations": count,
        "seed": seed,
        "methods": [result.settings["method"]],
        "prior": result.settings["prior"],
    } | ({"scramble": True} if scramble else {"snrs": [0]})
    config |= {key: x for key, x in result.settings.items() if key == "waveform"}
    if core_of(array).sampled and not scramble:
        config["noise_from"] = "posterior"
    # Every candidate lies above CANDIDATE, so the same repeats serve a search's further peaks.
    done = run_campaign(config, **options, below=min(result.log_bayes, CANDIDATE))
    for caution in shortcomings(done):
        warn(caution.within("Among the scrambles" if scramble else "Among the null simulations"))
    return judged(done, result, result.log_bayes)
