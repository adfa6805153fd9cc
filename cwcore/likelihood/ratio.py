"""The likelihood ratio of a continuous wave against noise alone."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._ext.kernels import FIT_WIDEST, first_outside
from ..base.accuracy import ACCURACY
from ..base.checks import whole
from ..base.errors import InputError, suggestion
from ..signals import inspiral
from ..signals.parameters import BINARY, ECCENTRICITY, FGW, MASS
from ..signals.prior import Prior, PriorCube
from .array import PulsarArray, core_of
from .chirps import MARGIN
from .core import HOW_TO_FIX
from .correlated import Correlated, correlated_at
from .distances import FARTHEST
from .evaluator import Evaluator, angles
from .low_rank import exact_loadings
from .methods import INTEGRATED

Source = Mapping[str, ArrayLike] | ArrayLike
HEADROOM = (
    1.1  # by which a cache is widened beyond its need, so that a sampler rarely does it again
)


class Likelihood:
    """ln Λ, the log-likelihood ratio of a source against noise alone.

    A source is a mapping of scalars or arrays, or an array whose last axis has `ndim` entries and
    follows `names`. The full methods also read `pulsar_phase` (rad, at tref) and `pulsar_distance`
    (kpc), with pulsars on the last axis. In an array these follow the source's parameters, in that
    order. An eccentric binary's `pulsar_anomaly` (rad, at tref) comes last.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise, which must be fixed. If it is correlated, the method must be
        one that integrates nothing: "full", "full-nonevolving" or "earth-term".
    method : str
        How each pulsar's phase and distance are removed. "marginal" integrates both out; the
        manual's page on the pulsar terms lists the others.
    quadrature : {"auto", "gauss-kronrod"}
        The rule for the integral over a pulsar's phase. The second is a slow check of the first.
    threads : int, optional
        The default is the cores that the process may use.
    seed : int
        Serves only the method "drawn-distance", whose draws differ from call to call.
    waveform : {"monochromatic", "chirping", "eccentric"}
        Whether the binary's frequency rises during the observations, and whether its orbit is also
        eccentric. A binary that merges or more than doubles its frequency then has ln Λ = −∞. The
        first call with an eccentric one widens the cache to its harmonics, which takes a while.
    """

    def __init__(
        self,
        array: PulsarArray,
        method: str = "marginal",
        quadrature: str = "auto",
        threads: int | None = None,
        *,
        seed: int = 0,
        waveform: str = "monochromatic",
    ) -> None:
        inner = Evaluator(core_of(array), method, quadrature, threads, waveform)
        heaviest = BINARY["log10_mc"].computable[1]
        inner = inner.covering(math.log10(array.fmax), heaviest)
        self._ready = inner, _correlations(inner)
        self.waveform, self._columns = inner.waveform.name, inner.waveform.names
        self.array, self.method, self.quadrature = array, inner.name, inner.quadrature
        self.threads, self.names = inner.threads, inner.names
        self.ndim = len(self.names) + inner.pulsar_axes
        self._own, self._rng = inner.pulsar_names, np.random.default_rng(whole("seed", seed))
        ends = [parameter.computable for parameter in inner.waveform.parameters]
        self._lowest, self._highest = np.array(ends, dtype=float).T.copy()
        self._highest[FGW] = math.log10(array.fmax) + 1e-10

    @property
    def _evaluator(self) -> Evaluator:
        return self._ready[0]

    def _serving(self, rows: NDArray) -> tuple[Evaluator, Correlated | None]:
        """The likelihood and its correlations, on a cache that holds these sources' harmonics."""
        ready, core = self._ready, self._evaluator.core
        if ready[0].waveform.eccentric and len(rows):
            fgw, mass, e = rows[:, [FGW, MASS, ECCENTRICITY]].T
            lines = inspiral.highest_line(fgw, mass, e, core.duration, ACCURACY.orbit_tail)
            if (top := lines.max() + MARGIN * core.grid.step) > core.grid.cells * core.grid.step:
                inner = ready[0].reaching(HEADROOM * top)
                self._ready = ready = inner, _correlations(inner)
        return ready

    def __repr__(self) -> str:
        return f"Likelihood({self.array!r}, method={self.method!r})"

    def __call__(self, source: Source) -> Any:
        """ln Λ of the whole array.

        Parameters
        ----------
        source : mapping or array_like
            One source or many, as the class describes.

        Returns
        -------
        float or ndarray
            One value for each source.
        """
        shape, rows, own = self._parse(source)
        inner, correlated = self._serving(rows)
        if correlated:
            values = correlated.like.evaluate(rows, self._rng, **own)
            values += correlated.given(rows, **own)
        else:
            values = inner.evaluate(rows, self._rng, **own)
        values = self._inside(rows, values)
        return values.reshape(shape) if shape else float(values[0])

    def per_pulsar(self, source: Source) -> NDArray:
        """ln Λ in each pulsar.

        Parameters
        ----------
        source : mapping or array_like
            One source or many, as the class describes.

        Returns
        -------
        ndarray
            The pulsars are on the last axis.
        """
        if self._ready[1]:
            raise InputError(
                "With correlations, ln Λ is not a sum over pulsars. Call the Likelihood itself; "
                "search's dropout says what each pulsar adds."
            )
        shape, rows, own = self._parse(source)
        values = self._serving(rows)[0].evaluate(rows, self._rng, each=True, **own)
        return self._inside(rows, values).reshape(*shape, len(self.array))

    def _inside(self, rows: NDArray, values: NDArray) -> NDArray:
        inner = self._evaluator
        if inner.waveform.chirps and len(rows):
            if inner.core.grid.size > FIT_WIDEST:
                inner.check_chirp(rows[:, FGW].max(), rows[:, MASS].max())
            values[inspiral.outside(rows, inner.core.duration)] = -np.inf
        return values

    def prior_transform(self, prior: Prior | None = None) -> Callable[[ArrayLike], NDArray]:
        """A prior in the form that nested samplers take.

        Parameters
        ----------
        prior : Prior, optional
            The default is `Prior()`.

        Returns
        -------
        callable
            Maps points of the unit cube, with `ndim` entries on their last axis, to sources.
        """
        prior = Prior() if prior is None else prior
        self._evaluator.check_prior(prior)
        return partial(self._transform, PriorCube(prior, self._evaluator.waveform.parameters))

    def _transform(self, prior: PriorCube, cube: ArrayLike) -> NDArray:
        cube, count = np.asarray(cube, dtype=float), len(self.names)
        if cube.shape[-1:] != (self.ndim,):
            raise InputError(f"The cube has shape {cube.shape}. It needs {self.ndim} axes.")
        columns = [self._columns.index(name) for name in self.names]
        whole_cube = np.zeros((*cube.shape[:-1], len(self._columns)))
        whole_cube[..., columns] = cube[..., :count]
        own = self._evaluator.pulsar_parameters(cube[..., count:]).values()
        return np.concatenate([prior.sources(whole_cube)[..., columns], *own], axis=-1)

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
        bad = first_outside(rows, self._lowest, self._highest)
        if bad >= 0:
            column, value = bad % len(self._columns), rows.flat[bad]
            if column == FGW and self._lowest[FGW] < value < 0:
                self._evaluator.core.check_frequency(10**value)
            raise InputError(
                f"{self._columns[column]} is {value:g}. Give a finite value from "
                f"{self._lowest[column]:g} to {self._highest[column]:.4g}."
            )
        for name, values in own.items():
            low, high = (0, FARTHEST) if name == "pulsar_distance" else (-1e15, 1e15)
            if not ((values >= low) & (values <= high)).all():
                raise InputError(f"{name} must be finite, from {low:g} to {high:g}.")
        return shape, rows, angles(own) if own else own

    def _from_array(self, source: ArrayLike) -> tuple[tuple[int, ...], NDArray, dict[str, Any]]:
        values = np.asarray(source, dtype=float)
        extra, count = self._own, len(self._evaluator.core)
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
        if not self._evaluator.uses_mass:
            rows = np.insert(rows, MASS, 0.0, axis=1)
        return values.shape[:-1], np.array(rows, order="C"), own

    def _from_mapping(self, source: Any) -> tuple[tuple[int, ...], NDArray, dict[str, Any]]:
        extra = self._own
        try:
            columns: list[Any] = [source[n] if n in self.names else 0.0 for n in self._columns]
            own = {name: np.asarray(source[name], dtype=float) for name in extra}
        except KeyError as error:
            strays = [str(key) for key in source.keys() if key not in self._columns]  # noqa: SIM118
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
        rows = np.empty((*shape, len(self._columns)))
        for i, values in enumerate(columns):
            rows[..., i] = values
        own = {k: np.array(np.broadcast_to(x, (*shape, count)), order="C") for k, x in own.items()}
        return (
            shape,
            rows.reshape(-1, len(self._columns)),
            {k: x.reshape(-1, count) for k, x in own.items()},
        )


def _correlations(like: Evaluator) -> Correlated | None:
    """What the correlations need, if there are any. It refuses a ln Λ that has no one value."""
    if like.core.sampled:
        raise InputError(
            f"With sampled noise, a source has no one ln Λ; search sums over it. {HOW_TO_FIX}"
        )
    if not like.core.noise.correlation:
        return None
    if like.name not in (*INTEGRATED, "earth-term"):
        raise InputError(
            f"Correlations tie the pulsars' phases together, so {like.name} cannot remove them "
            'one pulsar at a time. Use the method "full" for an exact ln Λ, or search, which '
            "integrates them."
        )
    return correlated_at(like, np.empty(0), exact_loadings(like.core.correlations))
