"""Which pulsars of several data sets are one, and that one's name, position and distance."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...base.cautions import Caution, warn
from ...base.errors import InputError, listing
from ...data.distance import PLACEHOLDER, Distance
from ...data.duplicates import (
    CLUSTER_LETTER,
    NEAR,
    SAME_IN_A_CLUSTER,
    SAME_POSITION,
    separations,
    share_a_position,
)
from ...data.names import canonical
from ...data.pulsar import Pulsar
from ...noise.keys import PULSAR_NAME


def match(sets: Mapping[str, Sequence[Pulsar]]) -> list[dict[str, Pulsar]]:
    """For each pulsar, what each data set has of it. They are in the order of first appearance."""
    owners = np.array([name for name, pulsars in sets.items() for _ in pulsars])
    pulsars = [pulsar for own in sets.values() for pulsar in own]
    names, angles = np.array([canonical(x.name) for x in pulsars]), separations(pulsars)
    same, apart = names[:, None] == names, np.triu(owners[:, None] != owners)

    def both(i: int, j: int) -> str:
        return f"{pulsars[i].name} of {owners[i]} and {pulsars[j].name} of {owners[j]}"

    for i, j in np.argwhere(apart & same & (angles > NEAR)):
        raise InputError(
            f"{both(i, j)} have one name, but lie {math.degrees(angles[i, j]):.1f}° apart. Correct "
            "the position or the name."
        )
    named = (same & ~np.eye(len(names), dtype=bool)) @ (owners[:, None] == owners)
    for i, j in np.argwhere(apart & ~same & (angles < NEAR)):
        if named[i, j] or named[j, i]:  # its name has already found it in that data set
            continue
        same[i, j] = share_a_position(pulsars[i], pulsars[j], angles[i, j])
        lettered = [bool(CLUSTER_LETTER.fullmatch(names[k])) for k in (i, j)]
        if same[i, j] and lettered[0] != lettered[1] and angles[i, j] > SAME_IN_A_CLUSTER:
            text = (
                f"{both(i, j)} lie {math.degrees(angles[i, j]) * 3600:.2g} arcseconds apart, and "
                "are joined. If they are neighbours in a cluster, give each name its letter."
            )
            warn(Caution("same position", text, names=[pulsars[i].name, pulsars[j].name]))
        if angles[i, j] > SAME_POSITION and {names[i][0], names[j][0]} == {"B", "J"}:
            text = (
                f"{both(i, j)} lie {math.degrees(angles[i, j]):.2f}° apart, and are not joined. "
                "enterprise can misplace a pulsar with a B name by so much. If they are one, give "
                "both the J name."
            )
            warn(Caution("same position", text, names=[pulsars[i].name, pulsars[j].name]))
    labels = connected_components(same, directed=False)[1]
    groups = []
    for label in dict.fromkeys(labels.tolist()):
        members = np.flatnonzero(labels == label)
        if len(set(owners[members])) < len(members):
            raise InputError(
                f"cwcore cannot tell which of {listing(pulsars[i].name for i in members)} are one "
                "pulsar, since they lie at one position. Give those that are one the same name."
            )
        groups.append({str(owners[i]): pulsars[i] for i in members})
    return groups


def leading(parts: Sequence[Pulsar]) -> Pulsar:
    """The part that gives the position: one with a J name, since enterprise misplaces B names."""
    return next((part for part in parts if part.name.startswith("J")), parts[0])


def joined_name(parts: Sequence[Pulsar]) -> str:
    """The leading part's name, less an ending such as _A that only tells the parts apart."""
    name = leading(parts).name
    stem = PULSAR_NAME.match(name)
    return stem[0] if stem and len(parts) > 1 else name


def best_distance(parts: Sequence[Pulsar]) -> Distance:
    """Of the parts' distances, the one with the least relative error."""
    known = [part.distance for part in parts if part.distance != PLACEHOLDER]
    return min(known, key=lambda distance: distance.kpc_error / distance.kpc, default=PLACEHOLDER)
