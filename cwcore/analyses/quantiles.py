"""A quantile of one parameter's posterior, to a given error: the core of every upper limit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..samplers import blocks, importance, nested
from ..samplers.blocks import Blocks
from ..samplers.draws import log_sum, normalised
from ..samplers.importance import Goal
from ..samplers.run import Run
from ..signals.parameters import PARAMETERS
from ..signals.prior import Prior
from .given_noise import over_given_noise
from .joint_model import JointModel
from .joint_start import starting_proposals
from .noise_alone import noise_posterior
from .plan import explore_quickly
from .source_model import SourceModel

# The default relative errors of one limit and of each of several, by the kind of noise.
FIXED_ERRORS, FREE_ERRORS = (0.006, 0.025), (0.015, 0.04)
COMPONENTS, LEAST_BATCHES = 40, 5
# From this relative error on, the rough likelihood and a smaller mixture serve.
ROUGH_FROM, ROUGH_COMPONENTS, ROUGH_BATCH = 0.02, 20, 2500
GIVEN_FROM = 0.05  # the error from which draws of the noise alone are tried first
PATIENCE, PATIENCE_IN_BATCHES = 40, 30  # it gives up at so many draws over error², or batches
SLOPE_STEP = 0.3  # of the tail's probability: the least step over which the density is taken
# Draws beyond the quantile gain weight as the tail's probability to the power −TAIL_POWER, until
# that probability has fallen by TAIL_DEPTH.
TAIL_POWER, TAIL_DEPTH = 0.7, 20
PLATEAU_SHARE = 0.2  # of the block sampler's draws, that serve the Bayes factor
NEAR_THE_END = 0.15  # decades below the top of the prior, within which the prior sets a limit


@dataclass(frozen=True)
class Bound:
    """A quantile with its error, and ln B under the prior's own logarithmic measure."""

    value: float
    error: float
    log_bayes: float
    log_bayes_error: float
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Quantile(Goal):
    """A goal whose `error` is the relative error of a quantile of the model's linear parameter."""

    model: SourceModel
    credibility: float
    plateau: float = 0.0  # the share of the draws for sources too faint to matter to the quantile

    @property
    def most_draws(self) -> float:
        return max(PATIENCE / self.error**2, PATIENCE_IN_BATCHES * self.batch)

    def _values(self, points: NDArray) -> NDArray:
        return self.model.sources(points)[:, PARAMETERS.index(str(self.model.linear))]

    def estimate(
        self, points: NDArray, log_weights: NDArray, groups: NDArray | None = None
    ) -> tuple[float, float]:
        """log10 of the quantile, and its relative error. Draws of one group are not independent."""
        values = self._values(points)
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

    def shortfall(self, points: NDArray, log_weights: NDArray, count: int) -> float:
        return (self.estimate(points, log_weights)[1] / self.error) ** 2

    def block_shortfall(self, blocks: Blocks) -> float:
        return (
            self.estimate(blocks.points, blocks.log_weights[:, -1], blocks.block)[1] / self.error
        ) ** 2

    def emphasis(self, points: NDArray, log_weights: NDArray) -> NDArray:
        """The error is least when half of the draws fall on each side of the quantile.

        The far tail gets more still. It is made of thin ridges, where edge-on sources hide from
        the best pulsars, and a mixture that does not reach along them gives too low a limit.
        """
        order, p = np.argsort(self._values(points))[::-1], self.credibility
        beyond = np.empty(len(order))
        beyond[order] = np.cumsum(normalised(log_weights)[order])
        depth = np.log((1 - p) / np.clip(beyond, (1 - p) / TAIL_DEPTH, 1 - p))
        tail = (beyond < 1 - p) * math.log(p / (1 - p)) + TAIL_POWER * depth
        if not self.plateau:
            return tail
        flat = -math.log(10) * self._values(points)
        flat += log_sum(log_weights + tail, 0) - log_sum(log_weights + flat, 0)
        return np.logaddexp(math.log1p(-self.plateau) + tail, math.log(self.plateau) + flat)

    def guard_weights(self, points: NDArray, log_weights: NDArray) -> NDArray:
        """Only the likelihood is flattened, which sends the guard far out along those ridges."""
        tilt = math.log(10) * self._values(points)
        return importance.GUARD_POWER * (log_weights - tilt) + tilt


def quantile(
    like: Evaluator, prior: Prior, name: str, credibility: float, error: float, seed: Any
) -> Bound:
    """A quantile of 10^name under a prior uniform in that value."""
    model, run = SourceModel(like, prior, name), Run(seed)
    goal = Quantile(
        error, components=COMPONENTS, least=LEAST_BATCHES, model=model, credibility=credibility
    )
    if like.core.free:
        goal, noise = (
            replace(goal, rough=True, plateau=PLATEAU_SHARE),
            noise_posterior(like.core, like.threads),
        )
        shortcut = like.core.sampled and error >= GIVEN_FROM
        found = over_given_noise(model, goal, noise.blocks, run) if shortcut else None
        converged, alone = True, (0.0, 0.0)
        if found is None:
            joint = JointModel(model, goal)
            start = starting_proposals(joint, noise, explore_quickly, run)[0]
            summed = blocks.measure(joint, start.__getitem__, 2 * error, run, "Limit", like.threads)
            found, converged = summed.blocks, summed.converged
            alone = noise.blocks.log_evidence[-1], noise.blocks.errors[-1]
        limit, relative = goal.estimate(found.points, found.log_weights[:, -1], found.block)
        weights = found.log_weights[:, -1] - model.log_tilt(model.sources(found.points))
        shares = np.bincount(found.block, normalised(weights), len(found.totals))
        log_bayes = log_sum(weights, 0) - math.log(len(shares)) - alone[0]
        doubt = math.hypot(np.linalg.norm(shares - shares.mean()), alone[1])
    else:
        rough = error >= ROUGH_FROM
        explored = (
            explore_quickly(model, run) if rough else nested.explore(model, nested.Options(), run)
        )
        goal = (
            replace(goal, rough=True, components=ROUGH_COMPONENTS, batch=ROUGH_BATCH)
            if rough
            else goal
        )
        measured = importance.measure(model, explored, goal, run)
        weights = measured.draws.log_weights - model.log_tilt(model.sources(measured.draws.points))
        log_bayes, doubt = log_sum(weights, 0), importance.evidence_error(weights, measured.count)
        limit, relative = goal.estimate(measured.draws.points, measured.draws.log_weights)
        converged = measured.converged
    messages = []
    if limit > prior.bounds(name)[1] - NEAR_THE_END:
        messages.append(f"is set by the upper end of {name}'s prior, not by the data. Widen it")
    if not converged:
        messages.append("did not reach its goal for the error. Compare several seeds")
    log_bayes = float(log_bayes) - math.log(model.inside)
    return Bound(10**limit, 10**limit * relative, log_bayes, doubt, messages)


def default_error(core: ArrayCore, several: bool) -> float:
    return (FREE_ERRORS if core.free else FIXED_ERRORS)[several]
