"""Each term beyond white, spin, DM and chromatic noise, against a dense covariance."""

import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.linalg import null_space

import cwcore
from cwcore import NoiseModel, PulsarArray
from cwcore.analyses.noise_fit import noise_values_at
from cwcore.likelihood.array import core_of
from cwcore.noise import keys
from cwcore.noise.terms import TERMS
from tests.support import mock, oracle, reference
from tests.support.oracle import DAY, YEAR

pytestmark = pytest.mark.filterwarnings("ignore::cwcore.CwcoreWarning")
FREQUENCIES = [4e-9, 2e-8, 7e-8]
BASE = mock.pulsar(0, {key: x for key, x in mock.VALUES.items() if "dmexp" not in key})
BASE = replace(BASE, flags={"group": np.where(BASE.toas > np.median(BASE.toas), "new_A", "old")})
T, NU, SPAN = BASE.toas, BASE.freqs, np.ptp(BASE.toas)
LOW, NEW = NU < 960, BASE.flags["group"] == "new_A"


def law(frequencies, log10_amplitude, gamma, scale=1.0):
    power = 100**log10_amplitude / (12 * np.pi**2) * YEAR**3 * (frequencies * YEAR) ** -gamma
    waves = np.cos(2 * np.pi * np.subtract.outer(T, T)[..., None] * frequencies)
    return np.outer(scale, scale) * (waves @ (power * np.diff(frequencies, prepend=0)))


def harmonics(span, count=30):
    return np.arange(1, count + 1) / span


def ecorr(log10, mask, least=2):
    together = (np.abs(np.subtract.outer(T, T)) < 1) & np.outer(mask, mask)
    return together * (together.sum(axis=1) >= least) * 100.0**log10


def solar_wind():
    from astropy.coordinates import get_body_barycentric
    from astropy.time import Time

    def earth_and_sun(days):
        time = Time(days, format="mjd", scale="tdb")
        return (get_body_barycentric(x, time).xyz.to_value("AU").T for x in ("earth", "sun"))

    earth, sun = earth_and_sun(T / DAY - next(earth_and_sun(T / DAY)) @ BASE.pos * 499.005 / DAY)
    distance = np.linalg.norm(sun - earth, axis=1)
    angle = np.arccos((sun - earth) @ BASE.pos / distance)
    return 4148.808 / NU**2 * 4.8481368e-6 * (np.pi - angle) / (distance * np.sin(angle))


def pair(name, log10_amplitude, gamma):
    return {f"{name}_log10_A": log10_amplitude, f"{name}_gamma": gamma}


def bump(centre, width, index):
    return np.exp(-0.5 * ((T - centre) / width) ** 2) * (1400 / NU) ** index


# Keys, and what they add to the covariance and to the delay.
CASES = {
    "high-frequency": (
        pair("hf_noise", -13, 0.5) | {"hf_noise_components": 40},
        lambda: (law(harmonics(SPAN, 40), -13, 0.5), 0),
    ),
    "band": (
        pair("band_noise_low", -13, 2),
        lambda: (law(harmonics(np.ptp(T[LOW])), -13, 2, LOW), 0),
    ),
    "group": (
        pair("group_noise_new", -13, 2) | {"group_noise_new_components": 9},
        lambda: (law(harmonics(np.ptp(T[NEW]), 9), -13, 2, NEW), 0),
    ),
    "system": (
        pair("system_noise_new", -13, 2) | {"group_noise_new_fmax": 1e-7},
        lambda: (
            law(np.linspace(1 / np.ptp(T[NEW]), 1e-7, int(np.ptp(T[NEW]) * 1e-7)), -13, 2, NEW),
            0,
        ),
    ),
    "solar wind": (
        pair("gp_sw", -5.5, -1) | {"gp_sw_components": 20, "n_earth": 6},
        lambda: (law(np.geomspace(1, 20, 20) / SPAN, -5.5, -1, solar_wind()), 6 * solar_wind()),
    ),
    "enterprise_extensions' default solar wind": (
        pair("gp_sw", -5.5, -1),
        lambda: (law(np.geomspace(1, 15, 15) / SPAN, -5.5, -1, solar_wind()), 0),
    ),
    "discovery's solar wind": (
        pair("sw_gp", -5.5, -1) | {"sw_gp_components": 20},
        lambda: (law(harmonics(SPAN, 20), -5.5, -1, solar_wind()), 0),
    ),
    "overlapping ECORRs": (
        {f"basis_ecorr_{x}_log10_ecorr": y for x, y in [("40CM", -6), ("all_dr2", -6.2)]}
        | {"basis_ecorr_group_new_log10_ecorr": -6.1},
        lambda: (ecorr(-6, LOW) + ecorr(-6.2, NU > 0) + ecorr(-6.1, NEW), 0),
    ),
    "annual": (
        {"chrom1yr_log10_Amp": -6, "chrom1yr_phase": 1, "chrom1yr_idx": 3},
        lambda: (0, 1e-6 * np.sin(2 * np.pi * T / YEAR + 1) * (1400 / NU) ** 3),
    ),
    "PPTA's event": (
        {"dmgauss_log10_Amp": -6, "dmgauss_epoch": 55000, "dmgauss_log10_sigma": 2},
        lambda: (0, 1e-6 * bump(55000 * DAY, 100 * DAY, 2)),
    ),
    "MeerKAT's event": (
        {"chrom_bump_log10_Amp": -6, "chrom_bump_t0": 55000 * DAY, "chrom_bump_sigma": 9e6}
        | {"chrom_bump_sign_param": -0.3, "chrom_bump_idx": 1},
        lambda: (0, -1e-6 * bump(55000 * DAY, 9e6, 1)),
    ),
}


def with_values(values):
    return replace(
        BASE, noisedict=BASE.noisedict | {f"{BASE.name}_{k}": x for k, x in values.items()}
    )


def dense_fp(added, delay):
    g = null_space((BASE.Mmat / np.linalg.norm(BASE.Mmat, axis=0)).T)
    w = np.linalg.solve(np.linalg.cholesky(g.T @ (oracle.covariance(BASE, SPAN) + added) @ g), g.T)
    for f in FREQUENCIES:
        q = np.linalg.qr(
            w @ np.column_stack([np.cos(2 * np.pi * f * T), np.sin(2 * np.pi * f * T)])
        )[0]
        yield np.sum((q.T @ w @ (BASE.residuals - delay)) ** 2) / 2


def fp(values, **settings):
    model = NoiseModel(equad="tempo2", dm_amplitude="enterprise", recipe="none", **settings)
    return cwcore.fp(PulsarArray([with_values(values)], model), FREQUENCIES)


@pytest.mark.parametrize("name", CASES)
def test_against_a_dense_covariance(name):
    values, expected = CASES[name]
    np.testing.assert_allclose(fp(values), list(dense_fp(*expected())), rtol=1e-4)
    assert not np.allclose(fp(values), fp({}), rtol=1e-2)


EVERYTHING = {key: x for values, _ in CASES.values() for key, x in values.items()}
for key in [key for key in EVERYTHING if re.match("system|dmgauss", key)]:
    del EVERYTHING[key]  # other spellings of terms that it holds
EVERYTHING |= {
    f"expd-1.0_1_2_{k}": x for k, x in [("log10_Amp", -6), ("log10_tau", 2), ("t0", 54e3)]
}


@pytest.mark.parametrize(
    "settings",
    [
        {"equad": "temponest", "dm_amplitude": "temponest", "recipe": "none"},
        {"recipe": "ppta-dr3"},
        {"recipe": "none", "span": "array", "single_toa_ecorr": True},
        {"recipe": "none", "span": "pulsar", "extend_to": 2e-7, "ignore": ["hf_*"]},
    ],
    ids=str,
)
def test_exported_values_give_the_same_model(settings):
    pulsar = with_values(EVERYTHING)
    moved = np.where(np.sort(T)[-1] == T, 57643.7 * DAY, np.where(T.min() == T, 57287.1 * DAY, T))
    longer = replace(mock.pulsar(1), toas=mock.pulsar(1).toas - 2 * YEAR)
    pulsars = [replace(pulsar, toas=moved), longer]
    array = PulsarArray(pulsars, NoiseModel(**settings))
    values = noise_values_at(core_of(array), {})
    masks = [key for key in values if "[MJD" in key]
    assert len(masks) == 2 * (settings["recipe"] == "ppta-dr3")
    with patch(
        "cwcore.noise.conventions.MARGIN", np.finfo(float).max / 4
    ):  # take them at their word
        again = PulsarArray(cwcore.load_pulsars(pulsars, noise_values=values))
    np.testing.assert_allclose(*(cwcore.fp(x, FREQUENCIES) for x in (array, again)), rtol=1e-7)


def test_ecorr_in_epochs_of_one_toa():
    masks = {
        x: BASE.backend_flags == name for x, name in [(-6.5, "L-wide_ASP"), (-6.7, "430_PUPPI")]
    }
    added = sum(ecorr(x, mask, 1) - ecorr(x, mask) for x, mask in masks.items())
    np.testing.assert_allclose(fp({}, single_toa_ecorr=True), list(dense_fp(added, 0)), rtol=1e-4)
    np.testing.assert_array_equal(fp({"single_toa_ecorr": 1}), fp({}, single_toa_ecorr=True))
    lone = replace(BASE, toas=T + 5 * np.arange(len(T)))
    (row,) = PulsarArray([lone]).describe()
    assert "ECORR" not in row["noise_used"]
    assert set(row["noise_ignored"].values()) == {"no epoch has two TOAs"}


def test_more_harmonics():
    count = int(np.ceil(2e-7 * SPAN))
    more = {f"{name}_components": count for name in ("red_noise", "dm_gp", "chrom_gp")}
    np.testing.assert_array_equal(fp({}, extend_to=2e-7), fp(more))


@pytest.mark.parametrize("process", ["high-frequency", "band", "group", "solar-wind"])
def test_each_process_can_be_sampled(process):
    values = CASES[process.replace("solar-", "solar ")][0]
    array = PulsarArray([with_values(values)], NoiseModel(sample=[process]))
    laws = {f"{BASE.name}_{key}" for key in values if re.search("_(log10_A|gamma)$", key)}
    assert set(cwcore.fit_noise(array).samples) == laws


@pytest.mark.parametrize("kind", TERMS, ids=lambda kind: kind.term)
def test_every_key_has_its_meaning(kind):
    for spelling in kind.spellings:
        for template in spelling.keys.split():
            key = re.sub("BACKEND|LABEL", "low", template).replace("INDEX", "4.0")
            meaning = keys.interpret(re.sub("(?<=_)N(?=_)", "1", key))
            assert (meaning.term, meaning.quantity) == (kind.term, spelling.quantity), key


def test_a_null_efac_is_called_null():
    with pytest.raises(cwcore.InputError, match=r"are null: \S+430_PUPPI_efac"):
        fp({"430_PUPPI_efac": None})


@pytest.mark.needs("shared")
def test_eptas_folder_of_noise_files():
    folder = reference.ROOT / "cases" / "epta_noise_folder"
    given = cwcore.load_pulsars(reference.pulsars("epta_dr2"), noise_values=folder)
    pair = (
        PulsarArray(x, reference.noise("epta_dr2")) for x in (given, reference.pulsars("epta_dr2"))
    )
    np.testing.assert_allclose(*(cwcore.fp(x, FREQUENCIES) for x in pair), rtol=1e-9)
