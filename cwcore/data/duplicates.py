"""One pulsar given twice would count its data twice, and make a false candidate."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError
from ..base.units import DAY
from .names import canonical
from .pulsar import Pulsar, check_count

SUBSETS = re.compile(r"(AO|GBT|VLA)$")  # NANOGrav's names for one telescope's part of the data
NEAR = math.radians(1)  # files of one pulsar have been seen to differ by half of this
# Two pulsars near one position hold the same data if they share this many days, and the steps of
# their daily mean residuals correlate this well. Neighbours in a cluster share only the days.
LEAST_DAYS, SAME_DATA = 10, 0.95


def check_array(pulsars: Sequence[Pulsar], origins: Sequence[str]) -> None:
    """Refuse an empty or oversized array, and a pulsar that appears twice under any name."""
    check_count(len(pulsars))
    seen: dict[str, list[str]] = {}
    for pulsar, place in zip(pulsars, origins, strict=True):
        seen.setdefault(canonical(pulsar.name), []).append(place)
    twice = [f"{name}: {', '.join(places)}" for name, places in seen.items() if len(places) > 1]
    positions = np.array([pulsar.pos for pulsar in pulsars])
    for i, j in np.argwhere(np.triu(positions @ positions.T > math.cos(NEAR), 1)):
        one, other = pulsars[i], pulsars[j]
        if canonical(one.name) != canonical(other.name) and _same(one, other):
            twice.append(f"{one.name} ({origins[i]}) and {other.name} ({origins[j]})")
    if twice:
        raise InputError(
            f"A pulsar is given twice or more, which would count its data again. "
            f"Keep one of each: {'; '.join(twice)}."
        )


def _same(one: Pulsar, other: Pulsar) -> bool:
    names = [canonical(pulsar.name) for pulsar in (one, other)]
    stems = [canonical(SUBSETS.sub("", name)) for name in names]
    # Terzan 5 has a pulsar "ao", but none without a letter and none "gbt".
    if stems[0] == stems[1]:
        return True
    (days, means), (other_days, other_means) = _daily(one), _daily(other)
    _, here, there = np.intersect1d(days, other_days, return_indices=True)
    if len(here) < LEAST_DAYS:
        return False
    a, b = np.diff(means[here]), np.diff(other_means[there])
    return bool(a @ b > SAME_DATA * np.linalg.norm(a) * np.linalg.norm(b))


def _daily(pulsar: Pulsar) -> tuple[NDArray, NDArray]:
    days, index = np.unique(pulsar.toas // DAY, return_inverse=True)
    weights = pulsar.toaerrs**-2
    return days, np.bincount(index, weights * pulsar.residuals) / np.bincount(index, weights)
