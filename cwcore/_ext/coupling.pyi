from typing import Any

from numpy.typing import NDArray

def couple(
    correlations: NDArray, inner: NDArray, data: NDArray, invert: bool
) -> tuple[NDArray, NDArray, NDArray, Any]: ...
def anneal(
    coupling: NDArray,
    choices: NDArray,
    own: NDArray,
    taken: NDArray,
    pulls: NDArray,
    steps: NDArray,
    uniforms: NDArray,
) -> NDArray: ...
