"""From a pulsar's noise dictionary to its noise terms. No key is dropped without a name."""

import math
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ..errors import InputError, listing, real
from ..pulsar import Pulsar
from . import keys
from .model import Dip, NoiseModel, PowerLaw, PulsarNoise, RedProcess

Entries = dict[str, tuple[str, float]]  # quantity -> (its key, its value)
Terms = dict[tuple[str, str], Entries]  # (term, label) -> entries

ABSENT_BACKEND = "no TOA has this backend"
WAY_ON = "To go on without a key, name it in NoiseModel(ignore=[...]) or --ignore-noise."
SUPPLY = (
    "Supply the values with noise_values= (--noise), or use the TOA errors as they are with "
    "NoiseModel(bare_errors=True) (--bare-errors)."
)


def pulsar_noise(pulsar: Pulsar, model: NoiseModel, array_span: float) -> PulsarNoise:
    """The terms as the keys spell them; `array_span` is in seconds."""
    ignored: dict[str, str] = {}
    try:
        terms = _sort_keys(pulsar, model, ignored)
        if not terms and not model.bare_errors:
            raise InputError(f"it has no noise values. {SUPPLY}")
        white = _white(pulsar, terms, model, ignored)
        processes = _processes(pulsar, terms, array_span, ignored)
        dips = tuple(_dip(entries) for (term, _), entries in terms.items() if term == "dip")
        chromatic = dips or any(process.index for process in processes)
        if chromatic and (pulsar.freqs is None or not 5 < np.median(pulsar.freqs) < 1e6):
            raise InputError("its chromatic noise needs radio frequencies. Give freqs in MHz.")
        if chromatic and pulsar.freqs is not None and pulsar.freqs.min() <= 0:
            raise InputError("a radio frequency (freqs) is not above zero. Repair that TOA.")
    except InputError as error:
        raise InputError(f"Pulsar {pulsar.name}: {error}") from None
    if model.common:
        processes.append(RedProcess("common", model.common, 0, array_span))
    return PulsarNoise(**white, processes=tuple(processes), dips=dips, ignored=ignored)


def _sort_keys(pulsar: Pulsar, model: NoiseModel, ignored: dict[str, str]) -> Terms:
    terms: Terms = {}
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
            entries = terms.setdefault((meaning.term, meaning.label), {})
            _enter(entries, meaning.quantity, key, real(key, value))
            if meaning.index is not None:
                _enter(entries, "idx" if meaning.term == "dip" else "index", key, meaning.index)
        else:
            unknown.append(key)
    if unknown:
        raise InputError(f"cwcore cannot model {listing(unknown)}. {WAY_ON}")
    return terms


def _enter(entries: Entries, quantity: str, key: str, value: float) -> None:
    if quantity in entries and entries[quantity][1] != value:
        raise InputError(f"{entries[quantity][0]} and {key} disagree. Keep one of them.")
    entries[quantity] = key, value


def _white(pulsar: Pulsar, terms: Terms, model: NoiseModel, ignored: dict[str, str]) -> dict:
    backends = pulsar._backends[0]
    own: dict[str, Entries] = {backend: {} for backend in backends}
    general = terms.get(("white", ""), {})
    for (term, label), entries in terms.items():
        if term != "white" or not label:
            continue
        matches = [label] if label in own else [b for b in own if b.lower() == label.lower()]
        if len(matches) == 1:
            for quantity, (key, value) in entries.items():
                _enter(own[matches[0]], quantity, key, value)
        elif "efac" in entries:
            ignored.update({key: ABSENT_BACKEND for key, _ in entries.values()})
        else:  # a band or a group of backends
            raise InputError(
                f"cwcore cannot model {listing(key for key, _ in entries.values())}: {label!r} "
                f"is none of its backends ({listing(backends)}). {WAY_ON}"
            )
    bare = [b or "(unnamed)" for b in backends if "efac" not in own[b] | general]
    if bare and not model.bare_errors:
        others = f" These keys match no TOA: {listing(ignored, 3)}." if ignored else ""
        raise InputError(f"backend {listing(bare)} has no noise values (EFAC).{others} {SUPPLY}")

    rows = []
    for backend in backends:
        equads = [
            [(q, *source[q]) for q in ("t2equad", "tnequad") if q in source]
            for source in (own[backend], general)
        ]
        equad = equads[0] or equads[1]
        if len(equad) > 1:
            raise InputError(f"{equad[0][1]} and {equad[1][1]} both give EQUAD. Keep one of them.")
        entries = general | own[backend]
        rows.append(
            (
                real(*entries.get("efac", ("", 1.0)), 1e-3, 1e3),
                _seconds(*equad[0][1:]) if equad else 0,
                _seconds(*entries["ecorr"]) if "ecorr" in entries else 0,
                bool(equad) and equad[0][0] == "tnequad",
            )
        )
    columns = map(np.array, zip(*rows, strict=True))
    white: dict[str, Any] = dict(zip(["efac", "equad", "ecorr", "temponest"], columns, strict=True))
    white["shared_epochs"] = "ecorr" in general and not any("ecorr" in e for e in own.values())
    return white


def _seconds(key: str, log10_value: float) -> float:
    if log10_value > -1.5:
        raise InputError(f"{key} is {log10_value:g}. Give log10 of seconds, such as -6.5.")
    return 10.0**log10_value


def _require(entries: Entries, *quantities: str) -> None:
    missing = [quantity for quantity in quantities if quantity not in entries]
    if missing:
        present = listing(sorted({key for key, _ in entries.values()}))
        raise InputError(f"{present} lacks its {listing(missing)}. Add it. {WAY_ON}")


def _processes(
    pulsar: Pulsar, terms: Terms, array_span: float, ignored: dict[str, str]
) -> list[RedProcess]:
    processes = []
    own_span = float(np.ptp(pulsar.toas))
    for name, index, span in [
        ("spin", 0, array_span),
        ("dm", 2, own_span),
        ("chromatic", 4, own_span),
    ]:
        entries = terms.get((name, ""), {})
        if not {"log10_A", "gamma"} & set(entries):
            ignored.update({key: "its process has no amplitude" for key, _ in entries.values()})
            continue
        _require(entries, "log10_A", "gamma")
        values: dict[str, Any] = {"components": 30, "index": index}
        values |= {quantity: value for quantity, (_, value) in entries.items()}
        try:  # timing packages store the spectral index with a minus sign
            law = PowerLaw(values["log10_A"], abs(values["gamma"]), values["components"])
            processes.append(RedProcess(name, law, real("The index", values["index"], 0, 14), span))
        except InputError as error:
            raise InputError(f"{listing(k for k, _ in entries.values())}: {error}") from None
    return processes


def _dip(entries: Entries) -> Dip:
    _require(entries, "log10_Amp", "log10_tau", "t0")
    return Dip(
        math.copysign(_seconds(*entries["log10_Amp"]), entries.get("sign_param", ("", -1))[1]),
        real(*entries["t0"], 0, 1e5),
        10 ** real(*entries["log10_tau"], -3, 6),
        real(*entries.get("idx", ("", 2)), -14, 14),
    )
