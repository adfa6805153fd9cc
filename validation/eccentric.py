"""The compiled eccentric template against the written waveform, by the pulsar term's eccentricity.

The sources come from the default prior up to 40 nHz, each scaled to an SNR of 10 in the array. Each
is put into the residuals, as a candidate would be, and gets random pulsar phases and anomalies.
"""

import itertools

import numpy as np

import cwcore
from cwcore.likelihood.array import as_array, core_of
from cwcore.signals import inspiral
from cwcore.signals.waveforms import ECCENTRIC
from tests.support import mock

from . import Table

SOURCES, SNR, TOLERANCE = 400, 10, 1e-2
EDGES = [0, 0.5, 0.8, 0.9, 0.95, 1]
# Up to this eccentricity every term must meet the tolerance. Above it the template lacks some
# harmonics, so only the median must, and the table measures the rest.
ALL_HARMONICS = 0.9


def misses(array: cwcore.PulsarArray, source: dict, rng: np.random.Generator) -> list[tuple]:
    """For each pulsar: its term's eccentricity, and the miss of ln Λ over 1 + |ln Λ|."""
    kpc, angles = [x.distance.kpc for x in array.pulsars], rng.uniform(0, 7, (2, len(array)))
    parts = list(zip(array.pulsars, core_of(array).covariances, kpc, angles.T, strict=True))
    waves = [
        c.refit(ECCENTRIC.fitted(source, x.toas - array.tref, x.pos, d, a)) for x, c, d, a in parts
    ]
    powers = np.array([s @ c.solve(s) for s, (_, c, _, _) in zip(waves, parts, strict=True)])
    scale = SNR / np.sqrt(powers.sum())
    residuals = [x.residuals + scale * s for x, s in zip(array.pulsars, waves, strict=True)]
    data = [
        scale * s @ c.solve(r) for s, r, (_, c, _, _) in zip(waves, residuals, parts, strict=True)
    ]
    expected = np.array(data) - scale**2 * powers / 2
    own = {"pulsar_phase": angles[0], "pulsar_anomaly": angles[1], "pulsar_distance": kpc}
    own["log10_h"] = source["log10_h"] + np.log10(scale)
    like = cwcore.Likelihood(array.with_residuals(residuals), "full", waveform="eccentric")
    miss = np.abs(like.per_pulsar(source | own) - expected) / (1 + np.abs(expected))
    return [
        (mock.pulsar_eccentricity(source, x.pos, d), y)
        for (x, _, d, _), y in zip(parts, miss, strict=True)
    ]


def main() -> None:
    narrow, rng = cwcore.simulate(mock.SMALL, fmax=4e-8).array, np.random.default_rng(0)
    array = as_array(core_of(narrow).reaching(1.3e-6, 1))  # once, and not for each source
    sources = mock.each(mock.sources(SOURCES, 0, ECCENTRIC, log10_fgw=(-9, -7.4), log10_h=-14))
    duration = core_of(array).duration
    inside = [x for x in sources if not inspiral.outside(np.array(list(x.values())), duration)]
    eccentricity, miss = np.array([x for one in inside for x in misses(array, one, rng)]).T
    header = "Pulsar term's eccentricity", "Share of the terms", "Median miss", "Worst miss"
    with Table(*header, f"Missed by over {TOLERANCE:g}") as table:
        for low, high in itertools.pairwise(EDGES):
            own = miss[(eccentricity >= low) & (eccentricity < high)]
            cells = f"{len(own) / len(miss):.1%}", f"{np.median(own):.1g}", f"{own.max():.1g}"
            judged = own.max() if high <= ALL_HARMONICS else np.median(own)
            beyond = f"{np.sum(own > TOLERANCE)} of {len(own)}"
            table.row(f"{low:g} to {high:g}", *cells, beyond, passed=judged < TOLERANCE)


if __name__ == "__main__":
    main()
