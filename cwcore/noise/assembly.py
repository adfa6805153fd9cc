"""From a pulsar's noise dictionary to its list of parts. Any key that goes unused is named."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from numpy.typing import NDArray

from ..base.checks import real
from ..base.errors import InputError, listing
from ..data import joining
from ..data.pulsar import Pulsar
from . import joined, keys, recipes
from .model import NoiseModel, PowerLaw
from .parts import WAY_ON, Context, Delay, FreeProcess, Part, Process, Values, enter
from .terms import TERMS
from .terms.measured import Measured
from .terms.red import CommonProcess
from .terms.white import AS_ASKED, NULL, SUPPLY, WhiteNoise

STORED_COMMON = ("gw_log10_A", "gw_gamma", "gw_components")


@dataclass(frozen=True, eq=False)
class PulsarNoise:
    """One pulsar's noise, and the keys that it does not use, each with the reason."""

    parts: tuple[Part, ...]
    ignored: dict[str, str]
    values: dict[str, Values]  # what the parts were read from, by the prefix of their keys
    settled: bool  # whether each key is read as it is spelled, in any array

    @property
    def unmeasured(self) -> NDArray | None:
        """The combinations of the timing model's columns that have a flat prior; None for all."""
        return next((part.unmeasured for part in self.parts if isinstance(part, Measured)), None)

    @property
    def white(self) -> WhiteNoise:
        return next(part for part in self.parts if isinstance(part, WhiteNoise))

    @property
    def processes(self) -> list[Process]:
        return [part for part in self.parts if isinstance(part, Process)]

    @property
    def free(self) -> list[FreeProcess]:
        """The processes that stay out of the fixed covariance, with the common one first."""
        free = [x for x in self.parts if isinstance(x, FreeProcess) and x.parameters()]
        return sorted(free, key=lambda part: not isinstance(part, CommonProcess))

    @property
    def delays(self) -> list[Delay]:
        return [part for part in self.parts if isinstance(part, Delay)]

    def labels(self) -> list[str]:
        others = [part for part in self.delays if not isinstance(part, Process)]
        return [label for part in [self.white, *self.processes, *others] for label in part.labels()]


def pulsar_noise(pulsar: Pulsar, model: NoiseModel, array_span: float) -> PulsarNoise:
    """The parts as the keys spell them; `array_span` is in seconds."""
    context, sets = Context(pulsar, model, array_span, {}), joining.data_sets(pulsar)
    parts: list[Part] = []
    try:
        values = _sort_keys(pulsar, model, context.ignored)
        if not (any(values.values()) or model.bare_errors or pulsar.tabulated):
            null = [key for key, why in context.ignored.items() if why == NULL]
            hint = f" These keys are null: {listing(null, 3)}." if null else ""
            raise InputError(f"it has no noise values.{hint} {SUPPLY}")
        if not sets:
            recipes.complete(values[""], context)
        pieces = joined.pieces(context) if len(sets) > 1 else []
        for kind in TERMS:
            if pieces and not kind.shared:
                parts += joined.read(kind, values, pieces)
            else:
                parts += kind.read(values[""].get(kind.term, {}), context)
    except InputError as error:
        raise InputError(f"Pulsar {pulsar.name}: {error}") from None
    parts += CommonProcess.of(model, array_span)
    return PulsarNoise(tuple(parts), context.ignored, values, bool(sets))


def _sort_keys(pulsar: Pulsar, model: NoiseModel, ignored: dict[str, str]) -> dict[str, Values]:
    """Group the keys by their prefix, which is empty unless the pulsar has several data sets."""
    prefixes = [joining.prefix(name) for name in joining.data_sets(pulsar)]
    several = len(prefixes) > 1
    terms: dict[str, Values] = {prefix: {} for prefix in ["", *prefixes * several]}
    unknown = []
    for key, value in pulsar.noisedict.items():
        key = str(key)
        rest = keys.without_name(key, pulsar.name)
        if rest is None and keys.PULSAR_NAME.match(key):
            continue  # some files carry the whole array's dictionary
        prefix, rest = keys.split_prefix(key if rest is None else rest, prefixes)
        spellings = key, rest, prefix + rest, f"{pulsar.name}_{rest}"
        if any(fnmatchcase(k.lower(), p.lower()) for k in spellings for p in model.ignore):
            ignored[key] = AS_ASKED
        elif value is None or not rest or rest.lower() in keys.BOOKKEEPING:
            ignored[key] = NULL if value is None else "not a noise term"
        elif keys.COMMON.fullmatch(rest):
            if model.common is None:
                raise InputError(
                    f"{key} describes a common process. Give it as NoiseModel(common=PowerLaw(...))"
                    f" (--common-log10-amplitude). {WAY_ON}"
                )
            ignored[key] = "replaced by the common process of the settings"
        elif meaning := keys.interpret(rest):
            if several:
                joined.check_prefix(key, prefix, meaning.term, prefixes)
            own = terms[prefix if several else ""].setdefault(meaning.term, {})
            entries = own.setdefault(meaning.label, {})
            enter(entries, meaning.quantity, key, real(key, value))
            if meaning.index is not None:
                enter(entries, "index", key, meaning.index)
        else:
            unknown.append(key)
    if unknown:
        raise InputError(f"cwcore cannot model {listing(unknown)}. {WAY_ON}")
    return terms


def with_stored_common(model: NoiseModel, pulsars: Sequence[Pulsar]) -> NoiseModel:
    """The model with the common process of a noise file that `cwcore noise` wrote, if it has none.

    Other files do not say how many harmonics their common process has.
    """
    stored = {tuple(pulsar.noisedict.get(key) for key in STORED_COMMON) for pulsar in pulsars}
    values: Any = stored.pop()
    ignored = any(fnmatchcase(k.lower(), p.lower()) for k in STORED_COMMON for p in model.ignore)
    if model.common or stored or None in values or ignored:
        return model
    return replace(model, common=PowerLaw(*values))
