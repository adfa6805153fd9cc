"""From samples that each hold several sources, in no order, to a list of distinct sources.

A *cluster* takes at most one source from each sample: the nearest to its centre in frequency and
on the sky, among those in its band of frequency. Its probability is the weight of the samples that
give one. So two sources in one bin make two clusters, since samples hold both. And one source with
two possible positions makes one, with both in its map.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

LEAST_PROBABILITY = 0.05  # of a listed source; below it, a cluster has too few samples for a map
REACH = 1.0  # frequency bins on each side of a cluster's centre, at first
CELLS = 4  # in a bin, of the histogram in which the next centre is sought
SEEDS, SEED_ANGLE = 200, 0.5  # sources that are tried as a centre, and the radius (rad) of its cap
ROUNDS = 5  # of assigning the sources and moving the centre; it settles in two or three
# A band grows by a bin if the samples that lack the cluster have a source there this many times as
# often as the others do, and by this margin. That source is then the same one, displaced.
DISPLACED, MARGIN = 2.0, 0.1


def clusters(bins: NDArray, places: NDArray, usable: NDArray, weights: NDArray) -> list[NDArray]:
    """For each cluster, which source of each sample belongs to it, or −1.

    `bins` is [sample, source]: the frequency times the span. `places` holds their unit vectors, and
    `usable` says which of them count. The samples' `weights` sum to 1.
    """
    free, found = usable.copy(), []
    while free.any():
        centre, height = _busiest(bins[free], np.broadcast_to(weights[:, None], free.shape)[free])
        if height < LEAST_PROBABILITY / 2:
            break
        members = _gathered(bins, places, free, weights, centre)
        free[members >= 0, members[members >= 0]] = False
        if weights[members >= 0].sum() >= LEAST_PROBABILITY:
            found.append(members)
    return found


def _busiest(bins: NDArray, weights: NDArray) -> tuple[float, float]:
    """The middle of the one bin that holds the most weight, and that weight."""
    cells = np.bincount((CELLS * bins).astype(int), weights)
    sums = CELLS * uniform_filter1d(cells, CELLS, mode="constant")
    return float(sums.argmax() / CELLS), float(sums.max())


def _gathered(
    bins: NDArray, places: NDArray, free: NDArray, weights: NDArray, centre: float
) -> NDArray:
    """The members of the cluster that starts at this frequency."""
    samples, sources = np.nonzero(free & (np.abs(bins - centre) < REACH))
    seeds = places[samples, sources][:: len(samples) // SEEDS + 1]
    crowds = (seeds @ places[samples, sources].T > np.cos(SEED_ANGLE)) @ weights[samples]
    place, spreads, flanks = seeds[crowds.argmax()], (REACH**2, SEED_ANGLE**2), np.full(2, REACH)
    for _ in range(ROUNDS):
        squares = np.square(bins - centre), np.square(places - place).sum(axis=2)
        inside = free & (bins > centre - flanks[0]) & (bins < centre + flanks[1])
        distances = np.where(inside, squares[0] / spreads[0] + squares[1] / spreads[1], np.inf)
        members = np.where(inside.any(axis=1), distances.argmin(axis=1), -1)
        has = members >= 0
        own, shares = (np.flatnonzero(has), members[has]), weights[has] / weights[has].sum()
        for side, edge in enumerate([centre - flanks[0] - 0.5, centre + flanks[1] + 0.5]):
            beside = (free & (np.abs(bins - edge) <= 0.5)).any(axis=1)
            rates = [weights[x] @ beside[x] / max(weights[x].sum(), 1e-12) for x in (~has, has)]
            flanks[side] += rates[0] > DISPLACED * rates[1] + MARGIN
        centre, place = float(shares @ bins[own]), shares @ places[own]
        spreads = shares @ squares[0][own] + 1e-12, shares @ squares[1][own] + 1e-12
    return members
