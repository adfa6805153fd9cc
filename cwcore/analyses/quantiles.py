"""A quantile of one parameter's posterior, to a given error: the core of every upper limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..base.cautions import Caution
from ..base.runtime import Progress
from ..inference import nested
from ..inference.convergence import Failures
from ..inference.draws import log_sum, normalised
from ..inference.engine import Goal
from ..inference.proposals import Lesson
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..models.source import SourceModel
from ..models.target import LIMIT_EFFORT, PLACE_EFFORT, PRECISE_EFFORT, Target
from ..results.wording import failure_messages
from ..signals.prior import Prior
from .families import Answer, answer
from .plan import QUICK_EXPLORATION

FEW_AXES = 5  # that are left when the frequency and the position are known
# Such a source needs few points to explore. So does each of many that share sampled noise, where
# the engine's longer adaptation makes up for it.
BRIEF_EXPLORATION = nested.Options(live_points=120, steps=5)
SLOPE_STEP = 0.3  # of the tail's probability: the least step over which the density is taken
# Draws beyond the quantile gain weight as the tail's probability to the power −TAIL_POWER, until
# that probability has fallen by TAIL_DEPTH.
TAIL_POWER, TAIL_DEPTH = 0.7, 20
# Sampled or correlated noise has too few draws for ln B to come out well by the way. So it gives
# this share of them to the faint sources that make up ln B, and goes on until that has its error.
PLATEAU_SHARE = 0.3
NEAR_THE_END = 0.15  # decades below the top of the prior, within which the prior sets a limit


@dataclass(frozen=True)
class Bound:
    """A quantile with its error, and ln B under the prior's own logarithmic measure."""

    value: float
    error: float
    log_bayes: float
    log_bayes_error: float
    failures: Failures
    warnings: list[Caution]


@dataclass(frozen=True, kw_only=True)
class Quantile(Goal):
    """A goal whose `error` is the relative error of a quantile of the model's linear parameter."""

    # A quantile's variance in one replica is a tenth of that of ln B, so it gives up sooner.
    patience: ClassVar[float] = 2

    model: SourceModel
    credibility: float
    plateau: float = 0.0  # the share of the draws for sources too faint to matter to the quantile

    @property
    def bayes_error(self) -> float:
        return max(2 * self.error, ACCURACY.limit_log_bayes)

    def reserving(self, error: float) -> "Goal":
        return self

    def estimate(
        self, points: NDArray, log_weights: NDArray, groups: NDArray | None = None
    ) -> tuple[float, float]:
        """log10 of the quantile, and its relative error. Draws of one group are not independent."""
        values = self.model.linear_values(points)
        order = np.argsort(values)
        values, weights = values[order], normalised(log_weights)[order]
        upto, p = np.cumsum(weights), self.credibility
        # The scatter of the probability below the quantile. A draw that straddles it takes the
        # worse side, and the slope spans that scatter, or one heavy draw would look precise.
        influence = np.maximum(p * (upto > p), (1 - p) * (upto - weights < p))
        scatter = np.linalg.norm(weights * influence)
        if groups is not None:
            signed = weights * influence * np.where(upto > p, -1, 1)
            scatter = max(scatter, np.linalg.norm(np.bincount(groups[order], signed)))
        step = max(SLOPE_STEP * min(p, 1 - p), 2 * scatter)
        low, limit, high = np.interp([p - step, p, p + step], upto - weights / 2, values)
        return float(limit), float(math.log(10) * scatter * (high - low) / (2 * step))

    def shortfall(self, found: Replicas) -> float:
        error = self.estimate(found.points, found.log_weights, found.replica)[1] / self.error
        if self.plateau:
            error = max(error, self.untilted(found).error / self.bayes_error)
        return error**2

    def untilted(self, found: Replicas) -> Replicas:
        """The replicas under the prior's own logarithmic measure."""
        return found.reweighted(-math.log(10) * self.model.linear_values(found.points))

    def emphasis(self, points: NDArray, known: Lesson) -> NDArray:
        """The error is least when half of the draws fall on each side of the quantile.

        The far tail gets more still. It is made of thin ridges, where edge-on sources hide from
        the best pulsars, and a mixture that does not reach along them gives too low a limit.
        """
        values = self.model.linear_values(known.points)
        wanted = values if points is known.points else self.model.linear_values(points)
        order, p = np.argsort(values), self.credibility
        values, log_weights = values[order], known.log_weights[order]
        beyond = np.cumsum(normalised(log_weights)[::-1])[::-1]
        depth = np.log((1 - p) / np.clip(beyond, (1 - p) / TAIL_DEPTH, 1 - p))
        tail = (beyond < 1 - p) * math.log(p / (1 - p)) + TAIL_POWER * depth
        if not self.plateau:
            return np.interp(wanted, values, tail)
        level = log_sum(log_weights + tail, 0) - log_sum(log_weights - math.log(10) * values, 0)
        return np.logaddexp(
            math.log1p(-self.plateau) + np.interp(wanted, values, tail),
            math.log(self.plateau) + level - math.log(10) * wanted,
        )

    def defensive_weights(self, known: Lesson, power: float) -> NDArray:
        """Only the likelihood is flattened, which sends the draws far out along those ridges."""
        tilt = math.log(10) * self.model.linear_values(known.points)
        return power * (known.log_weights - tilt) + tilt

    def bound(self, found: Answer) -> Bound:
        drawn, name = found.replicas, str(self.model.linear)
        limit, relative = self.estimate(drawn.points, drawn.log_weights, drawn.replica)
        messages = failure_messages(found.failures)
        if limit > self.model.prior.bounds(name)[1] - NEAR_THE_END:
            text = f"It is set by the upper end of {name}'s prior, not by the data. Widen that."
            messages.append(Caution("prior edge", text, parameter=name))
        untilted = self.untilted(drawn)
        log_bayes = untilted.log_ratio - math.log(self.model.inside)
        error = math.hypot(untilted.error, found.rank_error)
        return Bound(10**limit, 10**limit * relative, log_bayes, error, found.failures, messages)


def quantiles(
    like: Evaluator,
    priors: Sequence[Prior],
    name: str,
    credibility: float,
    error: float,
    run: Run,
    progress: Progress | None = None,
) -> list[Bound]:
    """For each prior, a quantile of 10^name under a prior that is uniform in that value.

    The likelihood's cache must serve them all.
    """
    free, models = bool(like.core.free), [SourceModel(like, prior, name) for prior in priors]
    rough = free or error >= ACCURACY.rough_limit_from
    effort, options = (
        (LIMIT_EFFORT, QUICK_EXPLORATION) if rough else (PRECISE_EFFORT, nested.Options())
    )
    if rough and max(model.axes for model in models) <= FEW_AXES:
        effort, options = PLACE_EFFORT, BRIEF_EXPLORATION
    if like.core.sampled and len(priors) > 1:
        options = BRIEF_EXPLORATION
    goals = [
        Quantile(error, model=model, credibility=credibility, plateau=PLATEAU_SHARE * free)
        for model in models
    ]
    targets = [Target(goal.model, goal, effort) for goal in goals]
    found = answer(targets, nested.explorer(options), rough, run, progress, "Limits")
    return [goal.bound(one) for goal, one in zip(goals, found, strict=True)]


def default_error(core: ArrayCore, several: bool) -> float:
    return (ACCURACY.limits if several else ACCURACY.limit).choose(bool(core.free))
