"""`combine`: match the pulsars, count each TOA once, settle each data set's noise, and join."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.cautions import Caution, warn
from ...base.checks import instance
from ...base.errors import InputError, listing, suggestion
from ...base.runtime import thread_count
from ...base.units import DAY
from ...data import joining, provenance
from ...data.duplicates import check_array
from ...data.pulsar import DATA_SET, SHORTEST_SPAN, Pulsar, joint_span, origin
from ...noise import conventions, joined
from ...noise.assembly import pulsar_noise, with_stored_common
from ...noise.covariance import Covariance
from ...noise.export import values_as_read
from ...noise.model import NoiseModel
from ...noise.recipes import UNCORRECTED
from ...noise.terms.power_law import RedProcess
from ...noise.terms.white import ABSENT_BACKEND, AS_ASKED, LONE_TOAS
from ..feather import DOUBTFUL_POSITION
from ..loading import as_pulsars
from .matching import best_distance, joined_name, leading, match
from .overlaps import shared_toas

NAME = re.compile(r"[A-Za-z0-9][\w.+-]*", re.ASCII)
# Settings that no one data set can have.
OF_THE_ARRAY = {
    "common": "a common process",
    "sample": "sampled noise",
    "correlation": "correlations",
}
# NANOGrav's files are named for how they were timed, as in v1p1_de440_pint_bipm2019-B1855+09.
IN_FILE_NAMES = {
    provenance.EPHEMERIS: (r"(?<![A-Z])DE\d{3}", "{}"),
    provenance.TIME_SCALE: (r"BIPM\d{4}", "TT({})"),
}


def combine(
    *data_sets: Any,
    noise: Sequence[NoiseModel | None] | None = None,
    names: Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    threads: int | None = None,
) -> list[Pulsar]:
    """Join several data sets into one list of pulsars, with no need to merge their par files.

    Pulsars are matched by their B or J name, or by position. Each data set keeps its own timing
    model, white noise and chromatic noise for a pulsar. They share its spin noise and its distance.

    Parameters
    ----------
    *data_sets : iterable or path
        Each is one data set's pulsars, or anything else that `load_pulsars` takes.
    noise : sequence of NoiseModel or None, optional
        For each data set, how to read its noise values: its recipe, conventions and so on. A common
        process and sampled noise belong to the `PulsarArray` of the joined pulsars.
    names : sequence of str, optional
        A short name for each data set. The default is its folder's, or else "set1" and so on.
    keep : str or sequence of str, optional
        The data set that keeps a TOA that stands in two, or several in order of preference.
        Without it, such TOAs are refused.
    threads : int, optional
        The default is the cores that the process may use.

    Returns
    -------
    list of Pulsar
        Their noise values say at their word what each data set's meant, so they need no recipe.
    """
    sets, models = _named(data_sets, noise, names)
    preferred = [keep] if isinstance(keep, str) else list(keep or [])
    for name in preferred:
        if name not in sets:
            raise InputError(f"keep names no data set: {name!r}. {suggestion(name, sets)}")
    groups = match(sets)
    _count_once(groups, preferred)
    for name, model in models.items():
        holders = [group for group in groups if name in group]
        own = [group[name] for group in holders]
        settled = _settled(name, own, model, thread_count(threads)) if own else []
        for group, pulsar in zip(holders, settled, strict=True):
            group[name] = pulsar
    pulsars = [_joined(group) for group in groups]
    check_array(pulsars, [" with ".join(group) for group in groups])
    for caution in provenance.mixed_standards(pulsars):
        warn(caution)
    return pulsars


def _named(
    data_sets: Sequence[Any], noise: Any, names: Any
) -> tuple[dict[str, list[Pulsar]], dict[str, NoiseModel]]:
    """Each data set's pulsars and model. Pulsars that are already joined come apart again."""
    count = len(data_sets)
    if not count:
        raise InputError("No data sets were given. Give each one's pulsars as one argument.")
    for what, given in [("noise", noise), ("names", names)]:
        if given is not None and (not isinstance(given, list | tuple) or len(given) != count):
            raise InputError(f"{what} must be a list of {count}, with one entry for each data set.")
    sets: dict[str, list[Pulsar]] = {}
    models: dict[str, NoiseModel] = {}
    for i, source in enumerate(data_sets):
        pulsars, model = as_pulsars(source), (noise and noise[i]) or NoiseModel()
        instance(f"noise[{i}]", model, NoiseModel)
        name = names[i] if names else _default_name(pulsars, sets)
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise InputError(f"A data set cannot be named {name!r}. Use letters, digits, _ and -.")
        own: dict[str, list[Pulsar]] = {}
        for pulsar in pulsars:
            parts = joined.split(pulsar) if joining.data_sets(pulsar) else {name: pulsar}
            for key, part in parts.items():
                own.setdefault(key, []).append(_with_standards(part))
        if name not in own:
            _warn_of_settled(name if names else None, model, list(own))
        if twice := set(own) & set(sets):
            raise InputError(f"Two data sets are named {listing(twice)}. Give them other names.")
        sets, models = sets | own, models | dict.fromkeys(own, model)
    return sets, models


def _warn_of_settled(name: str | None, model: NoiseModel, data_sets: list[str]) -> None:
    if unused := [f"the name {name}"] * bool(name) + conventions.asked_for(model):
        text = (
            f"The data sets {listing(data_sets)} were joined before. They keep their names and "
            f"conventions, and do not take {listing(unused)}."
        )
        warn(Caution("unused setting", text, settings=unused))


def _default_name(pulsars: list[Pulsar], taken: dict[str, Any]) -> str:
    paths = [origin(pulsar).get("data") for pulsar in pulsars]
    name = Path(os.path.commonpath([Path(x).parent for x in paths if x])).name if all(paths) else ""
    return name if NAME.fullmatch(name) and name not in taken else f"set{len(taken) + 1}"


def _with_standards(pulsar: Pulsar) -> Pulsar:
    """The pulsar with the ephemeris and time scale of its file's name, if no flag gives them."""
    file, flags = Path(origin(pulsar).get("data", "")).name.upper(), {}
    for flag, (pattern, layout) in IN_FILE_NAMES.items():
        if found := re.search(pattern, file):
            flags[flag] = np.full(len(pulsar.toas), layout.format(found[0]))
    return replace(pulsar, flags=flags | dict(pulsar.flags)) if flags else pulsar


def _count_once(groups: list[dict[str, Pulsar]], preferred: list[str]) -> None:
    """Take each TOA that two data sets hold out of the less preferred one, or refuse them all."""
    refused: dict[tuple[str, str], list[str]] = {}
    for group in groups:
        ranked = [name for name in preferred if name in group]
        for first, second in combinations(dict.fromkeys([*ranked, *group]), 2):
            if first not in group or second not in group:
                continue
            one, other = group[first], group[second]
            if not (twice := shared_toas(one, other)[1]).any():
                continue
            days = other.toas[twice] / DAY
            what = f"{np.count_nonzero(twice)} TOAs of MJD {days.min():.0f} to {days.max():.0f}"
            note = f"{what} in {second} are left out, since {first} holds those observations."
            if first not in preferred:
                refused.setdefault((first, second), []).append(f"{other.name} ({what})")
                continue
            if _enough(other, ~twice):
                group[second] = joining.some_toas(other, ~twice)
            else:
                del group[second]
                if left := np.count_nonzero(~twice):
                    note += f" So are its other {left}, which its timing model would absorb."
            group[first] = replace(one, repairs=[*one.repairs, note])
    if refused:
        found = "; ".join(f"{a} and {b}: {listing(x, 4)}" for (a, b), x in refused.items())
        raise InputError(
            f"Some observations stand in two data sets, and would count twice. {found}. Say which "
            f'data set keeps them, as in keep="{next(iter(refused))[0]}" (--keep).'
        )


def _enough(pulsar: Pulsar, kept: NDArray) -> bool:
    """Whether these TOAs make a pulsar, with something left once its timing model is fitted."""
    count, columns = int(kept.sum()), int(pulsar.Mmat[kept].any(axis=0).sum())
    return count > max(columns, 2) and bool(np.ptp(pulsar.toas[kept]) >= SHORTEST_SPAN)


def _settled(name: str, pulsars: list[Pulsar], model: NoiseModel, threads: int) -> list[Pulsar]:
    """One data set's pulsars with its flag, and with values that need none of its settings."""
    model = with_stored_common(model, pulsars)
    if unused := [key for key in OF_THE_ARRAY if getattr(model, key)]:
        text = (
            f"The data set {name} comes with {listing(OF_THE_ARRAY[key] for key in unused)}, which "
            "the joined pulsars do not carry. Give that in the noise model of their array."
        )
        warn(Caution("unused setting", text, settings=unused))
    model = replace(model, sample=(), priors={}, correlation=None)
    span = joint_span(pulsars)
    try:
        terms = [pulsar_noise(pulsar, model, span) for pulsar in pulsars]
        covariances, _, notes = conventions.settle(pulsars, terms, model, threads)
    except InputError as error:
        raise InputError(f"In the data set {name}: {error}") from None
    for note in notes:
        warn(note.within(name))
    settled = []
    for pulsar, covariance in zip(pulsars, covariances, strict=True):
        repairs = [*pulsar.repairs, *(x for x in notes if "setting" in x.fields)]
        cautions = list(pulsar.cautions)
        for why in dict.fromkeys(covariance.noise.ignored.values()):
            ignored = [key for key, reason in covariance.noise.ignored.items() if reason == why]
            matters = why in (AS_ASKED, ABSENT_BACKEND, LONE_TOAS, UNCORRECTED)
            text = f"These noise keys are not used ({why}): {listing(ignored)}."
            (cautions if matters else repairs).append(text)
        settled.append(
            replace(
                pulsar,
                noisedict=_values(covariance, model),
                flags={**pulsar.flags, DATA_SET: np.full(len(pulsar.toas), name)},
                repairs=repairs,
                cautions=cautions,
            )
        )
    return settled


def _values(covariance: Covariance, model: NoiseModel) -> dict[str, Any]:
    """Its noise values, less the default numbers of harmonics, which a search may change."""
    values = values_as_read(covariance, model)
    for part in (part for part in covariance.noise.parts if isinstance(part, RedProcess)):
        default = part.spectrum.components == part.harmonics(part.label)
        if default and "components" not in part.given:
            values.pop(f"{part.name(covariance.pulsar)}_components", None)
    return values


def _joined(group: dict[str, Pulsar]) -> Pulsar:
    parts = list(group.values())
    name, lead = joined_name(parts), leading(parts)

    def notes(kind: str) -> list[str]:
        """The parts' notes, each with the name of its data set."""
        found = [
            (key, text)
            for key, part in group.items()
            for text in getattr(part, kind)
            if part is lead or getattr(text, "kind", None) != DOUBTFUL_POSITION
        ]
        named = [
            text if len(group) == 1 or text.partition(": ")[0] in group else f"{key}: {text}"
            for key, text in found
        ]
        return list(dict.fromkeys(named))

    aliases = [f"{part.name} of {key}" for key, part in group.items() if part.name != name]
    decided = [f"It is {listing(aliases)}."] * bool(aliases)
    if len(parts) > 1 and (source := joined.spin_source(parts)):
        decided.append(f"Its spin noise is that of {listing(joining.data_sets(source))}.")
    return joining.stacked(
        parts,
        name=name,
        pos=lead.pos,
        distance=best_distance(parts),
        noisedict=joined.joined_values(parts, name),
        repairs=notes("repairs") + decided,
        cautions=notes("cautions"),
    )
