"""A density that is constant in each cell of a lattice on the unit cube.

On one or two axes it follows a bent ridge or a sharp edge, which a small mixture cannot.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Lattice:
    """A `Shortcut`. `chances` has an axis for each of the cube's, and sums to 1."""

    chances: NDArray

    @property
    def most_share(self) -> float:
        """A lattice does not adapt, so it leaves half of the draws to a mixture that does."""
        return 0.5

    def merged(self, other: "Lattice", share: float) -> "Lattice":
        """The mixture that gives this share to another lattice of the same shape."""
        return Lattice((1 - share) * self.chances + share * other.chances)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        shape = self.chances.shape
        cells = np.unravel_index(
            rng.choice(self.chances.size, count, p=self.chances.ravel()), shape
        )
        return (np.column_stack(cells) + rng.random((count, len(shape)))) / shape, np.ones(count)

    def log_density(self, points: NDArray) -> NDArray:
        shape = np.array(self.chances.shape)
        cells = np.minimum(points * shape, shape - 1).astype(int)
        with np.errstate(divide="ignore"):
            return np.log(self.chances[tuple(cells.T)] * self.chances.size)
