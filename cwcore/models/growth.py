"""The slots of a search for several sources, which it adds one at a time.

A new source is explored as `search` explores one, in the data less the typical sources so far. It
may change how those fit: two sources in one frequency bin first pass for one between them. So each
source is also explored as a pair. Each slot is then tried on the data less the others, and is
explored again if its fit has moved. That is backfitting.

All of this only shapes the proposal, and the engine weighs the whole model.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from ..inference import nested
from ..inference.draws import Draws, effective_size, normalised, resample, tempered
from ..inference.engine import Goal
from ..inference.lattice import Lattice
from ..inference.model import Explorer
from ..inference.proposals import Lesson, Proposal, Screened
from ..inference.replicas import Replicas
from ..inference.run import Run
from ..inference.slots import Slots
from ..likelihood.several import SeveralEvaluator
from ..likelihood.stack import Stack
from ..likelihood.subtraction import mean_signals
from .carrier import Carrier
from .first_proposal import MINOR, proposal_for
from .pairs import Pair, explore_pair
from .screen import Screen, neighbours, without
from .several import JointScreen, SeveralModel, SeveralTarget, single_screen
from .source import SourceModel
from .spectra import TYPICAL_SOURCES, spectra_with
from .start import Start, start_fixed
from .target import Effort, Target
from .twins import Twins

# A typical sample lies at this quantile of ln Λ. It then holds any source that is there in a
# quarter of the posterior, and no rare fluctuation.
TYPICAL, CANDIDATES = 0.75, 200
SOLID = 5.0  # ln Λ, above which the screens subtract a typical source: an SNR of about 3
TRIALS = 4000  # draws that try a slot's proposal; they give an efficiency of 5% to about a fifth
MOVED = 0.4  # a slot has moved if its efficiency falls by this factor
# The exploration beside another source covers four bins. That source is held where it fits best
# alone, so a neighbour counts as typical even if its ln evidence is this far below the slot's.
NEIGHBOURS, LEADING = nested.Options(live_points=200, steps=6), 2.0
LEAST_SHARE = 0.05  # of a slot's draws, for neighbours whose evidence is a smaller share of its own
# The ln B that a pair must have against the one source that it would replace. A spare source that
# is silent has about −0.5, so a pair below this would hold under a fifth of the posterior.
SPLIT = -2.0
MOST_SHARE = 0.8  # of two slots' draws, for such a pair
OFTEN = 0.1  # of a slot's draws must be solid and beside another's source, to share its screen
SCREENED_BLOCK = 128  # draws in a block; half the usual number, since most of them then count
GIBBS_STEPS = 2  # the first draws its sources at noise that may still hide some of them
SWEEPS = 3  # over all slots, at most; the engine's adaptation does the rest


@dataclass(eq=False)
class Slot:
    """One source's place in the proposal. The target's `log_like` is its screen."""

    target: Target
    proposal: Proposal
    typical: NDArray  # a point
    log_bayes: float  # that exploration expects it to add
    fit: float = math.inf  # the typical source's ln Λ, on its screen
    efficiency: float = 0.0  # of the proposal, on its screen
    pair: Pair | None = None  # that may stand in for its source, once that has been explored


def typical_point(found: Draws | Replicas, log_like: NDArray) -> NDArray:
    chosen = resample(normalised(found.log_weights), CANDIDATES, None)
    return found.points[chosen[np.argsort(log_like[chosen])[round(TYPICAL * CANDIDATES)]]]


class Growth:
    """`model` is one source in the whole data, and `fixed` its likelihood on the screens."""

    def __init__(self, model: SourceModel, goal: Goal, effort: Effort, explore: Explorer) -> None:
        self.model, self.goal, self.effort, self.explore = model, goal, effort, explore
        self.slots: list[Slot] = []
        self.fixed, self._solid = model.like, -1  # the solid sources at the last exploration

    def release(self) -> None:
        """Free the screens' caches, until the next `fix_noise`."""
        self.fixed = self.model.like
        for slot in self.slots:
            slot.target = replace(slot.target, log_like=None)

    def fix_noise(self, point: NDArray) -> None:
        """The screens take the noise at this point of all its cubes, without correlations."""
        self.release()
        like = self.model.like
        self.fixed = Stack.at(like, point).like if like.core.free else like

    def follow_spectrum(self, point: NDArray, rng: np.random.Generator) -> Lattice:
        """The common spectra that go with all the slots.

        Steps of a Gibbs sampler find them, from this point of all the noise cubes. The screens then
        take their median, and the slots adapt to those.
        """
        like, point = SeveralEvaluator.of(self.model.like), point.copy()
        for _ in range(GIBBS_STEPS):
            self.release()
            stack = Stack.at(like, point)
            self.fixed = self.model.like.changed(stack.like.core)
            target, proposal = self.target(SeveralEvaluator.of(stack.like), self.goal, rng)
            (points,), (log_weights,) = proposal.draw(target.cube, (1, SCREENED_BLOCK), rng)
            log_weights += target.source.log_like(points, rng, rough=True)
            chosen = resample(np.exp(tempered(log_weights)), TYPICAL_SOURCES, rng)
            rows, shares = target.source.sources(points[chosen]), np.zeros((1, len(like.core)))
            lattice = Lattice(spectra_with(stack, rows, shares, like.threads, rng))
            point[: lattice.chances.ndim] = np.median(lattice.draw(TRIALS, rng)[0], axis=0)
            del stack, target  # their memory
        self.fix_noise(point)
        self.judge(rng)
        target, proposal = self.target(SeveralEvaluator.of(self.fixed), self.goal, rng)
        for slot, part in zip(self.slots, proposal.rehearsed(target.cube, rng), strict=True):
            slot.proposal = part
        return lattice

    def slot_from(self, start: Start) -> Slot:
        """It keeps nothing of the array that was explored, whose caches are large."""
        (target,), model = start.targets, self.model
        chart, shortcut, found = target.chart, target.shortcut, target.explored or start.explored[0]
        own = Target(
            model,
            self.goal,
            self.effort,
            explored=target.explored,
            shortcut=Twins(model, shortcut.lines) if isinstance(shortcut, Twins) else shortcut,
            chart=replace(chart, model=model) if isinstance(chart, Carrier) else chart,
        )
        # With sampled noise, the last is for a source that replaces the common process.
        proposal, *others = start.proposals[len(target.source.like.core.noise_cubes) :]
        whole = proposal.merged(others[-1] if others else Proposal.flat(own.cube))
        return Slot(own, whole, typical_point(found, found.log_like), found.log_evidence)

    def add(self, explored: Slot | None, run: Run) -> None:
        """One more slot: the one that was explored, or else one that this finds on its screen."""
        rng, solid = run.branch("slot", len(self.slots)).rng, sum(x.fit > SOLID for x in self.slots)
        if not (explored or solid > self._solid):  # the data less the others are as they were
            self.slots.append(replace(min(self.slots, key=lambda x: x.fit), pair=None))
        else:
            screen = Screen(self.model, self.fixed, *self._solid_sources(rng)[1:])
            self.slots.append(explored or self._from_screen(screen, run))
            self._add_neighbours(rng, run)
            self._add_pairs(rng, run)
            self._solid = solid
        self.judge(rng)
        for sweep in range(SWEEPS):
            if not sum(self._refit(j, sweep, rng, run) for j in range(len(self.slots))):
                break
            self.judge(rng)

    def judge(self, rng: np.random.Generator) -> None:
        """Give each slot its screen, and the fit of its typical source."""
        sources = self._solid_sources(rng)
        for j, slot in enumerate(self.slots):
            slot.fit = float(self._screen(j, *sources).log_like(slot.typical[None], rng)[0])

    def signals(self, rng: np.random.Generator) -> NDArray:
        """Each slot's typical signal, as `likelihood.subtraction` has it. A faint one is zero."""
        solid, _, found = self._solid_sources(rng)
        signals = np.zeros((len(self.slots), *found.shape[1:]))
        signals[solid] = found
        return signals

    def target(
        self, like: SeveralEvaluator, goal: Goal, rng: np.random.Generator
    ) -> tuple[Target, Slots]:
        """All the slots together, with this likelihood of several sources."""
        slots, screens = [x.target for x in self.slots], self._screens(rng)
        source = SeveralModel(self.model, like, len(slots))
        proposal = Slots.of([replace(x.proposal) for x in self.slots])
        effort = replace(self.effort, block=SCREENED_BLOCK)
        return SeveralTarget(source, goal, effort, slots=slots, screens=screens), proposal

    def learn(self, proposal: Proposal, found: Replicas, rng: np.random.Generator) -> None:
        """Take over what the engine has made of that target."""
        assert isinstance(proposal, Slots)
        count, axes = len(self.slots), self.model.axes
        typical = typical_point(found, found.log_like[:, 0])[: count * axes].reshape(count, axes)
        for slot, part, point in zip(self.slots, proposal.parts(), typical, strict=True):
            slot.proposal, slot.typical, slot.fit = part, point, math.inf
        self.judge(rng)
        sources = self._solid_sources(rng)
        for j, slot in enumerate(self.slots):
            slot.efficiency = _efficiency(_tried(slot, self._screen(j, *sources), rng))

    def _screens(self, rng: np.random.Generator) -> list[Screened]:
        """The sets of slots that draw in the same frequency bins, each with its joint screen."""
        (solid, rows, signals), model = self._solid_sources(rng), self.model
        near = np.eye(len(self.slots), dtype=bool)
        for j, slot in enumerate(self.slots):
            drawn = _tried(slot, self._screen(j, solid, rows, signals), rng)
            loud = model.sources(drawn.points[drawn.log_like > SOLID])
            near[j, solid] |= (
                neighbours(loud, rows, model.like.core.span).sum(axis=0) > OFTEN * TRIALS
            )
        labels = connected_components(near, directed=False)[1]
        # A doubtful source is often absent, and its signal would then mislead the others' screens.
        sure = np.isin(labels, [labels[j] for j in solid if self.slots[j].log_bayes > SOLID])
        screens: list[Screened] = []
        for members in (np.flatnonzero(labels == x).tolist() for x in np.unique(labels)):
            rest = without(self.fixed, signals[sure[solid] & ~np.isin(solid, members)])
            one, typical = model.with_likelihood(rest), [self.slots[j].typical for j in members]
            screen = JointScreen(one, np.array(typical), rng) if members[1:] else single_screen(one)
            # A faint source may depend wholly on the noise's values, or on the correlations.
            trusted = bool(sure[members[0]]) or not model.like.core.free
            screens.append(Screened(members, screen, trusted))
        return screens

    def _from_screen(self, screen: Screen, run: Run) -> Slot:
        """The last slot may have modes that need other noise than the screen's, so they stay.

        Its own typical source does not, since two slots that both draw it would waste their draws.
        """
        found = start_fixed(Target(screen, self.goal, self.effort), self.explore, run)
        slot = self.slot_from(found)
        if self.slots and self.model.like.core.sampled:
            last, draws = self.slots[-1], slot.target.explored or found.explored[0]
            cube, rng, known = last.target.cube, run.branch("screen").rng, last.proposal
            rows, typical = (self.model.sources(x) for x in (known.points, last.typical[None]))
            apart = ~neighbours(rows, typical, self.model.like.core.span)[:, 0]
            rest = Proposal.flat(cube)
            rest.learn(cube, Lesson(known.points[apart], known.log_weights[apart]), rng)
            own = proposal_for(cube, self.goal, [draws], rng)
            slot.target, slot.proposal = last.target, own.merged(rest)
        return slot

    def _solid_sources(self, rng: np.random.Generator) -> tuple[NDArray, NDArray, NDArray]:
        """The slots whose typical sources are solid, and those sources' rows and mean signals."""
        solid = np.flatnonzero([x.fit > SOLID for x in self.slots])
        points = np.reshape([self.slots[j].typical for j in solid], (len(solid), self.model.axes))
        rows = self.model.sources(points)
        return solid, rows, mean_signals(self.fixed, rows, rng)

    def _screen(self, j: int, solid: NDArray, rows: NDArray, signals: NDArray) -> Screen:
        """Give slot j its screen, for what `_solid_sources` gave."""
        screen = Screen(self.model, self.fixed, rows[solid != j], signals[solid != j])
        self.slots[j].target = replace(self.slots[j].target, log_like=screen.log_like)
        return screen

    def _add_neighbours(self, rng: np.random.Generator, run: Run) -> None:
        """Explore the last slot beside each of the others."""
        slot, screen = self.slots[-1], self._screen(len(self.slots) - 1, *self._solid_sources(rng))
        found = []
        for i, part in enumerate(screen.beside_others()):
            with run.part("Neighbours", i / len(self.slots)):
                found.append(nested.explore(part, NEIGHBOURS, run))
        if found := [x for x in found if x.log_evidence > slot.log_bayes - MINOR]:
            leading = max(found, key=lambda x: x.log_evidence)
            share = max(math.exp(min(leading.log_evidence - slot.log_bayes, 0)), LEAST_SHARE)
            own = proposal_for(slot.target.cube, self.goal, found, rng)
            slot.proposal = slot.proposal.merged(own, min(share, 0.5))
            if leading.log_evidence > slot.log_bayes - LEADING:
                slot.typical = typical_point(leading, leading.log_like)
                slot.log_bayes = max(slot.log_bayes, leading.log_evidence)

    def _add_pairs(self, rng: np.random.Generator, run: Run) -> None:
        """Offer the last slot as one half of each solid source that has its bin to itself."""
        *earlier, last = self.slots
        self.judge(rng)
        fit, last.fit = last.fit, -math.inf  # its own source stays in the data
        solid, rows, signals = self._solid_sources(rng)
        last.fit, lone = fit, neighbours(rows, rows, self.model.like.core.span).sum(axis=1) == 1
        for j in solid[lone].tolist():
            if not (slot := earlier[j]).pair:
                one = self.model.with_likelihood(without(self.fixed, signals[solid != j]))
                evidence = _tried(slot, one, run.branch("alone", j).rng).log_evidence
                with run.part("Pairs", j / len(self.slots)):
                    slot.pair = explore_pair(one, slot.typical, evidence - math.log(TRIALS), run)
        offers = [(x, x.pair) for x in (earlier[j] for j in solid[lone]) if x.pair]
        for slot, pair in sorted(offers, key=lambda x: -x[1].log_bayes)[:1]:
            if (excess := pair.log_bayes - last.log_bayes) < -MINOR or pair.log_bayes < SPLIT:
                continue
            share = float(np.clip(expit(excess), LEAST_SHARE, MOST_SHARE))
            for one_slot, draws in zip((slot, last), pair.draws, strict=True):
                own = proposal_for(one_slot.target.cube, self.goal, [draws], rng)
                one_slot.proposal = one_slot.proposal.merged(own, share)
                if excess > 0:
                    one_slot.typical, one_slot.fit = typical_point(draws, draws.log_like), math.inf
            last.log_bayes = max(last.log_bayes, pair.log_bayes)

    def _refit(self, j: int, sweep: int, rng: np.random.Generator, run: Run) -> bool:
        """Whether slot j has moved, now that the others are where they are."""
        slot, screen = self.slots[j], self._screen(j, *self._solid_sources(rng))
        draws = _tried(slot, screen, rng)
        if moved := slot.fit > SOLID and _efficiency(draws) < MOVED * slot.efficiency:
            with run.part(f"Refitting source {j + 1}", sweep / SWEEPS):
                draws = self.explore(screen, run)
            found = proposal_for(slot.target.cube, self.goal, [draws], rng)
            slot.proposal = found.merged(slot.proposal)
            slot.typical = typical_point(draws, draws.log_like)
            draws = _tried(slot, screen, rng)
        slot.efficiency = _efficiency(draws)
        return moved


def _tried(slot: Slot, screen: SourceModel, rng: np.random.Generator) -> Draws:
    points, log_weights = slot.proposal.draw(slot.target.cube, (TRIALS,), rng)
    values = screen.log_like(points, rng, rough=True)
    return Draws(points, log_weights + values, values, 0.0)


def _efficiency(draws: Draws) -> float:
    return effective_size(draws.log_weights) / TRIALS
