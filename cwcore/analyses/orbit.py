"""Whether a candidate's orbit is eccentric, and whether several peaks are its harmonics.

One eccentric binary is compared with a circular binary for each peak. Both models are searched in
the same data: the residuals less all other sources, with the noise fixed at its median and without
correlations. Each covers only the part of the prior in which it can fit these peaks, and its Bayes
factor is then multiplied by that part's share of the whole prior.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from ..base.accuracy import ACCURACY
from ..inference import convergence
from ..inference.engine import Goal
from ..inference.run import Run
from ..likelihood.evaluator import Evaluator
from ..likelihood.methods import ECCENTRIC_METHODS
from ..likelihood.several import joint_method
from ..likelihood.subtraction import mean_signals, products_without
from ..models.source import SourceModel
from ..models.target import Effort, Target
from ..results.records import Sampled
from ..signals import inspiral, sky
from ..signals.parameters import ECCENTRICITY, FGW
from ..signals.prior import Prior, PriorCube, circular
from ..signals.waveforms import CHIRPING, ECCENTRIC
from .findings import equally_weighted
from .fitted import at_median_noise
from .plan import QUICK_EXPLORATION
from .rivals import Evidence, searched_roughly
from .several import find_several, several_plan

# A peak may be any harmonic of the orbit up to this one. Up to an eccentricity of 0.8, a higher one
# has under a tenth of the residuals' power in the loudest.
HIGHEST_HARMONIC = 6
SPLITTING = 1.15  # the factor by which precession and decay may move a harmonic's frequency
# A peak's *cap* on the sky holds this share of its samples, and is then widened by the factor,
# because a circular fit to an eccentric binary may be biased.
CAP_LEVEL, CAP_WIDENING = 0.995, 1.5
STRAIN_MARGIN = (
    0.5  # decades beyond the peaks' samples; one harmonic may have a third of the strain
)
EFFORT = Effort(16, 3000, 6000)  # its rough error needs a quarter of a search's least draws


def may_be_harmonics(first: Sampled, second: Sampled) -> bool:
    """Whether two peaks lie close enough on the sky, and in frequency, to be one binary."""
    (centre, radius), (other, its_radius) = _cap([first]), _cap([second])
    ratio = abs(math.log(_frequency(first) / _frequency(second)))
    near = centre @ other >= math.cos(min(radius + its_radius, math.pi))
    return bool(near and math.log(SPLITTING) < ratio < math.log(SPLITTING * HIGHEST_HARMONIC))


def compare_orbits(
    like: Evaluator,
    prior: Prior,
    peaks: Sequence[Sampled],
    fits: tuple[NDArray, NDArray],
    noise: Mapping[str, NDArray],
    run: Run,
) -> dict[str, Any]:
    """What `Analysis.candidates` describes as a peak's `orbit`, with its `failed_tests`.

    `like` and `prior` are the search's, and `noise` holds the noise's samples. `fits` has the rows
    of all sources in the data, and whether each is to be removed.
    """
    fgw, patch = sorted(map(_frequency, peaks)), _patch(peaks, prior)
    low, high = 2 * fgw[0] / HIGHEST_HARMONIC / SPLITTING, 2 * fgw[0] * SPLITTING
    parts = _within(patch, low, high), circular(_within(patch, low, max(high, SPLITTING * fgw[-1])))
    method = joint_method(like) if joint_method(like) in ECCENTRIC_METHODS else "marginal"
    # A copy of the array has a memory of its own, so its wide cache is freed after this call.
    eccentric, chirping = (
        Evaluator(replace(like.core), method, threads=like.threads, waveform=x.name)
        for x in (ECCENTRIC, CHIRPING)
    )
    top = max(x.reach(*x.corner(y)) for x, y in zip((eccentric, chirping), parts, strict=True))
    core = at_median_noise(eccentric.reaching(top), noise).core
    if fits[1].any():
        signals = mean_signals(like.changed(core, joint_method(like)), fits[0], run.rng)
        core = products_without(core, signals[fits[1]].sum(axis=0))
    eccentric, chirping = eccentric.changed(core), chirping.changed(core)

    found, rows = _one(eccentric, parts[0], prior, run.branch("eccentric"))
    if len(peaks) == 1:
        rival = _one(chirping, parts[1], prior, run.branch("circular"))[0]
    else:
        rival = _several(chirping, parts[1], prior, len(peaks), run.branch("circular"))
    orbital = float(np.median(10 ** rows[:, FGW]))
    return {
        "log_bayes": found.value - rival.value,
        "error": math.hypot(found.error, rival.error),
        "eccentricity": np.quantile(rows[:, ECCENTRICITY], [0.05, 0.5, 0.95]).tolist(),
        "fgw": orbital,
        "peaks": fgw,
        "harmonics": [max(round(2 * x / orbital), 1) for x in fgw],
        "failed_tests": convergence.merged(found.failures, rival.failures),
    }


def _one(like: Evaluator, part: Prior, whole: Prior, run: Run) -> tuple[Evidence, NDArray]:
    """The Bayes factor of one binary, and the rows of some samples."""
    model = SourceModel(like, part)
    found, drawn = searched_roughly(
        Target(model, Goal(ACCURACY.rival), EFFORT), QUICK_EXPLORATION, run
    )
    rows = model.sources(drawn.points[equally_weighted(drawn.log_weights, 0, run.rng)])
    return replace(found, value=found.value + _log_share(like, part, whole)), rows


def _several(like: Evaluator, part: Prior, whole: Prior, most: int, run: Run) -> Evidence:
    """The sum of the Bayes factors of one to `most` circular binaries."""
    log_share = _log_share(like, part, whole)
    found = find_several(
        several_plan(like, part, ACCURACY.rival), most, run, {}, log_odds=log_share
    )
    counts = np.flatnonzero(np.isfinite(found.log_bayes))[1:]
    values = found.log_bayes[counts] + counts * log_share
    error = np.linalg.norm(softmax(values) * found.log_bayes_error[counts])
    return Evidence(float(logsumexp(values)), float(error), found.failed_tests)


def _frequency(peak: Sampled) -> float:
    return 10 ** peak.interval("log10_fgw")[1]


def _cap(peaks: Sequence[Sampled]) -> tuple[NDArray, float]:
    """Its centre, as a unit vector, and its radius in radians."""
    places = np.vstack([sky.direction(x.samples["cos_gwtheta"], x.samples["gwphi"]) for x in peaks])
    centre = places.sum(axis=0) / np.linalg.norm(places.sum(axis=0))
    angles = np.arccos(np.clip(places @ centre, -1, 1))
    return centre, CAP_WIDENING * float(np.quantile(angles, CAP_LEVEL))


def _patch(peaks: Sequence[Sampled], prior: Prior) -> Prior:
    """The prior near the peaks' strains, and on a box around their cap unless it limits the sky."""
    ends = np.array([x.interval("log10_h", CAP_LEVEL) for x in peaks])
    strains = ends.min() - STRAIN_MARGIN, ends.max() + STRAIN_MARGIN
    prior = replace(prior, log10_h=tuple(np.clip(strains, *prior.bounds("log10_h")).tolist()))
    if (prior.cos_gwtheta, prior.gwphi) != (Prior().cos_gwtheta, Prior().gwphi):
        return prior
    (x, y, z), radius = _cap(peaks)
    dec, ra = math.asin(z), math.atan2(y, x) % (2 * math.pi)
    ends = np.clip([dec - radius, dec + radius], -math.pi / 2, math.pi / 2)
    patch = replace(prior, cos_gwtheta=tuple(np.sin(ends).tolist()))
    if abs(dec) + radius >= math.pi / 2:
        return patch
    half = math.asin(math.sin(radius) / math.cos(dec))
    return replace(patch, gwphi=(ra - half, ra + half))


def _within(prior: Prior, low: float, high: float) -> Prior:
    """The part of the prior between two frequencies, in Hz."""
    ends = np.clip(np.log10([low, high]), *prior.bounds("log10_fgw"))
    return replace(prior, log10_fgw=tuple(ends.tolist()))


def _log_share(like: Evaluator, part: Prior, whole: Prior) -> float:
    """ln of a part's share of the prior, where both leave out the binaries that merge."""
    logs = []
    for cube in (PriorCube(x, like.waveform.parameters) for x in (part, whole)):
        widths = [
            cube.width(name) or 1 for name in ("log10_fgw", "log10_h", "cos_gwtheta", "gwphi")
        ]
        logs.append(math.log(math.prod(widths) * inspiral.share_inside(cube, like.core.duration)))
    return logs[0] - logs[1]
