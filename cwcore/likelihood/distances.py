"""The pulsars' distance priors, in the forms that the kernels take."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..data.distance import Distance, density
from ..data.pulsar import Pulsar

FARTHEST = 1e4  # kpc; a parallax near zero would otherwise be infinitely far
QUANTILES = 1024  # of each prior, among which distances are drawn; the kernels' limit
MOMENT_POINTS, MOMENT_REACH = 2000, 8  # of the sum that gives a prior's moments; in sigmas


def distances_at(pulsars: Sequence[Pulsar], probabilities: NDArray) -> NDArray:
    """Each pulsar's distance (kpc) at quantiles of its prior; pulsars are on the last axis."""
    kpc = np.empty(probabilities.shape)
    priors = [pulsar.distance for pulsar in pulsars]
    for prior in set(priors):
        columns = [i for i, other in enumerate(priors) if other == prior]
        kpc[..., columns] = prior.quantile(probabilities[..., columns])
    return np.minimum(kpc, FARTHEST)


@lru_cache(maxsize=4096)
def even_quantiles(distance: Distance) -> NDArray:
    """Distances (kpc) that each stand for an equal share of the prior."""
    return np.minimum(distance.quantile((np.arange(QUANTILES) + 0.5) / QUANTILES), FARTHEST)


@lru_cache(maxsize=4096)
def packed_prior(distance: Distance) -> NDArray:
    """The prior as the kernels' `cw_prior`."""
    prior, kpc = density(distance), distance.kpc
    inverse, centre, sigma, flat = prior.is_parallax, prior.centre, prior.sigma, prior.flat
    if sigma < 1e-12 * centre:
        return np.array([inverse, centre, 0, 0, 0, 0, kpc, kpc, kpc, kpc, 0, 1, 0], float)
    below, total = prior.masses
    edge = prior.shape(0.0) / (total - below)
    # The three-point Gauss rule of this density, from its moments in sigmas.
    low, high = max(-centre / sigma, -flat - MOMENT_REACH), flat + MOMENT_REACH
    u = low + (np.arange(MOMENT_POINTS) + 0.5) * (high - low) / MOMENT_POINTS
    heights = prior.shape(centre + sigma * u)
    moments = (heights / heights.sum()) @ np.vander(u, 6, increasing=True)
    hankel = np.array([moments[i : i + 3] for i in range(3)])
    nodes = np.sort(np.roots([1, *np.linalg.solve(hankel, -moments[3:])[::-1]]).real)
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, moments[:3])
    x = centre + sigma * nodes
    rule = [*(1 / x[::-1]), *weights[::-1]] if inverse else [*x, *weights]
    log_norm = math.log(sigma * (total - below))
    return np.array([inverse, centre, sigma, flat, log_norm, edge, kpc, *rule])
