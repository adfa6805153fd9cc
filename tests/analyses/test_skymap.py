import numpy as np
import pytest
from scipy import stats

import cwcore
from cwcore.results.sky_map import WHOLE_SKY, SkyMap
from cwcore.signals.sky import direction


@pytest.mark.parametrize("kappa", [5, 300, 1e6])
@pytest.mark.parametrize("centre", [(1, 0, 0), (0.6, 0, -0.8), (0, 0, 1)])
def test_areas_of_a_known_distribution(centre, kappa):
    x, y, z = stats.vonmises_fisher(centre, kappa).rvs(4000, np.random.default_rng(0)).T
    found = SkyMap(z, np.arctan2(y, x))
    for level in (0.5, 0.9):
        cap = -np.log1p(level * np.expm1(-2 * kappa)) / kappa / 2
        assert found.area(level) == pytest.approx(cap * WHOLE_SKY, rel=0.1)


@pytest.mark.needs("astropy_healpix")
def test_fits(found, tmp_path):
    from astropy.io import fits
    from astropy_healpix import healpix_to_lonlat

    sky = cwcore.sky_map(found)
    sky.write_fits(path := tmp_path / "map.fits")
    table, header = fits.getdata(path, header=True)
    probability = table["PROB"].astype(float)
    assert probability.sum() == pytest.approx(1)
    pixels = np.searchsorted(np.cumsum(np.sort(probability)[::-1]), 0.9)
    assert pixels * WHOLE_SKY / len(probability) == pytest.approx(sky.area(0.9), rel=0.15)
    assert header["ORDERING"] == "NESTED"
    assert (header["COORDSYS"], header["AREA50"]) == ("C", pytest.approx(sky.area(0.5)))
    ra, dec = healpix_to_lonlat(np.arange(len(probability)), header["NSIDE"], order="nested")
    mean = direction(found.samples["cos_gwtheta"], found.samples["gwphi"]).mean(axis=0)
    assert probability @ direction(np.sin(dec.radian), ra.radian) == pytest.approx(mean, abs=0.03)
    with pytest.raises(cwcore.InputError, match="overwrite"):
        sky.write_fits(path)


def test_density_and_levels_of_a_known_distribution():
    known = stats.vonmises_fisher((0, 0.6, 0.8), 30)
    x, y, z = known.rvs(8000, np.random.default_rng(0)).T
    found = SkyMap(z, np.arctan2(y, x))
    ratios = found.density(z, np.arctan2(y, x)) / known.pdf(np.column_stack([x, y, z]))
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    levels = -np.expm1(30 * (0.6 * y + 0.8 * z - 1))
    assert np.abs(found.credible_level(z, np.arctan2(y, x)) - levels).mean() < 0.07
