"""HDF5 files, pickles, flags, and one pulsar under two names."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import cwcore
from cwcore.readers.objects import DATASETS
from tests.support import mock, reference

PULSAR = mock.pulsar()
FIELDS = {x: getattr(PULSAR, x) for x in ("name", "toas", "residuals", "toaerrs", "Mmat", "pos")}


@pytest.mark.needs("h5py")
def test_hdf5(tmp_path):
    import h5py

    with h5py.File(tmp_path / "one.hdf5", "w") as file:
        for name, value in (FIELDS | {"pdist": [1.5, 0.1]}).items():
            file[DATASETS[name]] = value
        file["Flags/f"] = PULSAR.backend_flags.astype("S")
    (read,) = cwcore.load_pulsars(tmp_path)
    assert (read.name, read.distance) == (PULSAR.name, cwcore.Distance(1.5, 0.1))
    np.testing.assert_array_equal(read.backend_flags, PULSAR.backend_flags)
    np.testing.assert_array_equal(read.Mmat, PULSAR.Mmat)


def test_pickles_need_leave(tmp_path):
    pulsars, distances = tmp_path / "psrs.pkl", tmp_path / "distances.pkl"
    pulsars.write_bytes(pickle.dumps([SimpleNamespace(**FIELDS, pdist=(0, 1))]))
    distances.write_bytes(pickle.dumps({PULSAR.name: [1.2, 0.1, "PX"]}))
    for arguments in [{"source": pulsars}, {"source": [PULSAR], "distances": distances}]:
        with pytest.raises(cwcore.InputError, match=r"is a Python pickle.*--allow-pickle"):
            cwcore.load_pulsars(**arguments)
    with pytest.raises(cwcore.InputError, match="--distances"):
        cwcore.load_pulsars(pulsars, allow_pickle=True)
    (read,) = cwcore.load_pulsars(pulsars, distances=distances, allow_pickle=True)
    assert read.distance.kpc == pytest.approx(1.2)


def test_one_pulsar_under_two_names():
    for name in (PULSAR.name + "ao", "another"):
        with pytest.raises(cwcore.InputError, match="given twice"):
            cwcore.load_pulsars([PULSAR, replace(PULSAR, name=name)])
    other = np.random.default_rng(0).normal(0, 1e-6, len(PULSAR.toas))
    cluster = [
        replace(PULSAR, name="J0024-7204C"),
        replace(PULSAR, name="J0024-7204D", residuals=other),
    ]
    assert len(cwcore.load_pulsars(cluster)) == 2


@pytest.mark.needs("shared", "enterprise_extensions")
@pytest.mark.filterwarnings("ignore")
def test_saved_files_serve_model_general(tmp_path):
    from enterprise.pulsar import FeatherPulsar
    from enterprise_extensions.models import model_general

    pulsars = cwcore.load_pulsars(sorted(reference.folder("ng15").glob("*.feather"))[:2])
    assert "pos is 0.59° from its pos_t" in pulsars[0].cautions[0]
    cwcore.save_pulsars(pulsars, tmp_path)
    for before, after in zip(pulsars, cwcore.load_pulsars(tmp_path), strict=True):
        assert len(before.flags) > 5
        np.testing.assert_equal(dict(after.flags), dict(before.flags))
    theirs = [FeatherPulsar.read_feather(str(path)) for path in sorted(tmp_path.glob("*.feather"))]
    pta = model_general(theirs, noisedict=theirs[0].noisedict | theirs[1].noisedict)
    assert np.isfinite(
        pta.get_lnlikelihood(
            {
                p.name: np.mean([p.prior._defaults["pmin"], p.prior._defaults["pmax"]])
                for p in pta.params
            }
        )
    )
