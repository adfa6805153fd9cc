"""The proposal for groups of parameters that can be exchanged."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from cwcore.inference import checkpoint
from cwcore.inference.proposals import Cube, Lesson, Proposal, Screened
from cwcore.inference.slots import Slots, log_mean_order

CENTRES, WIDTH = np.array([0.3, 0.36, 0.8]), 0.02  # the first two modes overlap


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_mean_over_orders_is_that_of_every_permutation(count):
    densities = np.random.default_rng(count).normal(0, 10, (count, count, 7))
    orders = itertools.permutations(range(count))
    sums = np.array([densities[range(count), order].sum(axis=0) for order in orders])
    expected = logsumexp(sums, axis=0) - math.log(len(sums)) - sums[0]
    assert log_mean_order(densities) == pytest.approx(expected)


def slots_at(centres, screen, rng):
    cube = Cube(np.zeros(1, dtype=bool), 2, 0.1, 0.2)
    parts = [Proposal.flat(cube) for _ in centres]
    for part, centre in zip(parts, centres, strict=True):
        part.learn(cube, Lesson(rng.normal(centre, 2 * WIDTH, (500, 1)), np.zeros(500)), rng)
    screens = [Screened([0, 1], screen), Screened([2], screen, trusted=False)]
    return Slots.of(parts), replace(cube, earlier=[cube] * (len(centres) - 1), screens=screens)


@pytest.mark.parametrize("centres", [CENTRES, [0.33, 0.33, 0.8]], ids=["apart", "alike"])
@pytest.mark.parametrize(
    "screen",
    [
        lambda x, *_: logsumexp(norm.logpdf(x[..., None], CENTRES, WIDTH), axis=2).sum(axis=1),
        lambda x, *_: 9 * x[:, 0],
    ],
    ids=["good screen", "wrong screen"],
)
def test_the_evidence_of_all_orders_follows_from_one(centres, screen):
    rng = np.random.default_rng(0)
    slots, cube = slots_at(centres, screen, rng)
    points, log_weights = slots.draw(cube, (10_000, 16), rng)
    orders = [norm.logpdf(points, x, WIDTH).sum(axis=2) for x in itertools.permutations(CENTRES)]
    batches = np.exp(log_weights + logsumexp(orders, axis=0)).mean(axis=1)
    error = batches.std() / math.sqrt(len(batches))
    assert abs(batches.mean() - 6) < 3.5 * error < 0.6


def test_a_rehearsal_fits_only_the_slots_whose_screen_is_trusted():
    rng, moved = np.random.default_rng(0), np.add(CENTRES, 2 * WIDTH)
    slots, cube = slots_at(moved, lambda x, *_: norm.logpdf(x, CENTRES[:2], WIDTH).sum(axis=1), rng)
    medians = [np.median(x.draw(cube, (4000,), rng)[0]) for x in slots.rehearsed(cube, rng)]
    assert medians == pytest.approx([*CENTRES[:2], moved[2]], abs=0.7 * WIDTH)


def test_a_checkpoint_keeps_every_slot():
    slots, cube = slots_at(CENTRES, lambda x, *_: 0 * x[:, 0], np.random.default_rng(0))
    again = checkpoint.restore(Slots, checkpoint.flatten(slots))
    first, second = (x.draw(cube, (2, 5), np.random.default_rng(1)) for x in (slots, again))
    np.testing.assert_array_equal(first[1], second[1])
