"""The evidence for each number of sources, from one upwards.

With sampled noise, each count is measured against a *base*: the noise alone, in the data less the
typical signals of the sources that are certain. `likelihood.subtraction.Relative` says why. The
base's own evidence against that of the whole data needs no source, and so costs little.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.memory import return_free_memory
from ..inference import convergence
from ..inference.convergence import Failures
from ..inference.engine import Goal
from ..inference.proposals import Proposal
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..likelihood.core import ArrayCore
from ..likelihood.several import SeveralEvaluator
from ..likelihood.subtraction import Relative, products_without
from ..models.growth import Growth, Slot
from ..models.start import FIRST_WORTH, Start
from ..models.target import Target
from .families import begin, measure
from .noise_posterior import NoisePosterior, sample_noise
from .plan import Plan
from .sampling import NOISE_SAMPLES, corrected

CERTAIN = 8.0  # the ln B that a source must add, for the base to lose its signal
# The evidences of the two noises each take this share of the error. The draws must then reach one
# that is 13% smaller.
NOISE_SHARE = 0.35
# A new base leaves this share of the common process's draws to the proposal so far. That costs at
# most a third of the efficiency, until adaptation has found their true shares.
EARLIER_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Count:
    """The model with one number of sources. Its replicas' points have theirs, then the noise's."""

    log_bayes: float
    error: float
    replicas: Replicas
    failures: Failures
    diagnostics: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Base:
    like: SeveralEvaluator
    noise: NoisePosterior
    log_bayes: float = 0.0  # of this noise, against that of the whole data
    error: float = 0.0


class Counts:
    """`noise` is the posterior without a source. `found` has each count that has been measured."""

    def __init__(self, plan: Plan, noise: NoisePosterior, run: Run) -> None:
        self.plan, self.run, self.found = plan, run, list[Count]()
        self._growth = Growth(plan.model, plan.goal, plan.effort, plan.explore)
        self._base, self._explored = Base(SeveralEvaluator.of(plan.like), noise), False
        self._whole: tuple[float, float] | None = None  # ln evidence of the whole data's noise
        self._certain: list[int] = []  # the slots that the base lacks
        self._shared = list(noise.proposals)  # the noise's proposals, beside the sources
        self._baseline = self._shared[:1] * plan.like.core.sampled
        self._failures: Failures = {}

    def add(self) -> None:
        """Measure the next count."""
        number, growth, run = len(self.found) + 1, self._growth, self.run
        with run.section(name := "1 source" if number == 1 else f"{number} sources"):
            rng, slot = run.branch("count", number).rng, None
            values = [0.0, *(x.log_bayes for x in self.found)]
            if number > 1 and values[-1] - values[-2] > CERTAIN and number - 2 not in self._certain:
                self._rebase(number - 2, rng)
            if self.plan.like.core.sampled and not self._explored:
                slot = self._explore()
            growth.fix_noise(self._base.noise.median)
            growth.add(slot, run)
            if growth.slots[-1].log_bayes > CERTAIN:
                self._rebase(number - 1, rng)
                growth.fix_noise(self._base.noise.median)
            growth.judge(rng)
            self.found.append(self._measure(name))
            growth.learn(self._proposal, self.found[-1].replicas, rng)

    def _explore(self) -> Slot:
        """A new source beside the base's sampled noise, and the noise that it needs."""
        plan, noise, count = self.plan, self._base.noise, len(self._shared)
        self._growth.release()
        return_free_memory()
        model = plan.model.with_likelihood(plan.like.changed(self._base.like.core))
        start = begin([Target(model, plan.goal, plan.effort)], noise, plan.explore, self.run)
        self._shared, self._explored = start.proposals[:count], True
        self._failures |= start.failures(0)
        return self._growth.slot_from(start)

    def _rebase(self, slot: int, rng: np.random.Generator) -> None:
        """Take this slot's signal out of the base too."""
        plan, last = self.plan, self._base.noise.proposals
        if not plan.like.core.sampled or self.run.expired:
            return
        self._certain.append(slot)
        signal = self._growth.signals(rng)[self._certain].sum(axis=0)
        self._growth.release()
        del self._base  # its memory
        if self._whole is None:
            self._whole = self._noise(plan.like.core, last, 0).log_ratio
        core = products_without(plan.like.core, signal)
        noise = self._noise(core, last, slot + 1)
        (value, error), (whole, its_error) = noise.log_ratio, self._whole
        like = Relative.to(signal, plan.like.changed(core))
        self._base, self._explored = (
            Base(like, noise, value - whole, math.hypot(error, its_error)),
            False,
        )
        # Beside the sources, the common process can lie on either side of the new base's. It is
        # higher where they are fainter than typical, and lower where they replace more of it.
        explored = self._shared[0]
        common = noise.proposals[0].merged(explored, EARLIER_SHARE)
        common.lattice, common.shortcut_share = explored.lattice, explored.shortcut_share
        common.count_as(FIRST_WORTH)
        self._shared, self._baseline = [common, *noise.proposals[1:]], noise.proposals[:1]

    def _noise(self, core: ArrayCore, start: list[Proposal], label: int) -> NoisePosterior:
        goal = Goal(NOISE_SHARE * self.plan.goal.error, NOISE_SAMPLES)
        with self.run.part(f"Noise without {label}", 0):
            noise = sample_noise(core, goal, self.plan.like.threads, self.run, start)
        self._failures |= noise.failures
        return noise

    def _measure(self, name: str) -> Count:
        plan, base, run, ranks = self.plan, self._base, self.run, self._base.noise.ranks
        error = plan.goal.error * (math.sqrt(1 - 2 * NOISE_SHARE**2) if base.error else 1)
        goal = replace(plan.goal, error=ranks.for_draws(error) if ranks else error)
        target, proposal = self._growth.target(base.like, goal, run.branch(name).rng)
        unused = [Proposal.flat(target.replacing_cube) for _ in self._baseline]
        start = Start([target], [*self._shared, proposal, *self._baseline, *unused], [])
        measured, count = measure(start, ranks, plan.rough, run), len(self._shared)
        self._shared, self._proposal = measured.proposals[:count], measured.proposals[count]
        self._baseline = measured.proposals[count + 1 : count + 2]
        (posterior,) = measured.posteriors
        log_bayes, reached = corrected(target.source, posterior, base.noise, error, run)
        failures = convergence.merged(
            convergence.OUT_OF_TIME if run.expired else {},
            posterior.failures,
            self._failures,
            convergence.rank_failures(posterior.failures, reached, error),
        )
        return Count(
            log_bayes + base.log_bayes - math.log(target.source.inside),
            math.hypot(reached, base.error),
            posterior.replicas,
            convergence.about(f"With {name}", failures),
            posterior.diagnostics(),
        )
