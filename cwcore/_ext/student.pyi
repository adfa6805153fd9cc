from typing import Any

from numpy.typing import NDArray

def density(points: NDArray, mixture: tuple[Any, ...], threads: int) -> NDArray: ...
def moments(
    points: NDArray, weights: NDArray, mixture: tuple[Any, ...]
) -> tuple[NDArray, NDArray, NDArray]: ...
