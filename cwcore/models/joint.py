"""What the problems of a source and the noise have in common. Their baseline is the noise alone.

The cubes are the noise's, and then each target's. A sample's point is the source's, and then the
noise's. Its `log_like` holds its ln Λ, and ln L of its noise.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, listing
from ..inference.draws import normalised
from ..inference.engine import Schedule
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from .block import Settings
from .noise_draws import noise_cubes
from .target import Target

CORRELATED_METHODS = ("marginal", "drawn-distance", "fixed-distance", "nonevolving", "earth-term")


def check_method(like: Evaluator) -> None:
    """Refuse a method that has no Bayes factor with sampled or correlated noise."""
    if like.core.free and like.name in INTEGRATED:
        raise InputError(
            f"{like.name} cannot search with sampled or correlated noise. Use "
            f"{INTEGRATED[like.name]}, which has the same Bayes factor."
        )
    if like.core.noise.correlation and like.name not in CORRELATED_METHODS:
        raise InputError(
            f"{like.name} treats each pulsar by itself, which has no meaning with correlations. "
            f"Use one of: {listing(CORRELATED_METHODS)}."
        )


class Joint:
    """What the problems with fixed and with sampled noise have in common."""

    schedule: Schedule

    def __init__(self, targets: Sequence[Target], settings: Settings) -> None:
        self.targets, self.settings, self.core = targets, settings, settings.like.core
        shared, self.threads = noise_cubes(self.core), settings.like.threads
        self.cubes = shared + [target.cube for target in targets]
        self.goals = [target.goal for target in targets]
        self.owned = range(len(shared), len(self.cubes))


def both_posteriors(plain: NDArray, index: NDArray, log_weights: NDArray) -> NDArray:
    """Log-weights that give equal parts to all draws without correlations, and to a few with.

    The few alone would be too noisy to fit a proposal to.
    """
    weights = normalised(plain)
    if len(index):
        np.add.at(weights, index, normalised(log_weights))
    with np.errstate(divide="ignore"):
        return np.log(weights)
