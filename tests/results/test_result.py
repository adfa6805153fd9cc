from dataclasses import fields, replace

import numpy as np
import pytest

from cwcore import InputError, Result


def test_a_run_folder_keeps_everything(found, tmp_path):
    found.save(tmp_path)
    loaded = Result.load(tmp_path)
    for field in fields(Result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(found, field.name))
    assert str(loaded) == str(found)


@pytest.mark.parametrize("name", ["result.json", "samples.feather"])
def test_damage_is_named(found, tmp_path, name):
    found.save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=name):
        Result.load(tmp_path)


def test_an_interval_across_right_ascension_zero(found):
    angles = np.random.default_rng(0).normal(0.05, 0.1, 20_000) % (2 * np.pi)
    interval = replace(found, samples={"gwphi": angles}).interval("gwphi")
    assert interval == pytest.approx((-0.1145, 0.05, 0.2145), abs=0.01)
