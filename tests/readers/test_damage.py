"""A cut or altered file gives an InputError, or just what it now says."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pyarrow import feather as arrow

import cwcore
from tests.support import mock, saving

PULSAR = mock.pulsar()


def outcomes(path, content, read, count=300):
    refused = 0
    for changed in saving.damaged(content, count):
        path.write_bytes(changed)
        try:
            yield changed, read()
        except cwcore.InputError:
            refused += 1
    assert count / 10 < refused < count


@pytest.mark.parametrize("compression", ["uncompressed", "lz4"])
def test_feather(tmp_path, compression):
    cwcore.save_pulsars([PULSAR], tmp_path)
    path = tmp_path / f"{PULSAR.name}.feather"
    arrow.write_feather(arrow.read_table(path, memory_map=False), path, compression=compression)
    for _, array in outcomes(path, path.read_bytes(), lambda: cwcore.PulsarArray(path), 200):
        table = arrow.read_table(path, ["residuals"], memory_map=False)
        np.testing.assert_array_equal(array.pulsars[0].residuals, table["residuals"])
        assert np.isfinite(cwcore.Likelihood(array)(mock.sources(5))).all()


@pytest.mark.parametrize("suffix", ["json", "txt"])
def test_noise_values(tmp_path, suffix):
    path, values = tmp_path / f"noise.{suffix}", dict(PULSAR.noisedict)
    text = (
        json.dumps(values) if suffix == "json" else "".join(f"{k} {x}\n" for k, x in values.items())
    )

    def read():
        return cwcore.load_pulsars([replace(PULSAR, noisedict={})], noise_values=path)[0]

    for changed, pulsar in outcomes(path, text.encode(), read):
        for key in values.keys() & pulsar.noisedict.keys():
            written = re.search(re.escape(key).encode() + rb'"?:? (-?\d+\.\d+)[,}\n]', changed)
            assert not written or pulsar.noisedict[key] == float(written[1])


def test_distances(tmp_path):
    path, row = tmp_path / "distances.csv", b"J1857+0943,1.25,0.125\n"
    content = b"name,distance,error\n" + row + b"J0030+0451,0.3,0.1\n" * 3

    def read():
        return cwcore.load_pulsars([PULSAR], distances=path)[0].distance

    for changed, distance in outcomes(path, content, read):
        assert row not in changed or distance == cwcore.Distance(1.25, 0.125)
