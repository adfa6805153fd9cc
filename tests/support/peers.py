"""The same models in enterprise."""

import contextlib
import io
import re

import numpy as np

from cwcore.signals.waveforms import CHIRPING

# Each red process: its keys in the data releases, its component count's, its chromatic index.
PROCESSES = [
    ("red_noise", "", 0),
    ("rn", "red_components", 0),
    ("dm_gp", "dm_gp_components", 2),
    ("chrom_gp", "", 4),
    ("cn_4.0_gp", "chrom_components", 4),
]


def read(folder):
    from enterprise.pulsar import FeatherPulsar

    with contextlib.redirect_stdout(io.StringIO()):
        return [FeatherPulsar.read_feather(str(path)) for path in sorted(folder.glob("*.feather"))]


def wave(tref, evolve=False):
    """A continuous wave whose parameters are named cw_*, and NAME_cw_p_phase and _p_dist."""
    from enterprise.signals.parameter import Normal, Uniform
    from enterprise_extensions.deterministic import CWSignal, cw_delay

    free = {name: Uniform(-30, 30)(f"cw_{name}") for name in CHIRPING.names}
    own = {"p_phase": Uniform(-10, 10), "p_dist": Normal(0, 1)}
    delay = cw_delay(**free, **own, psrTerm=True, evolve=evolve, phase_approx=not evolve, tref=tref)
    return CWSignal(delay, psrTerm=True)


def eccentric_wave(source, tref):
    """This source with its pulsar terms, as a signal whose one parameter is cw_log10_h."""
    from enterprise.signals.deterministic_signals import Deterministic
    from enterprise.signals.parameter import Uniform
    from enterprise_extensions.deterministic import compute_eccentric_residuals

    delay = compute_eccentric_residuals(
        **{name: source[name] for name in ("cos_gwtheta", "gwphi", "log10_mc", "cos_inc", "psi")},
        log10_h=Uniform(-30, 30)("cw_log10_h"),
        log10_dist=2.0,  # the strain overrides it
        log10_F=source["log10_fgw"] - np.log10(2),
        e0=source["eccentricity"],
        l0=source["mean_anomaly"],
        gamma0=source["phase0"] / 2 - source["mean_anomaly"],
        q=source["mass_ratio"],
        nmax=20,  # harmonics; enough for e = 0.5, and five times as fast as the default
        pdist=1.0,
        psrTerm=True,
        tref=tref,
    )
    return Deterministic(delay, name="cw")


def wave_values(source, names, phase=0.0):
    """enterprise's values for a source of the method full, at the catalogue distances."""
    values = {f"cw_{name}": source[name] for name in CHIRPING.names}
    for name, angle in zip(names, np.broadcast_to(phase, len(names)), strict=True):
        values |= {f"{name}_cw_p_phase": angle / 2, f"{name}_cw_p_dist": 0.0}
    return values


def pta(pulsars, noise, signal=None):
    """A PTA with the pulsars' own fixed noise values, read as a cwcore.NoiseModel says."""
    from enterprise.signals import signal_base

    span = np.ptp(np.concatenate([pulsar.toas for pulsar in pulsars]))
    models, constants = [], {}
    for pulsar in pulsars:
        spelled = "tnequad" if noise.equad == "temponest" else "t2equad"
        given = {k.replace("t2equad", spelled): x for k, x in pulsar.noisedict.items()}
        constants |= {key: x for key, x in given.items() if re.search("efac|equad|ecorr", key)}
        values = {key.removeprefix(f"{pulsar.name}_"): x for key, x in given.items()}
        model = _white(values)
        for part in [*_red(values, noise, span, np.ptp(pulsar.toas)), *_dips(values), signal]:
            model = model + part if part else model
        models.append(model(pulsar))
    built = signal_base.PTA(models)
    built.set_default_params(constants)
    return built


def _white(values):
    from enterprise.signals import gp_signals, selections, white_signals
    from enterprise.signals.parameter import Constant

    def has(word):
        return {word: Constant()} if any(key.endswith(word) for key in values) else {}

    split = {"selection": selections.Selection(selections.by_backend)}
    model = gp_signals.TimingModel(use_svd=True)
    model += white_signals.MeasurementNoise(**has("efac"), **has("log10_t2equad"), **split)
    for kind, word in [("TNEquadNoise", "log10_tnequad"), ("EcorrKernelNoise", "log10_ecorr")]:
        if has(word):
            model += getattr(white_signals, kind)(**has(word), **split)
    return model


def _red(values, noise, span, own_span):
    from enterprise.signals import gp_bases, gp_signals, utils
    from enterprise.signals.parameter import Constant

    laws = [
        (key, values[f"{key}_log10_A"], abs(values[f"{key}_gamma"]), values.get(count, 30), index)
        for key, count, index in PROCESSES
        if f"{key}_gamma" in values
    ]
    if common := noise.common:
        laws.append(("common", common.log10_amplitude, common.gamma, common.components, 0))
    for name, amplitude, gamma, count, index in laws:
        if index == 2 and noise.dm_amplitude == "temponest":
            amplitude += np.log10(np.pi * 12**0.5 / (2.41e-4 * 1400**2))
        length = own_span if index else span
        basis = gp_bases.createfourierdesignmatrix_chromatic(nmodes=count, Tspan=length, idx=index)
        spectrum = utils.powerlaw(log10_A=Constant(amplitude), gamma=Constant(gamma))
        yield gp_signals.BasisGP(spectrum, basis, name=name)


def _dips(values):
    from enterprise.signals.deterministic_signals import Deterministic
    from enterprise.signals.parameter import Constant
    from enterprise_extensions.chromatic import chrom_exp_decay

    for prefix in (key[:-2] for key in values if key.endswith("_t0")):
        shape = {key: Constant(values[prefix + key]) for key in ("log10_Amp", "log10_tau", "t0")}
        index = 1 if prefix.startswith("expd-1.0") else 2
        yield Deterministic(chrom_exp_decay(**shape, sign_param=-1, idx=index), name="dip")


def log_ratio(pulsars, noise, tref, source, phase):
    """ln Λ of the method full, as the difference of two likelihoods."""
    model = pta(pulsars, noise, wave(tref))
    values = wave_values(source, [pulsar.name for pulsar in pulsars], phase)
    return model.get_lnlikelihood(values) - model.get_lnlikelihood(values | {"cw_log10_h": -29})
