"""Many questions about one array, such as the limits of a map.

With sampled noise they go in *families*, whose targets share the draws of the noise. Each still
gets the joint posterior of its own source and the noise, to its own error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

import numpy as np
from numpy.typing import NDArray

from ..base.runtime import Progress, counted_map, serial_blas
from ..inference import convergence, engine
from ..inference.convergence import Failures
from ..inference.engine import Goal, Posterior
from ..inference.model import Explorer
from ..inference.proposals import Proposal
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..models.problems import joint_problem
from ..models.ranks import Ranks
from ..models.start import Start, start_fixed, start_sampled
from ..models.target import FAMILY_COMPONENTS, ROUGH_SHEETS, Target
from .noise_posterior import NoisePosterior, shared_noise

FAMILY = 96  # targets, at most; with more, the noise's share of the cost is already small
# Below this harmonic of the span, one source can stand in for most of the red noise. Such targets
# need noise values that the others' proposal hardly reaches, so they are a family of their own.
OWN_NOISE = 2


class Comparison(Goal):
    """The goal of ln B without correlations, which is only quoted beside the search's own.

    That model is wrong for correlated data, and explains them by many narrow false sources. It
    gives up early, so that it cannot cost many times the search, and then reports its larger error.
    """

    patience = 2


@dataclass(frozen=True, eq=False)
class Measured:
    """`uncorrelated` has an entry for each target if it was asked for, and is otherwise empty."""

    posteriors: list[Posterior]
    proposals: list[Proposal]
    uncorrelated: list[Posterior]


@dataclass(frozen=True, eq=False)
class Answer:
    replicas: Replicas
    failures: Failures
    rank_error: float  # what the rank of the correlations adds to the error of ln B
    uncorrelated: Posterior | None = None


def even_runs(count: int, most: int) -> list[slice]:
    """So many items in the fewest even runs of at most `most`."""
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [slice(*pair) for pair in pairwise(ends.tolist())]


def family_runs(fgw: NDArray, span: float) -> list[slice]:
    """The families among targets that start at these frequencies (Hz), with the slow ones first."""
    slow = int(np.count_nonzero(fgw * span < OWN_NOISE))
    fast = even_runs(len(fgw) - slow, FAMILY)
    return even_runs(slow, FAMILY) + [slice(x.start + slow, x.stop + slow) for x in fast]


def _in_family(target: Target) -> Target:
    components = min(target.effort.components, FAMILY_COMPONENTS)
    return replace(
        target, effort=replace(target.effort, components=components, sheets=ROUGH_SHEETS)
    )


def begin(targets: Sequence[Target], noise: NoisePosterior, explore: Explorer, run: Run) -> Start:
    """Explore the targets. Without sampled noise they share nothing, so there must be one."""
    if noise.posterior is None:
        (target,) = targets
        return start_fixed(target, explore, run)
    return start_sampled(targets, noise.proposals, noise.usual, explore, run)


def measure(
    start: Start,
    ranks: Ranks | None,
    rough: bool,
    run: Run,
    compared: Sequence[Goal] = (),
    leave_out: bool = False,
) -> Measured:
    """Adapt and measure. With `compared`, each target also reaches that goal without correlations.

    The proposals then follow both models, and so still cover the modes which the correlations make
    rare. Adaptation takes the likelihood as roughly as exploration does.
    """
    goals = [Comparison(**vars(goal)) for goal in compared if ranks]
    problem = joint_problem(start.targets, ranks, None, compared=goals)
    proposals = engine.adapt(problem, start.proposals, run, "Adapting")
    problem = joint_problem(start.targets, ranks, rough, leave_out, goals)
    found, count = engine.measure(problem, proposals, run, "Measuring"), len(start.targets)
    return Measured(found[:count], proposals, found[count:])


def answer(
    targets: Sequence[Target],
    explore: Explorer,
    rough: bool,
    run: Run,
    progress: Progress | None,
    stage: str,
    compare: bool = False,
) -> list[Answer]:
    """The targets share an array, a method and a waveform. Their ln B are not yet renormalised.

    With `compare`, correlated noise also gives each target's answer without the correlations.
    """
    like = targets[0].source.like
    core, threads, ranks = like.core, like.threads, None
    noise = shared_noise(core, threads, run.deadline)
    if noise.pair_weights is not None:
        error = min(target.goal.bayes_error for target in targets)
        ranks = Ranks.choose(core, noise.pair_weights, error, corrected=False)
    rank_error = ranks.working.error if ranks else 0.0

    def family(members: list[Target], own: Run) -> list[Answer]:
        reserved = [replace(x, goal=x.goal.reserving(rank_error)) for x in members]
        start = begin(reserved, noise, explore, own)
        found = measure(start, ranks, rough, own, [x.goal for x in members if compare])
        return [
            Answer(x.replicas, convergence.merged(x.failures, start.failures(k)), rank_error, other)
            for k, (x, other) in enumerate(zip_longest(found.posteriors, found.uncorrelated))
        ]

    if not core.sampled:  # each takes one thread, if there are several
        alone = like.changed(threads=threads if len(targets) == 1 else 1)

        def one(i: int) -> Answer:
            source = targets[i].source.with_likelihood(alone)
            return family([replace(targets[i], source=source)], run.branch(i))[0]

        return counted_map(one, range(len(targets)), threads, progress, stage)

    # A block's cost rises with its highest frequency, so neighbours in frequency go together.
    lowest = np.array([10 ** x.source.prior.bounds("log10_fgw")[0] for x in targets])
    highest = [x.source.highest_frequency for x in targets]
    order = np.lexsort((highest, lowest * core.span >= OWN_NOISE))
    answers: dict[int, Answer] = {}
    parts = [order[x] for x in family_runs(lowest[order], core.span)]
    for i, part in enumerate(parts):

        def report(own: str, done: float, first: int = len(answers), size: int = len(part)) -> None:
            if progress:
                progress(stage, (first + done * size * (own == "Measuring")) / len(targets))

        members = [_in_family(targets[k]) if len(part) > 1 else targets[k] for k in part]
        with serial_blas():
            answers |= zip(
                part.tolist(), family(members, run.branch(i, progress=report)), strict=True
            )
    return [answers[k] for k in range(len(targets))]
