"""Many questions about one array, such as the limits of a map.

With sampled noise they go in *families*, whose targets share the draws of the noise. Each still
gets the joint posterior of its own source and the noise, to its own error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.runtime import Progress, counted_map, serial_blas
from ..inference import convergence, engine
from ..inference.convergence import Failures
from ..inference.model import Explorer
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..models.problems import joint_problem
from ..models.ranks import Ranks
from ..models.start import Start, start_fixed, start_sampled
from ..models.target import FAMILY_EFFORT, Target
from .noise_posterior import NoisePosterior, shared_noise

FAMILY = 48  # targets, at most; with more, the noise's share of the cost is already small


@dataclass(frozen=True, eq=False)
class Answer:
    replicas: Replicas
    failures: Failures
    rank_error: float  # what the rank of the correlations adds to the error of ln B


def even_runs(count: int, most: int) -> list[slice]:
    """So many items in the fewest even runs of at most `most`."""
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [slice(*pair) for pair in pairwise(ends.tolist())]


def begin(targets: Sequence[Target], noise: NoisePosterior, explore: Explorer, run: Run) -> Start:
    """Explore the targets. Without sampled noise they share nothing, so there must be one."""
    if noise.posterior is None:
        (target,) = targets
        return start_fixed(target, explore, run)
    return start_sampled(targets, noise.proposals, noise.usual, explore, run)


def answer(
    targets: Sequence[Target],
    explore: Explorer,
    rough: bool,
    run: Run,
    progress: Progress | None,
    stage: str,
) -> list[Answer]:
    """The targets share an array, a method and a waveform. Their ln B are not yet renormalised."""
    like = targets[0].source.like
    core, threads, ranks = like.core, like.threads, None
    noise = shared_noise(core, threads, run.deadline)
    if noise.pair_weights is not None:
        error = min(target.goal.bayes_error for target in targets)
        ranks = Ranks.choose(core, noise.pair_weights, error, corrected=False)
    rank_error = ranks.working.error if ranks else 0.0
    targets = [replace(x, goal=x.goal.reserving(rank_error)) for x in targets]

    def family(members: list[Target], own: Run) -> list[Answer]:
        start = begin(members, noise, explore, own)
        problem = joint_problem(start.targets, ranks, rough)
        proposals = engine.adapt(problem, start.proposals, own, "Adapting")
        found = engine.measure(problem, proposals, own, "Measuring")
        return [
            Answer(x.replicas, convergence.merged(x.failures, start.failures(k)), rank_error)
            for k, x in enumerate(found)
        ]

    if not core.sampled:  # each takes one thread, if there are several
        alone = like.changed(threads=threads if len(targets) == 1 else 1)

        def one(i: int) -> Answer:
            source = targets[i].source.with_likelihood(alone)
            return family([replace(targets[i], source=source)], run.branch(i))[0]

        return counted_map(one, range(len(targets)), threads, progress, stage)

    # A block's cost rises with its highest frequency, so neighbours in frequency go together.
    order = np.argsort([x.source.highest_frequency for x in targets], kind="stable")
    answers: dict[int, Answer] = {}
    for i, part in enumerate(order[x] for x in even_runs(len(targets), FAMILY)):

        def report(own: str, done: float, first: int = len(answers), size: int = len(part)) -> None:
            if progress:
                progress(stage, (first + done * size * (own == "Measuring")) / len(targets))

        members = [
            replace(targets[k], effort=FAMILY_EFFORT) if len(part) > 1 else targets[k] for k in part
        ]
        with serial_blas():
            answers |= zip(
                part.tolist(), family(members, run.branch(i, progress=report)), strict=True
            )
    return [answers[k] for k in range(len(targets))]
