"""A source and the free noise together, as a model for the block sampler.

A block takes one common spectrum, a few values of each pulsar's own noise, and many sources. Each
source's likelihood is summed over every pulsar's own values, so the source and the noise move
together: a source that takes the place of a pulsar's red noise meets values without that noise.

With correlations, the gain of every source is first predicted. A few sources are then chosen by
that prediction, and get an unbiased weight. The cubes are the source's, then the noise's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, listing
from ..base.memory import available_bytes
from ..base.runtime import check_cancelled, thread_map
from ..likelihood.evaluator import TOLERANCE, Evaluator
from ..likelihood.methods import INTEGRATED
from ..likelihood.size import search_bytes
from ..likelihood.stack import Correlated, Stack, fixed_stack
from ..samplers import blocks, importance
from ..samplers.blocks import Blocks, Cube, Marginal, Proposal
from ..samplers.draws import inclusion, log_sum, normalised, systematic
from ..samplers.importance import Goal
from .noise_alone import NoiseDraws, cubes_of, draw_noise, pick
from .source_model import ROUGH, SourceModel

SOURCES = 256  # in a block
# A pulsar's *effect* is the relative variance of Λ between values of its own noise. It gets
# LEAST_NODES values with a cache, and more as the root of its effect.
LEAST_NODES, NODES_PER_EFFECT, MOST_NODES = 2, 9, 12
LARGEST_EFFECT = 6  # that one block may report
# The nodes are chosen among more points, whose noise-alone likelihood is cheap. Each pulsar's sum
# adds to a block's variance, so more sampled axes need more of them.
POINTS_PER_AXIS, LEAST_POINTS, MOST_POINTS = 1, 24, 256
# A source changes which values fit. So between these shares of the nodes, by the effect, are chosen
# without regard to that likelihood.
BLIND_SHARES = 0.1, 0.6
SAMPLES = 16  # kept from a block
CORRELATED_SAMPLES = 2  # of a block, where each needs a coupling matrix of its own
PREDICTING_DRAWS, ANNEALING_DRAWS = 3, 32  # of each pulsar term
DOUBT = 0.2  # of those samples follow the root of the predicted weights, in case it is wrong
# The gain is not predicted for a source whose uncorrelated ln Λ is below HOPELESS, or sums to less
# than FAINT in size over the pulsars. It is taken to be that of noise alone.
HOPELESS, FAINT = -60, 0.3
COMPONENTS = 32  # of the source's mixture
NOISE_GUARD_SHARE = 0.15
COMMON_PRIOR_SHARE = 0.12  # a source may replace the common process, which then roams its prior
CORRELATED_METHODS = ("marginal", "drawn-distance", "fixed-distance", "nonevolving", "earth-term")


def check_method(like: Evaluator) -> None:
    """Refuse a method that has no Bayes factor with this noise."""
    if like.name in INTEGRATED:
        raise InputError(
            f"{like.name} cannot search with sampled or correlated noise. Use "
            f"{INTEGRATED[like.name]}, which has the same Bayes factor."
        )
    if like.core.noise.correlation and like.name not in CORRELATED_METHODS:
        raise InputError(
            f"{like.name} treats each pulsar by itself, which has no meaning with correlations. "
            f"Use one of: {listing(CORRELATED_METHODS)}."
        )


@dataclass(frozen=True, eq=False)
class Block:
    """One block's part of `Blocks`, and of each cube's `Marginal`."""

    effects: NDArray  # [pulsar]
    sources: NDArray  # [source, target]: log-weights to learn from
    nodes: list[NDArray]  # for each pulsar, [node, target]: the same
    own: Sequence[NDArray]  # for each pulsar, [node, axes]
    totals: NDArray  # [target]
    points: NDArray
    log_weights: NDArray
    notes: NDArray


class JointModel:
    """A sample's notes are its ln Λ, its noise's ln L, and with `dropout` a column for each
    pulsar: how the last target's log-weight changes when that pulsar leaves."""

    round, samples = blocks.ROUND, SAMPLES

    def __init__(self, source: SourceModel, goal: Goal, dropout: bool = False) -> None:
        self.source, self.goal, self.dropout = source, goal, dropout
        self.core = core = source.like.core
        check_method(source.like)
        self.like = Evaluator(
            core, source.like.name, source.like.quadrature, 1, source.like.waveform.name
        )
        self.grid = core.grid.up_to(source.highest_frequency)
        spread = [(source.multimodal, importance.SPREAD_SHARE)]
        shares = importance.PRIOR_SHARE, importance.GUARD_SHARE
        self.cubes = [
            Cube(source.periodic, COMPONENTS, *shares, spread),
            *cubes_of(core, NOISE_GUARD_SHARE),
        ]
        self.cubes[1] = replace(self.cubes[1], prior_share=COMMON_PRIOR_SHARE)
        self.correlated = bool(core.noise.correlation)
        self.own_axes = sum(one.own.axes for one in core.free)
        self.points = int(np.clip(POINTS_PER_AXIS * self.own_axes, LEAST_POINTS, MOST_POINTS))
        each = search_bytes(self.grid, [c.noise for c in core.covariances], self.correlated)
        self.threads = int(np.clip(available_bytes() / 2 / each, 1, source.like.threads))
        self._fixed = None if core.sampled else fixed_stack(self.like)
        self._fixed_correlated = self._fixed.correlated(self._fixed.starts) if self._fixed else None

    def stack(
        self, drawn: NoiseDraws, b: int, effects: Sequence[float], rng: np.random.Generator
    ) -> tuple[Stack, NDArray]:
        """Block b's noise with nodes for each pulsar's effect, and each node's noise-alone ln L."""
        own, terms, log_like = [], [], []
        for points, all_terms, values, effect in zip(
            drawn.own, drawn.log_terms, drawn.log_like, effects, strict=True
        ):
            kept, kept_terms = _nodes(all_terms[b], effect, rng)
            own.append(points[b, kept])
            terms.append(kept_terms)
            log_like.append(values[b, kept])
        stack = self._fixed or Stack(self.like, self.grid, drawn.common[b], own, terms)
        return stack, np.concatenate(log_like)

    def blocks(
        self, proposals: Sequence[Proposal], count: int, rng: np.random.Generator
    ) -> tuple[Blocks, list[Marginal]]:
        points, weights = proposals[0].draw(self.cubes[0], (count, SOURCES), rng)
        shape = count, self.points
        drawn = draw_noise(self.core, self.cubes[1:], proposals[1:], shape, rng, self.threads)
        possible = np.isfinite([drawn.log_weight, *(x.max(axis=1) for x in drawn.log_terms)]).all(
            axis=0
        )
        seeds, used = rng.integers(2**63, size=count), np.flatnonzero(possible)

        effects = [proposal.effect for proposal in proposals[2:]]

        def one(b: int) -> Block:
            check_cancelled()
            own_rng = np.random.default_rng(seeds[b])
            stack, log_like = self.stack(drawn, b, effects, own_rng)
            log_weights = weights[b] + drawn.log_weight[b] - math.log(SOURCES)
            return self.block(stack, log_like, drawn.common[b], points[b], log_weights, own_rng)

        found = thread_map(one, used.tolist(), self.threads)
        sources = np.array([x.sources for x in found])
        marginals = [
            Marginal(points[used], sources),
            Marginal(drawn.common[used, None], log_sum(sources, 1)[:, None]),
        ]
        for i in range(len(self.core)):
            own = _padded([x.own[i] for x in found], 0.5)
            nodes = _padded([x.nodes[i] for x in found], -np.inf)
            marginals.append(Marginal(own, nodes, np.array([x.effects[i] for x in found])))
        return gathered(found, used, count), marginals

    def block(
        self,
        stack: Stack,
        log_like: NDArray,
        common: NDArray,
        points: NDArray,
        log_weights: NDArray,
        rng: np.random.Generator,
    ) -> Block:
        rows = self.source.sources(points)
        ratios = stack.like.evaluate(rows, rng, True, ROUGH if self.goal.quick else TOLERANCE)
        factors = stack.by_pulsar(ratios + stack.log_terms)
        shares = ratios + stack.log_terms - factors[:, stack.owners]  # of each node in its pulsar
        log_weights = log_weights + factors.sum(axis=1) + self.source.log_tilt(rows)
        noise = stack.by_pulsar(stack.log_terms)
        targets, typical = log_weights[:, None], self._fixed_correlated
        if self.correlated:
            if typical is None:  # the nodes of a source that is drawn from this block's posterior
                typical = stack.correlated(
                    stack.choose(shares[pick(log_weights, rng), None], rng)[0]
                )
            each = factors - noise
            possible = (each.sum(axis=1) > HOPELESS) & (np.abs(each).sum(axis=1) > FAINT)
            middle = np.full((possible.sum(), len(self.core), 4), 0.5)
            predicted = np.full(len(rows), typical.coupling.noise_gain)
            if possible.any():
                draws = typical.draw(rows[possible], PREDICTING_DRAWS, middle)[0]
                predicted[possible] = typical.coupling.predict(draws)[0]
            targets = np.column_stack([log_weights, log_weights + np.maximum(predicted, -1e6)])
        emphasised = np.column_stack([x + self.goal.emphasis(points, x) for x in targets.T])

        wanted = normalised(emphasised[:, -1])
        if self.correlated:
            wanted = (1 - DOUBT) * wanted + DOUBT * normalised(emphasised[:, -1] / 2)
        separate = self.correlated and len(stack.owners) > len(self.core)
        chances = inclusion(wanted, CORRELATED_SAMPLES if separate else self.samples)
        kept = systematic(chances, rng)
        chosen = stack.choose(shares[kept], rng)
        weights = (log_weights[kept] - np.log(chances[kept]))[:, None]
        totals = log_sum(log_weights[:, None], 0)
        notes = np.column_stack(
            [
                np.take_along_axis(ratios[kept], chosen, 1).sum(axis=1),
                log_like[chosen].sum(axis=1),
                -factors[kept],
            ]
        )
        if typical:
            # Samples with the same nodes share one coupling matrix.
            groups = [[i] for i in range(len(kept))] if separate else [list(range(len(kept)))]
            changes = np.vstack(
                [
                    self._correlate(
                        stack.correlated(chosen[group[0]]) if separate else typical,
                        rows[kept[group]],
                        rng,
                    )
                    for group in groups
                ]
            )
            gains = changes[:, 0] + changes[:, 1] - notes[:, 0]
            weights = np.column_stack([weights, weights[:, 0] + gains])
            notes[:, 0] = 0
            notes += changes
            totals = np.append(totals, log_sum(weights[:, 1], 0))

        nodes = np.log(np.exp(shares).T @ np.exp(emphasised - emphasised.max(axis=0)) + 1e-300)
        # The mean of share² over the node's share without a source, less 1, is the effect.
        squares = np.exp(np.minimum(2 * shares - stack.log_terms + noise[stack.owners], 100))
        effects = np.add.reduceat(normalised(emphasised[:, 0]) @ squares, stack.starts) - 1
        return Block(
            np.clip(effects, 0, LARGEST_EFFECT),
            emphasised,
            np.split(nodes + emphasised.max(axis=0), stack.starts[1:]),
            stack.own,
            totals,
            np.hstack([points[kept], np.tile(common, (len(kept), 1)), stack.own_points(chosen)]),
            weights,
            notes if self.dropout else notes[:, :2],
        )

    def _correlate(self, array: Correlated, rows: NDArray, rng: np.random.Generator) -> NDArray:
        """These sources' ln Λ with correlations, and what those add to their other notes."""
        coupling, changes = array.coupling, np.zeros((len(rows), 2 + len(self.core)))
        if not math.isfinite(coupling.constant):
            changes[:, 1] = -np.inf
            return changes
        draws, log_ratios = array.draw(
            rows, ANNEALING_DRAWS, rng.random((len(rows), len(self.core), 4))
        )
        gains, y = coupling.anneal(draws, rng)
        changes[:, 0], changes[:, 1] = log_ratios + gains - coupling.noise_gain, coupling.noise_gain
        if self.dropout:
            changes[:, 2:] = coupling.losses(y)
        return changes

    def shortfall(self, blocks: Blocks) -> float:
        return self.goal.block_shortfall(blocks)


def gathered(found: list[Block], used: NDArray, count: int) -> Blocks:
    """`count` blocks, of which those in `used` found this and the others nothing."""
    totals = np.full((count, len(found[0].totals)), -np.inf)
    totals[used] = [x.totals for x in found]
    block = np.repeat(used, [len(x.points) for x in found])
    samples = (
        np.vstack([getattr(x, k) for x in found]) for k in ("points", "log_weights", "notes")
    )
    return Blocks(totals, block, *samples)


def _nodes(log_terms: NDArray, effect: float, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """A few of a pulsar's points, with terms whose sum stays unbiased."""
    if len(log_terms) == 1:
        return np.zeros(1, dtype=int), log_terms
    order = np.argsort(log_terms)[np.count_nonzero(log_terms == -np.inf) :]
    count = min(round(LEAST_NODES + NODES_PER_EFFECT * math.sqrt(effect)), MOST_NODES)
    blind = np.clip(math.sqrt(effect), *BLIND_SHARES)
    chances = inclusion((1 - blind) * normalised(log_terms[order]) + blind / len(order), count)
    kept = systematic(chances, rng)
    return order[kept], log_terms[order[kept]] - np.log(chances[kept])


def _padded(parts: list[NDArray], value: float) -> NDArray:
    """Matrices with unequal numbers of rows, as one array."""
    joined = np.full((len(parts), max(map(len, parts)), parts[0].shape[1]), value)
    for out, part in zip(joined, parts, strict=True):
        out[: len(part)] = part
    return joined
