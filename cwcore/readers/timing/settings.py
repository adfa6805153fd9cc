"""How par and tim files are to be timed."""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ...base.checks import choice
from ...base.errors import InputError
from ...data.provenance import in_parkes_events
from .with_tempo2 import runtime_folder

DISTRIBUTIONS = {"pint": "pint-pulsar", "tempo2": "libstempo"}
PACKAGES = tuple(DISTRIBUTIONS)
# In the shorter event of the Parkes clock, the fine file has 15 rows and the coarse one has 2.
FINE_ROWS = 10


@dataclass(frozen=True)
class Timing:
    """The arguments of `load_pulsars`, checked. `ephemeris` is a name or an absolute path."""

    package: str = "pint"
    ephemeris: str | None = None
    clock_files: tuple[str, ...] = ()

    @classmethod
    def checked(cls, package: Any, ephemeris: Any, clock_files: Any) -> "Timing":
        places = clock_files if isinstance(clock_files, list | tuple) else [clock_files]
        for name, value in [("ephemeris", ephemeris), *(("clock_files", x) for x in places)]:
            if value is not None and not isinstance(value, str | os.PathLike):
                raise InputError(f"{name} must be text or a path, not {value!r}.")
        if ephemeris is not None and not is_ephemeris_name(ephemeris):
            ephemeris = Path(ephemeris).expanduser().absolute()
            if not ephemeris.is_file():
                raise InputError(
                    f"The ephemeris {ephemeris} does not exist. Give a .bsp file, or a name such "
                    "as DE440."
                )
        places = [Path(x).expanduser().absolute() for x in places if x is not None]
        for place in places:
            if not any(x.suffix == ".clk" or x.match("time*.dat") for x in _clock_files(place)):
                raise InputError(
                    f"{place} holds no clock files (.clk or time*.dat). Give their folder."
                )
        package = choice("timing", package, PACKAGES)
        return cls(package, ephemeris and str(ephemeris), tuple(map(str, places)))

    @cached_property
    def fingerprint(self) -> bytes:
        """A value that changes when these settings, their files or the timing package do."""
        state = hashlib.sha256(f"{self.package} {installed_version(self.package)}".encode())
        if self.ephemeris:
            path = Path(self.ephemeris)
            state.update(
                f"{path.name.upper()} {path.is_absolute() and path.stat().st_size}".encode()
            )
        for name, path in sorted(self.clocks.items()):
            state.update(name.encode() + path.read_bytes())
        for name, path in sorted(self._packages_clocks.items()):  # too large to read each time
            state.update(f"{name} {path.stat().st_size}".encode())
        return state.digest()

    @cached_property
    def clocks(self) -> dict[str, Path]:
        """The user's clock files by name. Of two with one name, the later is used."""
        return {x.name: x for place in self.clock_files for x in _clock_files(Path(place))}

    @cached_property
    def _packages_clocks(self) -> dict[str, Path]:
        """The clock files that tempo2 brings. PINT fetches its own as it needs them."""
        with suppress(InputError):
            if self.package == "tempo2":
                return {x.name: x for x in _clock_files(runtime_folder() / "clock")}
        return {}

    @cached_property
    def follows_parkes_clock(self) -> bool:
        """Whether the file for Parkes's clock samples both of its events finely."""
        if not (path := (self._packages_clocks | self.clocks).get("pks2gps.clk")):
            return False
        days = np.array(re.findall(rb"(?m)^\s*(57\d{3}\.\d+)", path.read_bytes()), dtype=float)
        return all(np.count_nonzero(x) >= FINE_ROWS for x in in_parkes_events(days))


def _clock_files(place: Path) -> list[Path]:
    found = sorted(place.rglob("[!.]*")) if place.is_dir() else [place]
    return [x for x in found if x.is_file() and x.suffix in (".clk", ".dat", ".sec")]


def installed_version(package: str) -> str:
    """The version of PINT or of libstempo. It is empty if that is not known."""
    try:
        return metadata.version(DISTRIBUTIONS[package])
    except metadata.PackageNotFoundError:
        return ""


def is_ephemeris_name(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"(?i)builtin|(DE|INPOP)\d+\w?", value))
