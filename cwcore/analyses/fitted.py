"""What the fitted source predicts in each pulsar, and whether the pulsars bear that out."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..likelihood.cache import Grid
from ..likelihood.core import ArrayCore
from ..likelihood.evaluator import Evaluator, angles
from ..likelihood.stack import Stack
from ..likelihood.subtraction import array_without, mean_signals
from ..results.several import SeveralResult, likely_sources
from ..signals.parameters import PSI
from .conditionals import as_rows, draw_pulsar_terms, explicit

SAMPLES = 32  # over which a signal's size is averaged


def at_median_noise(
    like: Evaluator, samples: Mapping[str, NDArray], grid: Grid | None = None
) -> Evaluator:
    """The likelihood with the noise fixed at the posterior's median, and without correlations."""
    if not like.core.free:
        return like
    medians = [
        cube.points(np.array([np.median(samples[name]) for name in cube.names]))
        for cube in like.core.noise_cubes
    ]
    return Stack.at(like, np.concatenate(medians), grid).like


def snr_squared(
    like: Evaluator, samples: Mapping[str, NDArray], rng: np.random.Generator
) -> NDArray:
    """The SNR² in each pulsar, averaged over some of the samples."""
    like, rows = at_median_noise(like, samples), as_rows(like, samples)[:SAMPLES]
    drawn = angles(draw_pulsar_terms(like, rows, rng))
    power = signal_power(like, rows, drawn["pulsar_phase"], drawn.get("pulsar_distance"))
    return np.maximum(power.mean(axis=0), 0)


def signal_power(like: Evaluator, rows: NDArray, phases: NDArray, kpc: NDArray | None) -> NDArray:
    """[source, pulsar]: (s|s). ln Λ is (r|s) − (s|s)/2, so a signal and its negative give that."""
    negative = rows.copy()
    negative[:, PSI] += np.pi / 2
    return -explicit(like, rows, phases, kpc) - explicit(like, negative, phases, kpc)


def fitted_waves(
    like: Evaluator, best: Mapping[str, Any], samples: Mapping[str, NDArray]
) -> list[NDArray]:
    """Each pulsar's residuals (s) from the best source, with a draw of its pulsar term."""
    source = {name: float(np.squeeze(best.get(name, 0.0))) for name in like.waveform.names}
    rows, rng = np.array([list(source.values())]), np.random.default_rng(0)
    drawn = angles(draw_pulsar_terms(at_median_noise(like, samples), rows, rng))
    phases, kpc = (
        drawn["pulsar_phase"][0],
        drawn.get("pulsar_distance", 0 * drawn["pulsar_phase"])[0],
    )
    return [
        like.waveform.fitted(
            source,
            x.toas - like.core.tref,
            x.pos,
            kpc[i],
            None if like.method.term == "none" else phases[i],
        )
        for i, x in enumerate(like.core.pulsars)
    ]


def each_with_the_others_removed(like: Evaluator, found: SeveralResult) -> Iterator[ArrayCore]:
    """For each likely source in turn: the array less the best fits of the other likely ones."""
    rows = np.array(
        [[x.best.get(k, 0.0) for k in like.waveform.names] for x in likely_sources(found)]
    )
    signals = mean_signals(
        at_median_noise(like, found.noise_samples), rows, np.random.default_rng(0)
    )
    for own in signals:
        yield array_without(like.core, signals.sum(axis=0) - own)
