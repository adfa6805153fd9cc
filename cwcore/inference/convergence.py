"""The tests that an estimate must pass before it counts as converged.

Each test has a name, and a failure comes with a sentence that gives the cure.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from .draws import Draws, effective_size, normalised
from .replicas import Replicas
from .tails import pareto_k

Failures = dict[str, str]  # for each failed test, by its name: what was found, and the cure

ERROR, SIZE, PARETO, COVERAGE = "error", "effective sample size", "Pareto k", "coverage"
MIXING, R_HAT, RANK, TIME = "mixing", "R-hat", "rank", "time limit"
DROPOUT = "dropout"
OUT_OF_TIME = {
    TIME: "The time ran out. Raise time_limit (--time-limit). A search, noise fit, analysis or "
    "campaign then resumes from its folder. Limits start again, and take --overwrite."
}
MORE_DRAWS = "Ask for a smaller error, which allows more draws, and compare another seed."


def weight_failures(found: Replicas, error: float) -> Failures:
    """The tests of the replicas' weights, for an estimate that is to have this error."""
    failures, both = {}, (found.totals, found.baselines)
    if (size := min(map(effective_size, both))) < ACCURACY.effective_replicas:
        failures[SIZE] = (
            f"Only {size:.0f} of {len(found):,} replicas count, too few to trust their scatter. "
            f"{MORE_DRAWS}"
        )
    if np.abs(found.influence).max() > ACCURACY.harmless_tail * error:
        shape = max(pareto_k(normalised(x)) for x in both)
        if shape > ACCURACY.pareto_k:
            failures[PARETO] = (
                f"The weights have a heavy tail (k = {shape:.2f}, above {ACCURACY.pareto_k}), so a "
                f"mode is rarely visited and the estimate may be too low. {MORE_DRAWS}"
            )
    return failures


def uncovered(explored: Draws, log_density: NDArray, most: float) -> NDArray:
    """The share of the explored posterior at each point that the proposal does not cover.

    `log_density` is the proposal's. It covers a point if a draw there would have at most `most`
    times the mean weight.
    """
    log_weights = explored.log_like - explored.log_evidence - log_density
    return normalised(explored.log_weights) * (log_weights > math.log(most))


def coverage_failures(share: float, error: float) -> Failures:
    """A mode that no draw reaches leaves no trace in the weights, so this test looks for it."""
    if share <= error:
        return {}
    return {
        COVERAGE: f"The draws hardly reach {share:.0%} of the posterior that exploration found, so "
        "the estimate may be too low. Split the prior's range and search each part."
    }


def mixing_failures(accepted: float, proposed: float) -> Failures:
    """The test of an explorer's Metropolis moves."""
    if accepted >= ACCURACY.acceptance * proposed:
        return {}
    return {
        MIXING: f"The sampler's chains accepted {accepted / proposed:.1%} of their moves, so they "
        "have not explored the posterior. Narrow the prior, or choose another sampler."
    }


def rank_failures(drawn: Failures, reached: float, error: float) -> Failures:
    """The test of the whole error, with that of correcting a model's truncated rank.

    The rank is not to blame if the draws have failed, as `drawn` says, to reach their own error.
    """
    if reached <= error or ERROR in drawn:
        return {}
    return {
        RANK: f"With the correction for the rank of the correlations, the error is {reached:.2g}. "
        "Ask for a smaller error, which raises the rank."
    }


def merged(*parts: Failures) -> Failures:
    """The failures of several stages. A lack of time explains all others, and so replaces them."""
    failures = {name: text for part in reversed(parts) for name, text in part.items()}
    return dict(OUT_OF_TIME) if TIME in failures else failures


def about(what: str, failures: Failures) -> Failures:
    """The same failures, with the part of the work that they belong to named."""
    return {name: text if name == TIME else f"({what}) {text}" for name, text in failures.items()}
