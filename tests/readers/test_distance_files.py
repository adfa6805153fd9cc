import json

import pytest

import cwcore
from cwcore import Distance, InputError
from tests.support import mock, saving

PULSARS = [mock.pulsar(i) for i in range(2)]
TABLE = (
    "name distance error\nB1855+09 1.25e+00 0.125\nJ0613-0200 7.5e-01 0.25\nJ0030+0451 0.3 0.1\n"
)
EXPECTED = [Distance(1.25, 0.125), Distance(0.75, 0.25)]


def read(path, content):
    path.write_bytes(content)
    return [pulsar.distance for pulsar in cwcore.load_pulsars(PULSARS, distances=path)]


@pytest.mark.parametrize("way", saving.TABLES)
def test_a_table_however_saved(tmp_path, way):
    assert read(tmp_path / "d.csv", saving.TABLES[way](TABLE)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Error (pc),PSR,Distance (pc)\n125,J1857+0943,1250", Distance(1.25, 0.125)),
        ("name,distance (pc),error\nJ1857+0943,1250,125", Distance(1.25, 0.125)),
        ("J1857+0943 2 0.5 PX", Distance(0.5, 0.125, "parallax")),
        ("J1857+0943 1.25 0.125", Distance(1.25, 0.125)),
        ("pulsar,px (mas),px_err\nJ1857+0943,0.8,0.1", Distance(0.8, 0.1, "parallax")),
        ("name,distance,error,kind\nJ1857+0943,1.5,,DM", Distance(1.5, kind="dm")),
        (json.dumps({"B1855+09": [1.25, 0.125]}), Distance(1.25, 0.125)),
        (json.dumps({"B1855+09": {"parallax": 0.8, "error": 0.1}}), Distance(0.8, 0.1, "parallax")),
    ],
)
def test_layouts(tmp_path, text, expected):
    assert read(tmp_path / "d.txt", text.encode()) == [expected, PULSARS[1].distance]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,distance,error\nJ1857+0943,1,25,0,125", "line 2 has 5 cells"),
        ("name,distance,error\nJ1857+0943,1250,125", "line 2, pulsar J1857.0943.*kpc"),
        ("name,distance (ly),error\nJ1857+0943,4,1", r"distance \(ly\).*distance \(kpc\)"),
        ("name,distance,error\nJ1857+0943,1.2,", "error of a pulsar's distance"),
        ("J1857+0943 1 0.1\nB1855+09 2 0.1", "second, different distance"),
        ("J0030+0451 1 0.1", "name none of the pulsars"),
    ],
)
def test_mistakes(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path / "d.csv", text.encode())


def test_the_placeholder_draws_a_warning():
    pulsars = cwcore.load_pulsars(PULSARS, distances={"J0613-0200": (1.0, 0.2)})
    with pytest.warns(cwcore.CwcoreWarning, match="distance of J0613-0200 is enterprise's"):
        cwcore.PulsarArray(pulsars)
