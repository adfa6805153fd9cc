"""Times each benchmark against a fixed workload, and compares that ratio with the baseline."""

import time

import numpy as np
import pytest

from cwcore.base.runtime import serial_blas
from cwcore.likelihood.evaluator import Evaluator

from . import baselines
from .measuring import seconds

ALLOWED = 1.15  # about halfway to a slowdown of 30%
ATTEMPTS = 4  # a busy machine passes on a later one; slower code never does
VALUES = np.random.default_rng(0).random((2, 8192))
MATRIX = np.random.default_rng(0).random((96, 96))


def pytest_addoption(parser):
    parser.addoption("--write-baseline", action="store_true", help="record these ratios")
    parser.addoption("--slow-kernel", type=float, default=0, help="add this share to its time")


def calibration(repeats):
    """Nothing of cwcore's, mixed so that a busy neighbour slows it as much as the kernels.

    That is 1.45 times: about 1.2 for the first line, 1.6 for the second and 1.9 for the third.
    """
    a, b = VALUES
    for _ in range(20 * repeats):
        np.cumsum(a), np.cumsum(b), np.sqrt(a / b), np.sqrt(b / a)
        MATRIX @ MATRIX
        sum(range(2200))


@pytest.fixture(autouse=True)
def slow_kernel(request, monkeypatch):
    """Shows that the suite can fail."""
    share, evaluate = request.config.getoption("--slow-kernel"), Evaluator.evaluate

    def slowed(*arguments, **options):
        started = time.perf_counter()
        values = evaluate(*arguments, **options)
        until = started + (1 + share) * (time.perf_counter() - started)
        while time.perf_counter() < until:
            pass
        return values

    if share:
        monkeypatch.setattr(Evaluator, "evaluate", slowed)


@pytest.fixture
def guard(benchmark, request):
    """Runs a job in turn with the calibration, and fails if their ratio has grown."""

    def guard(job, rounds=61, repeats=1):
        name = request.node.name.removeprefix("test_")

        def ratio():
            pairs = [(seconds(lambda: calibration(repeats)), seconds(job)) for _ in range(rounds)]
            return float(np.median([own / reference for reference, own in pairs]))

        with serial_blas():
            benchmark.pedantic(job, rounds=max(rounds // 8, 1))
            if request.config.getoption("--write-baseline"):
                baselines.record(name, float(np.median([ratio() for _ in range(5)])))
                return
            known = baselines.expected()
            assert name in known, "This benchmark is new. Run: make bench ARGS=--write-baseline"
            for _ in range(ATTEMPTS):
                if (growth := ratio() / known[name]) <= ALLOWED:
                    break
        benchmark.extra_info["against_baseline"] = growth
        assert growth <= ALLOWED, f"{name} takes {growth:.2f} times its baseline"

    return guard
