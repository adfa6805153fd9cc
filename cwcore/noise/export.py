"""Noise values whose keys spell out the conventions in which an array read them.

Read again with no recipe and no other setting, they give the same noise.
"""

from typing import Any

from ..data import joining
from ..data.pulsar import Pulsar
from . import keys
from .covariance import Covariance
from .model import NoiseModel
from .parts import Conventions, Values
from .terms import TERMS
from .terms.power_law import RedProcess
from .terms.red import CommonProcess
from .terms.white import WhiteNoise

EQUAD_KEYS = {"tempo2": "t2equad", "temponest": "tnequad"}


def values_as_read(covariance: Covariance, model: NoiseModel) -> dict[str, Any]:
    """One pulsar's values under enterprise's names, without the common process."""
    pulsar, noise, conventions = covariance.pulsar, covariance.noise, covariance.conventions
    values: dict[str, Any] = {}
    for prefix, read in noise.values.items():
        own = _white(read, conventions, noise.ignored) | _delays(read, pulsar, prefix)
        if _has_keyed_white_noise(covariance, prefix):
            own = {"efac": 1.0} | own if model.bare_errors else own
            if model.single_toa_ecorr and any(key.endswith("ecorr") for key in own):
                own["single_toa_ecorr"] = 1
        values |= {f"{pulsar.name}_{prefix}{key}": value for key, value in own.items()}
    for part in noise.parts:
        if isinstance(part, RedProcess) and not isinstance(part, CommonProcess):
            values |= part.values(pulsar, conventions)
    return values


def _has_keyed_white_noise(covariance: Covariance, prefix: str) -> bool:
    """Whether keys give this prefix's white noise. A joined pulsar's empty prefix has none."""
    pulsar = covariance.pulsar
    if not prefix:
        return len(covariance.noise.values) == 1 and pulsar.tabulated is None
    own = [x for x in joining.data_sets(pulsar) if joining.prefix(x) == prefix]
    return not (pulsar.tabulated and pulsar.tabulated.errors[joining.rows(pulsar, *own)].any())


def _white(read: Values, conventions: Conventions, ignored: dict[str, str]) -> dict[str, float]:
    values = {}
    for label, entries in read.get(WhiteNoise.term, {}).items():
        for quantity, (key, value) in entries.items():
            if quantity.endswith("equad") and not label.startswith("["):
                quantity = EQUAD_KEYS.get(conventions.equad or "", quantity)
            basis = "basis_ecorr" * (quantity == "ecorr" and "basis_ecorr" in key.lower())
            last = {"efac": "efac", "lone": "single_toa_ecorr"}.get(quantity, f"log10_{quantity}")
            if key not in ignored:
                values["_".join(filter(None, [basis, label, last]))] = value
    return values


def _delays(read: Values, pulsar: Pulsar, prefix: str) -> dict[str, float]:
    """The known delays' values, under the keys that they were read from."""
    terms = [kind.term for kind in TERMS if not issubclass(kind, RedProcess | WhiteNoise)]
    used = [k for term in terms for one in read.get(term, {}).values() for k, _ in one.values()]
    plain = {key: keys.without_name(key, pulsar.name) or key for key in used}
    return {rest.removeprefix(prefix): pulsar.noisedict[key] for key, rest in plain.items()}
