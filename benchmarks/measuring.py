"""Timing on a machine whose speed wanders."""

import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

import cwcore


def seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def in_turn(*jobs: Callable[[], object], rounds: int = 7, warm: bool = True) -> list[float]:
    """Each job's median time. They take turns, so that a slow spell falls on all alike."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds + warm)]
    return np.median(times[warm:], axis=0).tolist()


def process(*arguments: object) -> tuple[float, float, str]:
    """A new Python process's seconds, peak memory (MB) and output."""
    # A child's peak would start at this process's size, so a small one stands between them.
    between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-S", "-c", between, sys.executable, *map(str, arguments)]
    started, quiet = time.perf_counter(), os.environ | {"PYTHONWARNINGS": "ignore"}
    output = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=quiet
    ).stdout
    text, _, peak = output.strip().rpartition("\n")
    return time.perf_counter() - started, int(peak) * 1024 / 1e6, text


def prior_draws(like: cwcore.Likelihood, count: int) -> np.ndarray:
    return like.prior_transform()(np.random.default_rng(0).random((count, like.ndim)))
