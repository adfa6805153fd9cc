"""Noise values that say at their word what an array took them to mean."""

from typing import Any

from . import keys
from .covariance import Covariance
from .terms.red import CommonProcess, RedProcess
from .terms.white import WhiteNoise

EQUAD_KEYS = {"tempo2": "t2equad", "temponest": "tnequad"}


def values_as_read(covariance: Covariance, bare_errors: bool) -> dict[str, Any]:
    """One pulsar's values under enterprise's names, without the common process."""
    pulsar, conventions = covariance.pulsar, covariance.conventions
    red = [part for part in covariance.noise.parts if isinstance(part, RedProcess)]
    values: dict[str, Any] = {}
    for key, value in pulsar.noisedict.items():
        meaning = keys.interpret(keys.without_name(key, pulsar.name) or key)
        if meaning is None or key in covariance.noise.ignored:
            continue
        if meaning.term == WhiteNoise.term:
            quantity = meaning.quantity
            if quantity.endswith("equad"):
                quantity = EQUAD_KEYS.get(conventions.equad or "", quantity)
            quantity = quantity if quantity == "efac" else f"log10_{quantity}"
            values["_".join(filter(None, [pulsar.name, meaning.label, quantity]))] = value
        elif not any(part.term == meaning.term for part in red):
            named = keys.without_name(key, pulsar.name) is not None
            values[key if named else f"{pulsar.name}_{key}"] = value
    for part in red:
        if not isinstance(part, CommonProcess):
            values |= part.values(pulsar, conventions)
    if bare_errors:
        values.setdefault(f"{pulsar.name}_efac", 1.0)
    return values
