"""Reading many pairs of par and tim files. Each is converted once, and kept as a feather file."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...base.errors import InputError, listing
from ...base.runtime import Progress, thread_map
from ...data.pulsar import Pulsar
from .. import feather, text
from . import tim as tim_files
from . import with_tempo2
from .conversion import convert
from .settings import Timing, installed_version
from .tim import included_files
from .workers import Workers

log = logging.getLogger(__name__)
CONVERSION = b"3"  # change it when a conversion would differ, so that old ones are not reused
MODULES = {"pint": "pint.models", "tempo2": "libstempo"}
OLDEST_PINT = (1, 1, 6)  # earlier ones cannot take tempo2's Shapiro delay in an ELL1H orbit
# An MJD needs 19 digits to hold a nanosecond. x86's long double has them, and a double has 16.
COARSEST_LONG_DOUBLE = 2e-19


def find_tim(par: Path) -> Path:
    """The tim file of that name, or the only one of that pulsar, beside it or in ../tim."""
    folders = dict.fromkeys([par.parent, par.parent / "tim", par.parent.parent / "tim"])
    tims = [tim for folder in folders for tim in sorted(folder.glob("*.tim"))]
    stem = re.split(r"[_.]", par.name)[0]
    matches = [tim for tim in tims if tim.stem == par.stem]
    matches = matches or [tim for tim in tims if re.split(r"[_.]", tim.name)[0] == stem]
    if len(matches) != 1:
        raise InputError(
            f"{par} needs one tim file, but {listing(matches) or 'none'} matched. "
            f"Name it {par.stem}.tim and put it beside the par file."
        )
    return matches[0]


def read_pairs(
    pars: Sequence[Path], timing: Timing, threads: int, progress: Progress | None
) -> list[Pulsar]:
    """The pulsars of these par files. Those that are not kept are converted side by side."""
    tims = [find_tim(par) for par in pars]
    places = [_place(par, tim, timing) for par, tim in zip(pars, tims, strict=True)]
    found = {i: pulsar for i, place in enumerate(places) if (pulsar := _kept(place))}
    left = sorted(set(range(len(pars))) - set(found), key=lambda i: (-tims[i].stat().st_size, i))
    if left:
        _check_installed(timing.package)
    if left and timing.package == "pint":
        _check_pint()
    with tempfile.TemporaryDirectory(prefix="cwcore-") as folder:
        workers = Workers(timing.package, Path(folder))

        def one(i: int) -> None:
            found[i] = convert(pars[i], tims[i], timing, workers)
            try:
                places[i].parent.mkdir(parents=True, exist_ok=True)
                feather.write(found[i], places[i])
            except (OSError, InputError) as error:
                log.warning("Could not keep the conversion of %s: %s", pars[i], error)
            if progress:
                progress("Timing", 1 - (len(pars) - len(found)) / len(left))

        try:
            thread_map(one, left, max(min(threads, len(left)), 1))
        finally:
            workers.close()
    return [found[i] for i in range(len(pars))]


def _check_installed(package: str) -> None:
    with suppress(ImportError, ValueError):
        if find_spec(MODULES[package]):
            return
    if package == "tempo2":
        raise InputError(f'timing="tempo2" needs tempo2 and libstempo. {with_tempo2.HOW_TO_GET}')
    raise InputError(
        "Reading par and tim files needs PINT. Install it with: pip install 'cwcore[pint]'"
    )


def _check_pint() -> None:
    version = installed_version("pint")
    if version and tuple(map(int, re.findall(r"\d+", version)[:3])) < OLDEST_PINT:
        raise InputError(
            f"PINT is at version {version}, and cwcore needs {'.'.join(map(str, OLDEST_PINT))}. "
            "Upgrade it with: pip install --upgrade pint-pulsar"
        )
    if np.finfo(np.longdouble).eps > COARSEST_LONG_DOUBLE:
        raise InputError(
            "This Python's long double is only a double, as on Apple silicon, so PINT would round "
            "TOAs to a microsecond. Use an x86-64 Python (under Rosetta), or time the pulsars on "
            "another machine and carry them here with cwcore.save_pulsars."
        )


def _place(par: Path, tim: Path, timing: Timing) -> Path:
    state = hashlib.sha256(CONVERSION + timing.fingerprint + par.stem.encode())
    for path in (par, *included_files(tim)):
        state.update(hashlib.sha256(text.read_bytes(path, tim_files.MAX_BYTES)).digest())
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "cwcore" / f"{state.hexdigest()[:32]}.feather"


def _kept(place: Path) -> Pulsar | None:
    try:
        return feather.read(place) if place.exists() else None
    except InputError:
        log.info("Converting again, since %s is damaged", place)
        return None
