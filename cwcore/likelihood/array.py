"""A pulsar timing array, ready for likelihoods."""

from collections.abc import Iterable, Sequence
from typing import Any

from numpy.typing import NDArray

from .._ext.kernels import OPENMP
from ..base.cautions import Caution, warn
from ..base.checks import instance, real
from ..base.errors import InputError, suggestion
from ..base.runtime import thread_count
from ..base.units import YEAR
from ..data.names import canonical
from ..data.pulsar import Pulsar
from ..noise.model import NoiseModel
from ..readers.loading import as_pulsars
from ..signals.parameters import DEFAULT_FMAX
from . import health
from .core import ArrayCore


class PulsarArray:
    """Pulsars, their noise, and the cache of inner products that makes a likelihood fast.

    An array does not change once built, and may be pickled or shared between threads.

    Parameters
    ----------
    pulsars : iterable or path
        Pulsars, or anything else that `load_pulsars` takes.
    noise : NoiseModel, optional
        By default, each pulsar's own noise values and no common process.
    fmax : float
        The highest frequency to be searched, in Hz. The cache grows as its square.
    tref : float, optional
        When a source's frequency and phase hold, in seconds (MJD × 86400). The default is the
        middle of the span.
    threads : int, optional
        For building the cache. The default is the cores that the process may use.
    """

    def __init__(
        self,
        pulsars: Iterable[Any],
        noise: NoiseModel | None = None,
        fmax: float = DEFAULT_FMAX,
        tref: float | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        noise = NoiseModel() if noise is None else noise
        instance("noise", noise, NoiseModel)
        fmax, threads = real("fmax (Hz)", fmax, 1e-10), thread_count(threads)
        tref = None if tref is None else real("tref (s)", tref)
        self._core = ArrayCore.build(as_pulsars(pulsars), noise, fmax, tref, threads)
        for message in self.warnings:
            warn(message)
        if threads > 1 and not OPENMP:
            text = (
                "cwcore was built without OpenMP, so likelihoods use one thread. Install a wheel, "
                "or your compiler's OpenMP runtime and then cwcore again."
            )
            warn(Caution("no openmp", text))

    @property
    def pulsars(self) -> list[Pulsar]:
        """The pulsars, in the order of every result."""
        return self._core.pulsars

    @property
    def names(self) -> list[str]:
        """The pulsars' names."""
        return self._core.names

    @property
    def noise(self) -> NoiseModel:
        """The noise model."""
        return self._core.noise

    @property
    def fmax(self) -> float:
        """The highest frequency that can be searched, in Hz."""
        return self._core.fmax

    @property
    def span(self) -> float:
        """The time from the array's first TOA to its last, in seconds."""
        return self._core.span

    @property
    def tref(self) -> float:
        """When a source's frequency and phase hold, in seconds (MJD × 86400)."""
        return self._core.tref

    @property
    def conventions(self) -> dict[str, str]:
        """How the EQUAD values and the DM amplitudes were read."""
        return self._core.conventions

    @property
    def warnings(self) -> list[Caution]:
        """What may make any result from this array misleading."""
        return health.array_warnings(self._core)

    def __len__(self) -> int:
        return len(self._core)

    def __repr__(self) -> str:
        return (
            f"PulsarArray({len(self)} pulsars, {self.span / YEAR:.1f} yr, fmax={self.fmax:.3g} Hz)"
        )

    def describe(self) -> list[dict[str, Any]]:
        """Each pulsar's data, the noise terms used and ignored, and how well they fit.

        Returns
        -------
        list of dict
            One for each pulsar, as `cwcore inspect` shows them.
        """
        return health.describe(self._core)

    def without(self, *names: str) -> "PulsarArray":
        """The array less some pulsars, or less whole data sets that `combine` joined.

        Leaving a pulsar out costs nothing. One that loses a data set is cached again, and keeps
        its spin noise.

        Parameters
        ----------
        *names : str
            The B or J names of the pulsars to leave out, or the names of data sets.

        Returns
        -------
        PulsarArray
            With the same span, `tref` and cache.
        """
        known, sets = [canonical(name) for name in self.names], self._core.data_sets
        for name in names:
            if canonical(name) not in known and name not in sets:
                near = suggestion(name, self.names + sets)
                raise InputError(
                    f"The array has no pulsar{' or data set' * bool(sets)} {name}. {near}"
                )
        core = self._core.keeping(
            [i for i, x in enumerate(known) if x not in map(canonical, names)]
        )
        if leaving := set(names) & set(sets):
            core = core.without_data_sets(leaving, thread_count())
        if not len(core):
            raise InputError("That would leave no pulsar in the array. Keep at least one.")
        return as_array(core)

    def with_residuals(self, residuals: Sequence[NDArray]) -> "PulsarArray":
        """The array with other residuals.

        Parameters
        ----------
        residuals : sequence of ndarray
            One vector for each pulsar, in seconds, in the order of its TOAs.

        Returns
        -------
        PulsarArray
            It reuses the part of the cache that does not depend on the residuals.
        """
        if len(residuals) != len(self):
            raise InputError(f"Give {len(self)} vectors of residuals, one for each pulsar.")
        return as_array(self._core.with_residuals(residuals))


def core_of(array: PulsarArray) -> ArrayCore:
    """The inside of an array that a user gave."""
    instance("array", array, PulsarArray)
    return array._core


def as_array(core: ArrayCore) -> PulsarArray:
    """An array to give to a user."""
    array = object.__new__(PulsarArray)
    array._core = core
    return array
