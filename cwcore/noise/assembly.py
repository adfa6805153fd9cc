"""From a pulsar's noise dictionary to its list of parts. No key is dropped without a name."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from ..base.checks import real
from ..base.errors import InputError, listing
from ..data.pulsar import Pulsar
from . import keys
from .model import NoiseModel
from .parts import WAY_ON, Context, Delay, Entries, Part, Process, enter
from .terms import TERMS
from .terms.red import CommonProcess
from .terms.white import SUPPLY, WhiteNoise

Values = dict[str, dict[str, Entries]]  # term -> label -> entries


@dataclass(frozen=True, eq=False)
class PulsarNoise:
    """One pulsar's noise, and the keys that it does not use, each with the reason."""

    parts: tuple[Part, ...]
    ignored: dict[str, str]

    @property
    def white(self) -> WhiteNoise:
        return next(part for part in self.parts if isinstance(part, WhiteNoise))

    @property
    def processes(self) -> list[Process]:
        return [part for part in self.parts if isinstance(part, Process)]

    @property
    def delays(self) -> list[Delay]:
        return [part for part in self.parts if isinstance(part, Delay)]

    def labels(self) -> list[str]:
        parts = [self.white, *self.processes, *self.delays]
        return [label for part in parts for label in part.labels()]


def pulsar_noise(pulsar: Pulsar, model: NoiseModel, array_span: float) -> PulsarNoise:
    """The parts as the keys spell them; `array_span` is in seconds."""
    context = Context(pulsar, model, array_span, {})
    try:
        values = _sort_keys(pulsar, model, context.ignored)
        if not values and not model.bare_errors:
            raise InputError(f"it has no noise values. {SUPPLY}")
        parts = [part for kind in TERMS for part in kind.read(values.get(kind.term, {}), context)]
    except InputError as error:
        raise InputError(f"Pulsar {pulsar.name}: {error}") from None
    if model.common:
        parts.append(CommonProcess(model.common, 0, array_span))
    return PulsarNoise(tuple(parts), context.ignored)


def _sort_keys(pulsar: Pulsar, model: NoiseModel, ignored: dict[str, str]) -> Values:
    terms: Values = {}
    unknown = []
    for key, value in pulsar.noisedict.items():
        key = str(key)
        rest = keys.without_name(key, pulsar.name)
        if rest is None and keys.PULSAR_NAME.match(key):
            continue  # some files carry the whole array's dictionary
        rest = key if rest is None else rest
        if any(fnmatchcase(k.lower(), p.lower()) for k in (key, rest) for p in model.ignore):
            ignored[key] = "as asked"
        elif value is None or not rest or rest.lower() in keys.BOOKKEEPING:
            ignored[key] = "no value" if value is None else "not a noise term"
        elif keys.COMMON.fullmatch(rest):
            if model.common is None:
                raise InputError(
                    f"{key} describes a common process. Give it as NoiseModel(common=PowerLaw(...))"
                    f" (--common-log10-amplitude). {WAY_ON}"
                )
            ignored[key] = "replaced by the common process of the settings"
        elif meaning := keys.interpret(rest):
            entries = terms.setdefault(meaning.term, {}).setdefault(meaning.label, {})
            enter(entries, meaning.quantity, key, real(key, value))
            if meaning.index is not None:
                enter(entries, "index", key, meaning.index)
        else:
            unknown.append(key)
    if unknown:
        raise InputError(f"cwcore cannot model {listing(unknown)}. {WAY_ON}")
    return terms
