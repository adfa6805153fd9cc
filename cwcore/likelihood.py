"""The likelihood ratio of a continuous wave against noise alone."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._ext.kernels import first_outside
from .array import PulsarArray
from .constants import FGW, MASS, PARAMETERS
from .errors import InputError, choice, instance, suggestion, whole
from .methods import METHODS, QUADRATURES
from .prior import Prior
from .runtime import instruction_set, openmp_threads, thread_count

TOLERANCE = 2e-4  # of each pulsar's distance integral
LOWEST = np.array([-12.0, -100, 0, -1, -1e6, -1, -1e6, -1e6])
HIGHEST = np.array([0.0, -5, 13, 1, 1e6, 1, 1e6, 1e6])
RESPONSE = 0.2  # s of compiled work between chances to answer Ctrl-C

Source = Mapping[str, ArrayLike] | ArrayLike


class Likelihood:
    """ln Λ, the log-likelihood ratio of a source against noise alone.

    A source is a mapping of scalars or arrays, or an array whose last axis follows `names`.
    The full methods also read `pulsar_phase` (rad, at tref) and `pulsar_distance` (kpc), with
    pulsars on the last axis; in an array these follow the source's parameters in that order.
    `seed` serves only "drawn-distance", whose draws differ from call to call.
    """

    def __init__(
        self,
        array: PulsarArray,
        method: str = "marginal",
        quadrature: str = "auto",
        threads: int | None = None,
        *,
        seed: int = 0,
    ) -> None:
        instance("array", array, PulsarArray)
        self.array = array
        self.method = choice("method", method, METHODS)
        self.quadrature = choice("quadrature", quadrature, QUADRATURES)
        self.threads = thread_count(threads)
        self._method = METHODS[self.method]
        self.names = self._method.names
        self.ndim = len(self.names) + len(self._method.pulsar_names) * len(array)
        self._phase = self.quadrature if self._method.phase == "integral" else self._method.phase
        self._rng = np.random.default_rng(whole("seed", seed))
        self._highest = HIGHEST.copy()
        self._highest[FGW] = math.log10(array.fmax) + 1e-10
        self._instructions = instruction_set()
        self._first_block = max(
            16, (2000 if self._phase == "gauss-kronrod" else 100_000) // len(array)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self._instructions = instruction_set()  # this may be another machine

    def __repr__(self) -> str:
        return f"Likelihood({self.array!r}, method={self.method!r})"

    def __call__(self, source: Source) -> Any:
        """ln Λ of the whole array: a float for one source, else an array."""
        shape, rows, own = self._parse(source)
        values = self._evaluate(rows, **own)
        return values.reshape(shape) if shape else float(values[0])

    def per_pulsar(self, source: Source) -> NDArray:
        """ln Λ in each pulsar, with the pulsars on the last axis."""
        shape, rows, own = self._parse(source)
        return self._evaluate(rows, each=True, **own).reshape(*shape, len(self.array))

    def prior_transform(self, prior: Prior | None = None) -> Callable[[ArrayLike], NDArray]:
        """A function from the unit cube of `ndim` axes to sources, for other samplers."""
        prior = Prior() if prior is None else prior
        instance("prior", prior, Prior)
        self.array._check_frequency(10 ** prior.bounds("log10_fgw")[1])
        return partial(self._transform, prior)

    def _transform(self, prior: Prior, cube: ArrayLike) -> NDArray:
        cube, count = np.asarray(cube, dtype=float), len(self.names)
        if cube.shape[-1:] != (self.ndim,):
            raise InputError(f"The cube has shape {cube.shape}. It needs {self.ndim} axes.")
        columns = [PARAMETERS.index(name) for name in self.names]
        whole_cube = np.zeros((*cube.shape[:-1], 8))
        whole_cube[..., columns] = cube[..., :count]
        own = self._pulsar_parameters(cube[..., count:])
        return np.concatenate([prior._sources(whole_cube)[..., columns], *own], axis=-1)

    def _pulsar_parameters(self, cube: NDArray) -> list[NDArray]:
        """The phases, then the distances, of a full method, from their part of the unit cube."""
        count, names = len(self.array), self._method.pulsar_names
        phases = [2 * np.pi * cube[..., :count]] if names else []
        return phases + ([distances(self.array, cube[..., count:])] if len(names) > 1 else [])

    def _evaluate(
        self,
        rows: NDArray,
        pulsar_phase: NDArray | None = None,
        pulsar_distance: NDArray | None = None,
        each: bool = False,
        tolerance: float = TOLERANCE,
        rng: np.random.Generator | None = None,
    ) -> NDArray:
        """The unchecked core, for rows of all eight parameters."""
        if self._method.draws_distance:
            pulsar_distance = distances(
                self.array, (rng or self._rng).random((len(rows), len(self.array)))
            )
        evaluate = self.array._kernel.evaluate
        settings = (self._method.term, self._phase, tolerance, openmp_threads(self.threads))
        block = self._first_block
        if len(rows) <= block:
            return evaluate(
                rows, *settings, self._instructions, each, pulsar_phase, pulsar_distance
            )
        parts, first = [], 0
        while first < len(rows):
            part, started = slice(first, first + block), time.perf_counter()
            own = [None if x is None else x[part] for x in (pulsar_phase, pulsar_distance)]
            parts.append(evaluate(rows[part], *settings, self._instructions, each, *own))
            first += block
            block = max(16, int(block * min(4, RESPONSE / (time.perf_counter() - started))))
        return np.concatenate(parts)

    def _parse(self, source: Any) -> tuple[tuple[int, ...], NDArray, dict[str, Any]]:
        try:
            named = hasattr(source, "keys")
            shape, rows, own = self._from_mapping(source) if named else self._from_array(source)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The source's values must be numbers whose shapes broadcast ({error})."
            ) from error
        bad = first_outside(rows, LOWEST, self._highest)
        if bad >= 0:
            column, value = bad % 8, rows.flat[bad]
            if column == FGW and -12 < value < 0:
                self.array._check_frequency(10**value)
            raise InputError(
                f"{PARAMETERS[column]} is {value:g}. Give a finite value from {LOWEST[column]:g} "
                f"to {self._highest[column]:.4g}."
            )
        for name, values in own.items():
            low, high = (0, 1e4) if name == "pulsar_distance" else (-1e15, 1e15)
            if not ((values >= low) & (values <= high)).all():
                raise InputError(f"{name} must be finite, from {low:g} to {high:g}.")
        return shape, rows, own

    def _from_array(self, source: ArrayLike) -> tuple[tuple[int, ...], NDArray, dict[str, Any]]:
        values = np.asarray(source, dtype=float)
        extra, count = self._method.pulsar_names, len(self.array._caches)
        width = self.ndim
        if values.shape[-1:] != (width,):
            more = "".join(f", then {count} of {name}" for name in extra)
            raise InputError(
                f"The source has shape {values.shape}, but {self.method} needs {width} values on "
                f"the last axis: {', '.join(self.names)}{more}."
            )
        flat = values.reshape(-1, width)
        rows, own = flat, {}
        if extra:
            rows = flat[:, : len(self.names)]
            parts = np.split(flat[:, len(self.names) :], len(extra), axis=1)
            own = {name: np.array(x, order="C") for name, x in zip(extra, parts, strict=True)}
        if not self._method.evolves:
            rows = np.insert(rows, MASS, 0.0, axis=1)
        return values.shape[:-1], np.array(rows, order="C"), own

    def _from_mapping(self, source: Any) -> tuple[tuple[int, ...], NDArray, dict[str, Any]]:
        extra = self._method.pulsar_names
        try:
            columns: list[Any] = [source[n] if n in self.names else 0.0 for n in PARAMETERS]
            own = {name: np.asarray(source[name], dtype=float) for name in extra}
        except KeyError as error:
            strays = [str(key) for key in source.keys() if key not in PARAMETERS]  # noqa: SIM118
            hints = [f" It has {key!r}. {suggestion(key, error.args)}" for key in strays]
            hint = next((text for text in hints if "Did you" in text), "")
            needs = ", ".join(self.names + extra)
            raise InputError(
                f"The source lacks {error}; {self.method} needs {needs}.{hint}"
            ) from None
        if not own and all(isinstance(value, float) for value in columns):
            return (), np.array([columns]), own
        columns = [np.asarray(value, dtype=float) for value in columns]
        count = len(self.array)
        for name, values in own.items():
            if values.shape[-1:] != (count,):
                raise InputError(f"{name} needs {count} values on its last axis, one a pulsar.")
        shapes = [x.shape for x in columns] + [x.shape[:-1] for x in own.values()]
        shape = np.broadcast_shapes(*shapes)
        rows = np.empty((*shape, 8))
        for i, values in enumerate(columns):
            rows[..., i] = values
        own = {k: np.array(np.broadcast_to(x, (*shape, count)), order="C") for k, x in own.items()}
        return shape, rows.reshape(-1, 8), {k: x.reshape(-1, count) for k, x in own.items()}


def distances(array: PulsarArray, probabilities: NDArray) -> NDArray:
    """Each pulsar's distance (kpc) at quantiles of its prior; pulsars are on the last axis."""
    kpc = np.empty(probabilities.shape)
    priors = [pulsar.distance for pulsar in array.pulsars]
    for prior in set(priors):
        columns = [i for i, other in enumerate(priors) if other == prior]
        kpc[..., columns] = prior.quantile(probabilities[..., columns])
    return np.minimum(kpc, 1e4)
