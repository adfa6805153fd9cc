import numpy as np
import pytest

import cwcore
from cwcore.base.units import YEAR
from cwcore.likelihood.array import core_of
from tests.support import mock, oracle


def test_overlaps_are_direct_inner_products(messy, instructions):
    rng = np.random.default_rng(0)
    earth = np.append(10 ** rng.uniform(-9, -7, 40), [1e-7, 1 / YEAR, 4 * core_of(messy).grid.step])
    lower = earth * rng.uniform(0, 1, len(earth))
    overlaps = core_of(messy).kernel.earth_overlaps(earth, instructions)
    cross = core_of(messy).kernel.cross_overlaps(earth, lower, instructions)
    for i in range(len(messy)):
        direct = oracle.Oracle(messy, i)

        def waves(f, direct=direct):
            angle = 2 * np.pi * f * (direct.pulsar.toas - core_of(messy).grid.origin)
            return np.array([np.cos(angle), np.sin(angle)]) @ direct.w.T

        scale = np.square(waves(9e-8)).sum()
        for k, (a, b) in enumerate(zip(map(waves, earth), map(waves, lower), strict=True)):
            near = {"rtol": 0, "atol": 2e-6 * scale}
            np.testing.assert_allclose(overlaps[k, i, 2:], (a @ a.T)[np.triu_indices(2)], **near)
            np.testing.assert_allclose(cross[k, i], (a @ b.T).ravel(), **near)
            np.testing.assert_allclose(overlaps[k, i, :2], a @ direct.r, 0, 1e-5 * scale**0.5)


def test_chi_squared(messy):
    for i, row in enumerate(messy.describe()):
        whitened = oracle.Oracle(messy, i).r
        assert row["chi_squared"] == pytest.approx(whitened @ whitened, rel=1e-8)
        assert row["degrees_of_freedom"] == len(whitened)


def test_new_residuals_reuse_the_cache(messy):
    made = cwcore.simulate(messy, snr=9, seed=4)
    assert core_of(made.array).caches[0].gram is core_of(messy).caches[0].gram
    fresh, source = cwcore.PulsarArray(made.pulsars, mock.NOISE), mock.sources(200)
    ours, expected = (cwcore.Likelihood(array)(source) for array in (made.array, fresh))
    np.testing.assert_allclose(ours, expected, 1e-6, 1e-6)


def test_fmax_changes_nothing_below_it(messy):
    wide, source = cwcore.PulsarArray(messy.pulsars, mock.NOISE, 3.2e-7), mock.sources(200)
    ours, expected = (cwcore.Likelihood(array)(source) for array in (wide, messy))
    np.testing.assert_allclose(ours, expected, 1e-3, 1e-3)


def test_too_large_a_cache_is_refused_with_its_size(messy):
    with pytest.raises(cwcore.InputError, match=r"would need [\d,.]+ GiB.*Lower fmax"):
        cwcore.PulsarArray(messy.pulsars, fmax=1e-4)
