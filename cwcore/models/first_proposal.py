"""A source's first proposal, from its explorations or from rays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..inference import mixture
from ..inference.draws import Draws, log_sum
from ..inference.engine import Goal
from ..inference.model import Explorer
from ..inference.proposals import Cube, Lesson, Proposal
from ..inference.run import Run
from .carrier import chart_for
from .rays import Traced, trace
from .sheets import explore_twins
from .source import SourceModel
from .target import Target
from .twins import Twins

# The source's proposal. An explorer's points are correlated, so each counts for only TRUST. The
# defensive part is fitted to weights raised to FLATTENING, which lifts minor modes, and is widened.
TRUST, FLATTENING, DEFENSIVE_WIDENING = 0.3, 0.4, 1.2
# So many draws from rays get the true likelihood: enough to judge the rays, or to fit a mixture to.
CHECKS, FITTED_DRAWS = 160, 512
COVERAGE_POINTS = 1000  # of the explorations, that the test of coverage takes: a share of 0.1% each

# A hidden line or twin is dropped if its ln evidence is this far below the best.
MINOR = 5


def explored_or_traced(
    model: SourceModel, goal: Goal, explore: Explorer, run: Run, own: Run, alone: bool = False
) -> tuple[Draws, Traced | None]:
    """Draws from rays stand for the exploration where they hold. The rays draw from `own`.

    If they are to serve `alone`, no mixture is fitted to those draws, and fewer will do.
    """
    traced = trace(model, goal, own.rng, CHECKS if alone else FITTED_DRAWS)
    return traced.draws if traced and traced.holds else explore(model, run), traced


def fitted_target(
    target: Target,
    model: SourceModel,
    twins: Twins | None,
    traced: Traced | None,
    found: list[Draws],
    run: Run,
    others: Sequence[Draws] = (),
) -> tuple[Target, Proposal]:
    """`model` is the source at the usual noise, which the first of `found` has explored.

    The `others` are left to another proposal, but the test of coverage takes them too.
    """
    rng, usual = run.rng, found[0].log_evidence
    sheets = twins and explore_twins(twins, usual, target.effort.sheets, run.branch("twins"))
    if sheets and sheets.log_evidence > usual - MINOR:
        found = [*found, sheets]
    chart = chart_for(model, found[0], run.branch("chart").rng)
    log_like = partial(model.log_like, rough=True)
    twins = twins and Twins(target.source, twins.lines)  # which lets go of the model's caches
    target = replace(
        target, shortcut=traced.rays if traced else twins, log_like=log_like, chart=chart
    )
    points, log_weights, values = (
        np.concatenate([getattr(x, name) for x in [*found, *others]])
        for name in ("points", "log_weights", "log_like")
    )
    explored = Draws(points, log_weights, values, found[0].error).thinned(COVERAGE_POINTS, rng)
    target = replace(target, known=Lesson(found[0].points, found[0].log_weights), explored=explored)
    return target, proposal_for(target.cube, target.goal, found, rng)


def proposal_for(cube: Cube, goal: Goal, found: list[Draws], rng: np.random.Generator) -> Proposal:
    """Every exploration counts alike, since only the engine can tell how much each matters."""
    parts = [Lesson(draws.points, draws.log_weights) for draws in found]
    proposal, points = Proposal.flat(cube), np.vstack([draws.points for draws in found])

    def pooled(weights: list[NDArray]) -> NDArray:
        return np.concatenate([x - log_sum(x, 0) for x in weights])

    emphasised = pooled([x.log_weights + goal.emphasis(x.points, x) for x in parts])
    proposal.learn(cube, Lesson(points, emphasised), rng)
    proposal.log_weights += math.log(TRUST)
    flattened = pooled([goal.defensive_weights(x, FLATTENING) for x in parts])
    defensive = mixture.fit(
        cube.chart.onto(points), flattened, cube.periodic, rng, None, cube.components
    )
    return replace(proposal, defensive=defensive.widened(DEFENSIVE_WIDENING))
