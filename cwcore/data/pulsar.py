"""One pulsar's timing data, checked once on the way in."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.checks import instance, set_fields
from ..base.errors import InputError
from .distance import PLACEHOLDER, Distance
from .tabulated import Tabulated

MAX_TOAS = 5_000_000  # in one pulsar
MAX_PULSARS = 2000
BY_FLAG = "group|system_noise|band_noise"  # in noise keys that select TOAs by -group or -B
# Flags of cwcore's own that change a pulsar's noise: the data set of a joined pulsar's TOA, and "1"
# if a TOA was timed with a clock file that follows the events of the Parkes clock.
DATA_SET, FINE_PARKES_CLOCK = "cw_set", "cw_fine_clock"
# Values beyond these are in the wrong unit: days or microseconds in place of seconds.
SHORTEST_SPAN, LONGEST_SPAN = 2e5, 1e10  # s
LARGEST_ERROR, LARGEST_RESIDUAL = 5e-3, 0.01  # s, of the median
LARGEST_RESIDUAL_IN_ERRORS = 1e5
SMALLEST_ERROR = 1e-15  # s


@dataclass(frozen=True, eq=False, repr=False)
class Pulsar:
    """A pulsar's data, under enterprise's attribute names.

    Parameters
    ----------
    name : str
        The B or J name.
    toas : ndarray
        Barycentric times of arrival, in seconds (MJD × 86400), in any order.
    residuals : ndarray
        Timing residuals, in seconds.
    toaerrs : ndarray
        The errors of the TOAs, in seconds.
    Mmat : ndarray
        The timing model's design matrix, with one row for each TOA.
    pos : ndarray
        The equatorial unit vector towards the pulsar.
    freqs : ndarray, optional
        Radio frequencies, in MHz. Chromatic noise needs them.
    backend_flags : ndarray of str, optional
        The backend that took each TOA. White noise values are given by backend.
    distance : Distance
        The prior on the pulsar's distance.
    noisedict : mapping
        Noise values, under enterprise's names.
    flags : mapping of str to ndarray
        The tim file's flags, without their dash. A TOA that has one twice has both values, with a
        space between.
    measurements : ndarray, optional
        Other measurements of the timing model, such as wideband DMs. Each row holds the derivatives
        by Mmat's parameters and then the residual, all divided by the measurement's error.
    repairs : sequence of str
        What was changed or decided in reading this pulsar's files.
    cautions : sequence of str
        What was doubtful in them. Every array with this pulsar warns of these.
    tabulated : object, optional
        The noise at each TOA, as `from_enterprise` found it. It is not for building by hand.
    """

    name: str
    toas: NDArray
    residuals: NDArray
    toaerrs: NDArray
    Mmat: NDArray
    pos: NDArray
    freqs: NDArray | None = None
    backend_flags: NDArray | None = None
    distance: Distance = PLACEHOLDER
    noisedict: Mapping[str, Any] = field(default_factory=dict)
    flags: Mapping[str, NDArray] = field(default_factory=dict)
    measurements: NDArray | None = None
    repairs: Sequence[str] = ()
    cautions: Sequence[str] = ()
    tabulated: Tabulated | None = None
    _origin: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not (self.name.strip() and self.name.isprintable()):
            raise InputError(f"A pulsar's name must be plain text, not {self.name!r}. Give it one.")
        instance(f"{self.name}: distance", self.distance, Distance)
        if not isinstance(self.noisedict, Mapping):
            raise self._error("noisedict is not a dictionary", "Give names and values.")
        count = len(self._numbers("toas", 1))
        if not 3 <= count <= MAX_TOAS:
            raise self._error(
                f"it has {count} TOAs", f"cwcore takes 3 to {MAX_TOAS:,} for each pulsar."
            )
        for name in ["residuals", "toaerrs", "Mmat"] + ["freqs"] * (self.freqs is not None):
            if len(self._numbers(name, 2 if name == "Mmat" else 1)) != count:
                raise self._error(f"{name} and toas differ in length", "Give one row a TOA.")
        flags = np.full(count, "") if self.backend_flags is None else self.backend_flags
        object.__setattr__(self, "backend_flags", np.asarray(flags).astype(str, copy=False))
        if np.shape(flags) != (count,):
            raise self._error("backend_flags and toas differ in length", "Give one flag a TOA.")
        position = self._numbers("pos", 1)
        if position.shape != (3,) or abs(np.linalg.norm(position) - 1) > 1e-3:
            raise self._error(f"pos is {position[:4]}", "Give a unit vector of three numbers.")
        if abs(position @ position - 1) > 1e-14:
            object.__setattr__(self, "pos", position / np.linalg.norm(position))
        self._check_units()
        self._check_extras(count)

    def _check_extras(self, count: int) -> None:
        flags = {str(name): np.asarray(x).astype(str, copy=False) for name, x in self.flags.items()}
        set_fields(self, flags=flags, repairs=tuple(self.repairs), cautions=tuple(self.cautions))
        for name, values in flags.items():
            if values.shape != (count,):
                raise self._error(
                    f"the flag {name} and toas differ in length", "Give one value a TOA."
                )
        if self.tabulated is not None and len(self.tabulated.errors) != count:
            raise self._error(
                "its tabulated noise and toas differ in length", "Call from_enterprise again."
            )
        width = self.Mmat.shape[1] + 1
        if self.measurements is not None and self._numbers("measurements", 2).shape[1] != width:
            raise self._error(
                f"measurements lacks its {width} columns", "Give Mmat's, and the residual."
            )

    def _error(self, cause: str, cure: str) -> InputError:
        return InputError(f"Pulsar {self.name}: {cause}. {cure}")

    def _numbers(self, name: str, dimensions: int) -> NDArray:
        try:
            values = np.asarray(getattr(self, name), dtype=float)
        except (TypeError, ValueError) as error:
            raise self._error(f"{name} is not numeric ({error})", "Give numbers.") from error
        if values.ndim != dimensions:
            raise self._error(f"{name} has shape {values.shape}", f"It needs {dimensions} axes.")
        good = np.abs(values) < 1e100
        if name == "freqs":
            good |= values == np.inf  # how timing packages mark a dedispersed TOA
        if not good.all():
            row = np.argwhere(~good)[0][0]
            raise self._error(
                f"{name} holds a NaN or an infinite value in row {row}", "Remove or repair it."
            )
        object.__setattr__(self, name, values)
        return values

    def _check_units(self) -> None:
        if self.toaerrs.min() < SMALLEST_ERROR:
            row = int(self.toaerrs.argmin())
            raise self._error(
                f"the error bar (toaerrs) in row {row} is {self.toaerrs[row]:g}",
                "Error bars must be above zero: remove that TOA or repair it.",
            )
        span = float(np.ptp(self.toas))
        if span < SHORTEST_SPAN:
            raise self._error(
                f"its toas span only {span:g} s, as if they were MJDs",
                "Give toas in seconds: multiply MJDs by 86400.",
            )
        if span > LONGEST_SPAN:
            raise self._error("its toas span over 300 years", "Give them in seconds (MJD × 86400).")
        error, size = np.median(self.toaerrs), np.median(np.abs(self.residuals))
        for name, wrong in [
            ("toaerrs", error > LARGEST_ERROR),
            ("residuals", size > min(LARGEST_RESIDUAL, LARGEST_RESIDUAL_IN_ERRORS * error)),
        ]:
            if wrong:
                raise self._error(
                    f"its {name} are far too large for seconds, as if they were microseconds",
                    f"Give {name} in seconds: multiply microseconds by 1e-6.",
                )

    @property
    def pdist(self) -> tuple[float, float]:
        """The distance and its error in kpc."""
        return self.distance.kpc, self.distance.kpc_error

    @cached_property
    def _backends(self) -> tuple[list[str], NDArray]:
        names, index = np.unique(np.asarray(self.backend_flags), return_inverse=True)
        return names.tolist(), index

    def __repr__(self) -> str:
        return f"Pulsar({self.name!r}, {len(self.toas)} TOAs)"


def backends(pulsar: Pulsar) -> tuple[list[str], NDArray]:
    """The names of a pulsar's backends, and each TOA's index among them."""
    return pulsar._backends


def origin(pulsar: Pulsar) -> dict[str, Any]:
    """The arguments of load_pulsars that give this pulsar again. A changed copy has none."""
    return pulsar._origin


def joint_span(pulsars: Sequence[Pulsar]) -> float:
    """From the first TOA of any of these pulsars to the last, in seconds."""
    return float(np.ptp([end(pulsar.toas) for pulsar in pulsars for end in (np.min, np.max)]))


def digest(pulsar: Pulsar) -> str:
    """SHA-256 of everything in a pulsar that a result depends on."""
    noise = sorted((str(key), str(value)) for key, value in pulsar.noisedict.items())
    names, index = pulsar._backends
    state = hashlib.sha256(
        json.dumps([pulsar.name, astuple(pulsar.distance), noise, names]).encode()
    )
    columns = [pulsar.toas, pulsar.residuals, pulsar.toaerrs, pulsar.pos, index, pulsar.Mmat.T]
    for values in columns if pulsar.freqs is None else [*columns, pulsar.freqs]:
        state.update(np.ascontiguousarray(values).data)
    if pulsar.measurements is not None:
        state.update(np.ascontiguousarray(pulsar.measurements).data)
    for values in pulsar.tabulated.columns().values() if pulsar.tabulated else ():
        state.update(np.ascontiguousarray(values).data)
    keys = " ".join(key for key, _ in noise).lower()
    for name in sorted(pulsar.flags):  # only flags that noise keys may select by
        selected = f"[-{name.lower()} " in keys or name in (DATA_SET, FINE_PARKES_CLOCK)
        if selected or (name in ("group", "B") and re.search(BY_FLAG, keys)):
            state.update("\n".join(pulsar.flags[name].tolist()).encode())
    return state.hexdigest()


def check_count(count: int) -> None:
    if not 1 <= count <= MAX_PULSARS:
        raise InputError(f"{count} pulsars were given. cwcore takes 1 to {MAX_PULSARS}.")
