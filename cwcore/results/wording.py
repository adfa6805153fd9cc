"""A result in words."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base.cautions import Caution
from ..base.errors import listing
from ..noise.model import default_prior
from ..noise.terms.white import AS_ASKED
from ..signals.parameters import ORBIT
from ..signals.waveforms import waveform_of
from .records import NoiseRecord, Sampled, SearchRecord
from .verdicts import CANDIDATE, Tested, judge

HEADER = ("", "median", "90% interval")
# name: (label, unit, the sample's value in that unit)
QUANTITIES: dict[str, tuple[str, str, Any]] = {
    "log10_fgw": ("frequency", "nHz", lambda x: 1e9 * 10**x),
    "log10_h": ("strain", "", lambda x: 10**x),
    "log10_mc": ("chirp mass", "Msun", lambda x: 10**x),
    "log10_dist": ("distance", "Mpc", lambda x: 10**x),
    "gwphi": ("right ascension", "deg", np.degrees),
    "cos_gwtheta": ("declination", "deg", lambda x: np.degrees(np.arcsin(x))),
    "cos_inc": ("cos inclination", "", lambda x: x),
    "psi": ("polarisation ψ", "rad", lambda x: x),
    "phase0": ("phase", "rad", lambda x: x),
    "eccentricity": ("eccentricity", "", lambda x: x),
    "mean_anomaly": ("mean anomaly", "rad", lambda x: x),
    "mass_ratio": ("mass ratio", "", lambda x: x),
    "gw_log10_A": ("common log10 amplitude", "", lambda x: x),
    "gw_gamma": ("common gamma", "", lambda x: x),
}
CONVERGENCE = {
    True: "Every stage reached its error and passed the tests of convergence.",
    False: "This did not converge, so do not quote its numbers. The warnings name each test that "
    "failed, and its cure.",
    None: "An earlier release made this result, and did not record whether it converged.",
}
# A scientist's words for the names that settings have.
CORRELATIONS = {"hellings-downs": "Hellings–Downs", "monopole": "monopolar", "dipole": "dipolar"}
PROCESSES = {
    "spin": "spin noise",
    "spin-everywhere": "spin noise in every pulsar",
    "dm": "dispersion-measure noise",
    "solar-wind": "solar-wind noise",
}
PRIOR_LABELS = {
    "log10_fgw": "log10 of the frequency (Hz)",
    "log10_h": "log10 of the strain",
    "log10_mc": "log10 of the chirp mass (solar masses)",
    "log10_dist": "log10 of the luminosity distance (Mpc)",
    "cos_gwtheta": "sine of the declination",
    "gwphi": "right ascension (rad)",
    "cos_inc": "cosine of the inclination",
    "psi": "polarisation angle (rad)",
    "phase0": "phase (rad)",
    "eccentricity": "eccentricity",
    "mean_anomaly": "mean anomaly (rad)",
    "mass_ratio": "mass ratio",
    "strain_cut": "largest strain at 10 nHz",
    "log10_amplitude": "log10 of the amplitude",
    "gamma": "spectral index",
    "components": "number of harmonics",
}


def process_words(name: str) -> str:
    return PROCESSES.get(name, f"{name} noise")


def all_converged(flags: Iterable[Any]) -> bool | None:
    """Whether every part converged. Each flag may be an array, or None where that is not known."""
    each = [x for flag in flags for x in np.ravel(flag).tolist()]
    return False if False in each else None if None in each else True


def failure_messages(failed_tests: Mapping[str, str]) -> list[Caution]:
    """A warning for each test of convergence that failed."""
    return [
        Caution("not converged", f"Not converged ({name}): {text}", test=name)
        for name, text in failed_tests.items()
    ]


def verdict(result: SearchRecord, coherence: Tested | None = None, share: float = 1.0) -> str:
    sentence = judge(result, coherence, share)[1]
    skipped = [
        key
        for row in result.pulsars
        for key, why in row["noise_ignored"].items()
        if why == AS_ASKED
    ]
    if not skipped or result.converged is False:
        return sentence
    return (
        f"{sentence} This search ignored noise terms, which can pass for a source: "
        f"{listing(skipped, 3)}."
    )


def is_eccentric(orbit: Mapping[str, Any] | None) -> bool:
    """Whether a candidate's `orbit` has shown that."""
    return bool(orbit and orbit["converged"] and orbit["log_bayes"] > CANDIDATE)


def orbit_sentence(orbit: Mapping[str, Any]) -> str:
    """The outcome of a candidate's test for an eccentric orbit."""
    value, (low, middle, high) = f"{orbit['log_bayes']:.1f}", orbit["eccentricity"]
    peaks = " and ".join(f"{1e9 * x:.3g}" for x in orbit["peaks"])
    if not orbit["converged"]:
        return f"The test for an eccentric orbit at {peaks} nHz did not converge."
    if not is_eccentric(orbit):
        return (
            f"The peak at {peaks} nHz shows no eccentricity: ln B is {value} against a circular "
            f"orbit, and the eccentricity is below {high:.2f} at 95%."
        )
    fit = (
        f"The fit has an eccentricity of {middle:.2f} ({low:.2f} to {high:.2f} at 90%), and twice "
        f"its orbital frequency is {1e9 * orbit['fgw']:.3g} nHz. For its other parameters, search "
        "with the eccentric waveform."
    )
    if len(orbit["peaks"]) == 1:
        return (
            f"The orbit at {peaks} nHz is eccentric: ln B is {value} against a circular one. {fit}"
        )
    return (
        f"The peaks at {peaks} nHz are harmonics {' and '.join(map(str, orbit['harmonics']))} of "
        f"one binary: ln B is {value} against separate circular binaries. {fit}"
    )


def parameter_rows(result: Sampled) -> dict[str, tuple[str, str, str]]:
    rows = {}
    for name, (label, unit, convert) in QUANTITIES.items():
        if name in result.samples and (name != "log10_dist" or "log10_mc" in result.samples):
            low, middle, high = (float(convert(x)) for x in result.interval(name))
            # Enough digits to tell the ends apart.
            size = max(abs(low), abs(high))
            digits = 3 if high == low else max(3, 2 + int(math.log10(size / (high - low))))
            ends = "fixed" if high == low else f"{low:.{digits}g} to {high:.{digits}g}"
            rows[name] = f"{label} ({unit})" if unit else label, f"{middle:.{digits}g}", ends
    return rows


def data_set_words(row: Mapping[str, Any], detailed: bool = False) -> str:
    """The data sets in a row of `PulsarArray.describe`, if it has any."""
    return ", ".join(
        f"{name} ({x['toas']} TOAs, {x['span_years']:.1f} years)" if detailed else name
        for name, x in row.get("data_sets", {}).items()
    )


def data_set_lines(result: SearchRecord) -> list[str]:
    left = {name: result.log_bayes - x for name, x in result.data_set_dropout.items()}
    words = ", ".join(f"{x:.1f} without {name}" for name, x in left.items())
    return [f"By data set, ln B is {words}."] * bool(left)


def headline(result: SearchRecord) -> str:
    digits = 2 + (result.log_bayes_error < 0.005)
    how = (
        f"{result.settings['method']}, {result.settings['sampler']}, {len(result.pulsars)} pulsars"
    )
    return f"ln B = {result.log_bayes:.2f} ± {result.log_bayes_error:.{digits}f}  ({how})"


def as_text(result: SearchRecord) -> str:
    rows = [HEADER, *parameter_rows(result).values()]
    lines = [headline(result), *correlation_lines(result), *data_set_lines(result)]
    lines += [verdict(result), ""]
    lines += [f"  {label:<22}{middle:>10}   {ends}" for label, middle, ends in rows]
    if result.excluded_share:
        share = f"{100 * result.excluded_share:.2g}%"
        lines += ["", f"{share} of the prior is left out: it merges or doubles its frequency."]
    if repaired := [row["name"] for row in result.pulsars if row.get("repairs")]:
        lines += [
            "",
            f"The files of {listing(repaired, 3)} were repaired on reading; the report says how.",
        ]
    return "\n".join(lines + warning_lines(result.warnings))


def correlation_lines(result: SearchRecord) -> list[str]:
    if result.log_bayes_correlation is None:
        return []
    value, error = result.log_bayes_uncorrelated, result.log_bayes_uncorrelated_error
    return [f"Without correlations, ln B = {value:.2f} ± {error:.2f}.", _for_correlations(result)]


def _for_correlations(found: SearchRecord | NoiseRecord) -> str:
    kind = CORRELATIONS.get(found.settings.get("noise", {}).get("correlation"), "the")
    value, error = found.log_bayes_correlation, found.log_bayes_correlation_error
    return (
        f"For {kind} correlations against none, without a source, ln B = {value:.2f} ± {error:.2f}."
    )


def noise_model(settings: Mapping[str, Any]) -> str:
    """What a search's settings say of its noise, as a sentence."""
    noise = settings.get("noise", {})
    common = noise.get("common", {})
    sampled = [process_words(name) for name in noise.get("sample", [])]
    sampled += ["the common process"] * any(isinstance(x, list) for x in common.values())
    first = f"samples {' and '.join(sampled)}" if sampled else "holds the noise fixed"
    second = "takes any background to be uncorrelated between pulsars"
    if "correlation" in noise:
        second = f"gives the common process {CORRELATIONS[noise['correlation']]} correlations"
    waveform = waveform_of(settings)
    kind = waveform.name if waveform.eccentric else f"circular, {waveform.name}"
    fitted = f"one {kind} binary"
    if (most := settings.get("most", 1)) > 1:
        fitted = f"up to {most} {kind} binaries"
    return f"This search {first}, {second}, and fits {fitted}."


def prior_rows(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The priors of the source and of the noise, in words."""
    prior, noise = dict(settings["prior"]), settings.get("noise", {})
    if waveform_of(settings).eccentric:  # the settings leave out an orbit's default ranges
        prior |= {name: prior.get(name, x.default) for name, x in ORBIT.items()}
    else:
        prior = {name: x for name, x in prior.items() if name not in ORBIT}
    if "log10_dist" in prior:
        del prior["log10_h"]
    prior = {PRIOR_LABELS[name]: x for name, x in prior.items()}
    laws = {"common process": noise["common"]} if "common" in noise else {}
    for name in (name.removesuffix("-everywhere") for name in noise.get("sample", [])):
        law = noise.get("priors", {}).get(name, vars(default_prior(name)))
        laws[process_words(name)] = {key: law[key] for key in ("log10_amplitude", "gamma")}
    prior |= {
        f"{name}: {PRIOR_LABELS[key]}": x for name, law in laws.items() for key, x in law.items()
    }
    if "extend_to" in noise:
        prior["highest frequency of the pulsars' red noise (Hz)"] = noise["extend_to"]
    return [
        (
            name,
            f"uniform, {x[0]:.4g} to {x[1]:.4g}"
            if isinstance(x, list | tuple)
            else f"fixed at {x:.4g}",
        )
        for name, x in prior.items()
    ]


def noise_as_text(fit: NoiseRecord) -> str:
    lines = [] if fit.log_bayes_correlation is None else [_for_correlations(fit), ""]
    width = max(map(len, fit.samples), default=0)
    if fit.samples:
        lines.append(f"  {'':<{width}}{'best':>9}{'median':>9}   90% interval")
    for name, values in fit.samples.items():
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        lines.append(
            f"  {name:<{width}}{fit.best[name]:>9.2f}{middle:>9.2f}   {low:.2f} to {high:.2f}"
        )
    return "\n".join(lines + warning_lines(fit.warnings)).rstrip()


def warning_lines(messages: Iterable[str]) -> list[str]:
    lines = [textwrap.fill(f"Warning: {text}", 96, subsequent_indent="  ") for text in messages]
    return ["", *lines] if lines else []
