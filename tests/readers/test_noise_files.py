"""One noise model, in every spelling and container."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import cwcore
from cwcore import InputError
from cwcore.likelihood.array import core_of
from cwcore.noise import keys
from cwcore.noise.terms import TERMS
from tests.support import mock, peers, saving

BARE = [mock.pulsar(i, {}) for i in range(2)]
NOISE = replace(mock.NOISE, equad="auto")
SOURCE = mock.each(mock.sources(1, 5, log10_h=-13.2, log10_fgw=-7.6))[0]
OWN = {"pulsar_phase": [1, 2], "pulsar_distance": [pulsar.distance.kpc for pulsar in BARE]}
VALUES = {f"{p.name}_{key}": x for p in BARE for key, x in mock.VALUES.items()}
TEXT = "".join(f"{key} {value:.4e}\n" for key, value in VALUES.items())
SPELLINGS = [(kind.term, spelling) for kind in TERMS for spelling in kind.spellings]


def log_ratio(noise_values):
    array = cwcore.PulsarArray(cwcore.load_pulsars(BARE, noise_values=noise_values), NOISE)
    return cwcore.Likelihood(array, "full")(SOURCE | OWN)


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(log_ratio(VALUES), rel=1e-9)


@pytest.mark.needs("enterprise_extensions")
@pytest.mark.parametrize("equad", ["tempo2", "temponest"])
def test_the_model_is_enterprises(tmp_path, equad):
    cwcore.save_pulsars(cwcore.load_pulsars(BARE, noise_values=VALUES), tmp_path)
    theirs, tref = peers.read(tmp_path)[::-1], cwcore.PulsarArray(tmp_path).tref
    value = peers.log_ratio(theirs, replace(NOISE, equad=equad), tref, SOURCE, [1, 2])
    spelled = "t2equad" if equad == "tempo2" else "tnequad"
    ours = log_ratio({key.replace("t2equad", spelled): x for key, x in VALUES.items()})
    assert abs(value) > 10
    assert ours == pytest.approx(value, rel=1e-5)


def respelled(term, spelling, template):
    """The model with one term's keys in another spelling, and defaults written out."""
    values = mock.VALUES | {"dmexp_idx": 2, "dmexp_sign_param": -1, "chrom_gp_idx": 4}
    values |= {f"{name}_components": 30 for name in ("red_noise", "dm_gp", "chrom_gp")}
    changed = {}
    for key, value in values.items():
        old = keys.interpret(key)
        if (old.quantity, spelling.quantity) == ("t2equad", "tnequad"):
            old = replace(old, quantity="tnequad")
            value += np.log10(values[f"{old.label}_efac"])
        if old.term == term == "dip":
            key = re.sub("(log10_|sign_|t0|idx).*", key.removeprefix("dmexp_"), template)
        elif (old.term, old.quantity) == (term, spelling.quantity):
            key = template.replace("BACKEND", old.label)
        key = key.replace("INDEX", "2.0" if old.term == "dip" else "4.0")
        changed[key.replace("_N_N_", "_54800_55000_").replace("_N_", "_1_")] = value
    return {f"{pulsar.name}_{key}": x for pulsar in BARE for key, x in changed.items()}


def in_the_mock(term, spelling):
    """The others are in tests/noise/test_further_terms.py."""
    own = spelling.quantity not in ("own_span", "span", "lone", "log10_A_temponest")
    return own and term in ("white", "spin", "dm", "chromatic", "dip")


@pytest.mark.parametrize(
    ("term", "spelling"),
    [x for x in SPELLINGS if in_the_mock(*x)],
    ids=lambda x: getattr(x, "quantity", x),
)
def test_every_spelling(term, spelling, expected):
    for template in spelling.keys.split():
        values = respelled(term, spelling, template)
        pattern = re.sub("BACKEND|INDEX|(?<=_)N(?=_)", ".+", template)
        assert any(re.fullmatch(f"J0613-0200_{pattern}", key) for key in values)
        assert log_ratio(values) == expected, template


def test_names_signs_and_strangers(expected):
    values = {key.replace("J1857+0943", "B1855+09"): x for key, x in VALUES.items()}
    values |= {"B1855+09_red_noise_gamma": -3.2, "J0437-4715_band_noise_log10_A": -13}
    assert log_ratio(values) == expected
    assert log_ratio({pulsar.name: mock.VALUES for pulsar in BARE}) == expected


def test_values_without_a_backend():
    plain = {"efac": 1.3, "log10_t2equad": -6.5}
    split = {f"{b}_{key}": x for b in ("430_PUPPI", "L-wide_ASP") for key, x in plain.items()}
    assert log_ratio({p.name: plain for p in BARE}) == log_ratio({p.name: split for p in BARE})


def test_every_container(tmp_path, expected):
    for folder in ("json", "pal2"):
        (tmp_path / folder).mkdir()
    (tmp_path / "all.json").write_text(json.dumps(VALUES))
    (tmp_path / "all.txt").write_text(TEXT)
    for pulsar in BARE:
        own = {key: x for key, x in VALUES.items() if key.startswith(pulsar.name)}
        (tmp_path / "json" / f"{pulsar.name}.json").write_text(json.dumps(own))
        lines = [f"{key} {value}" for key, value in mock.VALUES.items()]
        (tmp_path / "pal2" / f"{pulsar.name}_noise.txt").write_text("\n".join(lines))
    for path in tmp_path.iterdir():
        assert log_ratio(path) == expected, path.name


@pytest.mark.parametrize("way", saving.TABLES)
def test_text_however_saved(tmp_path, way, expected):
    (path := tmp_path / "noise.txt").write_bytes(saving.TABLES[way](TEXT))
    assert log_ratio(path) == expected


@pytest.mark.parametrize("way", saving.TABLES)
def test_json_however_saved(tmp_path, way, expected):
    text = "{\n" + ",\n".join(f'"{key}": {value:.4e}' for key, value in VALUES.items()) + "\n}\n"
    (path := tmp_path / "noise.json").write_bytes(saving.TABLES[way](text))
    if way in saving.ANY_FORMAT or way in ("upper case", "lower case"):
        assert log_ratio(path) == expected
    else:
        with pytest.raises(InputError, match=r"noise\.json is not valid JSON"):
            log_ratio(path)


def test_mistakes(tmp_path):
    (path := tmp_path / "noise.txt").write_text(TEXT + "J0613-0200_efac one\n")
    with pytest.raises(InputError, match=r"noise\.txt, line 31"):
        log_ratio(path)
    path.write_text(TEXT + "J0613-0200_dm_gp_gamma 1\n")
    with pytest.raises(InputError, match="dm_gp_gamma two values"):
        log_ratio(path)
    with pytest.raises(InputError, match="name none of the pulsars"):
        log_ratio({"J0437-4715_efac": 1})
    with pytest.raises(InputError, match="J0613-0200: it has no noise values"):
        log_ratio({BARE[0].name: mock.VALUES})


def test_a_pulsars_own_key_beats_a_general_one():
    values = {"efac": 2, "J1857+0943_L-wide_ASP_efac": 3}
    core = core_of(cwcore.PulsarArray(cwcore.load_pulsars(BARE, noise_values=values)))
    assert [set(c.noise.white.efac) for c in core.covariances] == [{2, 3}, {2}]


def test_lost_terms_are_named():
    with pytest.warns(cwcore.CwcoreWarning, match="lack these terms.*ECORR.*dm.*spin"):
        cwcore.load_pulsars([mock.pulsar()], noise_values={"J1857+0943_efac": 1})
