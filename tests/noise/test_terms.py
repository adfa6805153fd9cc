from dataclasses import replace

import numpy as np
import pytest

import cwcore
from cwcore import InputError, NoiseModel, PulsarArray
from cwcore.noise.model import TEMPONEST_DM
from tests.support import mock


def without(*words):
    return {key: x for key, x in mock.VALUES.items() if not any(word in key for word in words)}


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({}, "J1857.0943: it has no noise values.*--bare-errors"),
        (without("430"), "backend 430_PUPPI has no noise values.*--noise"),
        (
            mock.VALUES | {"shapelet_log10_A": -13},
            "cannot model.*shapelet.*--ignore-noise",
        ),
        (mock.VALUES | {"L-band_log10_ecorr": -6}, "'L-band' is none of its backends"),
        (mock.VALUES | {"gw_log10_A": -14}, "common process"),
        (without("red_noise_gamma"), "red_noise_log10_A lacks its gamma"),
        (mock.VALUES | {"rn_gamma": 2}, "disagree"),
        (mock.VALUES | {"430_PUPPI_log10_tnequad": -7}, "both give EQUAD"),
        (mock.VALUES | {"430_PUPPI_log10_ecorr": 0.3}, "log10 of seconds"),
        (mock.VALUES | {"430_PUPPI_efac": np.nan}, "430_PUPPI_efac must be a finite number"),
    ],
)
def test_what_cannot_be_modelled_is_named(values, words):
    with pytest.raises(InputError, match=words):
        PulsarArray([mock.pulsar(0, values)])


def test_ways_to_go_on():
    extra = mock.pulsar(0, mock.VALUES | {"band_noise_10CM_log10_A": -13, "unused": None})
    (row,) = PulsarArray([extra], NoiseModel(ignore=["band_noise_*"])).describe()
    assert set(row["noise_ignored"]) == {"J1857+0943_band_noise_10CM_log10_A", "J1857+0943_unused"}
    with pytest.warns(cwcore.CwcoreWarning, match="does not fit J1857"):
        array = PulsarArray([mock.pulsar(0, {})], NoiseModel(bare_errors=True))
    assert array.describe()[0]["noise_used"] == []


def test_auto_follows_the_keys_unless_the_data_object():
    values = mock.VALUES | {"dm_gp_log10_A": -12.6}
    array = cwcore.simulate(
        PulsarArray([mock.pulsar(i, values) for i in range(3)], mock.NOISE)
    ).array
    assert PulsarArray(array.pulsars).conventions == {
        "equad": "tempo2",
        "dm_amplitude": "enterprise",
    }
    values["dm_gp_log10_A"] -= TEMPONEST_DM
    pulsars = [
        replace(p, noisedict=mock.pulsar(i, values).noisedict) for i, p in enumerate(array.pulsars)
    ]
    with pytest.warns(cwcore.CwcoreWarning, match="DM amplitudes are read in the temponest"):
        chosen = PulsarArray(pulsars, replace(mock.NOISE, dm_amplitude="auto"))
    np.testing.assert_allclose(cwcore.fp(chosen, 1e-8), cwcore.fp(array, 1e-8))


def test_auto_for_equads_and_a_pulsar_that_differs():
    values, made = {"efac": 0.3, "log10_t2equad": -6.0}, {}
    pulsars = [mock.pulsar(i, values) for i in range(3)]
    for equad in ("tempo2", "temponest"):
        made[equad] = cwcore.simulate(PulsarArray(pulsars, NoiseModel(equad=equad))).pulsars
    assert PulsarArray(made["temponest"]).conventions["equad"] == "temponest"
    with pytest.warns(cwcore.CwcoreWarning, match="J0613-0200 would prefer another"):
        PulsarArray([made["temponest"][0], made["tempo2"][1], made["temponest"][2]])


@pytest.mark.needs("enterprise")
def test_temponests_dm_unit_is_enterprises():
    from enterprise.signals import gp_bases

    pulsar = mock.pulsar()
    theirs = gp_bases.createfourierdesignmatrix_dm_tn(pulsar.toas, pulsar.freqs)[0]
    plain = gp_bases.createfourierdesignmatrix_dm(pulsar.toas, pulsar.freqs)[0]
    np.testing.assert_allclose(theirs, 10**TEMPONEST_DM * plain)
