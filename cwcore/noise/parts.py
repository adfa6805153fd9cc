"""What a pulsar's noise is made of: a list of parts, each of one of three kinds.

A part is white noise, a Gaussian process or a known delay. The covariance knows these kinds and
no single term, so a new term is a class with its spellings, listed in `terms.TERMS`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, listing
from ..base.units import DAY, REFERENCE_RADIO_FREQUENCY
from ..data.pulsar import Pulsar
from ..data.selections import select, selector_length
from .model import NoiseModel

WAY_ON = "To go on without a key, name it in NoiseModel(ignore=[...]) or --ignore-noise."
LARGEST_LOG10_SECONDS = -1.5  # a larger value is in seconds or microseconds, not a logarithm

Entries = dict[str, tuple[str, float]]  # quantity -> (its key, its value)
Values = dict[str, dict[str, Entries]]  # term -> label -> entries


@dataclass(frozen=True)
class Spelling:
    """The keys, without the pulsar's name, that give one quantity of a term.

    `keys` are separated by spaces. In a key, BACKEND (with its separator) is an optional label,
    LABEL a label, N a number that serves as a label, and INDEX the chromatic index.
    """

    quantity: str
    meaning: str
    keys: str
    label: str = ""  # of keys that hold none, where a term has several kinds


@dataclass(frozen=True)
class Conventions:
    """How the values are read. With None, each key is read as it is spelled."""

    equad: str | None = None
    dm_amplitude: str | None = None


@dataclass(frozen=True, eq=False)
class Context:
    """What a term may need beside its values. It lists any key that it skips in `ignored`."""

    pulsar: Pulsar
    model: NoiseModel
    array_span: float  # s
    ignored: dict[str, str]  # key -> why


class Part(ABC):
    """One term of one pulsar's noise."""

    term: ClassVar[str]
    spellings: ClassVar[Sequence[Spelling]] = ()
    shared: ClassVar[bool] = False  # whether it spans all the data sets of a joined pulsar

    @classmethod
    @abstractmethod
    def read(cls, values: dict[str, Entries], context: Context) -> Sequence["Part"]:
        """The parts that this term's values describe. `values` has entries for each label."""

    def labels(self) -> list[str]:
        """What `cwcore inspect` shows for this part."""
        return [self.term]


class Process(Part):
    """A Gaussian process: columns of a basis, with independent coefficients."""

    @property
    @abstractmethod
    def columns(self) -> int: ...

    @abstractmethod
    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        """Write the basis at the TOAs `rows`, whose `times` (s) count from a fixed origin."""

    @abstractmethod
    def deviations(self, conventions: Conventions) -> NDArray:
        """The standard deviation (s) of each column's coefficient."""


@dataclass(frozen=True)
class NoiseParameter:
    """One parameter of a free process. Its prior is uniform, and equal ends fix it."""

    key: str  # enterprise's name for it, after that of the process
    low: float
    high: float
    is_log10_amplitude: bool = False  # exploration lowers these, to uncover a source


class FreeProcess(Process):
    """A process that can stay out of the fixed covariance, to be sampled or correlated."""

    @abstractmethod
    def name(self, pulsar: Pulsar) -> str:
        """What enterprise's names of this process's values start with."""

    @abstractmethod
    def functions(self) -> list[tuple]:
        """A name for each column of the basis. Equal functions have equal names."""

    @abstractmethod
    def parameters(self) -> list[NoiseParameter]:
        """The parameters of its spectrum. There are none if the process is not free."""

    @abstractmethod
    def deviations_at(self, *values: Any) -> NDArray:
        """The deviations (s) for a value of each parameter, or for columns of such values."""

    @abstractmethod
    def at(self, values: Mapping[str, float], pulsar: Pulsar, conventions: Conventions) -> Process:
        """The process with its spectrum set to `values`, which have enterprise's names."""


class Delay(Part):
    """A known delay, which is subtracted from the residuals."""

    @abstractmethod
    def delay(self, pulsar: Pulsar) -> NDArray:
        """The delay at each TOA, in seconds."""


def enter(entries: Entries, quantity: str, key: str, value: float) -> None:
    """Add a value, unless another key has given a different one."""
    if quantity in entries and entries[quantity][1] != value:
        raise InputError(f"{entries[quantity][0]} and {key} disagree. Keep one of them.")
    entries[quantity] = key, value


def require(entries: Entries, *quantities: str) -> None:
    missing = [quantity for quantity in quantities if quantity not in entries]
    if missing:
        present = listing(sorted({key for key, _ in entries.values()}))
        raise InputError(f"{present} lacks its {listing(missing)}. Add it. {WAY_ON}")


def seconds(key: str, log10_value: float) -> float:
    if log10_value > LARGEST_LOG10_SECONDS:
        raise InputError(f"{key} is {log10_value:g}. Give log10 of seconds, such as -6.5.")
    return 10.0**log10_value


def check_radio_frequencies(pulsar: Pulsar) -> None:
    """A chromatic term calls this before it relies on `pulsar.freqs`."""
    if pulsar.freqs is None or not 5 < np.median(pulsar.freqs) < 1e6:
        raise InputError("its chromatic noise needs radio frequencies. Give freqs in MHz.")
    if pulsar.freqs.min() <= 0:
        raise InputError("a radio frequency (freqs) is not above zero. Repair that TOA.")


def labelled_toas(pulsar: Pulsar, label: str) -> NDArray | None:
    """The TOAs of a label that is a par file's selector in brackets, such as `[-f low]`."""
    if not (match := re.fullmatch(r"\[(.*)\]\+*", label)):
        return None
    words = match[1].split()
    if not words:
        return np.ones(len(pulsar.toas), dtype=bool)
    if selector_length(words) != len(words):
        raise InputError(
            f"cannot read the selector {label}. Write it as [-flag value] or [FREQ low high]."
        )
    return select(words, pulsar.flags, pulsar.toas / DAY, pulsar.freqs)


def group_toas(pulsar: Pulsar, group: str) -> NDArray:
    """The TOAs whose -group flag, or else whose backend, contains this name."""
    return np.char.find(pulsar.flags.get("group", np.asarray(pulsar.backend_flags)), group) >= 0


def band_toas(pulsar: Pulsar, low: float, high: float) -> NDArray:
    """The TOAs between two radio frequencies (MHz)."""
    check_radio_frequencies(pulsar)
    return (np.asarray(pulsar.freqs) > low) & (np.asarray(pulsar.freqs) <= high)


def chromatic_scale(pulsar: Pulsar, index: float, rows: Any = slice(None)) -> NDArray:
    """(1400 MHz / radio frequency)^index at those TOAs."""
    if not index or pulsar.freqs is None:
        return np.ones(len(pulsar.toas[rows]))
    return (REFERENCE_RADIO_FREQUENCY / pulsar.freqs[rows]) ** index
