"""The "auto" conventions: each key is read as it is spelled, unless the data rule that out."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base.cautions import Caution
from ..base.errors import listing
from ..base.runtime import thread_map
from ..data.pulsar import Pulsar
from .assembly import PulsarNoise
from .covariance import Covariance
from .model import DM_CONVENTIONS, EQUAD_CONVENTIONS, NoiseModel
from .parts import Conventions
from .recipes import with_conventions
from .terms.red import DMNoise

MARGIN = 20.0  # the gain in ln L of the noise alone that overrules the keys


def _candidates(asked: str, written: set[str], known: Sequence[str]) -> list[str | None]:
    """The conventions to try, with the keys' own first. None stands for a mixture of both."""
    if asked != "auto":
        return [asked]
    if len(written) == 2:
        return [None, *known]
    return [*sorted(known, key=lambda name: name not in written)[: 1 + len(written)]]


def asked_for(model: NoiseModel) -> list[str]:
    """The settings in which the user has chosen how values are read."""
    asked = {"equad": model.equad, "dm_amplitude": model.dm_amplitude, "recipe": model.recipe}
    return [name for name, value in asked.items() if value not in ("auto", "none", None)]


def chosen_conventions(named: Mapping[str, str]) -> dict[str, Any]:
    """The settings of a `NoiseModel` that repeat an array's `conventions` without a test."""
    return {setting: name for setting, name in named.items() if name != "as written"}


def settle(
    pulsars: Sequence[Pulsar], terms: Sequence[PulsarNoise], model: NoiseModel, threads: int
) -> tuple[list[Covariance], Conventions, list[Caution]]:
    """The pulsars' covariances under the conventions that suit them all, those conventions, and a
    message for each that departs from the keys. A joined pulsar's are already settled."""
    written = thread_map(lambda x: Covariance(*x), zip(pulsars, terms, strict=True), threads)
    undecided = [covariance for covariance in written if not covariance.noise.settled]
    if not undecided:
        return written, Conventions(), []
    chosen, notes = _choose(undecided, with_conventions(model), threads)
    return [covariance.under(chosen) for covariance in written], chosen, notes


def _choose(
    covariances: Sequence[Covariance], model: NoiseModel, threads: int
) -> tuple[Conventions, list[Caution]]:
    flags = {
        flag
        for c in covariances
        for flag in np.unique(c.noise.white.temponest[c.noise.white.equad > 0])
    }
    equads = _candidates(model.equad, {EQUAD_CONVENTIONS[int(x)] for x in flags}, EQUAD_CONVENTIONS)
    units = {p.written for c in covariances for p in c.noise.processes if isinstance(p, DMNoise)}
    dms = _candidates(model.dm_amplitude, units, DM_CONVENTIONS)
    if len(equads) == len(dms) == 1:
        return Conventions(equads[0], dms[0]), []
    penalty = MARGIN * np.add.outer(np.arange(len(equads)) > 0, 1 * (np.arange(len(dms)) > 0))

    def table(covariance: Covariance, sources: bool) -> list[list[float]]:
        return [covariance.under(Conventions(x)).log_likelihoods(dms, sources) for x in equads]

    # A loud source favours whichever convention gives more noise. So where the data object to the
    # keys, they are asked again with any source taken out, and that answer counts.
    for sources in (False, True):
        each = np.array(thread_map(partial(table, sources=sources), covariances, threads))
        total = each.sum(axis=0)  # `each` is [pulsar, equad, dm]
        i, j = (int(k) for k in np.unravel_index(np.argmax(total - penalty), total.shape))
        dissent = each.max(axis=(1, 2)) - each[:, i, j] > MARGIN
        if not (i or j or dissent.any()):
            break

    messages = []
    for what, setting, name, gain in [
        ("EQUAD values", "equad", equads[i], total[i, j] - total[0, j]),
        ("DM amplitudes", "dm_amplitude", dms[j], total[i, j] - total[i, 0]),
    ]:
        if gain > 0:
            text = (
                f"The {what} are read in the {name} convention, not as their keys say: the data "
                f"prefer it by {gain:.0f} in ln L. Set {setting} to decide yourself."
            )
            messages.append(Caution("convention", text, setting=setting))
    if dissent.any():
        names = [c.pulsar.name for c, differs in zip(covariances, dissent, strict=True) if differs]
        text = (
            f"Unlike the rest of the array, {listing(names)} would prefer another EQUAD or DM "
            "convention. If the values come from several pipelines, convert them to one."
        )
        messages.append(Caution("convention", text, names=names))
    return Conventions(equads[i], dms[j]), messages
