"""ln(B with all pulsars / B without one), for every pulsar.

Dividing each importance weight by that pulsar's Λ gives the answer at no cost, but fails for
just the pulsars that matter. Those get a new importance stage if the signal stays in place,
and a whole new search if it may not.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .likelihood import Likelihood
from .samplers import importance, nested
from .samplers.importance import Goal, Measured
from .samplers.run import Run
from .samplers.target import Draws, Target, effective_size, log_sum, normalised, resample

ERROR = 0.045
LEAST_OVERLAP = 0.08  # of the effective samples, that reweighting must keep
GOAL = Goal(error=0.04, batch=2500, components=16)


def dropout(target: Target, measured: Measured, run: Run) -> NDArray:
    """A row for each pulsar: the value, its error, and the ln B that is left at this frequency.

    The third is what tells whether a candidate survives: without the pulsar, another mode may
    keep ln B up.
    """
    like, draws = target.like, measured.draws
    names, log_bayes = like.array.names, draws.log_evidence
    if len(names) == 1:
        return np.array([[log_bayes, draws.error, 0.0]])
    state = run.state("dropout")
    if not state:
        state |= {"rows": np.zeros((len(names), 3)), "done": 0}
    weights, size = normalised(draws.log_weights), effective_size(draws.log_weights)
    low, high = np.quantile(_bins(target, draws)[resample(weights, 1000, None)], [0.025, 0.975])
    for i in range(state["done"], len(names)):
        run.tick("Dropout", i / len(names))
        others = draws.log_weights - measured.each[:, i]
        without, error = log_sum(others), float(np.linalg.norm(weights - normalised(others)))
        start = Draws(draws.points, others, draws.log_like - measured.each[:, i], error)
        if error > max(ERROR, draws.error) or effective_size(others) < LEAST_OVERLAP * size:
            fewer = like.array.without(names[i])
            smaller = target.with_likelihood(
                Likelihood(fewer, like.method, like.quadrature, like.threads)
            )
            own = Run(run.rng.integers(2**63))
            if without > 5 and without > 0.5 * log_bayes:
                start = importance.measure(smaller, start, GOAL, own, measured.mixture).draws
                own = Run(own.rng.integers(2**63))
            if not (start.log_evidence > 5 and start.log_evidence > 0.5 * log_bayes):
                explored = nested.explore(smaller, nested.Options(), own)
                start = importance.measure(smaller, _both(explored, start), GOAL, own).draws
            without, error = start.log_evidence, math.hypot(start.error, draws.error)
        near = np.abs(_bins(target, start) - (low + high) / 2) < (high - low) / 2 + 1
        left = log_sum(np.where(near, start.log_weights, -np.inf))
        state["rows"][i], state["done"] = (log_bayes - without, error, left), i + 1
    return state["rows"]


def _bins(target: Target, draws: Draws) -> NDArray:
    """Each point's frequency, in bins of the array's span."""
    return target.frequencies(draws.points) * target.like.array.span


def _both(one: Draws, other: Draws) -> Draws:
    """Two explorations as one, so that a mode that either found is kept."""
    return Draws(
        np.vstack([one.points, other.points]),
        np.append(one.log_weights, other.log_weights) - math.log(2),
        np.append(one.log_like, other.log_like),
        one.error,
    )
