"""The memory that an array and its searches need, checked before any work."""

from collections.abc import Sequence

from ..base.errors import InputError
from ..base.memory import available_bytes
from ..noise.assembly import PulsarNoise
from ..noise.terms.red import CommonProcess
from .cache import WIDTH, Grid

MAX_BYTES = 16 * 2**30
MAX_CELLS = 8000  # twice fmax × span
BUILDING_COPIES = 5  # of a pulsar's Gram matrix, that each thread holds while it builds the cache
COUPLING_COPIES = 2  # of the matrix that couples the pulsars, at its full rank
NOISE_DRAWS = 12  # caches for each pulsar with sampled noise, that a search holds at once
FMAX_CURE = "Lower fmax (in Hz): the memory goes as its square."
HARMONICS_CURE = (
    "An eccentric orbit's harmonics reach that far, and the memory goes as the square of it. Lower "
    "the highest eccentricity or the highest log10_fgw."
)


def _cache_bytes(grid: Grid) -> int:
    return 8 * ((2 * grid.size) ** 2 + (16 * WIDTH + 2) * grid.cells)


def search_bytes(grid: Grid, noises: Sequence[PulsarNoise], correlated: bool) -> int:
    """What each thread of a search with sampled or correlated noise holds."""
    caches = sum(
        NOISE_DRAWS if any(not isinstance(p, CommonProcess) for p in noise.free) else 1
        for noise in noises
    )
    coupled = sum(noise.free[0].columns for noise in noises) if correlated else 0
    return caches * _cache_bytes(grid) + 8 * COUPLING_COPIES * coupled**2


def check_memory(
    grid: Grid, noises: Sequence[PulsarNoise], correlated: bool, threads: int, cure: str = FMAX_CURE
) -> None:
    widths = [2 * grid.size + sum(p.columns for p in noise.processes) for noise in noises]
    need = len(noises) * _cache_bytes(grid)
    need += 8 * BUILDING_COPIES * min(threads, len(noises)) * max(widths) ** 2
    what = "The overlap cache"
    if any(noise.free for noise in noises):
        free = [2 * grid.size + sum(p.columns for p in noise.free) for noise in noises]
        need += 8 * sum(width**2 for width in free) + search_bytes(grid, noises, correlated)
        what = "This noise model, with the overlap cache,"
        cure += " That of correlations goes as the square of the common process's components."
    available = available_bytes()
    if need > min(MAX_BYTES, available) or grid.cells > MAX_CELLS:
        raise InputError(
            f"{what} of {len(noises)} pulsars up to {grid.cells * grid.step:.3g} Hz would need "
            f"{need / 2**30:,.1f} GiB. The limits are {MAX_BYTES >> 30} GiB, the "
            f"{available / 2**30:.1f} GiB that this process may use, and fmax × span = "
            f"{MAX_CELLS // 2}. {cure}"
        )
