"""The command that joins data sets."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.files import claim, refuse_existing
from ..base.units import DAY
from ..config import data_sets
from ..data import joining, provenance
from ..data.pulsar import Pulsar
from ..readers.loading import write_pulsars
from .given import chosen, output_folder
from .terminal import progress_bar, table


def combine(flags: Namespace) -> None:
    values = {name: x for name, x in vars(flags).items() if x is not None}
    given = data_sets.read(Path(flags.file).expanduser())
    given |= chosen(values, "out", "keep", "threads", "allow_pickle")
    with claim(out := output_folder(given)) as folder, progress_bar("Setting up") as progress:
        for old in folder.glob("[!.]*.feather"):
            refuse_existing(old, flags.overwrite)
        pulsars = data_sets.joined(given, progress)
        write_pulsars(pulsars, folder, flags.overwrite)
    members = {pulsar.name: joining.data_sets(pulsar) for pulsar in pulsars}
    names = dict.fromkeys(name for own in members.values() for name in own)
    header = ["data set", "pulsars", "TOAs", "MJDs", "ephemeris", "time scale"]
    print(table(header, [_row(name, pulsars) for name in names]), "", sep="\n")
    shared = [(name, ", ".join(own)) for name, own in members.items() if len(own) > 1]
    print(table(["joined pulsar", "data sets"], shared) if shared else "No pulsar is in two sets.")
    print(f"\nWrote {len(pulsars)} pulsars to {out}. Check them: cwcore inspect {shlex.quote(out)}")


def _row(name: str, pulsars: list[Pulsar]) -> list[object]:
    parts = [(x, joining.rows(x, name)) for x in pulsars if name in joining.data_sets(x)]
    days = np.concatenate([pulsar.toas[rows] for pulsar, rows in parts]) / DAY
    standards = [
        {value for x, rows in parts if flag in x.flags for value in np.unique(x.flags[flag][rows])}
        for flag in (provenance.EPHEMERIS, provenance.TIME_SCALE)
    ]
    stated = [", ".join(sorted(values - {""})) or "not stated" for values in standards]
    return [name, len(parts), len(days), f"{days.min():.0f} to {days.max():.0f}", *stated]
