"""Small made-up data."""

from dataclasses import replace

import numpy as np

import cwcore
from cwcore.base.units import DAY, KILOPARSEC, YEAR
from cwcore.likelihood.array import as_array, core_of
from cwcore.signals import inspiral, orbits, sky
from cwcore.signals.waveforms import CHIRPING

from . import oracle

NAMES = ["J1857+0943", "J0613-0200", "J1909-3744"]
NOISE = cwcore.NoiseModel(cwcore.PowerLaw(-14.5, 13 / 3, 5), "tempo2", "enterprise")
VALUES = {
    "L-wide_ASP_efac": 1.1,
    "L-wide_ASP_log10_t2equad": -6.6,
    "L-wide_ASP_log10_ecorr": -6.5,
    "430_PUPPI_efac": 0.8,
    "430_PUPPI_log10_t2equad": -6.8,
    "430_PUPPI_log10_ecorr": -6.7,
    "red_noise_log10_A": -13.8,
    "red_noise_gamma": 3.2,
    "dm_gp_log10_A": -13.9,
    "dm_gp_gamma": 2.1,
    "chrom_gp_log10_A": -14.6,
    "chrom_gp_gamma": 1.7,
    "dmexp_log10_Amp": -6.2,
    "dmexp_log10_tau": 1.6,
    "dmexp_t0": 54900.0,
}

SMALL = [
    {"name": f"J{i:02}00+0000", "ra": 60.0 * i, "dec": dec, "span_years": 8, "cadence_days": 30}
    for i, dec in enumerate([50, -20, 10, -60, 30, -5])
]
SOURCE = {"log10_fgw": -7.75, "log10_mc": 8.3, "cos_gwtheta": 0.3, "gwphi": 4.0, "cos_inc": 0.4}
NARROW = cwcore.Prior(log10_fgw=(-8, -7.5), log10_h=(-15.5, -13), log10_mc=(7.5, 8.7))


def pulsar(seed=0, values=VALUES):
    """Two backends, epochs of one to three TOAs, no order, and an ill-scaled timing model."""
    rng, name = np.random.default_rng(seed), NAMES[seed % 3]
    epochs = 53000 * DAY + rng.uniform(0, (12 - 2 * (seed % 3)) * YEAR, 90)
    epoch = rng.permutation(np.repeat(np.arange(90), rng.integers(1, 4, 90)))
    toas, low = epochs[epoch] + rng.uniform(0, 0.5, len(epoch)), epoch % 2 == 0
    freqs = np.where(low, 700, 1400) + rng.uniform(-100, 100, len(toas))
    t, turn = toas - toas.mean(), 2 * np.pi * toas / YEAR
    position = rng.standard_normal(3)
    made = cwcore.Pulsar(
        name=name,
        toas=toas,
        residuals=np.zeros(len(toas)),
        toaerrs=rng.uniform(1e-7, 5e-7, len(toas)),
        Mmat=np.column_stack([t**0, t, t**2, 1e-6 * np.sin(turn), np.cos(turn), freqs**-2, low]),
        pos=position / np.linalg.norm(position),
        freqs=freqs,
        backend_flags=np.where(low, "430_PUPPI", "L-wide_ASP"),
        distance=cwcore.Distance(0.6 + 0.5 * (seed % 3), 0.1 + 0.15 * (seed % 3)),
        noisedict={f"{name}_{key}": value for key, value in VALUES.items()},
    )
    noise = np.linalg.cholesky(oracle.covariance(made, 12 * YEAR)) @ rng.standard_normal(len(t))
    return replace(
        made,
        residuals=noise + oracle.dip(made),
        noisedict={f"{name}_{key}": value for key, value in values.items()},
    )


def sources(count, seed=0, waveform=CHIRPING, **ranges):
    """Draws from the default prior, or from other ranges, as a mapping of arrays."""
    rng, prior = np.random.default_rng(seed), cwcore.Prior(**ranges)
    return {name: rng.uniform(*prior.bounds(name), count) for name in waveform.names}


def each(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def pulsar_eccentricity(source, position, kpc):
    lag = 1 - sky.direction(source["cos_gwtheta"], source["gwphi"]) @ position
    rate = inspiral.merger_rate(source["log10_fgw"], source["log10_mc"])
    share = -kpc * KILOPARSEC * lag * rate / orbits.lifetime(source["eccentricity"])
    return float(orbits.after(source["eccentricity"], share)[1])


def with_sinusoid(array, pattern, snr, fgw):
    """The array with a sinusoid of this SNR in white noise, times a factor for each pulsar."""
    waves = [
        x * np.sin(2 * np.pi * fgw * p.toas) for x, p in zip(pattern, array.pulsars, strict=True)
    ]
    pairs = list(zip(waves, array.pulsars, strict=True))
    size = np.linalg.norm(np.concatenate([wave / p.toaerrs for wave, p in pairs]))
    return array.with_residuals([p.residuals + snr / size * wave for wave, p in pairs])


def shuffled(array, rng):
    """The same residuals, with the pulsars' positions exchanged at random."""
    positions = rng.permutation([p.pos for p in array.pulsars])
    return as_array(core_of(array).with_pulsar_fields(pos=list(positions)))
