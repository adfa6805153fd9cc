"""From a par and a tim file to a pulsar."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, listing
from ...data import provenance
from ...data.distance import LEAST, MOST, PLACEHOLDER, Distance
from ...data.pulsar import FINE_PARKES_CLOCK, Pulsar
from ...data.selections import backends_from
from ...data.sites import at_site
from .for_pint import files_for_pint
from .for_tempo2 import USE_PINT, par_for_tempo2
from .keywords import TABLES
from .noise_lines import noise_values, selected
from .notes import Notes
from .par import Par, read_par
from .settings import Timing
from .tim import JUMP_FLAG, LineError, Toas, read_toas
from .workers import Workers

# Phase connection is lost if, after a fit, more than LOST_SHARE of the residuals exceed both
# LOST_PHASE of the period and LOST_SIGMAS of their errors.
LOST_SHARE, LOST_PHASE, LOST_SIGMAS = 0.02, 0.2, 8
HUGE_COLUMN = 1e40  # a design column beyond this, as FB17's, is scaled so that squares stay finite
PARALLAX_SIGMAS = 3  # a parallax must be measured so well to serve as the distance
RANGE_ROUNDING = 1e-10  # days; a TOA that START or FINISH names is kept, though their digits end


def convert(par_path: Path, tim_path: Path, timing: Timing, workers: Workers) -> Pulsar:
    try:
        par = read_par(par_path)
        toas = read_toas(tim_path, *_range(par), by_pint=par.author == "pint")
        notes = Notes(list(toas.repairs))
        timed = _timed(par, toas, timing, workers, notes)
        backends = backends_from(toas.flags, len(toas.mjds))
        noise = [x for x in par.noise + toas.noise if x.key not in timed["modelled"]]
        values = noise_values(noise, par.author, toas, backends, notes.repairs)
        measurements = _wideband(par, toas, timed, notes.repairs) if "pp_dm" in toas.flags else None
    except LineError:
        raise
    except InputError as error:
        raise InputError(f"{par_path} with {tim_path.name}: {error}") from None
    name = par.word("PSRJ") or par.word("PSR") or par.word("PSRB") or par_path.stem
    notes.cautions.extend(timed["cautions"].tolist())
    if measurements is not None and any(key.startswith("dm_gp") for key in values):
        notes.cautions.append(
            "Its -pp_dm measurements inform the timing model, but not its DM noise."
        )
    flags = toas.flags | _provenance(toas, timed, timing, notes)
    arrays: dict[str, Any] = {k: timed[k] for k in ("toas", "residuals", "Mmat", "pos", "freqs")}
    return Pulsar(
        name=name,
        **arrays,
        toaerrs=1e-6 * toas.errors,
        backend_flags=backends,
        distance=_parallax(par),
        noisedict={f"{name}_{key}": value for key, value in values.items()},
        flags=flags,
        measurements=measurements,
        repairs=list(dict.fromkeys(notes.repairs)),
        cautions=notes.cautions,
    )


def _range(par: Par) -> tuple[float, float]:
    """The MJDs between which tempo2 fits. START and FINISH without a fit flag only record them."""
    start, finish = par.last("START"), par.last("FINISH")
    return (
        start.number() - RANGE_ROUNDING if start and start.free else -math.inf,
        finish.number() + RANGE_ROUNDING if finish and finish.free else math.inf,
    )


def _provenance(
    toas: Toas, timed: dict[str, NDArray], timing: Timing, notes: Notes
) -> dict[str, NDArray]:
    """The flags that say how the TOAs were timed."""
    names = {provenance.EPHEMERIS: timed["ephemeris"], provenance.TIME_SCALE: timed["clock"]}
    flags = {flag: np.full(len(toas.mjds), str(name).upper()) for flag, name in names.items()}
    parkes = at_site(toas.flags["telescope"], "pks")
    if parkes.any() and timing.follows_parkes_clock:
        flags[FINE_PARKES_CLOCK] = np.where(parkes, "1", "")
    elif count := np.count_nonzero(parkes & np.any(provenance.in_parkes_events(toas.days), axis=0)):
        notes.cautions.append(
            f"{count} TOAs lie in events of the Parkes clock that this clock file does not follow, "
            "and can make a false candidate. Give the Parkes PTA's own pks2gps.clk with "
            "clock_files= (--clock-files). Without it, the recipe ppta-dr3 leaves them no weight."
        )
    return flags


def _timed(
    par: Par, toas: Toas, timing: Timing, workers: Workers, notes: Notes
) -> dict[str, NDArray]:
    """The timing package's arrays, in the time scale in which the residuals are connected."""
    repairs = notes.repairs
    if tables := [line.key for line in par.timing if line.key in TABLES and line.free]:
        raise InputError(
            f"cwcore cannot model a fitted {listing(tables)}, whose derivatives neither PINT nor "
            "libstempo gives. Set its fit flag to 0 to hold its values, or remove its lines and "
            "describe that noise by a power law."
        )
    job: dict[str, Any] = {"ephemeris": timing.ephemeris, "wideband": "pp_dm" in toas.flags}
    job["clocks"] = {name: str(path) for name, path in timing.clocks.items()}
    if timing.package == "pint":
        prepared = files_for_pint(par, toas, notes)
        text, files, job["later"] = prepared.par, {"pulsar.tim": prepared.tim}, prepared.later
        job["by_tempo2"] = par.author.startswith("tempo")
    elif job["wideband"]:
        raise InputError('tempo2 cannot model the DM measurements (-pp_dm). Use timing="pint".')
    else:
        text, files = par_for_tempo2(par, notes), toas.copies
        if at_site(toas.flags["telescope"], "gmrt").any():
            repairs.append("GMRT has the position that the Indian PTA gives, as in PINT.")
        lines = sum(copy.count("\n") for copy in files.values())
        job |= {"lines": lines, "par_ephemeris": par.word("EPHEM")}
    if timing.ephemeris and Path(timing.ephemeris).stem.upper() != par.word("EPHEM").upper():
        repairs.append(
            f"The ephemeris is {Path(timing.ephemeris).name}, not the file's {par.word('EPHEM')}."
        )
    pairs = np.unique(numbers := toas.flags.get(JUMP_FLAG, np.full(len(toas.mjds), "")))
    offsets = numbers[:, None] == pairs[pairs != ""]

    def run(units: str) -> dict[str, NDArray]:
        timed = workers.run(job, files | {"pulsar.par": f"{text}UNITS {units}\n"})
        if unknown := re.findall(r"Unknown parameter in par file:\s*(\S+)", str(timed["output"])):
            keys = {line.written or line.key for line in par.timing}  # it reports their values too
            names = dict.fromkeys([word for word in unknown if word in keys] or unknown)
            raise InputError(f"tempo2 cannot model {listing(names)}. {USE_PINT}")
        _check_same_toas(timed, toas, timing.package)
        sizes = np.abs(timed["Mmat"]).max(axis=0)
        design = np.hstack([timed["Mmat"] / np.where(sizes > HUGE_COLUMN, sizes, 1), offsets])
        return timed | {"Mmat": design}

    units = par.units or "TDB"
    timed = run(units)
    if not par.word("UNITS") and units == "TCB":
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


def _check_same_toas(timed: dict[str, NDArray], toas: Toas, package: str) -> None:
    """cwcore takes the flags from its own reading, so that must be the package's."""
    if len(timed["errors"]) != len(toas.mjds):
        raise InputError(
            f"{package} reads {len(timed['errors'])} TOAs, and cwcore {len(toas.mjds)}. Keep every "
            "line under 1,000 characters, and start every tim file with FORMAT 1."
        )
    if (differ := np.flatnonzero(~np.isclose(timed["errors"], toas.errors))).size:
        raise InputError(
            f"{package} and cwcore give the TOA at MJD {toas.mjds[differ[0]]} different errors. "
            "Write the tim file in FORMAT 1, or try the other timing package."
        )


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
    offsets = np.zeros((len(values), timed["Mmat"].shape[1] - timed["dm_slopes"].shape[1]))
    rows = np.column_stack([timed["dm_slopes"], offsets, values - timed["dm"]]) / errors[:, None]
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _parallax(par: Par) -> Distance:
    line = par.last("PX")
    if line and len(line.words) > 1 and line.words[1:] not in (("0",), ("1",)):
        value, error = line.number(), line.number(len(line.words) - 1)
        if 0 < PARALLAX_SIGMAS * error < value < MOST and value >= LEAST:
            return Distance(value, error, "parallax")
    return PLACEHOLDER
