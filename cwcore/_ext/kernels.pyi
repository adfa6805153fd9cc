from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

OPENMP: bool

def instruction_sets() -> list[str]: ...
def first_outside(rows: NDArray, low: NDArray, high: NDArray) -> int: ...
def remove_phase(five: NDArray, rule: str, instructions: str) -> tuple[NDArray, NDArray]: ...
def common_likelihoods(
    inner: NDArray,
    data: NDArray,
    scale: NDArray,
    precisions: NDArray,
    owners: NDArray,
    instructions: str,
) -> NDArray: ...
def marginalise(
    matrices: list[NDArray],
    residuals: list[NDArray],
    widths: NDArray,
    owners: NDArray,
    variances: NDArray,
    size: int,
    common: int,
    negligible: float,
    instructions: str,
    space: Callable[[tuple[int, ...]], NDArray] = ...,
) -> tuple[NDArray, NDArray, NDArray]: ...
def tabulate(grams: NDArray, products: NDArray, instructions: str) -> NDArray: ...
def extremes(
    tables: NDArray, data: NDArray, powers: NDArray, weights: NDArray, instructions: str
) -> tuple[NDArray, NDArray]: ...
def own_gains(signals: NDArray, matrices: NDArray, instructions: str) -> NDArray: ...
def weigh_draws(
    signals: NDArray, gains: NDArray, fields: NDArray, instructions: str
) -> tuple[NDArray, NDArray]: ...
def take_draws(
    signals: NDArray, chances: NDArray, uniforms: NDArray, start: NDArray
) -> tuple[NDArray, NDArray]: ...
def mixture_density(points: NDArray, mixture: tuple[Any, ...], instructions: str) -> NDArray: ...
def mixture_moments(
    points: NDArray, weights: NDArray, mixture: tuple[Any, ...], instructions: str
) -> NDArray: ...

FIT_WIDEST: int
MOST_SOURCES: int
HARMONIC_TERMS: int
ORBIT_NODES: int
RAY_CELLS: int
RAY_BINS: int
RAY_UNITS: int
RAY_SLOTS: int
MOST_TRIES: int

class Tracer:
    def __init__(
        self,
        table: NDArray,
        pulsars: NDArray,
        rate_at: NDArray,
        octaves: float,
        per_lag: float,
        low: NDArray,
        width: NDArray,
        instructions: str,
    ) -> None: ...
    def follow(self, rays: NDArray) -> NDArray: ...
    def choose(
        self, weights: NDArray, bins: NDArray, uniforms: NDArray, tries: int, threads: int
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]: ...

class Orbits:
    def __init__(
        self,
        first: float,
        density: float,
        track: NDArray,
        nodes: NDArray,
        to_powers: NDArray,
        by_line: NDArray,
        by_term: NDArray,
    ) -> None: ...

class Fits:
    def __init__(
        self, pairs: list[tuple[NDArray, NDArray]], orbits: Orbits | None = None
    ) -> None: ...

class Kernel:
    def __init__(
        self, pulsars: list[Any], weights: NDArray, cells: int, step: float, offset: float
    ) -> None: ...
    def evaluate(
        self,
        sources: NDArray,
        term: str,
        phase: str,
        tolerance: float,
        threads: int,
        instructions: str,
        each: bool = False,
        phases: NDArray | None = None,
        distances: NDArray | None = None,
        fits: Fits | None = None,
        floor: float = ...,
    ) -> NDArray: ...
    def project(
        self,
        sources: NDArray,
        term: str,
        functions: NDArray,
        instructions: str,
        distances: NDArray,
        phases: NDArray | None = None,
        uniforms: NDArray | None = None,
        draws: int = 1,
        stride: int = 1,
        fits: Fits | None = None,
    ) -> tuple[NDArray, NDArray]: ...
    def several(
        self,
        sources: NDArray,
        term: str,
        tolerance: float,
        instructions: str,
        distances: NDArray,
        seed: int,
        draws: int = 0,
        fits: Fits | None = None,
    ) -> tuple[NDArray, NDArray, NDArray]: ...
    def earth_overlaps(self, frequency: NDArray, instructions: str) -> NDArray: ...
    def cross_overlaps(self, earth: NDArray, pulsar: NDArray, instructions: str) -> NDArray: ...
