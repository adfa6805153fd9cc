"""Pulsar files in the feather layout of enterprise and discovery."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..base import arrow
from ..base.arrow import numbers, read_table, write_table
from ..base.cautions import Caution
from ..base.errors import InputError
from ..base.files import check_version
from ..data.distance import PLACEHOLDER, Distance
from ..data.pulsar import MAX_TOAS, Pulsar
from ..data.tabulated import Tabulated

FORMAT_VERSION = 3

NO_DISTANCE = "no distance"  # the kind of a caution that only other distances can lift
DOUBTFUL_POSITION = "position"  # and of one that only another position can
POSITION_TOLERANCE = 1 / 60  # degrees; proper motion never amounts to so much
REQUIRED = ("toas", "residuals", "toaerrs")


def read(path: Path) -> Pulsar:
    table = read_table(
        path,
        r"toas|residuals|toaerrs|freqs|backend_flags|telescope|(flags|noise)_.+|Mmat_\d+|pos_t_[012]",
    )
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
    flags = {x[6:]: arrow.texts(table, x) for x in names if x.startswith("flags_")}
    if (
        "telescope" in names
        and (sites := arrow.texts(table, "telescope")).size
        and (sites != "").any()
    ):
        flags.setdefault("telescope", sites)
    backends = arrow.texts(table, "backend_flags") if "backend_flags" in names else flags.get("f")
    cautions, pos = list(own.get("cautions", [])), position(*map(meta.get, ("pos", "theta", "phi")))
    if "distance" in own:
        distance = Distance(**own["distance"])
    else:
        distance = catalogue_distance(meta.get("pdist") or meta.get("_pdist"), cautions)
    if all(f"pos_t_{i}" in names for i in range(3)) and table.num_rows:
        cautions += position_cautions(pos, [numbers(table, f"pos_t_{i}")[0] for i in range(3)])
    return Pulsar(
        name=meta.get("name") or _name_from_file(path),
        **{name: numbers(table, name) for name in REQUIRED},
        Mmat=matrix.T,
        pos=pos,
        freqs=numbers(table, "freqs") if "freqs" in names else None,
        backend_flags=backends,
        distance=distance,
        noisedict=meta.get("noisedict") or {},
        flags={
            name: x
            for name, x in flags.items()
            if name not in own.get("added_flags", ["f"] * ("distance" in own))
        },
        measurements=own.get("measurements"),
        repairs=own.get("repairs", []),
        cautions=cautions,
        tabulated=_tabulated(table, own["tabulated"]) if own.get("tabulated") is not None else None,
    )


def _tabulated(table: pa.Table, signals: list[str]) -> Tabulated:
    names = [name for name in table.column_names if name.startswith("noise_")]
    return Tabulated.from_columns({name[6:]: numbers(table, name) for name in names}, signals)


def _name_from_file(path: Path) -> str:
    match = re.search(r"[BJ]\d{4}[+-]\d{2,4}[A-Z]?", path.stem)
    return match[0] if match else path.stem


def position(pos: Any, theta: Any, phi: Any) -> NDArray:
    if pos is not None:
        return pos
    if theta is None or phi is None:
        raise InputError("it has no sky position. Give pos, or theta and phi.")
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def position_cautions(pos: Any, first: Any) -> list[str]:
    """`first` is the first row of enterprise's pos_t, which the timing package itself gave."""
    size = np.linalg.norm(pos) * np.linalg.norm(first) if np.shape(pos) == (3,) else 0
    angle = np.degrees(np.arccos(np.clip(np.dot(pos, first) / size, -1, 1))) if size > 0 else 0
    if not angle > POSITION_TOLERANCE:
        return []
    text = f"Its pos is {angle:.2g}° from its pos_t. cwcore uses pos, as enterprise does."
    return [Caution(DOUBTFUL_POSITION, text)]


def catalogue_distance(pdist: Any, cautions: list[str]) -> Distance:
    """A pdist that is no distance, such as (0, 1), adds a caution of the kind NO_DISTANCE."""
    try:
        return PLACEHOLDER if pdist is None else Distance(*np.asarray(pdist).reshape(2).tolist())
    except (TypeError, ValueError):
        text = f"its pdist is {pdist!r}, not a distance and its error in kpc"
        cautions.append(Caution(NO_DISTANCE, text))
        return PLACEHOLDER


def write(pulsar: Pulsar, path: Path) -> None:
    """Write a file that enterprise reads too, which needs the ephemeris columns to exist."""
    count = len(pulsar.toas)
    columns: dict[str, Any] = {name: getattr(pulsar, name) for name in REQUIRED}
    if pulsar.freqs is not None:
        columns["freqs"] = pulsar.freqs
    columns |= {"stoas": pulsar.toas, "backend_flags": pulsar.backend_flags}
    # enterprise_extensions' models ask for these two flags.
    added = {"f": pulsar.backend_flags, "pta": np.full(count, "")}
    added = {name: x for name, x in added.items() if name not in pulsar.flags}
    columns |= {f"flags_{name}": x for name, x in {**added, **pulsar.flags}.items()}
    columns["telescope"] = pulsar.flags.get("telescope", np.full(count, ""))
    design = pulsar.Mmat if pulsar.Mmat.size else np.zeros((count, 1))  # the layout needs a column
    columns |= {f"Mmat_{i}": column for i, column in enumerate(design.T)}
    if pulsar.tabulated:
        columns |= {f"noise_{name}": x for name, x in pulsar.tabulated.columns().items()}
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
        "fitpars": [f"column_{i}" for i in range(design.shape[1])],
        "setpars": [],
        "noisedict": dict(pulsar.noisedict),
        "cwcore": {
            "format_version": FORMAT_VERSION,
            "distance": asdict(pulsar.distance),
            "added_flags": list(added),
            "measurements": None if pulsar.measurements is None else pulsar.measurements.tolist(),
            "repairs": pulsar.repairs,
            "cautions": pulsar.cautions,
            "tabulated": pulsar.tabulated and pulsar.tabulated.signals,
        },
    }
    write_table(path, columns, {"json": json.dumps(meta, default=float)})
