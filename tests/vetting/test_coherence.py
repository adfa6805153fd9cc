"""What holds a source's power without its pattern must not pass for a source."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import cwcore
from cwcore.analyses import sampling
from cwcore.likelihood.array import core_of
from tests.support import mock

pytestmark = pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")
ROUGH = {"error": 0.2, "dropout": False}
TWELVE = [*mock.SMALL, *(x | {"name": f"K{x['name']}", "dec": -x["dec"] - 15} for x in mock.SMALL)]


def coherence_of(array, prior=mock.NARROW):
    return cwcore.coherence(array, cwcore.search(array, prior=prior, **ROUGH))


def test_a_heavy_source_is_coherent_until_its_pulsars_are_shuffled():
    source = mock.SOURCE | {"log10_fgw": np.log10(25e-9), "log10_mc": 9.5}
    array, prior = cwcore.simulate("I", source, 14).array, cwcore.Prior(log10_fgw=(-8.3, -7.4))
    real = coherence_of(array, prior)
    assert real > 3
    assert real.converged
    shuffled = coherence_of(mock.shuffled(array, np.random.default_rng(0)), prior)
    assert shuffled < -3
    assert shuffled.rival == "scrambled sky"
    assert pickle.loads(pickle.dumps(shuffled)).rivals == shuffled.rivals


def test_two_sinusoids_in_one_pulsar():
    array = cwcore.simulate(mock.SMALL, snr=0).array
    for fgw in (1.3e-8, 2.6e-8):
        array = mock.with_sinusoid(array, np.eye(6)[2], 10, fgw)
    found = coherence_of(array, replace(mock.NARROW, log10_mc=(7, 10)))
    assert found < -3
    assert found.rival == "one pulsar"
    assert found.rivals["free sinusoids"] > 10  # which is why that rival alone was fooled


@pytest.mark.parametrize(
    "rival", ["clock error", pytest.param("ephemeris error", marks=pytest.mark.slow)]
)
def test_a_common_error_is_named_and_is_no_candidate(rival, tmp_path, monkeypatch):
    # Such data make the dropout slow, and may defeat it. This one fails at once.
    rows = np.tile([1.0, 0.1, 50], (12, 1))
    monkeypatch.setattr(sampling, "find_dropout", lambda *_: (rows, {"dropout": "Planted."}))
    array = cwcore.simulate(TWELVE, snr=0).array
    pattern = np.ones(12) if rival == "clock error" else core_of(array).positions @ [0.6, 0, 0.8]
    array = mock.with_sinusoid(array, pattern, 15, 2e-8)
    options = {"prior": mock.NARROW, "frequencies": 1, "sky_pixels": 2, "waveform": "monochromatic"}
    found = cwcore.analyse(array, tmp_path, search_options={"error": 0.15}, **options)
    (peak,) = found.rejected
    assert (found.candidates, found.by_frequency.candidates, peak["rival"]) == ([], [], rival)
    for verdict in (found.verdict, found.result.verdict):  # a search alone must notice it too
        assert "Not a detection: the peak is better explained by" in verdict
        assert rival in verdict
    assert cwcore.Result.load(tmp_path / "search").verdict == peak["verdict"]
    page = (tmp_path / "report.html").read_text()
    assert page.index(rival) < page.index("<h2>Limits") < page.index("<h2>Rejected peak 1")
    assert "Candidate 1" not in page + str(found) + (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    ("options", "fixed"),
    [
        ({"waveform": "chirping"}, ["log10_fgw"]),
        ({"method": "nonevolving"}, ["log10_fgw", "log10_h", "cos_inc", "phase0"]),
        ({}, ["cos_gwtheta", "gwphi", "log10_dist"]),
    ],
)
def test_one_pulsar_alone_can_show_no_pattern(injected, options, fixed):
    """Its signal and the signal in one pulsar are then the same model, whatever the search."""
    array = injected.array.without(*injected.array.names[1:])
    prior = cwcore.Prior(**{"log10_fgw": (-8, -7.5)} | {x: injected.truth[x] for x in fixed})
    found = cwcore.coherence(array, cwcore.search(array, prior=prior, **ROUGH | options))
    assert found.rivals["one pulsar"] == pytest.approx(0, abs=0.3)
    assert found < np.log(5) + 0.3


def test_the_rivals_take_the_searchs_noise():
    """A sinusoid that a sampled, correlated process can absorb leaves each rival with B near 1."""
    noise = cwcore.NoiseModel(cwcore.PowerLaw((-15, -12.5), (1, 5), 4), correlation="monopole")
    pulsars = cwcore.simulate(mock.SMALL[:3], snr=0).array
    array = cwcore.PulsarArray(
        mock.with_sinusoid(pulsars, np.ones(3), 9, 8e-9).pulsars, noise, 1.3e-8
    )
    prior = replace(mock.NARROW, log10_fgw=(-8.2, -8), log10_h=(-15, -13.5))
    result = cwcore.search(array, prior=prior, **ROUGH)
    sampled, fixed = (
        cwcore.coherence(array, result),
        coherence_of(cwcore.PulsarArray(array.pulsars), prior),
    )
    assert sampled.converged
    assert abs(result.log_bayes - sampled.rivals["one pulsar"]) < 1
    assert result.log_bayes - sampled.rivals["clock error"] < 10
    assert fixed.rival == "clock error"


@pytest.mark.parametrize(
    "call",
    [
        cwcore.coherence,
        cwcore.significance,
        cwcore.pulsar_posteriors,
    ],
)
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"noise": cwcore.NoiseModel(cwcore.PowerLaw(-14))}, "common"),
        ({"noise": cwcore.NoiseModel(sample=["spin-everywhere"])}, "sample"),
        ({"noise": cwcore.NoiseModel(extend_to=1e-7)}, "extend_to"),
        ({"tref": 4e9}, "tref"),
    ],
)
def test_another_noise_model_is_refused(injected, found, call, change, named):
    with pytest.raises(cwcore.InputError, match=named):
        call(cwcore.PulsarArray(injected.pulsars, **change), found)
