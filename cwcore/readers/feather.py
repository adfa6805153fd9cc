"""Pulsar files in the feather layout of enterprise and discovery."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..base.arrow import numbers, read_table, write_table
from ..base.errors import InputError
from ..base.files import check_version
from ..data.distance import PLACEHOLDER, Distance
from ..data.pulsar import MAX_TOAS, Pulsar

FORMAT_VERSION = 1
REQUIRED = ("toas", "residuals", "toaerrs")


def read(path: Path) -> Pulsar:
    table = read_table(path, r"toas|residuals|toaerrs|freqs|backend_flags|flags_f|Mmat_\d+")
    try:
        return _pulsar(table, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (pa.ArrowException, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy or write it again.") from error


def _pulsar(table: pa.Table, path: Path) -> Pulsar:
    names = table.column_names
    design = sorted(int(name[5:]) for name in names if name.startswith("Mmat_"))
    missing = [name for name in REQUIRED if name not in names]
    missing += [f"Mmat_{i}" for i in range(max(len(design), 1)) if i not in design]
    if missing:
        raise InputError(
            f"it has no column {missing[0]}. Give a pulsar file as enterprise's to_feather writes."
        )
    if table.num_rows > MAX_TOAS:
        raise InputError(f"it has {table.num_rows:,} TOAs. The limit is {MAX_TOAS:,}.")
    meta = json.loads((table.schema.metadata or {}).get(b"json", b"{}"))
    own = meta.get("cwcore", {"format_version": FORMAT_VERSION})
    check_version(path, own["format_version"], FORMAT_VERSION)
    matrix = np.empty((len(design), table.num_rows))
    for i in design:
        matrix[i] = numbers(table, f"Mmat_{i}")
    flags = next((name for name in ("backend_flags", "flags_f") if name in names), None)
    return Pulsar(
        name=meta.get("name") or _name_from_file(path),
        **{name: numbers(table, name) for name in REQUIRED},
        Mmat=matrix.T,
        pos=position(meta.get("pos"), meta.get("theta"), meta.get("phi")),
        freqs=numbers(table, "freqs") if "freqs" in names else None,
        backend_flags=np.array(table[flags].to_pylist(), dtype=str) if flags else None,
        distance=(
            Distance(**own["distance"])
            if "distance" in own
            else catalogue_distance(meta.get("pdist") or meta.get("_pdist"))
        ),
        noisedict=meta.get("noisedict") or {},
    )


def _name_from_file(path: Path) -> str:
    match = re.search(r"[BJ]\d{4}[+-]\d{2,4}[A-Z]?", path.stem)
    return match[0] if match else path.stem


def position(pos: Any, theta: Any, phi: Any) -> NDArray:
    if pos is not None:
        return pos
    if theta is None or phi is None:
        raise InputError("it has no sky position. Give pos, or theta and phi.")
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def catalogue_distance(pdist: Any) -> Distance:
    if pdist is None:
        return PLACEHOLDER
    if np.shape(pdist) != (2,):
        raise InputError(f"its pdist is {pdist!r}. Give the distance and its error in kpc.")
    return Distance(pdist[0], pdist[1])


def write(pulsar: Pulsar, path: Path) -> None:
    """Write a file that enterprise reads too, which needs the ephemeris columns to exist."""
    count = len(pulsar.toas)
    columns: dict[str, Any] = {name: getattr(pulsar, name) for name in REQUIRED}
    if pulsar.freqs is not None:
        columns["freqs"] = pulsar.freqs
    columns |= {"stoas": pulsar.toas, "backend_flags": pulsar.backend_flags}
    columns |= {"flags_f": pulsar.backend_flags, "telescope": np.full(count, "")}
    columns |= {f"Mmat_{i}": column for i, column in enumerate(pulsar.Mmat.T)}
    columns |= {f"pos_t_{i}": np.full(count, x) for i, x in enumerate(pulsar.pos)}
    columns |= {"sunssb_0": np.zeros(count), "planetssb_0_0": np.zeros(count)}
    x, y, z = pulsar.pos.tolist()
    meta = {
        "name": pulsar.name,
        "pos": [x, y, z],
        "theta": float(np.arccos(np.clip(z, -1, 1))),
        "phi": float(np.arctan2(y, x) % (2 * np.pi)),
        "pdist": pulsar.pdist,
        "_pdist": pulsar.pdist,
        "dm": None,
        "dmx": None,
        "fitpars": [f"column_{i}" for i in range(pulsar.Mmat.shape[1])],
        "setpars": [],
        "noisedict": dict(pulsar.noisedict),
        "cwcore": {"format_version": FORMAT_VERSION, "distance": asdict(pulsar.distance)},
    }
    write_table(path, columns, {"json": json.dumps(meta, default=float)})
