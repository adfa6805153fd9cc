"""The posterior over all counts of sources, and the list that follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..base.accuracy import ACCURACY
from ..inference.draws import log_sum, normalised, thinned
from ..likelihood.free_noise import named_noise
from ..likelihood.several import SeveralEvaluator
from ..models.source import SourceModel
from ..results.several import LIKELY, ListedSource
from ..signals import sky
from ..signals.parameters import COS_THETA, FGW, PHI
from .clusters import clusters
from .counts import Count
from .findings import MOST_SAMPLES, equally_weighted
from .fitted import at_median_noise, signal_power
from .noise_posterior import NoisePosterior

# A source counts for the list above this SNR. The prior of the strain usually reaches far below
# what the data can see, and such invisible sources would fill every band.
VISIBLE = 2.0
DIGITS = 3  # of a probability, which is good to about 0.02; the SNR then orders the certain ones
REGIONS = 0.99  # the level of a source's regions; its samples cannot place a higher one
NOISE_ALONE = 1000  # samples that stand for the model without a source


@dataclass(frozen=True, eq=False)
class Listing:
    sources: list[ListedSource]
    pulsar_distance: dict[str, NDArray]
    noise_samples: dict[str, NDArray]


@dataclass(frozen=True, eq=False)
class Pooled:
    """Weighted samples of all counts, each of which is equally likely beforehand."""

    counts: NDArray
    points: NDArray  # [sample, source, axes]; only so many sources as its count are in use
    noise: NDArray  # [sample, the noise's axes]
    log_weights: NDArray
    log_like: NDArray

    @classmethod
    def of(
        cls, counts: Mapping[int, Count], axes: int, noise: NoisePosterior, rng: np.random.Generator
    ) -> "Pooled":
        alone = np.resize(noise.samples(NOISE_ALONE, rng), (NOISE_ALONE, noise.samples(1).shape[1]))
        parts = [(alone, np.full(NOISE_ALONE, -math.log(NOISE_ALONE)), np.zeros(NOISE_ALONE))]
        for count in counts.values():
            found = count.replicas
            log_weights = found.log_weights - log_sum(found.log_weights, 0) + count.log_bayes
            parts.append((found.points, log_weights, found.log_like[:, 0]))
        kept, log_weights = thinned(np.concatenate([x[1] for x in parts]), MOST_SAMPLES, rng)
        numbers = np.repeat([0, *counts], [len(x[1]) for x in parts])[kept]
        points, first = np.full((len(kept), max(counts), axes), 0.5), 0
        values = np.empty((len(kept), alone.shape[1]))
        for k, (own, _, _) in zip([0, *counts], parts, strict=True):
            chosen = own[kept[numbers == k] - first]
            points[numbers == k, :k] = chosen[:, : k * axes].reshape(len(chosen), k, axes)
            values[numbers == k], first = chosen[:, k * axes :], first + len(own)
        return cls(
            numbers, points, values, log_weights, np.concatenate([x[2] for x in parts])[kept]
        )


def list_sources(
    model: SourceModel, counts: Mapping[int, Count], noise: NoisePosterior, rng: np.random.Generator
) -> Listing:
    pooled, core = Pooled.of(counts, model.axes, noise, rng), model.like.core
    even, weights = equally_weighted(pooled.log_weights, 0, rng), normalised(pooled.log_weights)
    noise_samples = named_noise(core.noise_cubes, pooled.noise[even]) if core.sampled else {}
    like = SeveralEvaluator.of(at_median_noise(model.like, noise_samples))
    rows = model.sources(pooled.points.reshape(-1, model.axes)).reshape(
        *pooled.points.shape[:2], -1
    )
    snr, kpc = _terms(like, rows, pooled.counts, rng)
    places = sky.direction(rows[..., COS_THETA], rows[..., PHI])
    found = clusters(10 ** rows[..., FGW] * core.span, places, snr > VISIBLE, weights)

    likely = sum(
        ((x >= 0) * (weights[x >= 0].sum() > LIKELY) for x in found), np.zeros(len(weights))
    )
    ranks, sources = np.argsort(np.lexsort((pooled.log_like, likely))), []
    for members in found:
        has = np.flatnonzero(members >= 0)
        chosen, best = (
            has[equally_weighted(pooled.log_weights[has], 0, rng)],
            has[ranks[has].argmax()],
        )
        samples = model.named(pooled.points[chosen, members[chosen]], rng)
        values = model.named(pooled.points[[best], members[best]], rng)
        sources.append(
            ListedSource(
                round(float(weights[has].sum()), DIGITS),
                samples | {"snr": snr[chosen, members[chosen]]},
                {name: float(x[0]) for name, x in values.items()},
            )
        )
    sources = sorted(distinct(sources), key=lambda x: (-x.probability, -x.snr))
    distances = dict(zip(core.names, kpc[even].T.copy(), strict=True))
    return Listing(sources, distances if like.term_distances.shape[1] > 1 else {}, noise_samples)


def distinct(sources: list[ListedSource]) -> list[ListedSource]:
    """All but the unlikely sources that neither frequency nor position tells from a likely one.

    A reader would take such an entry for that source, which is there whatever the entry's own
    probability says.
    """
    likely = [x.best for x in sources if x.probability > LIKELY]
    return [x for x in sources if x.probability > LIKELY or not any(_holds(x, y) for y in likely)]


def _holds(source: ListedSource, other: dict[str, float]) -> bool:
    low, _, high = source.interval("log10_fgw", REGIONS)
    if not low <= other["log10_fgw"] <= high:
        return False
    sky_map = source.sky_map
    return not sky_map or sky_map.credible_level(other["cos_gwtheta"], other["gwphi"]) <= REGIONS


def _terms(
    like: SeveralEvaluator, rows: NDArray, counts: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """At one draw of each sample's pulsar terms: its sources' SNRs, and its pulsars' distances."""
    quantiles, snr = like.term_distances, np.zeros(rows.shape[:2])
    picks = rng.integers(quantiles.shape[1], size=(len(rows), len(quantiles)))
    kpc = quantiles[np.arange(len(quantiles)), picks]  # the prior, for a sample without sources
    for k in np.unique(counts[counts > 0]).tolist():
        own = counts == k
        together = rows[own, :k].reshape(own.sum(), -1)
        _, distances, phases = like.draw_terms(together, 1, rng, ACCURACY.rough_distance)
        kpc[own] = distances[:, :, 0]
        for j in range(k):
            power = signal_power(like, rows[own, j], phases[:, :, 0, j].copy(), kpc[own])
            snr[own, j] = np.sqrt(np.maximum(power.sum(axis=1), 0))
    return snr, kpc
