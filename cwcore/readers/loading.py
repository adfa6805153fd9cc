"""Finding, reading and writing the pulsars that a user names."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from ..base.cautions import Caution, warn
from ..base.checks import boolean
from ..base.errors import InputError
from ..base.files import PathLike, claim, refuse_existing
from ..base.runtime import Progress, thread_count
from ..data.duplicates import check_array
from ..data.pulsar import Pulsar, check_count, origin
from . import distance_files, feather, noise_files
from .objects import HDF5, PICKLES, from_object, is_pickle, read_hdf5, read_pickle
from .timing.pairs import read_pairs
from .timing.settings import Timing

# What a folder may hold, in order of preference.
FOLDERS = [
    ["*.[fF][eE][aA][tT][hH][eE][rR]"],
    [f"*{suffix}" for suffix in HDF5],
    ["*.par", "par/*.par"],
    ["*/*.par"],
    [f"*{suffix}" for suffix in PICKLES],
]


def load_pulsars(
    source: Any,
    *,
    noise_values: Mapping[str, Any] | PathLike | None = None,
    distances: Mapping[str, Any] | PathLike | None = None,
    timing: str = "pint",
    ephemeris: PathLike | None = None,
    clock_files: PathLike | Sequence[PathLike] | None = None,
    allow_pickle: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Pulsar]:
    """Read pulsars from files, or take them from another package's objects.

    Parameters
    ----------
    source : path, object, or a sequence of them
        A folder, a glob, feather, HDF5 or par files, or pulsar objects of enterprise or discovery.
    noise_values : mapping or path, optional
        A dictionary, a JSON or text file, or a folder of them. A pulsar's values there replace all
        of those in its own file.
    distances : mapping or path, optional
        A dictionary, a JSON file or a table of distances in kpc, or of parallaxes in mas.
    timing : {"pint", "tempo2"}
        The package that times par and tim files.
    ephemeris : str or path, optional
        A name such as "DE440", or a .bsp file, in place of each par file's own.
    clock_files : path or sequence of paths, optional
        Folders of clock files in any layout, or single files, in place of the package's own. With
        all of them, PINT needs no network. Of two files with one name, the later is used.
    allow_pickle : bool
        Read pickles of pulsars or distances. A pickle can run any code, so allow only one that you
        trust.
    threads : int, optional
        Par files that are converted side by side. The default is the cores that the process may
        use.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.

    Returns
    -------
    list of Pulsar
        In the order given; a folder's files are sorted by name.
    """
    how = Timing.checked(timing, ephemeris, clock_files)
    pulsars = _read_all(source, how, boolean("allow_pickle", allow_pickle), threads, progress)
    origins = [origin(pulsar) for pulsar in pulsars]
    if noise_values is not None:
        pulsars = noise_files.apply(pulsars, noise_values)
    if distances is not None:
        pulsars = distance_files.apply(pulsars, distances, allow_pickle)
    _check_distances(pulsars)
    given = {"noise_values": noise_values, "distances": distances}
    files: dict[str, Any] = {
        k: str(Path(v).expanduser().absolute()) for k, v in given.items() if _is_path(v)
    }
    chosen = {
        "timing": how.package != "pint" and how.package,
        "ephemeris": how.ephemeris,
        "clock_files": how.clock_files[0] if len(how.clock_files) == 1 else list(how.clock_files),
    }
    files |= {name: value for name, value in chosen.items() if value}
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
    """`load_pulsars` with its defaults."""
    pulsars = _read_all(source, Timing(), False, None, None)
    _check_distances(pulsars)
    return pulsars


def _read_all(
    source: Any, timing: Timing, allow_pickle: bool, threads: int | None, progress: Progress | None
) -> list[Pulsar]:
    items: list[Any] = []
    for item in _listed(source):
        for one in _files(item) if _is_path(item) else [item]:
            pickled = isinstance(one, Path) and is_pickle(one)
            items += _listed(read_pickle(one, allow_pickle)) if pickled else [one]
    check_count(len(items))
    pars = [x for x in items if isinstance(x, Path) and x.suffix.lower() == ".par"]
    if not pars and timing != Timing():
        given = {"timing": timing.package != "pint", "ephemeris": timing.ephemeris}
        unused = [key for key, x in (given | {"clock_files": timing.clock_files}).items() if x]
        text = f"These pulsars are already timed, so {' and '.join(unused)} cannot change them."
        warn(Caution("unused setting", text, settings=unused))
    timed = (
        dict(zip(pars, read_pairs(pars, timing, thread_count(threads), progress), strict=True))
        if pars
        else {}
    )
    pulsars = [_read(x, timed) if isinstance(x, Path) else from_object(x) for x in items]
    check_array(
        pulsars, [str(x) if isinstance(x, Path) else f"item {i}" for i, x in enumerate(items)]
    )
    return pulsars


def _listed(source: Any) -> Iterable[Any]:
    if isinstance(source, Mapping):
        return source.values()
    single = _is_path(source) or not isinstance(source, Iterable) or hasattr(source, "toas")
    return [source] if single else source


def _check_distances(pulsars: list[Pulsar]) -> None:
    for pulsar in pulsars:
        for text in pulsar.cautions:
            if getattr(text, "kind", None) == feather.NO_DISTANCE:
                raise InputError(
                    f"Pulsar {pulsar.name}: {text}. Give one with distances= (--distances)."
                )


def _files(source: PathLike) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        for patterns in FOLDERS:
            found = sorted(f for p in patterns for f in path.glob(p) if not f.name.startswith("."))
            if found:
                return found
        raise InputError(
            f"The folder {path} holds no pulsars. Give one with .feather or .hdf5 files, or .par "
            "and .tim."
        )
    found = [path] if path.exists() else [Path(name) for name in sorted(glob.glob(str(path)))]
    if not found:
        raise InputError(f"{path} does not exist. Give a folder of pulsar files, a file or a glob.")
    if path.suffix == ".tim" and path.exists() and not path.with_suffix(".par").exists():
        raise InputError(f"{path} is a tim file. Give its par file, or their folder.")
    return [file for file in found if file.suffix != ".tim"]


def _read(path: Path, timed: dict[Path, Pulsar]) -> Pulsar:
    reader = read_hdf5 if path.suffix.lower() in HDF5 else feather.read
    pulsar = timed[path] if path in timed else reader(path)
    origin(pulsar)["data"] = str(path.absolute())
    return pulsar


def _is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)
