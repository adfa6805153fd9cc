"""Each pulsar's phase and distance, which a search integrated out."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ..base.accuracy import ACCURACY
from ..base.checks import instance, whole
from ..base.errors import InputError, listing
from ..base.runtime import openmp_threads
from ..config import settings
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.core import HOW_TO_FIX, ArrayCore
from ..likelihood.distances import distances_at
from ..likelihood.evaluator import Evaluator
from ..noise.model import as_table
from ..results.result import Result
from ..signals.waveforms import MONOCHROMATIC

STARTS, STEPS = 48, 80  # the grid's points, and the Metropolis steps that follow
STEP_SIZES = (-2.5, 0.5)  # log10, in standard deviations of the prior
INTEGRATING = ("marginal", "drawn-distance", "fixed-distance", "nonevolving")


def pulsar_posteriors(array: PulsarArray, result: Result, seed: int = 0) -> dict[str, NDArray]:
    """Draws of each pulsar's phase and distance, which the search integrated out.

    Row i is a draw given sample i of the result, so together they sample the posterior in which
    nothing is integrated out.

    Parameters
    ----------
    array : PulsarArray
        The array that was searched.
    result : Result
        The search.
    seed : int
        For the draws.

    Returns
    -------
    dict of ndarray
        `pulsar_phase` (rad, at tref) and `pulsar_distance` (kpc), each with a row for each sample
        and a column for each pulsar. A method without a distance gives the phase alone. An
        eccentric orbit adds `pulsar_anomaly`.
    """
    like = searched(array, result)
    if like.core.free:
        raise InputError(
            f"Pulsar phases are drawn only for fixed, uncorrelated noise. {HOW_TO_FIX}"
        )
    if own := like.pulsar_names:
        return {k: np.column_stack([result.samples[f"{p}_{k}"] for p in array.names]) for k in own}
    if like.name not in INTEGRATING:
        raise InputError(f"{like.name} integrates no pulsar phase. Use {listing(INTEGRATING)}.")
    return draw_pulsar_terms(
        like, as_rows(like, result.samples), np.random.default_rng(whole("seed", seed))
    )


def searched(array: PulsarArray, result: Result) -> Evaluator:
    """The likelihood of a search, on the array that it must have had."""
    instance("result", result, Result)
    core, given = core_of(array), result.settings
    if core.digests != result.input_hashes or array.tref != given["tref"]:
        raise InputError("This is not the array that was searched. Give the same pulsars and tref.")
    if changed := _noise_changes(core, result):
        raise InputError(
            f"This array's noise model is not the one that was searched: its {listing(changed)} "
            "differs. Build the array with the noise model in result.settings, or search this one."
        )
    like = Evaluator(core, given["method"], waveform=given.get("waveform", MONOCHROMATIC.name))
    return like.covering(*like.corner(settings.prior(given["prior"])))


def _noise_changes(core: ArrayCore, result: Result) -> list[str]:
    """The settings in which the noise differs. A convention counts as it was settled."""
    then = result.settings["noise"] | result.conventions
    now = as_table(core.noise) | core.conventions
    changed = [key for key in then | now if then.get(key) != now.get(key)]
    # The span sets every process's harmonics, and `PulsarArray.without` keeps that of the whole.
    return changed + ["span"] * (result.diagnostics.get("span", core.span) != core.span)


def as_rows(like: Evaluator, samples: Mapping[str, NDArray]) -> NDArray:
    unused = np.zeros(len(samples["log10_h"]))
    return np.column_stack([samples.get(name, unused) for name in like.waveform.names])


def explicit(like: Evaluator, rows: NDArray, phase: NDArray | None, kpc: NDArray | None) -> NDArray:
    """Each pulsar's ln Λ at these distances, and at these phases or with those integrated out."""
    like = like.reaching(like.reach_of(rows).max())
    term = "given" if like.method.evolves else "none" if like.method.term == "none" else "steady"
    options = ACCURACY.distance, openmp_threads(like.threads), like.instructions, True
    rule = "auto" if phase is None else "given"
    return like.core.kernel.evaluate(rows, term, rule, *options, phase, kpc, like.fits)


def draw_pulsar_terms(
    like: Evaluator, rows: NDArray, rng: np.random.Generator
) -> dict[str, NDArray]:
    if like.waveform.eccentric:  # its two angles are tied, so the kernel draws them together
        _, kpc, both = like.reaching(like.reach_of(rows).max()).draw_terms(rows, 1, rng)
        columns = both[:, :, 0, 0, 0], kpc[:, :, 0], both[:, :, 0, 0, 1]
        names = "pulsar_phase", "pulsar_distance", "pulsar_anomaly"
        return {name: x.copy() for name, x in zip(names, columns, strict=True)}
    pulsars, shape = like.core.pulsars, (len(rows), len(like.core))
    kpc = np.tile([pulsar.distance.kpc for pulsar in pulsars], (len(rows), 1))
    if like.method.term in ("marginal", "given"):
        quantiles = _draw(
            lambda u: explicit(like, rows, None, distances_at(pulsars, u)), shape, rng
        )
        kpc = distances_at(pulsars, quantiles)
    phase = 2 * np.pi * _draw(lambda u: explicit(like, rows, 2 * np.pi * u, kpc), shape, rng)
    return {"pulsar_phase": phase} | ({"pulsar_distance": kpc} if like.method.evolves else {})


def _draw(
    log_like: Callable[[NDArray], NDArray], shape: tuple[int, int], rng: np.random.Generator
) -> NDArray:
    """One quantile of a prior, drawn from the posterior, for each of many independent problems.

    The best of an even grid under Gumbel noise is a draw to the grid's resolution. Metropolis
    steps of many sizes then reach narrow peaks and the prior's tails.
    """
    best, z, value = np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape)
    for k in range(STARTS):
        u = (k + rng.random(shape)) / STARTS
        trial = log_like(u)
        score = trial + rng.gumbel(size=shape)
        better = score > best
        best[better], z[better], value[better] = score[better], ndtri(u[better]), trial[better]
    for _ in range(STEPS):
        new = z + 10 ** rng.uniform(*STEP_SIZES, shape) * rng.standard_normal(shape)
        trial = log_like(ndtr(new))
        moved = trial - value + (z * z - new * new) / 2 > -rng.exponential(size=shape)
        z[moved], value[moved] = new[moved], trial[moved]
    return ndtr(z)
