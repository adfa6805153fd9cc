"""Finds the eccentric sources that are far too loud, so that they can be spared their integrals.

A loud source has hundreds of harmonics that matter, at hundreds of distances, and so costs twenty
times as much as one that fits. Each pulsar first gets the better of two cheap values: that of the
Earth term alone, and that with a rough pulsar term at the catalogue distance. A source that fits
does well by the first if it evolves, and by the second if it does not.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .core import ArrayCore

# Another distance may cancel more of the Earth term, so only this share of a loss is trusted.
TRUSTED = 0.5
COARSE = 1.0  # the tolerance of those two values, which keeps only the loudest harmonics
USUAL_FP = 4  # noise has one such line in a pulsar; a louder one may be the source's pulsar term


def far_too_loud(
    core: ArrayCore, rows: NDArray, floor: float, evaluate: Callable[[NDArray, str, float], NDArray]
) -> tuple[NDArray, NDArray]:
    """The places of the sources that lie far below the floor, and their rough ln Λ by column.

    `evaluate` takes rows, a kind of pulsar term and a tolerance. Neighbouring columns with one name
    are one pulsar at several noise values, and count by their best. The worst pulsar does not
    count, so that a dropout can still leave it out.
    """
    names = np.array(core.names)
    starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
    lines = np.maximum.reduceat([max(x.loudest - USUAL_FP, 0) for x in core.caches], starts).sum()

    def below(values: NDArray) -> NDArray:
        best = np.maximum.reduceat(values, starts, axis=1)
        best = np.maximum(best, TRUSTED * best)
        return best.sum(axis=1) - best.min(axis=1) + lines < floor

    values = evaluate(rows, "none", COARSE)
    suspects = np.flatnonzero(below(values))
    values = np.maximum(values[suspects], evaluate(rows[suspects], "catalogue", COARSE))
    sure = below(values)
    return suspects[sure], np.minimum(values[sure], 0)
