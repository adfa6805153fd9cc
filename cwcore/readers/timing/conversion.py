"""From a par and a tim file to a pulsar."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, listing
from ...data.distance import LEAST, MOST, PLACEHOLDER, Distance
from ...data.pulsar import Pulsar
from ...data.selections import backends_from
from .noise_lines import noise_values, selected
from .par import Par, read_par
from .prepare import for_pint, for_tempo2
from .settings import Timing
from .tim import Toas, included_files, read_toas
from .workers import Workers

# Phase connection is lost if, after a fit, more than LOST_SHARE of the residuals exceed both
# LOST_PHASE of the period and LOST_SIGMAS of their errors.
LOST_SHARE, LOST_PHASE, LOST_SIGMAS = 0.02, 0.2, 8
HUGE_COLUMN = 1e40  # a design column beyond this, as FB17's, is scaled so that squares stay finite
PARALLAX_SIGMAS = 3  # a parallax must be measured so well to serve as the distance


def convert(par_path: Path, tim_path: Path, timing: Timing, workers: Workers) -> Pulsar:
    toas = read_toas(tim_path)
    try:
        par, repairs = read_par(par_path), list(toas.repairs)
        timed = _timed(par, toas, tim_path, timing, workers, repairs)
        backends = backends_from(toas.flags, len(toas.mjds))
        values = noise_values(par, toas, backends, repairs)
        measurements = _wideband(par, toas, timed, repairs) if "pp_dm" in toas.flags else None
    except InputError as error:
        raise InputError(f"{par_path} with {tim_path.name}: {error}") from None
    name = par.word("PSRJ") or par.word("PSR") or par.word("PSRB") or par_path.stem
    cautions = timed["cautions"].tolist()
    if measurements is not None and any(key.startswith("dm_gp") for key in values):
        cautions.append("Its -pp_dm measurements inform the timing model, but not its DM noise.")
    return Pulsar(
        name=name,
        **{key: timed[key] for key in ("toas", "residuals", "Mmat", "pos", "freqs")},
        toaerrs=1e-6 * toas.errors,
        backend_flags=backends,
        distance=_parallax(par),
        noisedict={f"{name}_{key}": value for key, value in values.items()},
        flags=toas.flags,
        measurements=measurements,
        repairs=list(dict.fromkeys(repairs)),
        cautions=cautions,
    )


def _timed(
    par: Par, toas: Toas, tim: Path, timing: Timing, workers: Workers, repairs: list[str]
) -> dict[str, NDArray]:
    """The timing package's arrays, in the time scale in which the residuals are connected."""
    job: dict[str, Any] = {"ephemeris": timing.ephemeris, "wideband": "pp_dm" in toas.flags}
    job["clocks"] = {name: str(path) for name, path in timing.clocks.items()}
    if timing.package == "pint":
        prepared = for_pint(par, toas, repairs)
        text, files, job["later"] = prepared.par, {"pulsar.tim": prepared.tim}, prepared.later
        job["by_tempo2"] = par.by_tempo2
    elif job["wideband"]:
        raise InputError('tempo2 cannot model the DM measurements (-pp_dm). Use timing="pint".')
    else:
        text, files = for_tempo2(par), {}
        if np.isin(np.char.lower(toas.flags["telescope"]), ["gmrt", "r"]).any():
            repairs.append("GMRT has the position that the Indian PTA gives, as in PINT.")
        lines = sum(path.read_bytes().count(b"\n") + 1 for path in included_files(tim))
        job |= {"tim": str(tim.absolute()), "lines": lines, "par_ephemeris": par.word("EPHEM")}
    if timing.ephemeris and Path(timing.ephemeris).stem.upper() != par.word("EPHEM").upper():
        repairs.append(
            f"The ephemeris is {Path(timing.ephemeris).name}, not the file's {par.word('EPHEM')}."
        )

    def run(units: str) -> dict[str, NDArray]:
        timed = workers.run(job, files | {"pulsar.par": f"{text}UNITS {units}\n"})
        if unknown := re.findall(r"Unknown parameter in par file:\s*(\S+)", str(timed["output"])):
            raise InputError(
                f"tempo2 cannot model {listing(dict.fromkeys(unknown))}. Remove those lines, or "
                "try PINT."
            )
        if len(timed["toas"]) != len(toas.mjds):
            raise InputError(
                f"{timing.package} reads {len(timed['toas'])} TOAs, and cwcore {len(toas.mjds)}. "
                "Start every comment with #, and every tim file with FORMAT 1."
            )
        sizes = np.abs(timed["Mmat"]).max(axis=0)
        return timed | {"Mmat": timed["Mmat"] / np.where(sizes > HUGE_COLUMN, sizes, 1)}

    units = par.units or "TDB"
    timed = run(units)
    if not par.word("UNITS") and par.by_tempo2:
        repairs.append("The file has no UNITS line. tempo2 wrote it, so it is read as TCB.")
    if _connected(timed, toas):
        return timed
    other = "TCB" if units == "TDB" else "TDB"
    if not _connected(timed := run(other), toas):
        raise InputError(
            "The residuals have lost phase connection: they scatter over the whole pulse period, "
            "in TCB and in TDB. Check that the two files belong together, and the ephemeris and "
            "the clock files; or refit the par file."
        )
    if par.units:
        raise InputError(
            f"The residuals have lost phase connection in {units}, which the par file asks for, "
            f"and are connected in {other}. Give the file the line UNITS {other}."
        )
    repairs.append(
        f"The file has no UNITS line. It is read as {other}, in which its residuals are connected."
    )
    return timed


def _connected(timed: dict[str, NDArray], toas: Toas) -> bool:
    design, residuals = timed["Mmat"], timed["residuals"]
    if not (np.isfinite(design).all() and np.isfinite(residuals).all()):
        raise InputError(
            "The timing model gives a NaN. Check its orbit, or try the other timing package."
        )
    if residuals.std() > timed["period"] / 2:  # only pulse numbers hold such residuals together
        return False
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left = np.abs(residuals - design @ np.linalg.lstsq(design, residuals, rcond=None)[0])
    lost = (left > LOST_PHASE * timed["period"]) & (left > LOST_SIGMAS * 1e-6 * toas.errors)
    return bool(lost.mean() <= LOST_SHARE)


def _wideband(par: Par, toas: Toas, timed: dict[str, NDArray], repairs: list[str]) -> NDArray:
    """The DM measurements as `Pulsar.measurements`, in as few rows as hold them."""
    texts = [toas.flags.get(name, np.full(len(toas.mjds), "")) for name in ("pp_dm", "pp_dme")]
    try:
        values, errors = np.array(texts).astype(float)
    except ValueError:
        raise InputError(
            "-pp_dm and -pp_dme must give a number for every TOA. Repair those that lack one."
        ) from None
    if not (errors > 0).all():
        raise InputError("A DM's error (-pp_dme) is not above zero. Repair that TOA.")
    for key in ("DMEQUAD", "DMEFAC"):
        for line in (line for line in par.noise if line.key == key):
            mask, length = selected(line, toas)
            scaled = (
                np.hypot(errors, line.number(length))
                if key == "DMEQUAD"
                else errors * line.number(length)
            )
            errors = np.where(mask, scaled, errors)
    repairs.append("The wideband DM measurements (-pp_dm) are fitted with the TOAs.")
    rows = np.column_stack([timed["dm_slopes"], values - timed["dm"]]) / errors[:, None]
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _parallax(par: Par) -> Distance:
    line = par.last("PX")
    if line and len(line.words) > 1 and line.words[1:] not in (("0",), ("1",)):
        value, error = line.number(), line.number(len(line.words) - 1)
        if 0 < PARALLAX_SIGMAS * error < value < MOST and value >= LEAST:
            return Distance(value, error, "parallax")
    return PLACEHOLDER
