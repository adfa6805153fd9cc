"""What every power law on a Fourier basis shares."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._ext import basis
from ...base.checks import real
from ...base.errors import InputError, listing
from ...base.units import YEAR
from ...data.pulsar import LONGEST_SPAN, SHORTEST_SPAN, Pulsar
from ..model import EVERYWHERE, HARMONICS, PowerLaw, is_sampled, nearest, prior_of
from ..parts import (
    Context,
    Conventions,
    Entries,
    FreeProcess,
    NoiseParameter,
    Spelling,
    check_radio_frequencies,
    chromatic_scale,
    require,
)
from .white import ABSENT_BACKEND

LAW_NAMES = {"log10_A": "log10_amplitude", "gamma": "gamma"}  # enterprise's name: PowerLaw's
SILENT = -20  # a log10 amplitude far below any data
HIGHEST_INDEX = 14  # of the radio frequency


def power_law_spellings(
    title: str, prefixes: str, harmonics: int = HARMONICS, label: str = "", **more: str
) -> tuple[Spelling, ...]:
    """Each prefix with each of a power law's quantities, and `more` keys by quantity."""
    meanings = {
        "log10_A": "log10 amplitude",
        "gamma": "spectral index",
        "components": f"harmonics ({harmonics})",
    }
    return tuple(
        Spelling(
            quantity,
            f"{title}: {meaning}",
            " ".join([*(f"{p}_{quantity}" for p in prefixes.split()), more.get(quantity, "")]),
            label,
        )
        for quantity, meaning in meanings.items()
    )


def span_spelling(title: str, prefix: str) -> Spelling:
    return Spelling("span", f"{title}: another span for its harmonics (s)", f"{prefix}_span")


@dataclass(frozen=True, eq=False)
class RedProcess(FreeProcess):
    """A power law whose delay scales as (1400 MHz / radio frequency)^index, times `scale`."""

    key: ClassVar[str]  # enterprise's name for the process
    law: ClassVar[type[PowerLaw]] = PowerLaw
    default_index: ClassVar[float] = 0
    default_span: ClassVar[str | None] = None  # "array" or "pulsar", where the user may choose

    spectrum: PowerLaw  # of a sampled process: a typical one, for checks that need one
    index: float
    span: float  # s; its harmonics are the process's frequencies
    prior: PowerLaw | None = None  # given if the process is sampled, or correlated
    label: str = ""
    scale: NDArray | None = None  # for each TOA
    frequencies: NDArray | None = None  # Hz, in place of the harmonics
    given: Mapping[str, float] = field(default_factory=dict)  # the values that it was read from
    prefix: str = ""  # in a pulsar of several data sets, the `prefix` of its own

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["RedProcess"]:
        if cls.term == "spin" and EVERYWHERE in context.model.sample:
            silent = {"log10_A": ("", SILENT), "gamma": ("", 0.0)}
            if not set(silent) & set(values.get("", {})):
                values = {"": silent | values.get("", {})}
        parts = []
        for label, entries in values.items():
            names = [key for key, _ in entries.values()]
            if not {"log10_A", "log10_A_temponest", "gamma"} & set(entries):
                context.ignored.update(dict.fromkeys(names, "its process has no amplitude"))
                continue
            require(entries, "gamma", *["log10_A"] * ("log10_A_temponest" not in entries))
            try:
                part = cls._from_values({k: x for k, (_, x) in entries.items()}, label, context)
            except InputError as error:
                raise InputError(f"{listing(names)}: {error}") from None
            if part.scale is None or part.scale.any():
                parts.append(part)
            else:
                context.ignored.update(dict.fromkeys(names, ABSENT_BACKEND))
        return parts

    @classmethod
    def _from_values(cls, given: dict[str, Any], label: str, context: Context) -> "RedProcess":
        pulsar, model, prior = context.pulsar, context.model, prior_of(context.model, cls.term)
        index = real("The index", given.get("index", cls.default_index), 0, HIGHEST_INDEX)
        if index:
            check_radio_frequencies(pulsar)
        whose = "pulsar" if given.get("own_span") else model.span or cls.default_span
        span = float(np.ptp(pulsar.toas))
        if "span" in given:
            span = real("The span (s)", given["span"], SHORTEST_SPAN, LONGEST_SPAN)
        elif cls.default_span:
            span = context.array_span if whose == "array" else span
            if whose != cls.default_span:  # its values must then say so, once they are exported
                given |= {"span": span} if whose == "array" else {"own_span": 1}
        # Timing packages store the spectral index with a minus sign.
        gamma = abs(given["gamma"]) if cls.law is PowerLaw else given["gamma"]
        count = given.get("components", prior.components if prior else cls.harmonics(label))
        law = cls.law(given.get("log10_A", given.get("log10_A_temponest")), gamma, count)  # type: ignore[arg-type]
        part = cls(law, index, span, prior, label, given=given).placed(pulsar)
        count = part.spectrum.components if part.frequencies is None else len(part.frequencies)
        if model.extend_to and part.frequencies is None:
            count = max(count, math.ceil(model.extend_to * part.span))
        law, prior = replace(law, components=count), prior and replace(prior, components=count)
        return replace(part, spectrum=law, prior=prior)

    @classmethod
    def harmonics(cls, label: str) -> int:
        """The number of harmonics, where the noise values do not give it."""
        return HARMONICS

    def placed(self, pulsar: Pulsar) -> "RedProcess":
        """A copy with the `scale`, `span` or `frequencies` that it has in that pulsar."""
        return self

    def name(self, pulsar: Pulsar) -> str:
        return "_".join(filter(None, [pulsar.name, self.prefix + self.key, self.label]))

    def values(self, pulsar: Pulsar, conventions: Conventions) -> dict[str, float]:
        """The keys, under enterprise's names, that give this process again."""
        law = self.spectrum
        amplitude = np.min(law.log10_amplitude) + self.shift(conventions)
        values = {"log10_A": amplitude, "gamma": law.gamma, "components": law.components}
        values |= {"idx": self.index} if self.index != self.default_index else {}
        values |= {
            key: self.given[key] for key in ("own_span", "span", "fmax") if key in self.given
        }
        return {f"{self.name(pulsar)}_{key}": np.asarray(x).item() for key, x in values.items()}

    def at(
        self, values: Mapping[str, float], pulsar: Pulsar, conventions: Conventions
    ) -> "RedProcess":
        assert self.prior
        amplitude, gamma = (values.get(f"{self.name(pulsar)}_{key}", 0) for key in LAW_NAMES)
        law = nearest(self.prior, amplitude, gamma)
        amplitude = float(np.min(law.log10_amplitude)) - self.shift(conventions)
        return replace(self, spectrum=replace(law, log10_amplitude=amplitude))

    def shift(self, conventions: Conventions) -> float:
        """The number that is added to the log10 amplitude as written, to give enterprise's."""
        return 0

    @property
    def columns(self) -> int:
        return 2 * self.spectrum.components

    def labels(self) -> list[str]:
        name = " ".join(filter(None, [self.prefix + self.term, self.label]))
        sampled = ", sampled" * is_sampled(self.prior)
        return [f"{name}({self.spectrum.components}{sampled})"]

    def deviations(self, conventions: Conventions) -> NDArray:
        law = self.spectrum
        return self.deviations_at(law.log10_amplitude, law.gamma) * 10 ** self.shift(conventions)

    def functions(self) -> list[tuple]:
        plain = self.scale is None and self.frequencies is None
        family = (self.index, self.span) if plain else (self.prefix, self.term, self.label)
        return [(family, wave, k) for wave in ("cos", "sin") for k in range(self.columns // 2)]

    def scale_at(self, pulsar: Pulsar, rows: Any = slice(None)) -> NDArray:
        """The factor that multiplies the process at those TOAs."""
        scale = chromatic_scale(pulsar, self.index, rows)
        return scale if self.scale is None else scale * self.scale[rows]

    def fill(self, pulsar: Pulsar, rows: NDArray, times: NDArray, out: NDArray) -> None:
        if self.prior:  # a correlated basis must have the same phases in every pulsar
            times = pulsar.toas[rows]
        scale = self.scale_at(pulsar, rows)
        if self.frequencies is None:
            basis.fill_sinusoids(times * (2 * np.pi / self.span), scale, 1, out)
        else:
            angles = np.outer(times, 2 * np.pi * self.frequencies)
            out[:] = np.hstack([np.cos(angles), np.sin(angles)]) * scale[:, None]

    def parameters(self) -> list[NoiseParameter]:
        ranges = {key: getattr(self.prior, name) for key, name in LAW_NAMES.items() if self.prior}
        return [NoiseParameter(k, np.min(x), np.max(x), k == "log10_A") for k, x in ranges.items()]

    def deviations_at(self, *values: Any) -> NDArray:
        """The amplitude is in enterprise's units."""
        log10_amplitude, gamma = values
        width: Any = self.span
        if self.frequencies is None:
            per_year = np.arange(1, self.spectrum.components + 1) * YEAR / self.span
        else:
            per_year, width = self.frequencies * YEAR, 1 / np.diff(self.frequencies, prepend=0)
        power = YEAR**3 / (12 * np.pi**2 * width) * per_year**-gamma
        return np.tile(10.0**log10_amplitude * np.sqrt(power), 2)
