"""How par and tim files are to be timed."""

import hashlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ...base.checks import choice
from ...base.errors import InputError

PACKAGES = ("pint", "tempo2")


@dataclass(frozen=True)
class Timing:
    """The arguments of `load_pulsars`, checked. `ephemeris` is a name or an absolute path."""

    package: str = "pint"
    ephemeris: str | None = None
    clock_files: str | None = None

    @classmethod
    def checked(cls, package: Any, ephemeris: Any, clock_files: Any) -> "Timing":
        for name, value in [("ephemeris", ephemeris), ("clock_files", clock_files)]:
            if value is not None and not isinstance(value, str | os.PathLike):
                raise InputError(f"{name} must be text or a path, not {value!r}.")
        if ephemeris is not None and not is_ephemeris_name(ephemeris):
            ephemeris = Path(ephemeris).expanduser().absolute()
            if not ephemeris.is_file():
                raise InputError(
                    f"The ephemeris {ephemeris} does not exist. Give a .bsp file, or a name such "
                    "as DE440."
                )
        if clock_files is not None:
            clock_files = Path(clock_files).expanduser().absolute()
            if not any(clock_files.rglob("*.clk")) and not any(clock_files.rglob("time*.dat")):
                raise InputError(
                    f"{clock_files} holds no clock files (.clk or time*.dat). Give their folder."
                )
        return cls(
            choice("timing", package, PACKAGES),
            ephemeris and str(ephemeris),
            clock_files and str(clock_files),
        )

    @cached_property
    def fingerprint(self) -> bytes:
        """It changes when these settings or their files do."""
        state = hashlib.sha256(self.package.encode())
        if self.ephemeris:
            path = Path(self.ephemeris)
            state.update(
                f"{path.name.upper()} {path.is_absolute() and path.stat().st_size}".encode()
            )
        for name, path in sorted(self.clocks.items()):
            state.update(name.encode() + path.read_bytes())
        return state.digest()

    @property
    def clocks(self) -> dict[str, Path]:
        """The clock files by name, wherever they lie in their folder."""
        found = sorted(Path(self.clock_files).rglob("[!.]*")) if self.clock_files else []
        return {
            path.name: path
            for path in found
            if path.is_file() and path.suffix in (".clk", ".dat", ".sec")
        }


def is_ephemeris_name(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"(?i)builtin|(DE|INPOP)\d+\w?", value))
