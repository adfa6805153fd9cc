"""Timing by tempo2, through libstempo. It runs in a child process, on the files of its job."""

import ctypes
import math
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, listing, optional_module
from ...base.units import DAY
from .tim import FIRST_COPY

OBLIQUITY = math.radians(84381.4059 / 3600)  # tempo2's, of the ecliptic
# tempo2 2025.02 has GMRT 750 m from the position that the Indian PTA gave to PINT, and uses itself.
GMRT = rb"1656342\.30\s+5797947\.77\s+2073243\.16", b"1657059.36 5797913.14 2073026.71"
# This change of the residuals (s) is far above their rounding of 1e-11 s, and far below a pulse
# period. The steps span those that an event's parameters need, from GLF2 in s⁻³ to GLTD in days.
FINITE_CHANGE, STEP_DECADES = 1e-6, (-32, 2)
EVENTS = ("GL", "EXP", "GAUS")  # glitches, dips and Gaussian events
HOW_TO_GET = (
    "Install it with `conda install -c conda-forge tempo2`, set TEMPO2_PREFIX to that environment "
    "and TEMPO2 to its share/tempo2, and run: pip install 'cwcore[tempo2]'. In cwcore's source, "
    "`make tempo2` does all of that."
)


def runtime_folder() -> Path:
    """Where tempo2 keeps its ephemerides and clock files."""
    program = shutil.which("tempo2")
    homes = [
        Path(sys.prefix),
        Path(sys.prefix, "tempo2"),
        *([Path(program).parents[1]] if program else []),
    ]
    places = [Path(x) for x in [os.environ.get("TEMPO2")] if x] + [
        home / "share/tempo2" for home in homes
    ]
    for place in places:
        if (place / "ephemeris").is_dir():
            return place.absolute()
    raise InputError(f"tempo2's runtime files were not found. {HOW_TO_GET}")


def _own_runtime(runtime: Path, clocks: dict[str, str], folder: Path) -> Path:
    """A copy of the runtime folder, made of links, with these clock files and GMRT's position."""
    for name in (mended := ("clock", "observatory")):
        (folder / name).mkdir(parents=True)
    for path in runtime.iterdir():
        if path.name not in mended:
            (folder / path.name).symlink_to(path)
    own = {path.name: str(path) for path in (runtime / "clock").iterdir()}
    for name, target in (own | {k: x for k, x in clocks.items() if k.endswith(".clk")}).items():
        (folder / "clock" / name).symlink_to(target)
    for path in (runtime / "observatory").glob("*"):
        if path.is_file():
            (folder / "observatory" / path.name).write_bytes(re.sub(*GMRT, path.read_bytes()))
    return folder


def _design_matrix(pulsar: Any) -> NDArray:
    """libstempo miscounts the columns of an event, so those are found by finite differences."""
    events = [pulsar[name] for name in pulsar.pars() if name.startswith(EVENTS)]
    for parameter in events:
        parameter.fit = False
    try:
        design = pulsar.designmatrix()
    except AssertionError:
        raise InputError(
            f"libstempo cannot give the derivatives by one of {listing(pulsar.pars(), 40)}. Set "
            'the fit flag of any unusual one to 0, or try timing="pint" (--timing pint).'
        ) from None
    return np.column_stack([design, *(_derivative(pulsar, one) for one in events)])


def _derivative(pulsar: Any, parameter: Any) -> NDArray:
    """A design column, up to a factor. The step grows until it changes by `FINITE_CHANGE`."""
    value, change = parameter.val, np.zeros(pulsar.nobs)
    for step in 10.0 ** np.arange(*STEP_DECADES):
        moved = []
        for sign in (1, -1):
            parameter.val = value + sign * step
            moved.append(pulsar.residuals(updatebats=False))
        if np.ptp(change := moved[0] - moved[1]) > FINITE_CHANGE:
            break
    parameter.val = value
    return np.asarray(change, dtype=float)


def time_pulsar(folder: Path, job: dict[str, Any]) -> dict[str, Any]:
    runtime = runtime_folder()
    ephemeris = Path(job["ephemeris"]).stem.upper() if job["ephemeris"] else None
    wanted = ephemeris or job["par_ephemeris"].upper()
    if wanted and not any((runtime / "ephemeris").glob(f"{wanted}*")):
        known = sorted(path.name.split(".")[0] for path in (runtime / "ephemeris").glob("DE*"))
        raise InputError(
            f"tempo2 has no ephemeris {wanted}. Give ephemeris= (--ephemeris) one of: "
            f"{listing(known, 20)}."
        )
    os.environ["TEMPO2"] = str(_own_runtime(runtime, job["clocks"], folder / "runtime"))
    libstempo = optional_module("libstempo", "tempo2", "Timing by tempo2")
    os.chdir(folder)  # tempo2 has room for short paths only
    pulsar = libstempo.tempopulsar(
        "pulsar.par", FIRST_COPY, maxobs=job["lines"] + 10, ephem=ephemeris
    )
    kept = np.asarray(pulsar.deleted) == 0
    residuals, design = pulsar.residuals(), _design_matrix(pulsar)
    if "ELONG" in pulsar.pars(which="set"):
        longitude, latitude, tilt = float(pulsar["ELONG"].val), float(pulsar["ELAT"].val), OBLIQUITY
    else:
        longitude, latitude, tilt = float(pulsar["RAJ"].val), float(pulsar["DECJ"].val), 0.0
    y, z = math.cos(latitude) * math.sin(longitude), math.sin(latitude)
    turned = y * math.cos(tilt) - z * math.sin(tilt), y * math.sin(tilt) + z * math.cos(tilt)
    ctypes.CDLL(None).fflush(None)  # the parent reads what tempo2 printed
    return {
        "toas": np.asarray(pulsar.toas(), dtype=float)[kept] * DAY,
        "residuals": np.asarray(residuals, dtype=float)[kept],
        "Mmat": np.asarray(design, dtype=float)[kept],
        "freqs": np.asarray(pulsar.ssbfreqs(), dtype=float)[kept] / 1e6,
        "pos": np.array([math.cos(latitude) * math.cos(longitude), *turned]),
        "period": 1 / float(pulsar["F0"].val),
        "errors": np.asarray(pulsar.toaerrs, dtype=float)[kept],
        "ephemeris": ephemeris or pulsar.ephemeris,
        "clock": pulsar.clock,
        "modelled": ["TNSHAPELETEVENT"],
        "cautions": [],
    }
