import numpy as np
import pytest
from scipy import stats

import cwcore
from cwcore import InputError, Prior
from cwcore.signals import binary
from cwcore.signals.prior import PriorCube
from tests.support import oracle


def test_the_papers_prior_against_rejection(messy):
    rng = np.random.default_rng(0)
    mass, distance, fgw = (10 ** rng.uniform(*ends, 40_000) for ends in [(7, 10), (0, 4), (-9, -7)])
    zeta = (mass * oracle.SUN) ** (5 / 3) / (1000 * distance * oracle.KPC)
    gain = (np.pi * fgw) ** (2 / 3)
    kept = 4 * np.sqrt(2 / 5) * gain * zeta <= 1e-13 * (fgw / 1e-8) ** (2 / 3)
    assert PriorCube(Prior.paper()).kept() == pytest.approx(kept.mean(), abs=0.006)
    rows = cwcore.Likelihood(messy).prior_transform(Prior.paper())(rng.random((40_000, 8)))
    ours = [*rows.T[:3], binary.log10_dist(*rows.T[:3])]
    for drawn, expected in zip(ours, [fgw, 2 * gain * zeta, mass, distance], strict=True):
        assert stats.ks_2samp(drawn, np.log10(expected[kept])).pvalue > 1e-3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"log10_h": (-12, -14)}, "lower end first"),
        ({"log10_fgw": (1e-9, 1e-7)}, "log10_fgw is 1e-09"),
        ({"cos_inc": (0, 0.5, 1)}, r"Give \(low, high\)"),
        ({"psi": np.nan}, "finite number"),
        ({"strain_cut": 1e-13}, "needs log10_dist"),
        ({"log10_dist": 2, "log10_h": -14}, "only one"),
    ],
)
def test_wrong_priors(settings, words):
    with pytest.raises(InputError, match=words):
        Prior(**settings)
