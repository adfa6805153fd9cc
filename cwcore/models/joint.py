"""What the problems of a source and the noise have in common. Their baseline is the noise alone.

The cubes are the noise's, and then each target's. A sample's point is the source's, and then the
noise's. Its `log_like` holds its ln Λ, and ln L of its noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, listing
from ..inference.draws import normalised
from ..inference.engine import Goal, Round, Schedule
from ..inference.proposals import Lesson, Proposal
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


class Joint(ABC):
    """What the problems with fixed and with sampled noise have in common.

    `compared` is empty, or has a further goal for each target: that of its ln B without the
    correlations. The engine sees those as further targets, which share the cubes of the first ones.
    Every draw gets its uncorrelated likelihood anyway, so they cost little.
    """

    schedule: Schedule

    def __init__(
        self, targets: Sequence[Target], settings: Settings, compared: Sequence[Goal]
    ) -> None:
        self.targets, self.settings, self.core = targets, settings, settings.like.core
        shared, self.threads = noise_cubes(self.core), settings.like.threads
        self.cubes = shared + [target.cube for target in targets]
        self.goals = [*(target.goal for target in targets), *compared]
        self.owned = [len(shared) + k % len(targets) for k in range(len(self.goals))]

    def draw(
        self,
        proposals: Sequence[Proposal],
        targets: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> Round:
        wanted = [divmod(k, len(self.targets)) for k in targets]
        models, drawn = (sorted(set(x)) for x in zip(*wanted, strict=True))
        rounds = self._rounds(proposals, drawn, models, count, rng)
        places = [(rounds[model], drawn.index(k)) for model, k in wanted]
        return Round(
            [found.replicas[i] for found, i in places],
            [found.efficiency[i] for found, i in places],
            {i: _mixed([x.lessons[i] for x in rounds.values()]) for i in rounds[models[0]].lessons},
        )

    @abstractmethod
    def _rounds(
        self,
        proposals: Sequence[Proposal],
        targets: list[int],
        models: list[int],
        count: int,
        rng: np.random.Generator,
    ) -> dict[int, Round]:
        """A round of these targets for each model, `ASKED` or `PLAIN`, all from the same draws."""


def _mixed(lessons: list[Lesson]) -> Lesson:
    """One lesson, with equal parts of several that have the same points."""
    if len(lessons) == 1 or not len(lessons[0].points):
        return lessons[0]
    with np.errstate(divide="ignore"):
        log_weights = np.log(sum(normalised(x.log_weights) for x in lessons))
    effects = [x.effect for x in lessons if x.effect is not None]
    return Lesson(
        lessons[0].points, log_weights, max(effects, default=None), max(x.share for x in lessons)
    )


def both_posteriors(plain: NDArray, index: NDArray, log_weights: NDArray) -> NDArray:
    """Log-weights that give equal parts to all draws without correlations, and to a few with.

    The few alone would be too noisy to fit a proposal to.
    """
    weights = normalised(plain)
    if len(index):
        np.add.at(weights, index, normalised(log_weights))
    with np.errstate(divide="ignore"):
        return np.log(weights)
