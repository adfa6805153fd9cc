"""A pulsar that several data sets time: their TOAs in one list, each with its own timing model.

A flag names each TOA's data set. Where there are several, the names of a data set's backends and of
its own noise values start with its `prefix`, so that enterprise's flat dictionary still holds them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .provenance import flag_values
from .pulsar import DATA_SET, Pulsar
from .tabulated import Tabulated


def data_sets(pulsar: Pulsar) -> list[str]:
    """The data sets that `combine` joined in this pulsar. Any other pulsar has none."""
    return flag_values(pulsar, DATA_SET)


def prefix(data_set: str) -> str:
    return f"{data_set}:"


def rows(pulsar: Pulsar, data_set: str) -> NDArray:
    """Which TOAs belong to that data set."""
    return pulsar.flags[DATA_SET] == data_set


def some_toas(pulsar: Pulsar, kept: NDArray, timing_model: bool = True) -> Pulsar:
    """The pulsar with the TOAs of a mask, and the columns of its timing model that they use."""
    design, measurements = np.empty((np.count_nonzero(kept), 0)), None
    if timing_model:
        used = pulsar.Mmat[kept].any(axis=0)
        if pulsar.measurements is not None:  # they may tie a used column to one that is not
            measurements = pulsar.measurements[pulsar.measurements[:, :-1][:, used].any(axis=1)]
            used |= measurements[:, :-1].any(axis=0)
            measurements = measurements[:, np.append(used, True)] if len(measurements) else None
        design = pulsar.Mmat[np.ix_(kept, used)]
    columns = ("toas", "residuals", "toaerrs", "freqs", "backend_flags")
    return replace(
        pulsar,
        **{name: x[kept] for name in columns if (x := getattr(pulsar, name)) is not None},
        Mmat=design,
        flags={name: x[kept] for name, x in pulsar.flags.items() if (x[kept] != "").any()},
        measurements=measurements,
        tabulated=pulsar.tabulated and pulsar.tabulated.at(kept),
    )


def one_data_set(pulsar: Pulsar, data_set: str, timing_model: bool = True) -> Pulsar:
    """That data set's TOAs, with the backends' own names. The noise values are not changed."""
    part = some_toas(pulsar, rows(pulsar, data_set), timing_model)
    names, index = np.unique(np.asarray(part.backend_flags), return_inverse=True)
    plain = np.array([name.removeprefix(prefix(data_set)) for name in names.tolist()])
    return replace(part, backend_flags=plain[index])


def stacked(parts: Sequence[Pulsar], **fields: Any) -> Pulsar:
    """One pulsar from several of one data set each. `fields` gives what is not by TOA."""
    if len(parts) == 1:
        return replace(parts[0], **fields)
    counts = [len(part.toas) for part in parts]

    def column(values: Sequence[NDArray | None], missing: Any) -> NDArray:
        pairs = zip(values, counts, strict=True)
        return np.concatenate([np.full(n, missing) if x is None else x for x, n in pairs])

    names = dict.fromkeys(name for part in parts for name in part.flags)
    freqs, tables = [part.freqs for part in parts], [part.tabulated for part in parts]
    backends = [np.char.add(prefix(*data_sets(x)), np.asarray(x.backend_flags)) for x in parts]
    return Pulsar(
        toas=np.concatenate([part.toas for part in parts]),
        residuals=np.concatenate([part.residuals for part in parts]),
        toaerrs=np.concatenate([part.toaerrs for part in parts]),
        Mmat=block_diag(*(part.Mmat for part in parts)),
        freqs=None if all(x is None for x in freqs) else column(freqs, np.inf),
        backend_flags=np.concatenate(backends),
        flags={name: column([part.flags.get(name) for part in parts], "") for name in names},
        measurements=_measurements(parts),
        tabulated=Tabulated.stacked(tables, counts) if any(tables) else None,
        **fields,
    )


def _measurements(parts: Sequence[Pulsar]) -> NDArray | None:
    each = [
        np.empty((0, part.Mmat.shape[1] + 1)) if part.measurements is None else part.measurements
        for part in parts
    ]
    residuals = np.concatenate([x[:, -1] for x in each])
    slopes = block_diag(*(x[:, :-1] for x in each))
    return np.column_stack([slopes, residuals]) if len(residuals) else None
