"""The analyses with an eccentric binary."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import cwcore
from cwcore import InputError, Prior
from cwcore.cli import main
from tests.support import mock

pytestmark = [
    pytest.mark.xdist_group("eccentric analyses"),
    pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning"),
]
SOURCE = mock.SOURCE | {"eccentricity": 0.4, "mean_anomaly": 1.0}
PLACE = {name: SOURCE[name] for name in ("cos_gwtheta", "gwphi")}
PRIOR = replace(mock.NARROW, log10_fgw=(-7.9, -7.6), eccentricity=(0, 0.6))
SHAPE = {"waveform": "eccentric"}
GALAXY = np.degrees(4.0), np.degrees(np.arcsin(0.3)), 10**-7.75, 30


@pytest.fixture(scope="module")
def made():
    return cwcore.simulate(mock.SMALL, SOURCE, 14, seed=1)


@pytest.fixture(scope="module")
def quiet():
    return cwcore.simulate(mock.SMALL[:3], seed=2).array


def test_the_evidence_equals_plain_monte_carlo():
    array = cwcore.simulate(mock.SMALL[:3], SOURCE, 3.5, seed=3).array
    prior = replace(PRIOR, log10_h=(-14.6, -13.9))
    like = cwcore.Likelihood(array, "fixed-distance", **SHAPE)
    values = like(like.prior_transform(prior)(np.random.default_rng(0).random((60_000, like.ndim))))
    found = cwcore.search(array, "fixed-distance", prior, dropout=False, error=0.05, **SHAPE)
    error = np.hypot(found.log_bayes_error, np.linalg.norm(np.exp(values - logsumexp(values))))
    assert abs(found.log_bayes - logsumexp(values) + np.log(len(values))) < 3 * error < 0.2


@pytest.mark.slow
def test_a_search_finds_the_orbit_and_reports_it(made, tmp_path):
    prior = replace(PRIOR, **PLACE)
    found = cwcore.search(made.array, prior=prior, out=tmp_path, error=0.15, **SHAPE)
    assert found.converged
    for name, width in [("log10_fgw", 0.06), ("eccentricity", 0.4)]:
        low, _, high = found.interval(name, 0.999)
        assert high - width < low < made.truth[name] < high
    assert sum(x**2 for x in found.pulsar_snr.values()) ** 0.5 == pytest.approx(14, abs=3)
    assert cwcore.pulsar_posteriors(made.array, found)["pulsar_anomaly"].shape[1] == 6
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert all(x in page for x in ("one eccentric", "uniform, 0 to 0.6", "uniform, 0.1 to 1"))
    assert "circular," not in page


@pytest.mark.parametrize("correlation", [None, "hellings-downs"])
def test_a_circular_orbit_has_the_chirps_evidence_with_sampled_noise(correlation):
    pulsars = cwcore.simulate(mock.SMALL[:4], mock.SOURCE, 7, seed=2).pulsars
    noise = cwcore.NoiseModel(cwcore.PowerLaw((-16, -14), 13 / 3, 3), correlation=correlation)
    array, prior = cwcore.PulsarArray(pulsars, noise, 3e-8), replace(PRIOR, eccentricity=0, **PLACE)
    found = [
        cwcore.search(array, prior=prior, waveform=x, dropout=False, error=0.1, seed=seed)
        for seed in range(1 if correlation else 3)  # those without correlations are quick
        for x in ("eccentric", "chirping")
    ]
    difference = sum(x.log_bayes for x in found[::2]) - sum(x.log_bayes for x in found[1::2])
    assert abs(difference) < 3 * np.linalg.norm([x.log_bayes_error for x in found])


def test_limits_by_eccentricity(quiet, tmp_path):
    options = {"prior": Prior(log10_mc=(8, 9), **PLACE), "error": 0.04}
    found = cwcore.upper_limit(quiet, 1e-8, eccentricity=[0, 0.6], **options, **SHAPE)
    circular = cwcore.upper_limit(quiet, 1e-8, waveform="chirping", **options)
    assert found.eccentricity.tolist() == [0, 0.6]
    assert abs(found.strain[0] - circular.strain) < 3 * np.hypot(found.error[0], circular.error)
    options["prior"] = replace(options["prior"], eccentricity=0.6)
    fixed = cwcore.upper_limit(quiet, 1e-8, seed=1, **options, **SHAPE)
    assert abs(found.strain[1] - fixed.strain) < 3 * np.hypot(found.error[1], fixed.error)
    for values, words in [([0.1, 0.95], "eccentricity.*0.9"), ([0, 0.1, 0.2], "as a column")]:
        with pytest.raises(InputError, match=words):
            cwcore.upper_limit(quiet, [1e-8, 2e-8], eccentricity=values, **SHAPE)
    with pytest.raises(InputError, match="--waveform eccentric"):
        cwcore.upper_limit(quiet, 1e-8, eccentricity=0.2)

    cwcore.save_pulsars(quiet.pulsars, tmp_path / "data")
    words = "--fgw 1e-8 2e-8 --eccentricity 0 0.3 --waveform eccentric --error 0.2 --fix log10_mc 8"
    assert main(["limits", str(tmp_path / "data"), *words.split(), "--out", str(tmp_path)]) == 0
    rows = csv.DictReader((tmp_path / "limits.csv").read_text().splitlines())
    pairs = [(float(x["fgw"]), float(x["eccentricity"])) for x in rows]
    assert pairs == [(1e-8, 0), (2e-8, 0), (1e-8, 0.3), (2e-8, 0.3)]


def test_a_target_and_a_catalogue_by_eccentricity(quiet, tmp_path):
    prior = Prior(eccentricity=0.4, log10_mc=(7, 9.5))
    options = {"prior": prior, "dropout": False, "error": 0.2}
    found = cwcore.targeted_search(quiet, *GALAXY, eccentricity=[0], **options, **SHAPE)
    circular = cwcore.targeted_search(quiet, *GALAXY, waveform="chirping", **options)
    table = found.by_eccentricity
    assert table["chirp_mass_limit"] == pytest.approx([circular.chirp_mass_limit], rel=0.08)
    assert "at eccentricity 0: below" in str(found)
    (path := tmp_path / "one.csv").write_text(f"ra,dec,fgw,distance\n{','.join(map(str, GALAXY))}")
    listed = cwcore.search_catalogue(quiet, path, prior=prior, **SHAPE)
    assert listed["chirp_mass_limit"] == pytest.approx([found.chirp_mass_limit], rel=0.11)


@pytest.mark.long
def test_bins_several_sources_and_a_campaign_agree_with_a_search():
    array = cwcore.simulate(mock.SMALL[:3], SOURCE | {"eccentricity": 0.2}, 8, seed=1).array
    prior = replace(PRIOR, log10_h=(-16, -13.7), eccentricity=(0, 0.3), **PLACE)
    options = {"error": 0.1} | SHAPE
    one = cwcore.search(array, prior=prior, dropout=False, **options)
    bins = cwcore.bayes_by_frequency(array, np.logspace(-7.9, -7.6, 3), prior=prior, **options)
    several = cwcore.search_several(array, 2, prior=prior, **options)
    assert [bins.total, several.log_bayes[1]] == pytest.approx([one.log_bayes] * 2, abs=0.3)
    assert [x.probability > 0.9 for x in several.sources].count(True) == 1
    given = {"array": mock.SMALL[:3], "sources": "prior", "snrs": [5], "prior": prior}
    table = cwcore.campaign(given | options, workers=1).table
    assert 0 <= table["rank_eccentricity"][0] <= 1


def analysed(source, snr, folder):
    pulsars = cwcore.simulate(mock.SMALL, source, snr, seed=1).pulsars
    prior = Prior(log10_fgw=(-7.85, -7.45), log10_mc=(7.5, 8), eccentricity=(0, 0.6), **PLACE)
    options = {"frequencies": 1, "sky_pixels": 2, "simulations": 0, "waveform": "monochromatic"}
    return cwcore.analyse(cwcore.PulsarArray(pulsars, fmax=4e-8), folder, prior=prior, **options)


@pytest.mark.slow
def test_an_analysis_says_that_two_peaks_are_harmonics(tmp_path):
    found = analysed(SOURCE | {"log10_mc": 7.7}, 22, tmp_path)
    first, second = (x["orbit"] for x in found.candidates + found.rejected)
    assert first["harmonics"] == [2, 3]
    assert second in (first, None)
    assert first["eccentricity"][1] == pytest.approx(0.4, abs=0.1)
    assert "are harmonics 2 and 3 of one binary" in found.verdict
    assert "of one binary" in (tmp_path / "report.html").read_text()
    assert "unused setting" not in [x.kind for x in found.warnings]


@pytest.mark.long
def test_two_circular_binaries_in_one_direction_are_not_called_harmonics(tmp_path):
    first = mock.SOURCE | {"log10_mc": 7.7}
    found = analysed([first, first | {"log10_fgw": -7.53, "psi": 0.3}], [16, 12], tmp_path)
    orbits = [x["orbit"] for x in found.candidates]
    assert [len(x["peaks"]) for x in orbits] == [1, 1]
    assert max(x["log_bayes"] for x in orbits) < 3
    assert "eccentric" not in found.verdict
