"""One pulsar given twice would count its data twice, and make a false candidate."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..base.cautions import Caution
from ..base.errors import InputError, listing
from ..base.units import DAY
from .names import canonical
from .pulsar import Pulsar, check_count

SUBSETS = re.compile(r"(AO|GBT|VLA)$")  # NANOGrav's names for one telescope's part of the data
NEAR = math.radians(1)  # files of one pulsar have been seen to differ by half of this
# Two pulsars near one position hold the same data if they share this many days, and the steps of
# their daily mean residuals correlate this well. Neighbours in a cluster share only the days.
LEAST_DAYS, SAME_DATA = 10, 0.95
# Catalogues and proper motion move a pulsar by far less than an arcminute. Those of one cluster,
# which their letters tell apart, can lie as close as 0.1 arcseconds.
SAME_POSITION, SAME_IN_A_CLUSTER = math.radians(1 / 60), math.radians(0.05 / 3600)
CLUSTER_LETTER = re.compile(r"[BJ]\d{4}[+-]\d{2,4}([A-Z]{1,2})")
COMBINE = "join the data sets with cwcore.combine (`cwcore combine`)"


def check_array(pulsars: Sequence[Pulsar], origins: Sequence[str]) -> None:
    """Refuse an empty or oversized array, and a pulsar that appears twice under any name."""
    check_count(len(pulsars))
    seen: dict[str, list[str]] = {}
    for pulsar, place in zip(pulsars, origins, strict=True):
        seen.setdefault(canonical(pulsar.name), []).append(place)
    twice = [f"{name}: {', '.join(places)}" for name, places in seen.items() if len(places) > 1]
    for i, j in np.argwhere(np.triu(separations(pulsars) < NEAR, 1)):
        one, other = pulsars[i], pulsars[j]
        if canonical(one.name) != canonical(other.name) and _same(one, other):
            twice.append(f"{one.name} ({origins[i]}) and {other.name} ({origins[j]})")
    if twice:
        raise InputError(
            f"A pulsar is given twice or more, which would count its data again. "
            f"Keep one of each: {'; '.join(twice)}. If they are different observations, {COMBINE}."
        )


def separations(pulsars: Sequence[Pulsar]) -> NDArray:
    """The angle between each pair, in radians."""
    positions = np.array([pulsar.pos for pulsar in pulsars])
    chords = np.sqrt(sum(np.subtract.outer(x, x) ** 2 for x in positions.T))
    return 2 * np.arcsin(np.minimum(chords / 2, 1))


def share_a_position(one: Pulsar, other: Pulsar, angle: float) -> bool:
    """Whether pulsars of different names, this angle apart, are probably one."""
    letters = [CLUSTER_LETTER.fullmatch(canonical(pulsar.name)) for pulsar in (one, other)]
    neighbours = letters[0] and letters[1] and letters[0][1] != letters[1][1]
    return angle < (SAME_IN_A_CLUSTER if neighbours else SAME_POSITION)


def same_positions(pulsars: Sequence[Pulsar]) -> list[Caution]:
    """A warning if two pulsars of an array are probably one."""
    angles = separations(pulsars)
    pairs = [
        (pulsars[i].name, pulsars[j].name)
        for i, j in np.argwhere(np.triu(angles < SAME_POSITION, 1))
        if share_a_position(pulsars[i], pulsars[j], angles[i, j])
    ]
    text = (
        f"These pulsars lie at one position: {listing(' and '.join(pair) for pair in pairs)}. If "
        "each pair is one pulsar, its spin noise stands in both and makes a false candidate that "
        f"the other seems to confirm. Then {COMBINE}."
    )
    return [Caution("same position", text, names=[x for pair in pairs for x in pair])] * bool(pairs)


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
