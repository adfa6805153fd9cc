"""The commands that simulate."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.errors import InputError
from ..base.files import claim
from ..campaigns import plan, running
from ..campaigns.table import TABLE
from ..config import settings
from ..results.wording import QUANTITIES
from ..simulation import arrays, realisation
from .given import gather, output_folder, parsed
from .terminal import progress_bar, table
from .workers import ranks


def simulate(flags: Namespace) -> None:
    given = gather(flags)
    if bool(flags.type) == ("data" in given):
        raise InputError(
            "Give either --type (I, II, III or a count) or a folder of pulsars, and not both."
        )
    source = {name: parsed(name, value) for name, value in flags.source or []}
    if flags.snr is None and not source:
        raise InputError("Give the source's --snr; 0 makes noise alone.")
    with claim(out := output_folder(given), realisation.TRUTH, flags.overwrite):
        pass
    draw = flags.draw_distances
    if flags.type:
        given["data"] = arrays.mock_pulsars(
            int(flags.type) if flags.type.isdecimal() else flags.type
        )
        draw = arrays.draws_distances(flags.type) if draw is None else draw
    array = settings.array(given, fmax=1e-9)  # nothing is searched
    made = realisation.simulate(array, source, flags.snr, given.get("seed", 0), draw_distances=draw)
    made.save(out, overwrite=flags.overwrite)
    rows = [
        (k, f"{x:.6g}", _in_words(k, x)) for k, x in made.truth.items() if k != "pulsar_distance"
    ]
    print(table(["", "true", "as a search prints it"], rows))
    print(f"\nWrote {len(array)} pulsars and {realisation.TRUTH} to {out}.")


def _in_words(name: str, value: float) -> str:
    if name not in QUANTITIES:
        return ""
    label, unit, convert = QUANTITIES[name]
    return f"{label} {convert(value):.4g} {unit}".rstrip()


def campaign(flags: Namespace) -> int:
    """The status is 1 if any job failed."""
    path = Path(flags.file).expanduser()
    with ranks(flags.mpi) as (leads, executor):
        if not leads:
            return 0
        given = settings.read(path, plan.KEYS)
        out = flags.out or given.get("out") or path.with_suffix("")
        with progress_bar("Setting up") as progress:
            options = {
                "workers": flags.workers,
                "retry_failed": flags.retry_failed,
                "time_limit": flags.time_limit,
            }
            found = running.campaign(given, out, executor=executor, progress=progress, **options)
    done = found.where().table
    snrs = np.array([f"{snr:g}" if snr == snr else "own" for snr in done["snr"]], dtype=str)
    groups = np.column_stack([done["source"], snrs, done["method"]])
    rows = []
    for group in dict.fromkeys(map(tuple, groups)):
        values = done["log_bayes"][(groups == group).all(axis=1)]
        rows.append([*group, len(values), f"{np.median(values):.2f}"])
    print(table(["source", "SNR", "method", "jobs", "median ln B"], rows))
    print(f"\n{len(groups)} of {len(found)} jobs succeeded. Wrote {Path(out, TABLE)}.")
    return int(len(groups) < len(found))
