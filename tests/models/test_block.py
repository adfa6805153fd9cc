import numpy as np

from cwcore.inference.draws import inclusion
from cwcore.models.block import Sources
from cwcore.signals.parameters import STRAIN


def test_sources_are_taken_with_their_chances_and_evenly_along_the_strain():
    rng, zeros = np.random.default_rng(0), np.zeros((2, 12))
    sources = Sources(rng.random((2, 12, 8)), zeros, zeros, zeros - 1)
    chances = inclusion(rng.dirichlet(np.ones(12), 2), 4)
    taken = np.array([np.bincount(sources.taken(chances, rng), minlength=24) for _ in range(4000)])
    np.testing.assert_allclose(taken.mean(axis=0), chances.ravel(), atol=0.03)
    # Below any strain, the number that are taken is within one of its mean.
    order = np.argsort(sources.rows[..., STRAIN])
    excess = np.take_along_axis(taken.reshape(-1, 2, 12) - chances, order[None], 2)
    assert np.abs(excess.cumsum(axis=2)).max() < 1
