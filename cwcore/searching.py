"""A search: explore, measure, vet, and keep the result."""

import hashlib
import json
import math
import platform
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from . import __version__, binary, settings
from .array import PulsarArray
from .constants import FGW, MASS, PARAMETERS, STRAIN
from .dropout import dropout as find_dropout
from .errors import InputError, choice, real, warn, whole
from .files import PathLike
from .likelihood import Likelihood
from .prior import Prior
from .result import CANDIDATE, CHECKPOINT, MULTINEST, Result, claim_run
from .runtime import instruction_set, serial_blas
from .samplers import importance, multinest, nested, tempering
from .samplers.importance import Goal, Measured
from .samplers.run import Progress, Run
from .samplers.target import Draws, Target, effective_size, normalised, resample

SAMPLERS: dict[str, Any] = {"nested": nested, "multinest": multinest, "tempering": tempering}
# The method that integrates out what a full one samples. The two have the same evidence.
INTEGRATED = {"full": "marginal", "full-nonevolving": "nonevolving"}
DRIFT, DRIFT_SHARE = 0.5, 0.25  # rad; the posterior's share beyond it that draws a warning


def search(
    array: PulsarArray,
    method: str = "marginal",
    prior: Prior | None = None,
    sampler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    error: float = 0.02,
    samples: int = 0,
    dropout: bool = True,
    quadrature: str = "auto",
    sampler_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Result:
    """The Bayes factor of one circular binary against noise alone, and its posterior.

    sampler: "nested", "multinest" or "tempering". The default is "nested", except that the
        full methods need "tempering".
    out: a folder for the result. An unfinished search there resumes from its checkpoint.
    error: the error of ln B at which the importance stage stops.
    samples: the least number of effective samples.
    dropout: whether to find `Result.dropout`, which can take longer than the search.
    progress: called with a stage's name and the share of it that is done.
    """
    plan = Plan(array, method, prior, sampler, quadrature, sampler_options, error, samples, threads)
    if not isinstance(dropout, bool):
        raise InputError(f"dropout must be true or false, not {dropout!r}.")
    config = plan.settings() | {"seed": whole("seed", seed), "dropout": dropout}
    described = settings.describe_array(array)
    with ExitStack() as stack, serial_blas():
        folder = None if out is None else stack.enter_context(claim_run(out, overwrite))
        files = {key: value for key, value in described.items() if key not in settings.PATH_KEYS}
        identity = hashlib.sha256(json.dumps([config, files, array._digests]).encode()).hexdigest()
        run = _open_run(config["seed"], folder, identity, overwrite, progress)
        result = plan.carry_out(run, dropout, config | described)
        if folder:
            result._write(folder)
            (folder / CHECKPOINT).unlink(missing_ok=True)
    for message in result.warnings[: len(result.warnings) - len(array.warnings)]:
        warn(message)
    return result


def _open_run(
    seed: int, folder: Path | None, identity: str, overwrite: bool, progress: Progress | None
) -> Run:
    path = folder and folder / CHECKPOINT
    try:
        return Run(seed, path, identity, progress)
    except InputError:
        if not (overwrite and path):
            raise
        path.unlink()
        shutil.rmtree(path.parent / MULTINEST, ignore_errors=True)
        return Run(seed, path, identity, progress)


class Plan:
    """A search's settings, checked."""

    def __init__(
        self,
        array: PulsarArray,
        method: str = "marginal",
        prior: Prior | None = None,
        sampler: str | None = None,
        quadrature: str = "auto",
        sampler_options: Mapping[str, Any] | None = None,
        error: float = 0.02,
        samples: int = 0,
        threads: int | None = None,
    ) -> None:
        self.like = Likelihood(array, method, quadrature, threads)
        self.target = Target(self.like, Prior() if prior is None else prior)
        self.full = self.like.method in INTEGRATED
        default = "tempering" if self.full else "nested"
        self.sampler = default if sampler is None else choice("sampler", sampler, SAMPLERS)
        if self.full and self.sampler != "tempering":
            raise InputError(
                f"{self.like.method} has {self.target.axes} dimensions, too many for "
                f"{self.sampler}. Use the sampler tempering, or the method "
                f"{INTEGRATED[self.like.method]}, which has the same Bayes factor."
            )
        error, samples = real("error", error, 1e-3, 1), whole("samples", samples, 0, 1e7)
        self.goal = Goal(error, samples, components=48)
        if self.goal.quick:  # its error would stop it before the rare large weights turn up
            self.goal = Goal(error, samples, components=16, least=6)
        options = {} if sampler_options is None else sampler_options
        kind = SAMPLERS[self.sampler].Options
        self.options = settings.build(kind, options, f"the options of {self.sampler}")
        if self.goal.quick and self.sampler == "nested" and not options:
            self.options = nested.Options(live_points=400, steps=7)

    def settings(self) -> dict[str, Any]:
        return {
            "method": self.like.method,
            "sampler": self.sampler,
            "quadrature": self.like.quadrature,
            "error": self.goal.error,
            "samples": self.goal.samples,
            "prior": settings.plain(self.target.prior),
            "sampler_options": settings.plain(self.options),
        }

    def carry_out(self, run: Run, dropout: bool, config: dict[str, Any]) -> Result:
        started, array = time.perf_counter(), self.like.array
        explored = SAMPLERS[self.sampler].explore(self.target, self.options, run)
        target, start = self.target, explored
        if self.full:
            # The integrating method finds the dropout, and checks the integration. It explores
            # for itself, or it would miss whatever the tempering missed.
            like = self.like
            fast = Likelihood(array, INTEGRATED[like.method], like.quadrature, like.threads)
            target = target.with_likelihood(fast)
            start = nested.explore(target, nested.Options(), run)
        measured = importance.measure(target, start, self.goal, run)
        final = explored if self.full else measured.draws
        rows = find_dropout(target, measured, run) if dropout else np.empty((0, 3))
        drops, errors, left = (dict(zip(array.names, x, strict=False)) for x in rows.T.tolist())
        alone = _sole_support(final.log_evidence, left)

        size = effective_size(final.log_weights)
        count = self.goal.samples or int(np.clip(size, 200, 10_000))
        chosen = run.rng.permutation(resample(normalised(final.log_weights), count, run.rng))
        samples = self._named(final.points[chosen], run.rng)
        best = self._named(_summit(self.target, final, run.rng), run.rng)
        drift = None
        if "log10_mc" in samples:
            drifts = binary.phase_drift(samples["log10_fgw"], samples["log10_mc"], array.span)
            drift = float(np.mean(drifts > DRIFT))
        messages = _vetting(final.log_evidence, alone, drops, drift) + self._edges(samples, final)
        messages += [*explored.warnings, *self._doubts(explored, measured)]
        return Result(
            log_bayes=final.log_evidence,
            log_bayes_error=final.error,
            samples=samples,
            log_likelihood=final.log_like[chosen],
            best={name: float(value[0]) for name, value in best.items()},
            dropout=drops,
            dropout_error=errors,
            sole_support=alone,
            sampler_log_bayes=explored.log_evidence,
            sampler_log_bayes_error=explored.error,
            drift_share=drift,
            warnings=messages + array.warnings,
            conventions=dict(array.conventions),
            pulsars=array.describe(),
            settings=config,
            diagnostics={
                "sampler": explored.diagnostics,
                "importance": measured.draws.diagnostics
                | {"log_bayes": measured.draws.log_evidence, "error": measured.draws.error},
                "seconds": round(time.perf_counter() - started, 2),
                "resumed": run.resumed,
            },
            versions={
                "cwcore": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "scipy": scipy.__version__,
                "instruction_set": instruction_set(),
            },
            input_hashes=dict(array._digests),
        )

    def _named(self, points: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        rows = self.target.sources(points, rng)
        named = {name: rows[:, PARAMETERS.index(name)].copy() for name in self.like.names}
        named["log10_dist"] = binary.log10_dist(rows[:, FGW], rows[:, STRAIN], rows[:, MASS])
        named["log10_zeta"] = rows[:, STRAIN] - binary.log10_gain(rows[:, FGW])
        if self.target.prior.log10_dist is not None:  # then the strain tells of the mass
            named["log10_mc"] = rows[:, MASS].copy()
        own = self.like._pulsar_parameters(points[:, self.target.source_axes :])
        for kind, values in zip(self.like._method.pulsar_names, own, strict=True):
            for i, pulsar in enumerate(self.like.array.names):
                named[f"{pulsar}_{kind}"] = values[:, i].copy()
        return named

    def _doubts(self, explored: Draws, measured: Measured) -> list[str]:
        messages, draws = [], measured.draws
        if not measured.converged:
            messages.append(
                f"The importance stage stopped after {measured.count:,} draws at an error of "
                f"{draws.error:.2f}, short of its goal. Its weights are uneven, so the true error "
                "may be larger. Compare several seeds."
            )
        # A sampler's own ln B is only a rough guide, except where it is the result.
        slack, other, cure = 1.0, "the importance stage", "give the sampler more points"
        if self.full:
            slack, other = 0.05, f"the method {INTEGRATED[self.like.method]}"
            cure = "raise burn_in or split the range of frequency"
        allowed = slack + 4 * math.hypot(explored.error, draws.error)
        if abs(explored.log_evidence - draws.log_evidence) > allowed:
            messages.append(
                f"The sampler and {other} disagree: ln B = {explored.log_evidence:.1f} and "
                f"{draws.log_evidence:.1f}. A mode may have been missed. Compare another seed, "
                f"or {cure}."
            )
        return messages

    def _edges(self, samples: dict[str, NDArray], final: Draws) -> list[str]:
        messages, prior = [], self.target.prior
        for name in ("log10_fgw", "log10_h") if final.log_evidence > CANDIDATE else ():
            low, high = prior.bounds(name)
            values = samples[name]
            if high > low and (name != "log10_h" or prior.log10_dist is None):
                margin = min(0.5 * values.std(), 0.01 * (high - low))
                if np.mean(np.minimum(values - low, high - values) < margin) > 0.15:
                    messages.append(
                        f"The posterior piles up at an end of {name}'s prior. Widen it."
                    )
        return messages


def _sole_support(log_bayes: float, left: dict[str, float]) -> list[str]:
    """Without such a pulsar, the odds at the candidate's frequency are under e to 1."""
    return sorted((n for n in left if log_bayes > CANDIDATE and left[n] < 1), key=left.__getitem__)


def _vetting(
    log_bayes: float, alone: list[str], dropout: dict[str, float], drift: float | None
) -> list[str]:
    messages = []
    for name in alone:
        without = log_bayes - dropout[name]
        elsewhere = ", and what is left comes from other frequencies" if without > 1.5 else ""
        role = "alone supports" if len(alone) == 1 else "is one of a few pulsars that carry"
        messages.append(
            f"{name} {role} this candidate: without it, ln B falls from {log_bayes:.1f} to "
            f"{without:.1f}{elsewhere}. Unmodelled noise in one pulsar does that, so this is not "
            "a detection."
        )
    if drift is not None and drift > DRIFT_SHARE:
        messages.append(
            f"In {drift:.0%} of the posterior the binary's chirp shifts its phase by over {DRIFT} "
            "rad within the observations. The template ignores that, so ln B may be too low and "
            "the parameters biased."
        )
    return messages


def _summit(target: Target, draws: Draws, rng: np.random.Generator) -> NDArray:
    """The best point, polished by a few rounds of differential evolution."""
    top = np.argsort(draws.log_like)[-24:]
    points, like = draws.points[top], draws.log_like[top]
    for _ in range(12):
        one, two, three = rng.integers(len(points), size=(3, 64))
        base = points[np.maximum(three, rng.integers(len(points), size=64))]
        trial = base + 0.5 * target.wrap(points[one] - points[two])
        trial = np.clip(trial - target.periodic * np.floor(trial), 0, 1)
        points, like = np.vstack([points, trial]), np.append(like, target.log_like(trial, rng))
        top = np.argsort(like)[-24:]
        points, like = points[top], like[top]
    return points[-1:]
