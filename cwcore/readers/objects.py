"""Pulsars from other packages' objects, and from the HDF5 files and pickles that hold them."""

import pickle
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..base.errors import InputError, listing, optional_module
from ..data.distance import Distance
from ..data.pulsar import Pulsar
from ..data.selections import backends_from
from . import feather

HDF5, PICKLES = (".h5", ".hdf5", ".hdf"), (".pkl", ".pickle", ".pck")
# An attribute of enterprise's pulsars, and its name in the HDF5 files that h5pulsar writes.
DATASETS = {
    "toas": "TOAs in seconds",
    "residuals": "Residuals",
    "toaerrs": "TOA uncertainties",
    "Mmat": "Design matrix",
    "freqs": "Radio frequencies",
    "pos": "Pulsar sky position",
    "pos_t": "Pulsar sky position as a function of time",
    "pdist": "Estimated distance",
    "name": "Name",
    "telescope": "Telescope names",
}


def from_object(item: Any) -> Pulsar:
    if isinstance(item, Pulsar):
        return item
    required = ("name", *feather.REQUIRED, "Mmat")
    missing = [name for name in required if not hasattr(item, name)]
    if missing:
        raise InputError(
            f"A {type(item).__name__} without {', '.join(missing)} is not a pulsar. "
            "Give paths, or pulsar objects of enterprise or discovery."
        )
    optional = "pos theta phi pdist distance freqs backend_flags noisedict flags".split()  # noqa: SIM905
    has: dict[str, Any] = {name: getattr(item, name, None) for name in optional}
    try:
        position = feather.position(has["pos"], has["theta"], has["phi"])
    except InputError as error:
        raise InputError(f"Pulsar {item.name}: {error}") from None
    cautions, distance = [], has["distance"]
    with suppress(AttributeError, IndexError, TypeError, ValueError):  # many objects lack it
        cautions += feather.position_cautions(position, item.pos_t[0, :3])
    if not isinstance(distance, Distance):
        distance = feather.catalogue_distance(has["pdist"], cautions)
    return Pulsar(
        **{name: getattr(item, name) for name in required},
        pos=position,
        freqs=has["freqs"],
        backend_flags=has["backend_flags"],
        distance=distance,
        noisedict=dict(has["noisedict"] or {}),
        flags=has["flags"] if isinstance(has["flags"], Mapping) else {},
        cautions=cautions,
    )


def read_hdf5(path: Path) -> Pulsar:
    h5py = optional_module("h5py", "hdf5", f"Reading {path}")
    try:
        with h5py.File(path, "r") as file:
            found = {name: file[key][()] for name, key in DATASETS.items() if key in file}
            flags = {
                name: np.char.decode(x[()].astype("S")) for name, x in file.get("Flags", {}).items()
            }
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged or is not HDF5 ({error}). Copy or write it again."
        ) from error
    missing = [
        DATASETS[name] for name in (*feather.REQUIRED, "Mmat", "pos", "name") if name not in found
    ]
    if missing:
        raise InputError(f"{path} lacks {listing(missing)}. Give a pulsar file as h5pulsar writes.")
    found["name"] = np.ravel(found["name"]).astype("S")[0].decode()
    if "telescope" in found:
        flags.setdefault("telescope", np.char.decode(found["telescope"].astype("S")))
    backends = backends_from(flags, len(found["toas"]))
    try:
        return from_object(SimpleNamespace(**found, flags=flags, backend_flags=backends))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_pickle(path: Path) -> bool:
    """By its name, or by how every pickle of protocol 2 or later starts."""
    if path.suffix.lower() in PICKLES or not path.is_file():
        return path.suffix.lower() in PICKLES
    with suppress(OSError), open(path, "rb") as file:
        return re.match(rb"\x80[\x02-\x05]", file.read(2)) is not None
    return False


def read_pickle(path: Path, allowed: bool) -> Any:
    if not allowed:
        raise InputError(
            f"{path} is a Python pickle, and reading one can run any code. If you trust it, give "
            "allow_pickle=True (--allow-pickle). cwcore.save_pulsars then makes safe files of it."
        )
    try:
        with open(path, "rb") as file:
            return pickle.load(file, encoding="latin1")
    except Exception as error:  # a pickle can raise anything
        raise InputError(
            f"Cannot read the pickle {path} ({error!r}). Install the package that wrote it, at "
            "that version, or copy the file again."
        ) from error
