import os
import shutil
import sys
from ctypes.util import find_library
from importlib.util import find_spec
from pathlib import Path

import pytest

import cwcore
from cwcore._ext import kernels
from tests.support import mock, reference, timing_files

PRESENT = {
    "shared": lambda: reference.PRESENT,
    "mpi": lambda: shutil.which("mpiexec") and find_spec("mpi4py"),
    "multinest": lambda: (
        find_spec("pymultinest")
        and (Path(sys.prefix, "lib", "libmultinest.so").exists() or find_library("multinest"))
    ),
    "tempo2": lambda: find_spec("libstempo"),
    "chromium": lambda: shutil.which("chromium"),
}


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*names): data, programs or packages that it uses")
    config.addinivalue_line("markers", "long: a slow comparison, which only `make validate` runs")
    config.addinivalue_line(
        "markers", "slow: left out of `make test`; CI and `make validate` run it"
    )
    os.environ |= {
        "OMP_WAIT_POLICY": "passive",  # parallel tests share the cores
        "OPENBLAS_THREAD_TIMEOUT": "4",  # likewise: its idle threads sleep at once
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }


def pytest_runtest_setup(item):
    for name in (name for mark in item.iter_markers("needs") for name in mark.args):
        if not (PRESENT[name]() if name in PRESENT else find_spec(name)):
            pytest.skip(f"needs {name}, which is absent: see CONTRIBUTING.md")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CWCORE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(params=kernels.instruction_sets())
def instructions(request, monkeypatch):
    monkeypatch.setenv("CWCORE_INSTRUCTIONS", request.param)
    return request.param


@pytest.fixture(scope="session")
def messy():
    """Three pulsars with every noise term."""
    return cwcore.PulsarArray([mock.pulsar(i) for i in range(3)], mock.NOISE)


@pytest.fixture(scope="session")
def injected():
    return cwcore.simulate(mock.SMALL, mock.SOURCE, snr=11, seed=1)


@pytest.fixture(scope="session")
def found(injected):
    return cwcore.search(injected.array, prior=mock.NARROW)


@pytest.fixture(scope="session")
def data(injected, tmp_path_factory):
    """The injected array as a folder of files."""
    injected.save(folder := tmp_path_factory.mktemp("data"))
    return folder


@pytest.fixture
def lean_tempo2(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPO2", str(timing_files.lean_runtime(tmp_path / "tempo2")))


@pytest.fixture
def no_network(tmp_path, monkeypatch):
    """Child processes cannot resolve a name, and find no earlier download."""
    (folder := tmp_path / "offline").mkdir()
    (folder / "sitecustomize.py").write_text(
        "import socket\n"
        "def refuse(*_, **__): raise OSError('name resolution is switched off')\n"
        "socket.getaddrinfo = refuse\n"
    )
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("HOME", str(folder))
