"""The checks of a search's outcome, and the warnings that they give."""

import math

import numpy as np
from numpy.typing import NDArray

from ..base.cautions import Caution
from ..base.errors import listing
from ..inference.draws import Draws
from ..likelihood.core import ArrayCore
from ..likelihood.sinusoids import earth_overlaps
from ..noise.terms.power_law import RedProcess
from ..noise.terms.red import CommonProcess
from ..results.verdicts import CANDIDATE, WEAK
from ..signals import binary
from ..signals.prior import Prior

DRIFT, DRIFT_SHARE = 0.5, 0.25  # rad; the posterior's share beyond it that draws a warning
ELSEWHERE = 1.5  # ln B without a candidate's pulsar, above which something else must remain
# The posterior piles up at an end of the prior if PILE of it lies within a margin: EDGE_SIGMAS
# standard deviations or EDGE_WIDTH of the prior's range, whichever is less.
PILE, EDGE_SIGMAS, EDGE_WIDTH = 0.15, 0.5, 0.01
# Two estimates of ln B disagree beyond SIGMAS of their errors plus a slack. A sampler's own ln B
# is only a rough guide, except for a full method, where it is the result.
SIGMAS, SLACK, FULL_SLACK = 4, 1.0, 0.05
GALAXY, LOCAL_GROUP = 0.05, 1.0  # Mpc
MATTERS = 0.2  # a process's variance at some frequency, over that of the noise that is modelled


def sole_support(log_bayes: float, left: dict[str, float]) -> list[str]:
    """The pulsars without which the evidence `left` at a candidate's frequency is not even weak."""
    names = [name for name in left if log_bayes > CANDIDATE and left[name] < WEAK]
    return sorted(names, key=left.__getitem__)


def support_warnings(
    log_bayes: float,
    confirmation: dict[str, float],
    dropout: dict[str, float],
    snr_squared: dict[str, float],
) -> list[Caution]:
    """A warning for each pulsar on which a candidate rests, unless the others confirm it."""
    messages = []
    for name, value in confirmation.items():
        if value > CANDIDATE:
            continue
        without, others = log_bayes - dropout[name], [x for x in snr_squared if x != name]
        rest = ", and what is left comes from other frequencies" if without > ELSEWHERE else ""
        role = "alone supports" if len(confirmation) == 1 else "is one of a few pulsars that carry"
        predicted, seen = (sum(x[other] for other in others) for x in (snr_squared, dropout))
        outcome = (
            "contradict it. Unmodelled noise in one pulsar does that, so this is not a detection"
            if value < -CANDIDATE
            else "are too insensitive to tell it from unmodelled noise in one pulsar"
        )
        text = (
            f"{name} {role} this candidate: without it, ln B falls from {log_bayes:.1f} to "
            f"{without:.1f}{rest}. Its confirmation, which is what the other pulsars add to its "
            f"own ln B, is {value:+.1f}, so they {outcome}. For the fitted source their dropout "
            f"values should sum to {predicted / 2:.1f}, and they sum to {seen:.1f}."
        )
        messages.append(Caution("sole support", text, pulsar=name, confirmation=value))
    return messages


def physical_warnings(log_bayes: float, samples: dict[str, NDArray]) -> list[Caution]:
    if log_bayes <= CANDIDATE or "log10_mc" not in samples:
        return []
    mpc, farthest = 10 ** np.quantile(samples["log10_dist"], [0.5, 0.95])
    if farthest > LOCAL_GROUP:
        return []
    where = "inside the Galaxy" if mpc < GALAXY else "inside the Local Group"
    text = (
        f"The fit is unphysical: it puts a binary of {10 ** np.median(samples['log10_mc']):.1g} "
        f"solar masses at {1000 * mpc:.2g} kpc, {where}. Suspect unmodelled noise."
    )
    return [Caution("unphysical", text, mpc=float(mpc))]


def drift_share(samples: dict[str, NDArray], span: float) -> float | None:
    if "log10_mc" not in samples:
        return None
    drifts = binary.phase_drift(samples["log10_fgw"], samples["log10_mc"], span)
    return float(np.mean(drifts > DRIFT))


def drift_warnings(share: float | None) -> list[Caution]:
    if share is None or share <= DRIFT_SHARE:
        return []
    text = (
        f"In {share:.0%} of the posterior the binary's chirp shifts its phase by over {DRIFT} "
        "rad within the observations. The waveform ignores that, so ln B may be too low and "
        'the parameters biased. Search again with waveform="chirping" (--waveform chirping).'
    )
    return [Caution("drift", text, share=share)]


def edge_warnings(log_bayes: float, samples: dict[str, NDArray], prior: Prior) -> list[Caution]:
    messages = []
    for name in ("log10_fgw", "log10_h") if log_bayes > CANDIDATE else ():
        (low, high), values = prior.bounds(name), samples[name]
        if high > low and (name != "log10_h" or prior.log10_dist is None):
            margin = min(EDGE_SIGMAS * values.std(), EDGE_WIDTH * (high - low))
            if np.mean(np.minimum(values - low, high - values) < margin) > PILE:
                text = f"The posterior piles up at an end of {name}'s prior. Widen it."
                messages.append(Caution("prior edge", text, parameter=name))
    return messages


def sampler_warnings(
    explored: Draws, pooled: Draws, log_bayes: float, error: float
) -> list[Caution]:
    """A warning if the sampler's own ln B disagrees with the engine's.

    `pooled` adds the exploration of twins, which the sampler is not expected to find.
    """
    miss = min(abs(x.log_evidence - log_bayes) for x in (explored, pooled))
    if miss <= SLACK + SIGMAS * math.hypot(explored.error, error):
        return []
    text = (
        f"The sampler and the engine disagree: ln B = {explored.log_evidence:.1f} and "
        f"{log_bayes:.1f}. A mode may have been missed. Compare another seed, or give the sampler "
        "more points."
    )
    return [Caution("sampler disagrees", text, sampler=explored.log_evidence, engine=log_bayes)]


def integration_failures(
    tempered: Draws, log_bayes: float, error: float, method: str
) -> dict[str, str]:
    """The test of a full method against the `method` that integrates what it samples."""
    allowed = FULL_SLACK + SIGMAS * math.hypot(tempered.error, error)
    if abs(tempered.log_evidence - log_bayes) <= allowed:
        return {}
    return {
        "agreement": f"The sampler and the method {method} disagree: ln B = "
        f"{tempered.log_evidence:.1f} and {log_bayes:.1f}. A mode may have been missed. Compare "
        "another seed, or raise burn_in or split the range of frequency."
    }


def correlation_warnings(log_bayes: float, uncorrelated: float) -> list[Caution]:
    if log_bayes > CANDIDATE or uncorrelated <= CANDIDATE:
        return []
    text = (
        f"Without correlations ln B is {uncorrelated:.1f}, and with them {log_bayes:.1f}. The "
        "correlated process explains what would otherwise pass for a source."
    )
    return [Caution("correlations", text, uncorrelated=uncorrelated)]


def harmonic_warnings(
    core: ArrayCore, log_bayes: float, samples: dict[str, NDArray], dropout: dict[str, float]
) -> list[Caution]:
    """A warning if a candidate lies above the last harmonic of a process that matters there."""
    if log_bayes <= CANDIDATE:
        return []
    typical = {name: float(np.median(values)) for name, values in samples.items()}
    fgw, short = 10 ** typical["log10_fgw"], {}
    overlaps = earth_overlaps(core, fgw)[1]
    for covariance, precision in zip(
        core.covariances, (overlaps[2] + overlaps[4]) / 2, strict=True
    ):
        pulsar, weights = covariance.pulsar, covariance.pulsar.toaerrs**-2
        for part in covariance.at(typical).noise.parts:
            if not isinstance(part, RedProcess) or part.frequencies is not None:
                continue
            last = part.spectrum.components / part.span
            variance = part.deviations(covariance.conventions)[-1] ** 2 * (fgw / last) ** -np.min(
                part.spectrum.gamma
            )
            share = np.average(part.scale_at(pulsar), weights=weights) ** 2
            if (
                fgw > last
                and variance * share * precision > MATTERS
                and dropout.get(pulsar.name, math.inf) > WEAK
            ):
                common = isinstance(part, CommonProcess)
                short["the common process" if common else f"{part.term} noise in {pulsar.name}"] = (
                    last
                )
    if not short:
        return []
    top = f"{max(core.fmax, 1.5 * fgw):.2g}"
    cures = [f"NoiseModel(extend_to={top}) (--extend-noise {top})"] * any(
        "noise in" in x for x in short
    )
    cures += ["more components of the common process (--common-components)"] * (
        "the common process" in short
    )
    names = listing((f"{name} ({1e9 * last:.0f} nHz)" for name, last in short.items()), 4)
    text = (
        f"The candidate, at {1e9 * fgw:.0f} nHz, lies above the last harmonic of {names}, which "
        "would still matter there. Such noise passes for a source. Extend the harmonics over the "
        f"searched band with {' and '.join(cures)}, and search again."
    )
    return [Caution("harmonics", text, processes=list(short), fgw=fgw)]


def rough_comparison(failures: dict[str, str]) -> Caution:
    text = (
        f"ln B without correlations did not converge ({listing(failures)}), so take it as a rough "
        "comparison. The value with correlations does not depend on it. For a better one, search "
        "with the correlation left out of the noise model."
    )
    return Caution("rough comparison", text, tests=list(failures))
