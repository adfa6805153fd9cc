"""Where the sampling of a source with free noise starts.

Noise alone absorbs a source. So its posterior is too high wherever a source could take the noise's
place, and the draws of a noise-alone fit never go there. The source is therefore explored at
several lower amplitudes of the common process, and every noise cube keeps a guard of lower noise.
"""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..likelihood.evaluator import TOLERANCE
from ..likelihood.free_noise import NoiseCube
from ..likelihood.stack import Stack
from ..samplers import importance, mixture
from ..samplers.blocks import Proposal, Summed
from ..samplers.draws import Draws, normalised, resample
from ..samplers.model import Model
from ..samplers.run import Run
from .joint_model import LARGEST_EFFECT, JointModel
from .noise_alone import draw_noise
from .source_model import ROUGH, SourceModel

COMMON_DROPS = (
    0,
    0.35,
    100,
)  # decades below the noise-alone amplitude; the last is the prior's end
TYPICAL_DROP = 0.4  # decades, by which the guard's amplitudes are lower on average
EXPLORING_POINTS = 256  # in each pulsar's cube
EXPLORING_PRIOR_SHARE, EXPLORING_GUARD_SHARE = 0.25, 0.4
TRUST = 16  # the number of blocks that the starting points are worth


class StackedModel(SourceModel):
    """The source at one common spectrum, with each pulsar's own noise summed out."""

    def __init__(self, source: SourceModel, stack: Stack) -> None:
        # The search for twins reads the array's own caches, at typical noise values.
        super().__init__(source.like, source.prior, source.linear)
        self.stack, self.nodes = stack, source.like.changed(stack.like.core)
        self.log_shares = stack.log_terms - stack.by_pulsar(stack.log_terms)[stack.owners]

    def log_like(
        self, points: NDArray, rng: np.random.Generator, rough: bool = False, each: bool = False
    ) -> NDArray:
        rows = self.sources(points)
        ratios = self.nodes.evaluate(rows, rng, True, ROUGH if rough else TOLERANCE)
        values = self.stack.by_pulsar(ratios + self.log_shares)
        values[:, 0] += self.log_tilt(rows)
        return values if each else values.sum(axis=1)


def _amplitudes(cube: NoiseCube) -> NDArray:
    """For each axis: the share of it that one decade of amplitude takes, or 0 for an index."""
    return (np.array(cube.places, dtype=int) % 2 == 0) / cube.width[cube.places]


def noise_proposals(model: JointModel, noise: Summed, rng: np.random.Generator) -> list[Proposal]:
    """The noise-alone proposals, each with a guard at lower amplitudes."""
    proposals = []
    for cube, values, known in zip(
        model.cubes[1:], model.core.noise_cubes, noise.proposals, strict=True
    ):
        points, weights = known.pool_points, known.pool_weights
        proposals.append(copy.copy(known))
        if values.axes:
            lower = points - rng.exponential(TYPICAL_DROP, points.shape) * _amplitudes(values)
            guard = mixture.fit(
                np.abs(lower) % 1, weights, cube.periodic, rng, None, cube.components
            )
            worth = weights - logsumexp(weights) + math.log(TRUST)
            proposals[-1] = Proposal(points, worth, known.fitted, guard)
    return proposals


def starting_proposals(
    model: JointModel, noise: Summed, explore: Callable[[Model, Run], Draws], run: Run
) -> tuple[list[Proposal], Draws]:
    """A proposal for each cube, and the exploration at the noise-alone spectrum."""
    # These draws repeat when a killed run resumes, so they must not use the run's generator.
    seed = run.state("start", Seed, lambda: Seed(int(run.rng.integers(2**63)))).value
    rng, core = np.random.default_rng(seed), model.core
    proposals, common = noise_proposals(model, noise, rng), core.noise_cubes[0]
    weights = noise.blocks.log_weights[:, -1]
    centre = np.median(
        noise.blocks.points[resample(normalised(weights), 999, None), : common.axes], axis=0
    )
    levels = [np.maximum(centre - drop * _amplitudes(common), 0) for drop in COMMON_DROPS]
    levels = levels if _amplitudes(common).any() else levels[:1]
    shares = {"prior_share": EXPLORING_PRIOR_SHARE, "guard_share": EXPLORING_GUARD_SHARE}
    cubes = [replace(cube, **shares) for cube in model.cubes[1:]]  # type: ignore[arg-type]
    explored = []
    for i, level in enumerate(levels):
        drawn = draw_noise(core, cubes, proposals, (1, EXPLORING_POINTS), rng, model.threads, level)
        stack = model.stack(drawn, 0, [LARGEST_EFFECT] * len(core), rng)[0]
        with run.part("Exploring", i / len(levels)):
            explored.append(explore(StackedModel(model.source, stack), run))
    return [source_proposal(model, explored, rng), *proposals], explored[0]


@dataclass
class Seed:
    value: int


def source_proposal(model: JointModel, explored: list[Draws], rng: np.random.Generator) -> Proposal:
    """Every exploration counts alike, since only blocks can tell how much each matters."""
    cube, points = model.cubes[0], np.vstack([draws.points for draws in explored])

    def pooled(weights: Iterable[NDArray]) -> NDArray:
        return np.concatenate([x - logsumexp(x) for x in weights]) - math.log(len(explored))

    emphasised = pooled(
        x.log_weights + model.goal.emphasis(x.points, x.log_weights) for x in explored
    )
    flattened = pooled(importance.GUARD_POWER * x.log_weights for x in explored)
    proposal = Proposal.flat(cube)
    proposal.learn(cube, points, emphasised + math.log(TRUST), rng)
    guard = mixture.fit(points, flattened, cube.periodic, rng, None, cube.components)
    proposal.guard = guard.widened(importance.GUARD_WIDENING)
    return proposal
