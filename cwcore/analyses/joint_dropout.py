"""Dropout where the noise is sampled or correlated.

A pulsar leaves with all of its data, so both evidences change. As with fixed noise, the samples are
reweighted where that is precise enough, and the smaller array is sampled anew where it is not.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..base.runtime import thread_map
from ..likelihood.correlation import Coupling
from ..results.wording import CANDIDATE
from ..samplers import blocks
from ..samplers.blocks import Blocks, Summed
from ..samplers.draws import effective_size, inclusion, normalised, systematic
from ..samplers.importance import Goal
from ..samplers.run import Run
from .dropout import LEAST_OVERLAP, Tally, band, stays, within
from .joint_model import JointModel
from .joint_start import starting_proposals
from .noise_alone import NoiseAlone, common_products, sample_noise
from .plan import explore_quickly

ERROR = 0.15  # that reweighting must reach, and that a new sampling aims for
NOISE_SAMPLES = 400  # of the noise alone, that are reweighted


def find_joint_dropout(model: JointModel, joint: Summed, noise: Summed, run: Run) -> NDArray:
    """Rows as `find_dropout` gives them."""
    core, found, alone = model.core, joint.blocks, noise.blocks
    log_bayes = (found.log_evidence - alone.log_evidence)[-1]
    error = math.hypot(found.errors[-1], alone.errors[-1])
    if len(core) == 1:
        return np.array([[log_bayes, error, 0.0]])
    state = run.state("dropout", Tally, lambda: Tally(np.zeros((len(core), 3))))
    weights = found.log_weights[:, -1]
    limits = band(model.source, found.points, normalised(weights))
    noise_changes = _noise_changes(model, alone)
    for i in range(state.done, len(core)):
        run.tick("Dropout", i / len(core))
        points, others = found.points, weights + found.notes[:, 2 + i]
        change, change_error = found.log_ratio(others, weights)
        without = log_bayes + change - noise_changes[i][0]
        without_error = math.hypot(change_error, noise_changes[i][1])
        overlap = effective_size(others) / effective_size(weights)
        if without_error > max(ERROR, error) or overlap < LEAST_OVERLAP:
            moves = log_bayes > CANDIDATE and not stays(without, log_bayes)
            fewer, quiet = _sample_without(model, i, joint, noise, moves, run.rng.integers(2**63))
            points, others = fewer.points, fewer.log_weights[:, -1]
            without = (fewer.log_evidence - quiet.log_evidence)[-1]
            without_error = math.hypot(fewer.errors[-1], quiet.errors[-1], error)
        near = np.where(within(model.source, points, *limits), others, -np.inf)
        left = without + logsumexp(near) - logsumexp(others)
        state.rows[i], state.done = (log_bayes - without, without_error, left), i + 1
    return state.rows


def _noise_changes(model: JointModel, alone: Blocks) -> list[tuple[float, float]]:
    """For each pulsar: how the noise-alone ln evidence changes when it leaves, and the error."""
    core, weights, changes = model.core, alone.log_weights[:, -1], -alone.notes
    if model.correlated:
        changes = np.where(np.isfinite(weights)[:, None], changes, 0)
        needed = weights[:, None] + changes - logsumexp(weights[:, None] + changes, axis=0)
        chances = inclusion(np.exp(needed).mean(axis=1) + normalised(weights), NOISE_SAMPLES)
        kept = systematic(chances, np.random.default_rng(0))
        weights, alone = weights[kept] - np.log(chances[kept]), replace(alone, block=kept)

        def losses(products: tuple[NDArray, NDArray]) -> NDArray:
            coupling = Coupling(core.sampling_correlations, *products)
            return coupling.losses(coupling.whitened(np.zeros((1, 1, 1, 1)))[:, :, 0])[0]

        products = zip(*common_products(core, alone.points[kept], model.threads), strict=True)
        changes = changes[kept] + thread_map(losses, products, model.threads)
    changes = np.where(np.isfinite(weights)[:, None], changes, 0)
    return [alone.log_ratio(weights + column, weights) for column in changes.T]


def _sample_without(
    model: JointModel, pulsar: int, joint: Summed, noise: Summed, explore: bool, seed: Any
) -> tuple[Blocks, Blocks]:
    """The blocks of the smaller array, with a source and without."""
    like, run = model.source.like, Run(seed)
    core = like.core.without(pulsar)
    smaller = JointModel(model.source.with_likelihood(like.changed(core)), Goal(ERROR))
    start = [x for i, x in enumerate(noise.proposals) if i != 1 + pulsar]
    quiet = sample_noise(NoiseAlone(core, ERROR / 2, like.threads), run, start)
    proposals = [copy.copy(x) for i, x in enumerate(joint.proposals) if i != 2 + pulsar]
    if explore:  # without the pulsar, the best source may be elsewhere
        fresh = starting_proposals(smaller, quiet, explore_quickly, run)[0]
        fresh[0].learn(
            smaller.cubes[0], proposals[0].pool_points, proposals[0].pool_weights, run.rng
        )
        proposals = fresh
    fewer = blocks.measure(
        smaller, proposals.__getitem__, ERROR, run, "Sampling", like.threads, not explore
    )
    return fewer.blocks, quiet.blocks
