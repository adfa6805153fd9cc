"""How well an array's noise model fits its data, and what else may mislead."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..base.cautions import Caution
from ..base.errors import listing
from ..base.runtime import serial_blas
from ..base.units import YEAR
from ..data import joining
from ..data.distance import PLACEHOLDER
from ..data.duplicates import same_positions
from ..data.provenance import mixed_standards
from ..data.pulsar import Pulsar, backends
from ..noise.conventions import asked_for
from ..noise.covariance import Covariance
from ..noise.model import EVERYWHERE
from ..noise.terms.power_law import SILENT, RedProcess
from ..noise.terms.white import ABSENT_BACKEND, LONE_TOAS
from .core import ArrayCore

# A pulsar misfits if its χ² per degree of freedom is this far from 1, both in size and in
# standard deviations.
MISFIT, MISFIT_SIGMAS = 0.25, 5
# Sampled noise is fitted with TRIALS draws from its prior, and as many within each of REACHES
# (shares of its range) of the best so far.
TRIALS, REACHES = 24, (0.2, 0.05)


def describe(core: ArrayCore) -> list[dict[str, Any]]:
    """For each pulsar: its data, the noise terms used and ignored, and how well they fit."""
    return [
        {
            "name": c.pulsar.name,
            "toas": len(c.toas),
            "span_years": float(np.ptp(c.toas)) / YEAR,
            "position": c.pulsar.pos.tolist(),
            "backends": backends(c.pulsar)[0],
            "distance": str(c.pulsar.distance),
            "noise_used": c.noise.labels(),
            "noise_ignored": dict(c.noise.ignored),
            "repairs": list(c.pulsar.repairs),
            "data_sets": _data_sets(c.pulsar),
            "chi_squared": chi_squared,
            "degrees_of_freedom": len(c.toas) - c.rank,
        }
        for c, chi_squared in zip(core.covariances, _chi_squared(core), strict=True)
    ]


def _data_sets(pulsar: Pulsar) -> dict[str, dict[str, Any]]:
    times = {name: pulsar.toas[joining.rows(pulsar, name)] for name in joining.data_sets(pulsar)}
    return {k: {"toas": len(x), "span_years": float(np.ptp(x)) / YEAR} for k, x in times.items()}


def array_warnings(core: ArrayCore) -> list[Caution]:
    """What may make any result from this array misleading."""
    misfits, strays, lone = {}, [], []
    for row in describe(core):
        freedom = row["degrees_of_freedom"]
        ratio = row["chi_squared"] / freedom
        # Wilson and Hilferty: the cube root of χ² is close to normal.
        sigmas = abs(np.cbrt(ratio) - 1) / np.sqrt(2 / 9 / freedom)
        if abs(ratio - 1) > MISFIT and sigmas > MISFIT_SIGMAS:
            misfits[row["name"]] = f"{row['name']} ({ratio:.2f})"
        strays += [key for key, why in row["noise_ignored"].items() if why == ABSENT_BACKEND]
        lone += [key for key, why in row["noise_ignored"].items() if why == LONE_TOAS]
    free = {part.term for covariance in core.covariances for part in covariance.noise.free}
    absent = [name for name in core.noise.sample if name not in free | {EVERYWHERE}]
    unknown = [p.name for p in core.pulsars if p.distance == PLACEHOLDER]
    texts: list[tuple[str, Collection[str], str]] = [
        (
            "misfit",
            misfits,
            "The noise model does not fit {}, by χ² per degree of freedom. Unless a very loud "
            "signal is present, the noise values are wrong, and that makes false candidates.",
        ),
        (
            "unused noise",
            absent,
            "No pulsar's values have {} noise, so it is not sampled. Add it to the values, or "
            f"sample {EVERYWHERE}.",
        ),
        (
            "unused noise",
            lone,
            "These ECORR values are dropped, since no epoch has two TOAs and enterprise drops them "
            "too: {}. To apply them, set NoiseModel(single_toa_ecorr=True) (--single-toa-ecorr).",
        ),
        (
            "unused noise",
            strays,
            "These noise keys name a backend that no TOA has, and are not used: {}.",
        ),
        (
            "convention",
            [name for covariance in core.covariances for name in _given_twice(covariance)],
            "These processes stand both in the noise from enterprise and in the noise values, and "
            "the two add up, which hides weak sources: {}. Leave the values out with "
            "NoiseModel(ignore=[...]) (--ignore-noise), or build the PTA without them.",
        ),
        (
            "placeholder distance",
            unknown,
            "The distance of {} is enterprise's placeholder, 1.0 ± 0.2 kpc. "
            "Give real ones with distances= (--distances).",
        ),
    ]
    cautions = [
        Caution("pulsar", f"{p.name}: {text}", pulsar=p.name)
        for p in core.pulsars
        for text in p.cautions
    ]
    for kind, names, text in texts:
        shown = misfits.values() if kind == "misfit" else names
        cautions += [Caution(kind, text.format(listing(shown, 40)), names=list(names))] * bool(
            names
        )
    if "pulsars" not in core.memory:  # these read every TOA's flags
        core.memory["pulsars"] = same_positions(core.pulsars) + mixed_standards(core.pulsars)
    return core.notes + cautions + core.memory["pulsars"] + _settled(core)


def _given_twice(covariance: Covariance) -> list[str]:
    if (table := covariance.pulsar.tabulated) is None:
        return []
    keyed = [part for part in covariance.noise.parts if isinstance(part, RedProcess)]
    return [
        part.name(covariance.pulsar)
        for part in keyed
        if part.key in table.signals
        and part.given.get("log10_A") != SILENT
        and (part.scale is None or part.scale[table.errors > 0].any())
    ]


def _settled(core: ArrayCore) -> list[Caution]:
    """A warning of settings that cannot change an array whose pulsars all came from `combine`."""
    unused = asked_for(core.noise)
    if not unused or not all(covariance.noise.settled for covariance in core.covariances):
        return []
    text = (
        f"Each data set's conventions were settled when it was joined, so {listing(unused)} cannot "
        "change them. Give that to `combine`, with its data set."
    )
    return [Caution("convention", text, setting=unused[0])]


def _chi_squared(core: ArrayCore) -> list[float]:
    """Each pulsar's χ². Sampled noise takes the values that fit that pulsar best among a few."""
    if not core.sampled:
        return [part.chi_squared for part in core.caches]
    if "chi_squared" not in core.memory:
        rng, values = np.random.default_rng(0), []
        with serial_blas():
            for one in core.free:
                points = rng.random((TRIALS, one.common.axes + one.own.axes))
                for reach in (*REACHES, None):
                    log_like, squares = one.fit(*np.hsplit(points, [one.common.axes]))
                    best = log_like.argmax()
                    if reach:
                        steps = (
                            rng.normal(0, reach, points.shape) * (np.arange(TRIALS) > 0)[:, None]
                        )
                        points = np.clip(points[best] + steps, 0, 1)
                values.append(float(squares[best]))
        core.memory["chi_squared"] = values
    return core.memory["chi_squared"]
