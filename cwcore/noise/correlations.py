"""How a common process is correlated between pulsars."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy


def correlation_matrix(kind: str | None, positions: NDArray) -> NDArray:
    """Γ for pulsars at these unit vectors. Its diagonal is 1.

    Half of a gravitational-wave background's power is in the pulsar terms, which no two pulsars
    share. So the Hellings-Downs matrix stays positive definite even for two at one position.
    """
    cosine = np.clip(positions @ positions.T, -1, 1)
    x = (1 - cosine) / 2
    matrix = {
        None: np.zeros_like(x),
        "hellings-downs": 1.5 * xlogy(x, x) - x / 4 + 0.5,
        "monopole": np.ones_like(x),
        "dipole": cosine,
    }[kind]
    np.fill_diagonal(matrix, 1)
    return matrix
