"""Par and tim files, through PINT. Each pair is converted to feather once."""

import hashlib
import logging
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError, listing, optional_module
from ..base.units import DAY
from ..data.distance import PLACEHOLDER, Distance
from ..data.pulsar import Pulsar
from . import feather
from .text import read_bytes

log = logging.getLogger(__name__)
CONVERSION = b"1"  # change it when `_convert` does, so that old conversions are not reused
MAX_BYTES = 2 * 2**30
BACKEND_FLAGS = ("group", "g", "sys", "i", "f")  # enterprise's order of preference
RED_LINES = {
    "TNREDAMP": "red_noise_log10_A",
    "TNREDGAM": "red_noise_gamma",
    "TNREDC": "red_noise_components",
    "RNIDX": "red_noise_gamma",
    "TNDMAMP": "dm_gp_log10_A",
    "TNDMGAM": "dm_gp_gamma",
    "TNDMC": "dm_gp_components",
    "TNCHROMAMP": "chrom_gp_log10_A",
    "TNCHROMGAM": "chrom_gp_gamma",
    "TNCHROMC": "chrom_gp_components",
    "TNCHROMIDX": "chrom_gp_idx",
}
UNMODELLED = re.compile(
    r"TN(BAND|GROUP|SHAPELET|SW|GLOBAL|SECORR|DMEVENT)\w*|TN\w+(FLOG\w*|TSPAN|FLOW)|DM(EFAC|EQUAD)"
)
RNAMP_UNIT = DAY * 365.24 * 1e6 / (2 * math.pi * math.sqrt(3))  # TEMPO's amplitude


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


def read(par: Path) -> Pulsar:
    tim = find_tim(par)
    state = hashlib.sha256(CONVERSION + read_bytes(par, MAX_BYTES))
    _hash_tim(tim, state, 0)
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    converted = home / "cwcore" / f"{state.hexdigest()[:32]}.feather"
    if converted.exists():
        try:
            return feather.read(converted)
        except InputError:
            log.info("Converting %s again, since %s is damaged", par, converted)
    pulsar = _convert(par, tim)
    try:
        converted.parent.mkdir(parents=True, exist_ok=True)
        feather.write(pulsar, converted)
    except (OSError, InputError) as error:
        log.warning("Could not keep the conversion of %s: %s", par, error)
    return pulsar


def _hash_tim(tim: Path, state: Any, depth: int) -> None:
    if depth > 20:
        raise InputError(f"{tim} includes itself. Remove that INCLUDE line.")
    state.update(content := read_bytes(tim, MAX_BYTES))
    for name in re.findall(rb"^\s*INCLUDE\s+(\S+)", content, re.MULTILINE | re.IGNORECASE):
        _hash_tim(tim.parent / os.fsdecode(name), state, depth + 1)


def _convert(par: Path, tim: Path) -> Pulsar:
    models = optional_module("pint.models", "pint", "Reading par and tim files")
    from loguru import logger
    from pint.residuals import Residuals

    logger.disable("pint")  # it logs every step to the terminal
    try:
        model, toas = models.get_model_and_toas(str(par), str(tim), allow_tcb=True, allow_T2=True)
        residuals = Residuals(toas, model).time_resids.to_value("s")
        design = np.asarray(model.designmatrix(toas)[0], dtype=float)
        times = np.asarray(model.get_barycentric_toas(toas).value, dtype=float) * DAY
        freqs = model.barycentric_radio_freq(toas).to_value("MHz")
        position = model.get_psr_coords().icrs.cartesian.xyz.value
    except Exception as error:  # PINT raises many kinds, and each means that it cannot read these
        raise InputError(_explain(par, tim, error)) from error
    finally:
        logger.enable("pint")
    backends, values = _white_noise(model, toas)
    name = str(model.PSR.value or par.stem)
    values |= _red_noise(par)
    return Pulsar(
        name=name,
        toas=times,
        residuals=residuals,
        toaerrs=toas.get_errors().to_value("s"),
        Mmat=design,
        pos=position / np.linalg.norm(position),
        freqs=freqs,
        backend_flags=backends,
        distance=_parallax(model),
        noisedict={f"{name}_{key}": value for key, value in values.items()},
    )


def _explain(par: Path, tim: Path, error: Exception) -> str:
    cause = f"{type(error).__name__}: {error}"[:400]
    if re.search("ephem|clock|download|url|http|bipm|iers|resol", cause, re.IGNORECASE):
        return (
            f"PINT needs an ephemeris or clock file for {par} that it cannot fetch ({cause}). Load "
            "these files once on a machine with a network and the same home folder, or point "
            "PINT_CLOCK_OVERRIDE at local clock files. EPHEM builtin and CLK TT(TAI) need none."
        )
    return f"PINT cannot read {par} with {tim} ({cause}). Repair them so that PINT loads them."


def _parallax(model: Any) -> Distance:
    """The par file's parallax, where it is measured to three standard deviations."""
    px = getattr(model, "PX", None)
    if px is not None and px.value and 0 < 3 * (px.uncertainty_value or 0) < px.value < 100:
        return Distance(float(px.value), float(px.uncertainty_value), "parallax")
    return PLACEHOLDER


def _white_noise(model: Any, toas: Any) -> tuple[NDArray, dict[str, float]]:
    """Each TOA's backend, and the par file's white noise by backend."""

    def flag(name: str) -> NDArray:
        return np.array(toas.get_flag_value(name, "")[0], dtype=str)

    front, back = flag("fe"), flag("be")
    backends = np.where(
        (front != "") & (back != ""), np.char.add(np.char.add(front, "_"), back), ""
    )
    for name in reversed(BACKEND_FLAGS):
        backends = np.where(flag(name) != "", flag(name), backends)
    lines = []
    for name in model.params:
        kind, line = name.rstrip("0123456789"), getattr(model, name)
        if kind in ("EFAC", "EQUAD", "ECORR") and line.value is not None:
            mask = np.isin(np.arange(len(backends)), line.select_toa_mask(toas))
            if mask.any() and line.value > 0:
                lines.append((kind, name, mask, float(line.value)))
    for _, name, mask, _ in lines:  # a line that selects part of a backend splits it
        split = mask & np.isin(backends, backends[~mask])
        backends = np.where(split, np.char.add(backends, f"+{name}"), backends)

    values = {f"{backend}_efac": 1.0 for backend in np.unique(backends)} if lines else {}
    for kind, name, mask, value in lines:
        selected = np.unique(backends[mask])
        for backend in selected:
            if kind == "EFAC":
                values[f"{backend}_efac"] *= value
            elif kind == "EQUAD":  # PINT has turned any TNEQ into an EQUAD, unscaled
                own = getattr(model, name)
                spelling = "tnequad" if _is_tneq(model, own) else "t2equad"
                key = f"{backend}_log10_{spelling}"
                values[key] = math.log10(math.hypot(10 ** values.get(key, -99), value * 1e-6))
            elif f"{backend}_log10_ecorr" in values or _shares_epochs(toas, backends, mask):
                values[f"{name}_across_backends"] = value
            else:
                values[f"{backend}_log10_ecorr"] = math.log10(value * 1e-6)
    return backends, values


def _is_tneq(model: Any, equad: Any) -> bool:
    lines = [getattr(model, name) for name in model.params if name.startswith("TNEQ")]
    return any(
        line.value is not None and (line.key, line.key_value) == (equad.key, equad.key_value)
        for line in lines
    )


def _shares_epochs(toas: Any, backends: NDArray, mask: NDArray) -> bool:
    times = toas.get_mjds().value[mask] * DAY
    order = np.argsort(times)
    names = backends[mask][order]
    return bool(((np.diff(times[order]) < 1) & (names[1:] != names[:-1])).any())


def _red_noise(par: Path) -> dict[str, Any]:
    """From the file's lines, since PINT's model leaves out those that it does not know."""
    from pint.models.model_builder import parse_parfile

    found = {
        name: lines[-1].upper().split()[0]
        for name, lines in parse_parfile(par).items()
        if lines[-1]
    }
    if "TNREDAMP" in found:
        found = {name: text for name, text in found.items() if name not in ("RNAMP", "RNIDX")}
    values: dict[str, Any] = {}
    for name, text in found.items():
        if name in RED_LINES:
            values[RED_LINES[name]] = float(text.replace("D", "E"))
        elif name == "RNAMP" and (amplitude := float(text.replace("D", "E"))) > 0:
            values["red_noise_log10_A"] = math.log10(amplitude / RNAMP_UNIT)
        elif UNMODELLED.fullmatch(name):
            values[name] = text  # the noise model refuses it by name
    return values
