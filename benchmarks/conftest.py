"""Times each benchmark against a fixed workload, and compares that ratio with the baseline."""

import time

import numpy as np
import pytest

from cwcore.likelihood import Likelihood
from cwcore.runtime import serial_blas

from . import baselines
from .measuring import seconds

ALLOWED = 1.15  # about halfway to a slowdown of 30%
ATTEMPTS = 5  # a busy machine passes on a later one; slower code never does
VALUES = np.random.default_rng(0).random((3, 8192))
MATRIX = np.random.default_rng(0).random((96, 96))


def pytest_addoption(parser):
    parser.addoption("--write-baseline", action="store_true", help="record these ratios")
    parser.addoption("--slow-kernel", type=float, default=0, help="add this share to its time")


def calibration():
    """Vector arithmetic, sorting and the interpreter, and nothing of cwcore's."""
    a, b, c = VALUES
    for _ in range(20):
        np.log1p(np.exp(a) * b + c)
        MATRIX @ MATRIX
        np.argsort(a[:1024])
        sum(range(1500))


@pytest.fixture(autouse=True)
def slow_kernel(request, monkeypatch):
    """Shows that the suite can fail."""
    share, evaluate = request.config.getoption("--slow-kernel"), Likelihood._evaluate

    def slowed(*arguments, **options):
        started = time.perf_counter()
        values = evaluate(*arguments, **options)
        until = started + (1 + share) * (time.perf_counter() - started)
        while time.perf_counter() < until:
            pass
        return values

    if share:
        monkeypatch.setattr(Likelihood, "_evaluate", slowed)


@pytest.fixture
def guard(benchmark, request):
    """Runs a job in turn with the calibration, and fails if their ratio has grown."""

    def guard(job, rounds=61):
        name, times = request.node.name.removeprefix("test_"), []

        def ratio(attempts=1):
            # Best times: a busy neighbour slows the two by different amounts, and only at times.
            times.extend((seconds(calibration), seconds(job)) for _ in range(attempts * rounds))
            reference, own = np.min(times, axis=0)
            return float(own / reference)

        with serial_blas():
            benchmark.pedantic(job, rounds=max(rounds // 8, 1))
            if request.config.getoption("--write-baseline"):
                baselines.record(name, ratio(ATTEMPTS))
                return
            known = baselines.expected()
            assert name in known, "This benchmark is new. Run: make bench ARGS=--write-baseline"
            for _ in range(ATTEMPTS):
                if (growth := ratio() / known[name]) <= ALLOWED:
                    break
        benchmark.extra_info["against_baseline"] = growth
        assert growth <= ALLOWED, f"{name} takes {growth:.2f} times its baseline"

    return guard
