"""Whatever a proposal is made of, its weights must integrate to the right value."""

from dataclasses import replace

import numpy as np
import pytest

from cwcore.inference.lattice import Lattice
from cwcore.inference.proposals import Cube, Lesson, Proposal, draw_together

CUBE = Cube(np.zeros(2, dtype=bool), 4, 0.05, 0.1)
CHANCES = np.array([[0.5, 0.0, 0.1], [0.05, 0.15, 0.2]])


def test_a_lattice_draws_by_its_density():
    lattice = Lattice(CHANCES)
    points, _ = lattice.draw(100_000, np.random.default_rng(0))
    counts, *_ = np.histogram2d(*points.T, bins=(4, 6), range=[(0, 1)] * 2, density=True)
    middles = np.dstack(np.mgrid[:4, :6] + 0.5).reshape(-1, 2) / (4, 6)
    np.testing.assert_allclose(np.exp(lattice.log_density(middles)), counts.ravel(), atol=0.08)
    assert np.exp(lattice.log_density(np.array([[0, 0], [1, 1.0]]))) == pytest.approx([3, 1.2])


def fitted(centre, rng):
    proposal, points = Proposal.flat(CUBE), rng.normal(centre, 0.05, (500, 2))
    proposal.learn(CUBE, Lesson(points, np.zeros(500)), rng)
    return replace(proposal, defensive=proposal.fitted)


@pytest.mark.parametrize("kind", ["bare", "with a lattice", "covering others"])
def test_the_weights_are_unbiased(kind):
    rng, cube = np.random.default_rng(0), CUBE
    proposal = replace(fitted(0.3, rng), lattice=Lattice(CHANCES), shortcut_share=0.5)
    if kind == "bare":
        cube = replace(CUBE, shortcut=Lattice(CHANCES))
        proposal = Proposal.flat(cube)
    if kind == "covering others":
        other = replace(fitted(0.7, rng), lattice=Lattice(CHANCES[::-1]))
        proposal = fitted(0.5, rng).covering([proposal, other])
    assert proposal.is_bare(cube) == (kind == "bare")
    points, log_weights = proposal.draw(cube, (200_000,), rng)
    check(points, log_weights)


def test_draws_of_two_proposals_together():
    rng, bare = np.random.default_rng(0), replace(CUBE, shortcut=Lattice(CHANCES))
    parts = (fitted(0.7, rng), CUBE, 8), (Proposal.flat(bare), bare, 2)
    points, log_weights = draw_together(parts, 20_000, rng)
    check(points.reshape(-1, 2), log_weights.ravel())


def check(points, log_weights):
    # The integral of x y² over the square is 1/6, and part of it lies in the cell without a chance.
    terms = np.exp(log_weights) * points[:, 0] * points[:, 1] ** 2
    assert abs(terms.mean() - 1 / 6) < 4 * terms.std() / len(terms) ** 0.5 < 0.005
