"""Finding, reading and writing the pulsars that a user names."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeGuard

from ..base.errors import InputError
from ..base.files import PathLike, claim, refuse_existing
from ..data.distance import Distance
from ..data.pulsar import Pulsar, check_array, check_count, origin
from . import distance_files, feather, noise_files, timing


def load_pulsars(
    source: Any,
    *,
    noise_values: Mapping[str, Any] | PathLike | None = None,
    distances: Mapping[str, Any] | PathLike | None = None,
) -> list[Pulsar]:
    """Read pulsars from files, or take them from another package's objects.

    Parameters
    ----------
    source : path, object, or a sequence of them
        A folder, a glob, feather or par files, or pulsar objects of enterprise or discovery.
    noise_values : mapping or path, optional
        A dictionary, a JSON or text file, or a folder of them. A pulsar's values there replace all
        of those in its own file.
    distances : mapping or path, optional
        A dictionary, a JSON file or a table of distances in kpc, or of parallaxes in mas.

    Returns
    -------
    list of Pulsar
        In the order given; a folder's files are sorted by name.
    """
    pulsars = as_pulsars(source)
    origins = [origin(pulsar) for pulsar in pulsars]
    if noise_values is not None:
        pulsars = noise_files.apply(pulsars, noise_values)
    if distances is not None:
        pulsars = distance_files.apply(pulsars, distances)
    given = {"noise_values": noise_values, "distances": distances}
    files = {k: str(Path(v).expanduser().absolute()) for k, v in given.items() if _is_path(v)}
    if all(value is None or name in files for name, value in given.items()):
        for pulsar, first in zip(pulsars, origins, strict=True):
            if first and not first.keys() & files:
                origin(pulsar).update(first | files)
    return pulsars


def save_pulsars(pulsars: Iterable[Any], folder: PathLike, *, overwrite: bool = False) -> None:
    """Write one feather file for each pulsar, with its noise values and distance.

    Parameters
    ----------
    pulsars : iterable
        Anything that `load_pulsars` takes.
    folder : path
        Where the files go. It is made if it does not exist.
    overwrite : bool
        Replace files of the same pulsars that are there.
    """
    checked = as_pulsars(pulsars)
    with claim(folder) as place:
        write_pulsars(checked, place, overwrite)


def write_pulsars(pulsars: list[Pulsar], folder: Path, overwrite: bool) -> None:
    names = [re.sub(r"[^\w+-]", "_", pulsar.name) for pulsar in pulsars]
    names = [f"{name}-{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    paths = [folder / f"{name}.feather" for name in names]
    for old in folder.glob("[!.]*.feather"):
        refuse_existing(old, overwrite)
        if old not in paths:
            raise InputError(f"{old} would join these pulsars. Move it, or choose a new folder.")
    for pulsar, path in zip(pulsars, paths, strict=True):
        feather.write(pulsar, path)


def as_pulsars(source: Any) -> list[Pulsar]:
    single = _is_path(source) or not isinstance(source, Iterable)
    items: list[Any] = []
    for item in [source] if single or hasattr(source, "toas") else source:
        items += _files(item) if _is_path(item) else [item]
    check_count(len(items))
    pulsars = [_read(item) if isinstance(item, Path) else _from_object(item) for item in items]
    origins = [str(x) if isinstance(x, Path) else f"item {i}" for i, x in enumerate(items)]
    check_array(pulsars, origins)
    return pulsars


def _files(source: PathLike) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        for patterns in [["*.[fF][eE][aA][tT][hH][eE][rR]"], ["*.par", "par/*.par"], ["*/*.par"]]:
            found = sorted(f for p in patterns for f in path.glob(p) if not f.name.startswith("."))
            if found:
                return found
        raise InputError(
            f"The folder {path} holds no pulsars. Give one with .feather files, or .par and .tim."
        )
    found = [path] if path.exists() else [Path(name) for name in sorted(glob.glob(str(path)))]
    if not found:
        raise InputError(f"{path} does not exist. Give a folder of pulsar files, a file or a glob.")
    if path.suffix == ".tim" and path.exists() and not path.with_suffix(".par").exists():
        raise InputError(f"{path} is a tim file. Give its par file, or their folder.")
    return [file for file in found if file.suffix != ".tim"]


def _read(path: Path) -> Pulsar:
    pulsar = timing.read(path) if path.suffix.lower() == ".par" else feather.read(path)
    origin(pulsar)["data"] = str(path.absolute())
    return pulsar


def _is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def _from_object(item: Any) -> Pulsar:
    if isinstance(item, Pulsar):
        return item
    required = ("name", *feather.REQUIRED, "Mmat")
    missing = [name for name in required if not hasattr(item, name)]
    if missing:
        raise InputError(
            f"A {type(item).__name__} without {', '.join(missing)} is not a pulsar. "
            "Give paths, or pulsar objects of enterprise or discovery."
        )
    optional = ("pos", "theta", "phi", "pdist", "distance", "freqs", "backend_flags", "noisedict")
    has: dict[str, Any] = {name: getattr(item, name, None) for name in optional}
    try:
        position = feather.position(has["pos"], has["theta"], has["phi"])
        distance = has["distance"]
        if not isinstance(distance, Distance):
            distance = feather.catalogue_distance(has["pdist"])
    except InputError as error:
        raise InputError(f"Pulsar {item.name}: {error}") from None
    return Pulsar(
        **{name: getattr(item, name) for name in required},
        pos=position,
        freqs=has["freqs"],
        backend_flags=has["backend_flags"],
        distance=distance,
        noisedict=dict(has["noisedict"] or {}),
    )
