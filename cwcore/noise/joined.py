"""The noise of a pulsar that several data sets time.

The spin noise is the pulsar's own, so all its TOAs share it. Every other term is read for one data
set's TOAs, as if they were a pulsar by themselves, and is zero at the others.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError
from ..data import joining
from ..data.pulsar import Pulsar, joint_span
from . import keys
from .model import HARMONICS
from .parts import Context, Delay, Entries, Part, Values
from .terms.power_law import RedProcess
from .terms.red import SpinNoise
from .terms.white import WhiteNoise


@dataclass(frozen=True, eq=False)
class Piece:
    """One data set's TOAs: their mask in the whole pulsar, and a context that holds them alone."""

    prefix: str
    toas: NDArray
    context: Context

    def spread(self, values: Any) -> NDArray:
        """Values at these TOAs, with zeros at the pulsar's others."""
        whole = np.zeros(len(self.toas), dtype=np.asarray(values).dtype)
        whole[self.toas] = values
        return whole


@dataclass(frozen=True, eq=False)
class DelayOfPiece(Delay):
    term = "delay"

    label: str
    seconds: NDArray

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["DelayOfPiece"]:
        return []  # it has no keys of its own

    def labels(self) -> list[str]:
        return [self.label]

    def delay(self, pulsar: Pulsar) -> NDArray:
        return self.seconds


def pieces(context: Context) -> list[Piece]:
    pulsar = context.pulsar
    return [
        Piece(
            joining.prefix(name),
            joining.rows(pulsar, name),
            replace(context, pulsar=joining.one_data_set(pulsar, name, timing_model=False)),
        )
        for name in joining.data_sets(pulsar)
    ]


def check_prefix(key: str, prefix: str, term: str, prefixes: Sequence[str]) -> None:
    if term == SpinNoise.term and prefix:
        raise InputError(f"all its data sets share the spin noise. Take {prefix} out of {key}.")
    if term != SpinNoise.term and not prefix:
        raise InputError(
            f"{key} does not say which data set it is for. Put {' or '.join(prefixes)} after the "
            "pulsar's name and its underscore, or give the values before you combine."
        )


def read(kind: type[Part], values: dict[str, Values], each: Sequence[Piece]) -> list[Part]:
    """The parts of this kind in all pieces, for the TOAs of the whole pulsar."""
    found = []
    for piece in each:
        try:
            own = kind.read(values[piece.prefix].get(kind.term, {}), piece.context)
        except InputError as error:
            raise InputError(f"in the data set {piece.prefix} {error}") from None
        found += [(piece, part) for part in own]
    if kind is WhiteNoise:
        return [_white([(piece, part) for piece, part in found if isinstance(part, WhiteNoise)])]
    return [_in_whole(piece, part) for piece, part in found]


def _white(found: list[tuple[Piece, WhiteNoise]]) -> WhiteNoise:
    efac, equad, temponest, added = (
        np.sum([piece.spread(getattr(white, name)) for piece, white in found], axis=0)
        for name in ("efac", "equad", "temponest", "added")
    )
    ecorrs = [replace(x, toas=piece.spread(x.toas)) for piece, white in found for x in white.ecorrs]
    return WhiteNoise(efac, equad, temponest > 0, added, ecorrs)


def _in_whole(piece: Piece, part: Part) -> Part:
    if isinstance(part, RedProcess):
        scale = piece.spread(1.0 if part.scale is None else part.scale)
        return replace(part, scale=scale, prefix=piece.prefix)
    assert isinstance(part, Delay)
    return DelayOfPiece(piece.prefix + part.term, piece.spread(part.delay(piece.context.pulsar)))


def _by_quantity(part: Pulsar) -> tuple[dict[str, float], dict[str, Any]]:
    """A settled part's spin noise by quantity, and its other values by key without its name."""
    spin, others = {}, {}
    for key, value in part.noisedict.items():
        rest = keys.without_name(key, part.name) or key
        if (meaning := keys.interpret(rest)) and meaning.term == SpinNoise.term:
            spin[meaning.quantity] = value
        else:
            others[rest] = value
    return spin, others


def spin_source(parts: Sequence[Pulsar]) -> Pulsar | None:
    """The part that gives the pulsar its spin noise, which is the longest that has any."""
    noisy = [part for part in parts if _by_quantity(part)[0]]
    return max(noisy, key=lambda part: np.ptp(part.toas), default=None)


def joined_values(parts: Sequence[Pulsar], name: str) -> dict[str, Any]:
    """The values of a pulsar of this name, from settled parts of one data set each.

    If the spin noise's harmonics were of a span that its keys fix, they become those of the whole
    pulsar, and as many as reach the same frequency.
    """
    values: dict[str, Any] = {}
    for part in parts:
        prefix = joining.prefix(*joining.data_sets(part)) * (len(parts) > 1)
        values |= {f"{name}_{prefix}{rest}": x for rest, x in _by_quantity(part)[1].items()}
    if (source := spin_source(parts)) is None:
        return values
    span, spin = float(np.ptp(source.toas)), _by_quantity(source)[0]
    whole = joint_span(parts)
    if (spin.get("own_span") or "span" in spin) and whole > (span := spin.get("span", span)):
        spin.pop("span", None)
        count = spin.get("components", HARMONICS)
        spin |= {"own_span": 1, "components": math.ceil(count * whole / span)}
    return values | {f"{name}_{SpinNoise.key}_{quantity}": x for quantity, x in spin.items()}


def split(pulsar: Pulsar) -> dict[str, Pulsar]:
    """A joined pulsar's parts by data set. Each has its own values, and the spin noise."""
    names = joining.data_sets(pulsar)
    if len(names) == 1:
        return {names[0]: pulsar}
    parts, prefixes = {}, [joining.prefix(name) for name in names]
    plain = {keys.without_name(k, pulsar.name) or k: x for k, x in pulsar.noisedict.items()}
    for name, own in zip(names, prefixes, strict=True):
        pairs = [(keys.split_prefix(key, prefixes), value) for key, value in plain.items()]
        values = {f"{pulsar.name}_{rest}": x for (prefix, rest), x in pairs if prefix in ("", own)}
        if values.pop(f"{pulsar.name}_{SpinNoise.key}_own_span", None):  # it is the whole's span
            values.setdefault(f"{pulsar.name}_{SpinNoise.key}_span", float(np.ptp(pulsar.toas)))
        parts[name] = replace(joining.one_data_set(pulsar, name), noisedict=values)
    return parts


def without_data_sets(pulsar: Pulsar, names: Collection[str]) -> Pulsar | None:
    """The pulsar less the TOAs of these data sets, or None if it then has none."""
    if not set(joining.data_sets(pulsar)) & set(names):
        return pulsar
    parts = [part for name, part in split(pulsar).items() if name not in names]
    same = {key: getattr(pulsar, key) for key in ("name", "pos", "distance", "repairs", "cautions")}
    values = joined_values(parts, pulsar.name) if parts else {}
    return joining.stacked(parts, noisedict=values, **same) if parts else None
