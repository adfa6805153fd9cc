"""Real data, against values that were computed without cwcore."""

import re
from dataclasses import replace

import numpy as np
import pytest

import cwcore
from tests.support import reference

pytestmark = [pytest.mark.needs("shared"), pytest.mark.xdist_group("reference")]
FILES = ["type1_snr10", "epta_dr2", "ng15"]


@pytest.mark.parametrize("quadrature", ["auto", "gauss-kronrod"])
@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_every_method(name, auto, quadrature, instructions):
    array, cases = reference.array(name, auto), reference.values(name)["cases"]
    assert array.names == reference.values(name)["pulsars"]
    source = {key: [case["source"][key] for case in cases] for key in cases[0]["source"]}
    source |= {key: [case[key] for case in cases] for key in ("pulsar_phase", "pulsar_distance")}
    for method in cases[0]["per_pulsar"]:
        expected = np.array([case["per_pulsar"][method] for case in cases])
        like, tolerance = cwcore.Likelihood(array, method, quadrature), 1e-4
        tolerance = 1e-3 if method == "marginal" else tolerance
        for ours, theirs in [(like.per_pulsar(source), expected), (like(source), expected.sum(1))]:
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=method)


def test_every_method_with_the_chirp(instructions):
    cases = reference.values("chirp/epta_dr2")["cases"]
    source = {key: [case["source"][key] for case in cases] for key in cases[0]["source"]}
    source |= {key: [case[key] for case in cases] for key in ("pulsar_phase", "pulsar_distance")}
    for method in cases[0]["per_pulsar"]:
        like = cwcore.Likelihood(reference.array("epta_dr2"), method, waveform="chirping")
        expected = [case["per_pulsar"][method] for case in cases]
        np.testing.assert_allclose(like.per_pulsar(source), expected, 1e-3, 1e-3, err_msg=method)


@pytest.mark.parametrize("name", ["type1", "epta_dr2"])
def test_every_method_with_an_eccentric_orbit(name, instructions):
    given = reference.values(f"eccentric/{name}")
    array, cases = reference.eccentric_array(name), given["cases"]
    source = {key: [case["source"][key] for case in cases] for key in cases[0]["source"]}
    own = "pulsar_phase", "pulsar_anomaly", "pulsar_distance"
    source |= {key: [case[key] for case in cases] for key in own}
    for method in cases[0]["per_pulsar"]:
        found = cwcore.Likelihood(array, method, waveform="eccentric").per_pulsar(source)
        expected = np.array([case["per_pulsar"][method] for case in cases])
        for ours, theirs in [(found, expected), (found.sum(axis=1), expected.sum(axis=1))]:
            np.testing.assert_allclose(ours, theirs, 1e-2, 1e-2, err_msg=method)


@pytest.mark.parametrize("name", FILES)
def test_fp(name, instructions):
    expected = reference.values(name)["fp"]
    ours = cwcore.fp(reference.array(name), expected["fgw"])
    np.testing.assert_allclose(ours, expected["value"], 1e-4, 1e-4)


def test_auto_says_what_it_chose():
    array = reference.array("epta_dr2", auto=True)
    assert array.conventions == {"equad": "temponest", "dm_amplitude": "temponest"}
    assert sum("temponest convention" in message for message in array.warnings) == 2


@pytest.mark.parametrize("name", reference.LOG_BAYES)
def test_search(name):
    array = reference.array(name)
    result = cwcore.search(array, dropout=name in ("ng15", "type1_snr10"))
    assert result.log_bayes == pytest.approx(reference.LOG_BAYES[name], abs=0.1)
    assert result.log_bayes_error <= 0.03
    assert result.sole_support == (["J1705-1903"] if name == "ng15" else [])
    if name == "ng15":
        assert "J1705-1903 alone supports" in result.verdict
        assert "J1705-1903 alone supports" in result.warnings[0]
    if name == "type1_snr10":
        assert cwcore.sky_map(result).credible_level(-0.56, 0.95) < 0.9


def test_upper_limit():
    limit = cwcore.upper_limit(reference.array("epta_dr2"), 1e-8)
    assert limit.strain == pytest.approx(reference.EPTA_LIMIT, rel=0.03, abs=0)
    assert 0 < limit.error < 0.01 * limit.strain


@pytest.mark.needs("multinest")
@pytest.mark.long
def test_multinest_with_the_engine():
    array, options = reference.array("type1_snr6"), {"live_points": 400}
    result = cwcore.search(array, sampler="multinest", sampler_options=options, dropout=False)
    assert result.log_bayes == pytest.approx(reference.LOG_BAYES["type1_snr6"], abs=0.1)
    assert result.sampler_log_bayes != result.log_bayes
    assert result.sampler_log_bayes == pytest.approx(result.log_bayes, abs=2)


@pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")
def test_noise_above_the_last_harmonic_is_named():
    pulsars = [
        p for p in reference.pulsars("ng15") if p.name in ("J1705-1903", "J2317+1439", "B1855+09")
    ]
    model, prior = reference.noise("ng15"), cwcore.Prior(log10_fgw=(-7.2, -7))
    result = cwcore.search(
        cwcore.PulsarArray(pulsars, model), prior=prior, error=0.2, dropout=False
    )
    (text,) = [x for x in result.warnings if "last harmonic of spin noise in J1705-1903" in x]
    cure = replace(model, extend_to=float(re.search(r"extend_to=(\S+)\)", text)[1]))
    cured = cwcore.search(cwcore.PulsarArray(pulsars, cure), prior=prior, error=0.2, dropout=False)
    assert cured.log_bayes < 3 < result.log_bayes
