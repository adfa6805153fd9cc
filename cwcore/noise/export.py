"""Noise values that say at their word what an array took them to mean."""

from typing import Any

from ..data.pulsar import backends
from . import keys
from .covariance import Covariance
from .model import NoiseModel
from .terms.red import CommonProcess
from .terms.white import WhiteNoise

EQUAD_KEYS = {"tempo2": "t2equad", "temponest": "tnequad"}


def values_as_read(covariance: Covariance, model: NoiseModel) -> dict[str, Any]:
    """One pulsar's values under enterprise's names, without the common process."""
    pulsar, conventions = covariance.pulsar, covariance.conventions
    own = [(x.term, x.values(pulsar, conventions)) for x in covariance.noise.parts]
    rewritten = {term for term, written in own if written is not None}
    values: dict[str, Any] = {}
    for key, value in pulsar.noisedict.items():
        rest = keys.without_name(key, pulsar.name) or key
        meaning = keys.interpret(rest)
        if meaning is None or key in covariance.noise.ignored or meaning.term in rewritten:
            continue
        if meaning.term == WhiteNoise.term:
            label, quantity = meaning.label, meaning.quantity
            if quantity.endswith("equad") and not label.startswith("["):
                quantity = EQUAD_KEYS.get(conventions.equad or "", quantity)
            if quantity == "ecorr" and rest.lower().startswith("basis_ecorr"):
                grouped = model.recipe == "ppta-dr3" and label in backends(pulsar)[0]
                label = f"basis_ecorr_{'group_' * grouped}{label}".rstrip("_")
            rest = "_".join(
                filter(None, [label, "efac" if quantity == "efac" else f"log10_{quantity}"])
            )
        values[f"{pulsar.name}_{rest}"] = value
    for term, written in own:
        if term != CommonProcess.term:
            values |= written or {}
    if model.bare_errors:
        values.setdefault(f"{pulsar.name}_efac", 1.0)
    return values
