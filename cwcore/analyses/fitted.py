"""What the fitted source predicts in each pulsar, and whether the pulsars bear that out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import INTEGRATED
from ..likelihood.stack import Stack
from ..samplers.run import Run
from ..signals.parameters import PHASE
from . import fixed_search, joint_search
from .conditionals import as_rows, draw_pulsar_terms, explicit
from .plan import Plan

SAMPLES = 32  # over which a signal's size is averaged
ERROR = 0.2  # of ln B in one pulsar alone


def at_median_noise(like: Evaluator, samples: Mapping[str, NDArray]) -> Evaluator:
    """The likelihood with the noise fixed at the posterior's median, and without correlations."""
    if not like.core.free:
        return like
    common, *own = (
        (np.array([np.median(samples[name]) for name in cube.names]) - cube.low[cube.places])
        / cube.width[cube.places]
        for cube in like.core.noise_cubes
    )
    return Stack(
        like, like.core.grid, common, [x[None] for x in own], [np.zeros(1)] * len(own)
    ).like


def snr_squared(
    like: Evaluator, samples: Mapping[str, NDArray], rng: np.random.Generator
) -> NDArray:
    """In each pulsar. ln Λ is (r|s) − (s|s)/2, so a signal and its negative sum to −(s|s)."""
    like, rows = at_median_noise(like, samples), as_rows(samples)[:SAMPLES]
    drawn = draw_pulsar_terms(like, rows, rng)
    own, negative = (drawn["pulsar_phase"], drawn.get("pulsar_distance")), rows.copy()
    negative[:, PHASE] += np.pi
    return np.maximum(
        -(explicit(like, rows, *own) + explicit(like, negative, *own)).mean(axis=0), 0
    )


def log_bayes_alone(plan: Plan, core: ArrayCore, seed: Any) -> float:
    """ln B of the same search in a part of the array."""
    like = plan.like
    options: dict[str, Any] = {
        "error": ERROR,
        "threads": like.threads,
        "waveform": like.waveform.name,
    }
    part = Plan(core, INTEGRATED.get(like.name, like.name), plan.model.prior, **options)
    found = (joint_search if core.free else fixed_search).find(part, Run(seed), False)
    return found.log_bayes - math.log(part.model.inside)
