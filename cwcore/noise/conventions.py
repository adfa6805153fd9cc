"""The "auto" conventions: take the keys at their word unless the data plainly object."""

from collections.abc import Sequence

import numpy as np

from ..base.errors import listing
from ..base.runtime import thread_map
from .covariance import Covariance
from .model import DM_CONVENTIONS, EQUAD_CONVENTIONS, NoiseModel
from .parts import Conventions
from .terms.red import DMNoise

MARGIN = 20.0  # in ln L of the noise alone


def choose(
    covariances: Sequence[Covariance], model: NoiseModel, threads: int
) -> tuple[Conventions, list[str]]:
    """The conventions to use, and a message for each that departs from the keys."""
    written = {
        EQUAD_CONVENTIONS[int(flag)]
        for c in covariances
        for flag in c.noise.white.temponest[c.noise.white.equad > 0]
    }
    equads: list[str | None] = [model.equad]
    if model.equad == "auto" and len(written) == 2:
        equads = [None, *EQUAD_CONVENTIONS]
    elif model.equad == "auto":
        equads = [*sorted(EQUAD_CONVENTIONS, key=lambda name: name not in written)]
        del equads[1 + len(written) :]
    dms = [model.dm_amplitude]
    if model.dm_amplitude == "auto":
        has_dm = any(isinstance(p, DMNoise) for c in covariances for p in c.noise.processes)
        dms = list(DM_CONVENTIONS[: 1 + has_dm])
    if len(equads) == len(dms) == 1:
        return Conventions(equads[0], dms[0]), []

    def table(covariance: Covariance) -> list[list[float]]:
        return [covariance.under(Conventions(equad)).log_likelihoods(dms) for equad in equads]

    each = np.array(thread_map(table, covariances, threads))  # [pulsar, equad, dm]
    total = each.sum(axis=0)
    penalty = MARGIN * np.add.outer(np.arange(len(equads)) > 0, np.arange(len(dms)))
    i, j = (int(k) for k in np.unravel_index(np.argmax(total - penalty), total.shape))

    messages = []
    for what, setting, name, gain in [
        ("EQUAD values", "equad", equads[i], total[i, j] - total[0, j]),
        ("DM amplitudes", "dm_amplitude", dms[j], total[i, j] - total[i, 0]),
    ]:
        if gain > 0:
            messages.append(
                f"The {what} are read in the {name} convention, not as their keys say: the data "
                f"prefer it by {gain:.0f} in ln L. Set {setting} to decide yourself."
            )
    dissent = each.max(axis=(1, 2)) - each[:, i, j] > MARGIN
    if dissent.any():
        names = [c.pulsar.name for c, differs in zip(covariances, dissent, strict=True) if differs]
        messages.append(
            f"Unlike the rest of the array, {listing(names)} would prefer another EQUAD or DM "
            "convention. If the values come from several pipelines, convert them to one."
        )
    return Conventions(equads[i], dms[j]), messages
