import numpy as np
import pytest
from scipy import integrate, stats

import cwcore
from cwcore.signals import sky
from tests.support import mock, oracle, peers

FREQUENCIES = np.array([4e-9, 1.7e-8, 5.5e-8])


@pytest.mark.needs("enterprise_extensions")
def test_fp_and_fe_against_enterprise_extensions(injected, data):
    from enterprise_extensions.frequentist.F_statistic import FpStat
    from enterprise_extensions.frequentist.Fe_statistic import FeStat

    pulsars = peers.read(data)
    model = peers.pta(pulsars, cwcore.NoiseModel())
    theirs = FpStat(pulsars, {}, pta=model)
    expected = [theirs.compute_Fp(f) for f in FREQUENCIES]
    np.testing.assert_allclose(cwcore.fp(injected.array, FREQUENCIES), expected, 1e-4)

    theirs = FeStat(pulsars, {}, pta=model)
    theta, phi = places = np.array([[0.4, 1.3, 2.8], [0.1, 4.0, 2.2]])
    expected = [theirs.compute_Fe(f, places) for f in FREQUENCIES]
    ours = cwcore.fe(injected.array, FREQUENCIES[:, None], np.cos(theta), phi)
    np.testing.assert_allclose(ours, expected, 1e-4)


def test_log_bp_is_an_integral(messy):
    total = 0
    for i in range(len(messy)):
        one = oracle.Oracle(messy, i)
        a = one.basis(np.pi * 1.7e-8)
        x, y = (np.linspace(-14, 14, 401) / np.linalg.norm(row) for row in a)
        amplitudes = np.stack(np.meshgrid(x, y), axis=-1)
        power = np.einsum("...i,ij,...j", amplitudes, a @ a.T, amplitudes)
        ratio = np.exp(amplitudes @ (a @ one.r) - power / 2)
        total += np.log(integrate.simpson(integrate.simpson(ratio, x=x), x=y))
    assert cwcore.log_bp(messy, 1.7e-8) == pytest.approx(total, abs=1e-4)


@pytest.fixture(scope="module")
def noise_only(messy):
    return [cwcore.simulate(messy, seed=seed).array for seed in range(600)]


@pytest.mark.xdist_group("noise_only")
def test_noise_gives_chi_squared(noise_only):
    fp = np.array([cwcore.fp(array, FREQUENCIES) for array in noise_only])
    fe = np.array([cwcore.fe(array, FREQUENCIES, 0.3, 1.0) for array in noise_only])
    for values, degrees in [(fp, 6), (fe, 4)]:
        for column in values.T:
            assert stats.kstest(2 * column, "chi2", (degrees,)).pvalue > 1e-3
            assert stats.kstest(cwcore.false_alarm(column, degrees), "uniform").pvalue > 1e-3


@pytest.mark.xdist_group("noise_only")
def test_false_alarms_hold_for_a_whole_scan(noise_only):
    fgw, (cos_theta, phi) = np.linspace(2e-9, 6e-8, 60), sky.even_points(24)
    loudest = {
        "fp": [cwcore.fp(array, fgw).max() for array in noise_only],
        "fe": [cwcore.fe(array, fgw[:, None], cos_theta, phi).max() for array in noise_only],
    }
    for name, values in loudest.items():
        for rate in (0.5, 0.1, 0.02):
            nearest = np.argsort(values)[int(len(values) * (1 - rate))]
            table = cwcore.scan(noise_only[nearest], fgw, sky_pixels=24)
            assert table[name].max() == pytest.approx(values[nearest])
            scatter = np.sqrt(2 * rate * (1 - rate) / len(values))
            assert table[f"{name}_false_alarm"].min() == pytest.approx(rate, abs=3 * scatter)


def test_a_scan_finds_the_source(injected):
    table = cwcore.scan(injected.array)
    best = table["fp"].argmax()
    assert table["fgw"][best] == pytest.approx(10 ** mock.SOURCE["log10_fgw"], rel=0.1)
    assert table["fp_p_value"][best] < table["fp_false_alarm"][best] < 1e-6


def test_independent_trials():
    single = stats.chi2.sf(30, 8)
    assert cwcore.false_alarm(15, 8, trials=40) == pytest.approx(1 - (1 - single) ** 40)


@pytest.mark.parametrize("fgw", [-8, 0, np.nan, "high", [], 2e-7])
def test_wrong_frequencies(messy, fgw):
    with pytest.raises(cwcore.InputError, match="Hz"):
        cwcore.fp(messy, fgw)


@pytest.mark.parametrize("correlation", [None, "hellings-downs"])
def test_a_pulsar_whose_timing_model_absorbs_every_sinusoid(correlation):
    """It has many TOAs in few epochs, as PPTA's J1741+1351 does. It must add nothing."""
    others = cwcore.simulate(mock.SMALL[:4], snr=0).pulsars
    rng, epochs = np.random.default_rng(0), np.repeat(np.arange(5), 20)
    sparse = cwcore.Pulsar(
        name="J1200+0000",
        toas=others[0].toas[5 + 7 * epochs],
        residuals=1e-6 * rng.standard_normal(len(epochs)),
        toaerrs=np.full(len(epochs), 1e-6),
        Mmat=np.vander(epochs, 5).astype(float),
        pos=np.array([-1.0, 0, 0]),
        noisedict={"J1200+0000_efac": 1.0},
    )
    noise = cwcore.NoiseModel(cwcore.PowerLaw(-14.5, components=5), correlation=correlation)
    fgw = np.linspace(1e-9, 1e-7, 300)
    values = [cwcore.fp(cwcore.PulsarArray(x, noise), fgw) for x in (others, [*others, sparse])]
    np.testing.assert_allclose(*values, atol=0.01)
