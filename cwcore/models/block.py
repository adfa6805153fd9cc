"""Many sources in one block of the noise.

Each source's likelihood is summed over a few values of every pulsar's own noise, its *nodes*. That
is Rao-Blackwellisation: a source that takes the place of a pulsar's red noise meets values without
that noise, and need not be drawn together with them.

Correlations cost a factorisation, so the block picks one node of each pulsar for them, once or a
few times. Some of the sources then get their correlated likelihood. Every such choice is divided by
its chance, as in the Horvitz-Thompson estimator, so the totals stay unbiased.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..inference.draws import Groups, inclusion, log_sum, normalised, pick, resample, systematic
from ..likelihood.cache import Grid
from ..likelihood.correlated import TERM_DRAWS, Correlated
from ..likelihood.evaluator import Evaluator
from ..likelihood.free_noise import Space
from ..likelihood.stack import Stack
from ..signals.parameters import STRAIN
from .noise import ASKED
from .noise_draws import NoiseBlock
from .ranks import Ranks

# A pulsar's *effect* is the relative variance of Λ between values of its own noise. The variance of
# a block is least if the nodes go as its root, and two are needed to measure it.
LEAST_NODES, NODES_PER_EFFECT, MOST_NODES = 2, 8, 12
# They also go as the inverse root of a node's cost, which grows with a basis wider than this.
CHEAP_WIDTH = 60
LARGEST_EFFECT = 6.0  # that one block may report, so that a rare one does not decide the mean
# A source changes which values fit. So a share of the nodes that equals the effect, within these
# bounds, is chosen without regard to the likelihood of the noise alone.
BLIND_SHARES = 0.01, 0.8
# Sources get their correlated likelihood by three guesses at what it will show, in these shares:
# that it agrees with the uncorrelated one, that it roughly does, and that the background explains
# all of their excess.
GUESSES = 0.4, 0.45, 0.15
# A source counts as faint if its pulsars' (ln Λ)² sum to less than this. That is an SNR of about 4.
FAINT = 25.0
# Where the pulsars' effects sum to more than this, a pick of nodes that suits one target is poor
# for the others, and a rare lucky one weighs ten times too much. Several targets then get more.
VARIED_EFFECT, MOST_PICKS = 1.0, 4


@dataclass(frozen=True, eq=False)
class Sources:
    """Draws of sources in batches, each for one target. Each array is [batch, source, ...]."""

    rows: NDArray
    log_weights: NDArray  # the prior over the proposal, divided by the number of draws
    emphasis: NDArray  # what the target's goal adds to a weight, to choose the draws that it needs
    absent: NDArray  # the pulsar that the target leaves out, or −1

    def part(self, index: int | slice) -> "Sources":
        return Sources(*(x[index] for x in vars(self).values()))

    def taken(self, chances: NDArray, rng: np.random.Generator) -> NDArray:
        """Flat indices that are each taken with their chance, evenly along each batch's strains."""
        order = np.argsort(self.rows[..., STRAIN])
        batches, places = np.divmod(
            systematic(np.take_along_axis(chances, order, 1), rng), order.shape[1]
        )
        return batches * order.shape[1] + order[batches, places]

    def guesses(self, log_ratios: NDArray) -> NDArray:
        """Chances that sum to 1 in each batch, from each source's ln Λ without correlations."""
        wanted = self.log_weights + self.emphasis
        guesses = wanted + log_ratios, (wanted + log_ratios) / 2, wanted + np.minimum(log_ratios, 0)
        return np.tensordot(GUESSES, normalised(np.array(guesses)), 1)


@dataclass(frozen=True, eq=False)
class Samples:
    """Some of the sources. Their weights sum to an unbiased estimate in each batch."""

    index: NDArray  # among the sources of all batches
    log_weights: NDArray
    log_ratios: NDArray  # ln Λ
    leave_out: NDArray  # [sample, pulsar]: how the log-weight changes without it; or no columns

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))


def correlated_samples(
    array: Correlated,
    sources: Sources,
    each: NDArray,
    count: int,
    leave_out: bool,
    rng: np.random.Generator,
) -> Samples:
    """So many sources of each batch, weighted by their correlated Λ.

    `each` is [source of all batches, pulsar]: ln Λ without the correlations. The samples'
    `leave_out` holds only the change of the gain.
    """
    plain = each.sum(axis=1).reshape(sources.log_weights.shape)
    chances = inclusion(sources.guesses(plain), count) * np.isfinite(sources.log_weights + plain)
    index = sources.taken(chances, rng)
    losses = np.empty((len(index), len(array.functions) * leave_out))
    rows, log_ratios = sources.rows.reshape(chances.size, -1)[index], np.empty(len(index))
    faint = np.square(each[index]).sum(axis=1) < FAINT
    for kind in np.unique(faint).tolist():
        own = faint == kind
        terms = array.draw_terms(rows[own], rng, kind, sources.absent.flat[index[own]])
        parts = terms.log_ratios(array.coupling)
        log_ratios[own] = log_sum(parts, 1)
        if leave_out:
            losses[own] = array.coupling.losses(terms.x[np.arange(len(parts)), pick(parts, rng)])
    log_weights = sources.log_weights.flat[index] + log_ratios - np.log(chances.flat[index])
    return Samples(index, log_weights, log_ratios, losses)


def choose_nodes(
    noise: NoiseBlock, log_shares: NDArray, effects: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """A few values of each pulsar, and terms for them whose sums stay unbiased.

    `log_shares` says how well each value fits without a source. The values are taken evenly along
    their level of noise, on which Λ depends smoothly.
    """
    chances, starts = np.ones(len(log_shares)), noise.pulsars.starts
    taken = np.ones(len(log_shares), dtype=bool)
    if len(noise.varying):
        values = np.flatnonzero(np.isin(noise.pool.owners, noise.varying)).reshape(
            len(noise.varying), -1
        )
        values = starts[noise.varying, None] + np.argsort(noise.pool.quietness[values])
        effect, usable = effects[noise.varying, None], np.isfinite(log_shares[values])
        costs = [[max(noise.pool.core.free[i].width / CHEAP_WIDTH, 1)] for i in noise.varying]
        counts = np.minimum(
            np.rint(LEAST_NODES + NODES_PER_EFFECT * np.sqrt(effect / costs)), MOST_NODES
        )
        blind = np.clip(effect, *BLIND_SHARES)
        wanted = (1 - blind) * np.exp(log_shares[values]) + blind * usable / usable.shape[1]
        chances[values], taken[values] = inclusion(wanted, counts), False
        taken[values.flat[systematic(chances[values], rng)]] = True
    nodes = np.flatnonzero(taken)
    return nodes, noise.log_terms[nodes] - np.log(chances[nodes])


def effects_of(squares: NDArray, log_shares: NDArray, pulsars: Groups) -> NDArray:
    """Each pulsar's effect: the χ² divergence between its nodes' shares with and without a source.

    `squares` holds the mean square of the former, and `log_shares` the latter.
    """
    divergence = squares * np.exp(np.minimum(-log_shares, 100))
    return np.clip(np.add.reduceat(divergence, pulsars.starts, axis=-1) - 1, 0, LARGEST_EFFECT)


@dataclass(frozen=True)
class Settings:
    """What all blocks of a problem share."""

    like: Evaluator
    tolerance: float  # of the distance integral
    floor: float  # of ln Λ, below which no source matters
    ranks: Ranks | None  # None leaves the correlations out
    leave_out: bool  # whether each pulsar's part is wanted, for dropout

    def of(self, model: int) -> "Settings":
        """For `ASKED` or `PLAIN`."""
        return self if model == ASKED else replace(self, ranks=None, leave_out=False)


@dataclass(frozen=True, eq=False)
class Block:
    """What one block found. A batch of its sources is a target's."""

    samples: Samples
    points: NDArray  # [sample, the noise's axes]
    noise_like: NDArray  # [sample]: ln L of its noise
    # What the proposals learn from.
    plain: NDArray  # [target, source]: log-weights without the correlations
    nodes: NDArray  # values of the pool
    node_shares: NDArray  # [target, node]: each one's share in its pulsar, with a source
    effects: NDArray  # [target, pulsar]


class BlockSums:
    """The sums over one block's nodes, from which the `Block` follows.

    `log_shares` gives each value of the pool its share in its pulsar, without a source.
    """

    def __init__(
        self,
        noise: NoiseBlock,
        log_shares: NDArray,
        sources: Sources,
        grid: Grid,
        effects: NDArray,
        settings: Settings,
        space: Space,
        rng: np.random.Generator,
    ) -> None:
        self.noise, self.sources, self.settings, self.rng = noise, sources, settings, rng
        self.nodes, self.terms = choose_nodes(noise, log_shares, effects, rng)
        varied = len(sources.rows) > 1 and effects.sum() > VARIED_EFFECT
        self._picks = min(len(sources.rows), MOST_PICKS) if varied else 1
        self.stack = Stack(settings.like, grid, noise.pool, noise.roots, self.nodes, space)
        self.pulsars = pulsars = Groups(self.stack.owners)
        # A node stands for several values, by the factor that its term has gained.
        gained = self.terms - noise.log_terms[self.nodes]
        self.alone = pulsars.log_shares(log_shares[self.nodes] + gained)
        self.rows = sources.rows.reshape(sources.log_weights.size, -1)
        # Each array below has a row for each source.
        self.ratios = self.stack.like.evaluate(
            self.rows, rng, True, settings.tolerance, floor=settings.floor
        )
        self.ratios[sources.absent.reshape(-1, 1) == pulsars.owners] = 0
        self.factors, self.noise_factors = (
            pulsars.log_sum(self.terms + x) for x in (self.ratios, 0)
        )
        self.shares = self.ratios + self.terms - self.factors[:, pulsars.owners]
        self.log_ratios = (
            (self.factors - self.noise_factors).sum(axis=1).reshape(sources.emphasis.shape)
        )

    def block(self, model: int, count: int) -> Block:
        """With so many samples of each target."""
        own = self.settings.of(model)
        if own.ranks:
            return self._correlated(own.ranks, count)
        return self._uncorrelated(count, own.leave_out)

    def _uncorrelated(self, count: int, leave_out: bool) -> Block:
        alone = self.noise.log_weight + float(self.noise_factors.sum())
        plain = self.sources.log_weights + self.log_ratios
        chances = inclusion(normalised(plain + self.sources.emphasis), count) * np.isfinite(plain)
        index = self.sources.taken(chances, self.rng)
        chosen = self.pulsars.pick(self.shares[index], self.rng)
        samples = Samples(
            index,
            alone + plain.flat[index] - np.log(chances.flat[index]),
            np.take_along_axis(self.ratios[index], chosen, 1).sum(axis=1),
            -self.factors[index, : None if leave_out else 0],
        )
        return self._gathered(samples, chosen, self.shares, 0.0)

    def _correlated(self, ranks: Ranks, count: int) -> Block:
        picks, shares = min(self._picks, count), self._tilted(ranks)
        found = [
            self._at_pick(ranks, chosen, log_chance + math.log(picks), math.ceil(count / picks))
            for chosen, log_chance in self._pick_nodes(shares, picks)
        ]
        samples, chosen, gains = zip(*found, strict=True)
        joined = Samples.joined(list(samples))
        return self._gathered(joined, np.vstack(chosen), shares, np.hstack(gains))

    def _at_pick(
        self, ranks: Ranks, chosen: NDArray, log_chance: float, count: int
    ) -> tuple[Samples, NDArray, NDArray]:
        """So many samples of each target at these nodes, and each one's nodes and noise's gain."""
        noise, leave_out = self.noise, self.settings.leave_out
        coupling = noise.coupling(ranks.working.loadings, self.nodes[chosen], ranks.pilot)
        alone = noise.log_weight + self.terms[chosen].sum() - log_chance + coupling.noise_gain
        found = correlated_samples(
            Correlated.of(self.stack, chosen, coupling),
            self.sources,
            np.where(alone > -np.inf, self.ratios[:, chosen], -np.inf),
            count,
            leave_out,
            self.rng,
        )
        changes = found.leave_out - self.factors[found.index, : None if leave_out else 0]
        samples = Samples(found.index, alone + found.log_weights, found.log_ratios, changes)
        size = len(found.index)
        return samples, np.tile(chosen, (size, 1)), np.full(size, coupling.noise_gain)

    def _tilted(self, ranks: Ranks) -> NDArray:
        """The nodes' shares, tilted by the data less one typical source of the block."""
        pulsars, stack, rng = self.pulsars, self.stack, self.rng
        if not len(self.noise.varying):
            return self.shares
        typical = pick(
            (self.sources.log_weights + self.sources.emphasis + self.log_ratios).ravel(), rng
        )
        row = self.rows[[typical]]
        signals = stack.like.draw_signals(stack.functions(), row, TERM_DRAWS, rng)
        likeliest = pulsars.argmax(self.noise.log_like[self.nodes] + self.ratios[typical])
        seen = stack.owners[:, None] != self.sources.absent.flat[typical]
        signal = seen * signals[0][0].mean(axis=1)
        tilt = self.noise.tilt_without(ranks.pilot, self.nodes, likeliest, signal)
        return pulsars.log_shares(self.shares + tilt)

    def _pick_nodes(self, shares: NDArray, picks: int) -> list[tuple[NDArray, float]]:
        """Picks of one node of each pulsar, each to suit one source, with ln of its chance."""
        if not len(self.noise.varying):
            return [(self.pulsars.starts, 0.0)] * picks
        odds = self.sources.guesses(self.log_ratios).ravel() / len(self.log_ratios)
        chosen = self.pulsars.pick(shares[resample(odds, picks, self.rng)], self.rng)
        with np.errstate(divide="ignore"):
            chances = log_sum(np.log(odds)[:, None] + shares[:, chosen].sum(axis=2), 0)
        return list(zip(chosen, chances.tolist(), strict=True))

    def _gathered(
        self, samples: Samples, chosen: NDArray, log_shares: NDArray, gain: NDArray | float
    ) -> Block:
        noise, sources, values = self.noise, self.sources, self.nodes[chosen]
        plain = sources.log_weights + self.log_ratios
        posteriors = normalised(plain + sources.emphasis)[:, None]
        shares = np.exp(log_shares).reshape(*plain.shape, -1)
        return Block(
            samples,
            noise.points(values),
            noise.log_like[values].sum(axis=1) + gain,
            plain,
            self.nodes,
            (posteriors @ shares)[:, 0],
            effects_of((posteriors @ shares**2)[:, 0], self.alone, self.pulsars),
        )
