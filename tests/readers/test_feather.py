import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pyarrow import feather as arrow

import cwcore
from cwcore import InputError, load_pulsars
from cwcore.data.pulsar import digest
from tests.support import mock

PULSAR = mock.pulsar()


@pytest.fixture
def path(tmp_path):
    cwcore.save_pulsars([PULSAR], tmp_path / "data")
    return tmp_path / "data" / f"{PULSAR.name}.feather"


def rewrite(path, change=lambda table: table, without=("cwcore",)):
    table = arrow.read_table(path, memory_map=False)
    meta = {k: x for k, x in json.loads(table.schema.metadata[b"json"]).items() if k not in without}
    arrow.write_feather(change(table).replace_schema_metadata({"json": json.dumps(meta)}), path)


def test_a_file_keeps_everything(path):
    for source in (path, path.parent, str(path.parent / "J*.feather"), [str(path)]):
        assert [digest(pulsar) for pulsar in load_pulsars(source)] == [digest(PULSAR)]
    with pytest.raises(InputError, match="overwrite"):
        cwcore.save_pulsars([PULSAR], path.parent)


def test_older_and_newer_files(path):
    def change(table):
        table = table.drop_columns(["backend_flags", "stoas", "telescope", "sunssb_0"])
        return table.append_column("future", table["toas"]).sort_by([("toas", "descending")])

    rewrite(path, change, ["cwcore", "name", "pos", "pdist", "fitpars", "dmx"])
    source, arrays = mock.sources(50), [cwcore.PulsarArray(x) for x in (path, [PULSAR])]
    assert arrays[0].names == [PULSAR.name]
    np.testing.assert_allclose(*(cwcore.Likelihood(a)(source) for a in arrays), 1e-6, 1e-6)


def test_objects_of_other_packages():
    names = ["name", "toas", "residuals", "toaerrs", "Mmat", "pos", "freqs", "backend_flags"]
    other = SimpleNamespace(**{k: getattr(PULSAR, k) for k in [*names, "pdist", "noisedict"]})
    assert digest(load_pulsars([other])[0]) == digest(PULSAR)
    del other.Mmat
    with pytest.raises(InputError, match="without Mmat"):
        load_pulsars([other])


def test_missing_empty_and_damaged(path, tmp_path):
    with pytest.raises(InputError, match="nowhere does not exist"):
        load_pulsars(tmp_path / "nowhere")
    with pytest.raises(InputError, match="holds no pulsars"):
        load_pulsars(tmp_path)
    rewrite(path, lambda table: table.drop_columns("toaerrs"))
    with pytest.raises(InputError, match=r"0943\.feather: it has no column toaerrs"):
        load_pulsars(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"0943\.feather is damaged.*again"):
        load_pulsars(path)


def test_a_pulsar_given_twice(path):
    shutil.copy(path, path.with_name("old.feather"))
    with pytest.raises(InputError, match=r"Keep one.*0943\.feather.*old\.feather"):
        load_pulsars(path.parent)
    with pytest.raises(InputError, match="twice"):
        cwcore.PulsarArray([PULSAR, replace(PULSAR, name="B1855+09")])


def spoiled(values, value):
    return np.where(np.arange(len(values)) == 7, value, values)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("residuals", spoiled(PULSAR.residuals, np.nan), "residuals holds a NaN.*row 7.*Remove"),
        ("toaerrs", spoiled(PULSAR.toaerrs, 0), "row 7 is 0.*above zero"),
        ("toas", PULSAR.toas / 86400, "MJDs by 86400"),
        ("residuals", PULSAR.residuals * 1e6, "microseconds"),
        ("toaerrs", PULSAR.toaerrs * 1e6, "microseconds"),
        ("Mmat", PULSAR.Mmat[1:], "differ in length"),
        ("pos", [1.2, 0.4], "unit vector"),
    ],
)
def test_wrong_values(name, values, words):
    with pytest.raises(InputError, match=f"J1857.0943.*{words}"):
        replace(PULSAR, **{name: values})


def test_limits(tmp_path):
    with open(huge := tmp_path / "huge.feather", "wb") as file:
        file.truncate(17 * 2**30)  # sparse
    with pytest.raises(InputError, match="beyond the limit"):
        load_pulsars(huge)
    with pytest.raises(InputError, match="1 to 2000"):
        load_pulsars([PULSAR] * 2001)
    with pytest.raises(InputError, match="5,000,000"):
        replace(PULSAR, toas=np.zeros(5_000_001))


def test_a_file_keeps_the_kind_of_distance(tmp_path):
    cwcore.save_pulsars([replace(PULSAR, distance=cwcore.Distance(0.8, 0.1, "parallax"))], tmp_path)
    assert load_pulsars(tmp_path)[0].distance == cwcore.Distance(0.8, 0.1, "parallax")
