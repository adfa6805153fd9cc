"""Bayes factors and mass limits for a table of galaxies."""

import math
import shutil
import tempfile
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..analyses.families import even_runs
from ..analyses.noise_posterior import shared_noise
from ..analyses.quantiles import default_error, quantiles
from ..analyses.targeted import galaxy_prior, placed, warn_of_replaced, with_masses
from ..base import tables
from ..base.accuracy import ACCURACY
from ..base.cautions import Caution, warn
from ..base.checks import boolean, real, whole
from ..base.deadline import Deadline
from ..base.errors import InputError, listing
from ..base.files import PathLike, claim, read_versioned_json, write_csv
from ..base.runtime import Progress, thread_count
from ..config import settings
from ..inference.run import Run
from ..jobs.arrays import PULSARS, described
from ..jobs.folder import PLAN, register
from ..jobs.runner import FORMAT_VERSION, JOBS, Jobs, Record, Stage, mixed_versions
from ..likelihood.array import PulsarArray, core_of
from ..likelihood.evaluator import Evaluator
from ..models.source import SourceModel
from ..plots import page
from ..readers.catalogue.rows import read_catalogue
from ..results.storage import REPORT
from ..results.verdicts import CANDIDATE
from ..results.wording import all_converged, noise_model
from ..signals import cosmology
from ..signals.prior import Prior

TABLE = "targets.csv"
ROWS_IN_A_JOB = 48  # which share their draws of the noise; a released folder's jobs have so many
SIGMAS = 2  # of a frequency's error, on each side of it, that are searched
BAND = (1e-10, 1e-6)  # Hz; a frequency beyond is a mistake of unit
NUMBERS = (
    "fgw_low",
    "fgw_high",
    "distance",
    "redshift",
    "log_bayes",
    "log_bayes_error",
    "chirp_mass_limit",
    "chirp_mass_limit_error",
    "source_frame_limit",
    "converged",
)


def search_catalogue(
    array: PulsarArray,
    catalogue: PathLike,
    out: PathLike | None = None,
    seed: int = 0,
    *,
    log10_mc: tuple[float, float] = (7.0, 10.0),
    credibility: float = 0.95,
    method: str = "marginal",
    waveform: str = "monochromatic",
    executor: Executor | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
    prior: Prior | None = None,
    quadrature: str = "auto",
    error: float | None = None,
    overwrite: bool = False,
) -> dict[str, NDArray]:
    """A Bayes factor and a chirp-mass limit for each galaxy of a table.

    The priors are those of `targeted_search`. A bad row draws a warning, and the others go on.

    Parameters
    ----------
    array : PulsarArray
        The data and their noise.
    catalogue : path
        A table with the columns that the manual's page on limits lists.
    out : path, optional
        A folder for the table and its report, where a killed run resumes.
    seed : int
        One seed gives one result.
    log10_mc : pair
        The range of log10 of the observer's chirp mass, in solar masses.
    credibility : float
        The posterior probability below each limit.
    method : str
        As in `search`, but not a full one.
    waveform : str
        As in `search`.
    executor : concurrent.futures.Executor, optional
        Runs the jobs, in place of this process's threads. Its workers must see the folder.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false. With
        `out`, the same call resumes.
    prior : Prior, optional
        As in `targeted_search`.
    quadrature : str
        As in `search`.
    error : float, optional
        The relative error of each limit: by default 2.5%, or with correlated noise 4%, or with
        sampled noise 5%.
    overwrite : bool
        Replace a catalogue that is in `out`, and do not resume it.

    Returns
    -------
    dict of ndarray
        A row for each galaxy. `log_bayes_with_trials` is ln B less ln of the number of targets.
        `converged` is 1 or 0, or NaN in a row that failed or that an earlier release searched.
    """
    deadline = Deadline(time_limit)
    rows, unused, _ = read_catalogue(Path(catalogue).expanduser())
    if unused:
        text = f"These columns of {catalogue} are not used: {listing(unused, 20)}."
        warn(Caution("unused setting", text, settings=list(unused)))
    like = Evaluator(core_of(array), method, quadrature, thread_count(threads), waveform)
    base = with_masses(prior, log10_mc)
    warn_of_replaced(prior, Prior())
    if like.method.pulsar_names:
        raise InputError(
            f"A catalogue does not take {like.name}. Use marginal, which gives the same."
        )
    shared = {"method": like.name, "waveform": like.waveform.name, "seed": whole("seed", seed)}
    shared |= {
        "log10_mc": base.bounds("log10_mc"),
        "credibility": real("credibility", credibility, 0.01, 0.9999),
    }
    shared["top"] = min(highest_frequency(rows), array.fmax)
    # Later settings are left out while unused, so that an earlier release's folder still matches.
    shared |= {"prior": tables.plain(base)} if base != Prior(log10_mc=base.log10_mc) else {}
    shared |= {"quadrature": like.quadrature} if like.quadrature != "auto" else {}
    shared |= {} if error is None else {"error": real("error", error, 1e-3, 0.5)}
    with ExitStack() as stack:
        folder = stack.enter_context(
            claim(out or stack.enter_context(tempfile.TemporaryDirectory()))
        )
        if boolean("overwrite", overwrite):
            _clear(folder)
        plan = shared | {"targets": rows} | described(array)
        register(folder / PLAN, plan, "a catalogue", folder.glob("[!.]*"))
        if executor is None:
            _likelihood(array, shared, like.threads, deadline)
        jobs = Jobs(folder.absolute(), array, executor, like.threads, progress, deadline)
        # Neighbours in frequency share a job, and with it their draws of the noise.
        order = np.argsort([highest_frequency([row]) for row in rows], kind="stable")
        items = [
            shared | {"rows": [rows[i] for i in order[x]]}
            for x in even_runs(len(rows), ROWS_IN_A_JOB)
        ]
        done = jobs.run(Stage.once_by_place("Targets", _targets, items))
        found, given = (
            [x for one in done for x in one["targets"]],
            mixed_versions(x["version"] for x in done),
        )
        records = [found[i] for i in np.argsort(order)]
        table = _table(rows, records)
        write_csv(folder / TABLE, table)
        model = noise_model(described(array)["array"] | shared)
        _write_report(folder / REPORT, table, shared, model, given + array.warnings)
    for row, record in zip(rows, records, strict=True):
        if "fault" in record:
            text = f"{catalogue}, line {row['line']} ({_name(row)}) was not searched: "
            given.append(Caution("failed jobs", text + record["fault"], jobs=[_name(row)]))
    if names := table["name"][table["converged"] == 0].tolist():
        text = f"{listing(names)} did not converge. See the column `message`."
        given.append(Caution("not converged", text, jobs=names))
    for caution in given:
        warn(caution)
    return table


def _clear(folder: Path) -> None:
    """Remove what a catalogue wrote here. Any other folder is left, and is then refused."""
    if (folder / PLAN).exists() and "targets" in read_versioned_json(folder / PLAN, FORMAT_VERSION):
        for name in (JOBS, PULSARS):
            shutil.rmtree(folder / name, ignore_errors=True)
        for name in (TABLE, REPORT, PLAN):
            (folder / name).unlink(missing_ok=True)


def _band(row: dict[str, Any]) -> tuple[float, float]:
    """A row's gravitational-wave frequencies, which are twice the orbit's."""
    kinds = [kind for kind in ("fgw", "period") if kind in row]
    if len(kinds) != 1:
        raise InputError("It needs either a frequency or a period. Give one.")
    value = real(kinds[0], row[kinds[0]], 0)
    error = SIGMAS * real(f"{kinds[0]}_error", row.get(f"{kinds[0]}_error", 0), 0)
    if error >= value:
        raise InputError(f"Its {kinds[0]} must exceed {SIGMAS} of its errors. Correct one of them.")
    low, high = sorted(x if kinds == ["fgw"] else 2 / x for x in (value - error, value + error))
    if not BAND[0] <= low <= high <= BAND[1]:
        raise InputError(
            f"Its frequency is {low:.3g} Hz. State the column's unit, as in `period (yr)`."
        )
    return low, high


def highest_frequency(rows: list[dict[str, Any]]) -> float:
    """In Hz, among the rows that have one."""
    top = BAND[0]
    for row in rows:
        with suppress(InputError):
            top = max(top, _band(row)[1])
    return top


def _prior(shared: dict[str, Any]) -> Prior:
    return settings.prior(shared.get("prior", {"log10_mc": shared["log10_mc"]}))


def _likelihood(
    array: PulsarArray, shared: dict[str, Any], threads: int, deadline: Deadline
) -> Evaluator:
    """All targets share its cache, and its posterior of the noise."""
    like = Evaluator(
        core_of(array),
        shared["method"],
        shared.get("quadrature", "auto"),
        threads,
        shared["waveform"],
    )
    like = like.covering(math.log10(shared["top"]), *like.corner(_prior(shared))[1:])
    shared_noise(like.core, threads, deadline)
    return like


def _galaxy(row: dict[str, Any], like: Evaluator, base: Prior) -> tuple[Prior, Record]:
    """A row's prior, and the first part of its record."""
    if "fault" in row or "ra" not in row or "dec" not in row:
        raise InputError(row.get("fault", "It lacks its position. Give ra and dec."))
    (low, high), (distance, redshift) = _band(row), placed(row.get("distance"), row.get("redshift"))
    prior = galaxy_prior(row["ra"], row["dec"], (low, high), distance, base)
    SourceModel(like, prior)  # it refuses what cannot be searched
    return prior, {"fgw_low": low, "fgw_high": high, "distance": distance, "redshift": redshift}


def _targets(array: PulsarArray, job: dict[str, Any], deadline: Deadline) -> Record:
    like, priors, records = _likelihood(array, job, 1, deadline), [], list[Record]()
    for row in job["rows"]:
        try:
            prior, record = _galaxy(row, like, _prior(job))
            priors.append(prior)
        except InputError as error:
            record = {"fault": str(error)}
        records.append(record)
    goal = ACCURACY.catalogue if like.core.sampled else default_error(like.core, True)
    goal = job.get("error", goal)
    run = Run([job["seed"], job["rows"][0]["line"]], deadline=deadline)
    searched = [x for x in records if "fault" not in x]
    bounds = quantiles(like, priors, "log10_mc", job["credibility"], goal, run) if priors else []
    for record, found in zip(searched, bounds, strict=True):
        record |= {
            "log_bayes": found.log_bayes,
            "log_bayes_error": found.log_bayes_error,
            "chirp_mass_limit": found.value,
            "chirp_mass_limit_error": found.error,
            "source_frame_limit": found.value / (1 + record["redshift"]),
            "converged": int(not found.failures),
            "message": " ".join(x.within("The limit") for x in found.warnings),
        }
    return {"targets": records}


def _name(row: dict[str, Any]) -> str:
    return row.get("name", f"line {row['line']}")


def _table(rows: list[dict[str, Any]], records: list[Record]) -> dict[str, NDArray]:
    table = {"name": np.array([_name(row) for row in rows])}
    table["status"] = np.array(["failed" if "fault" in x else "done" for x in records])
    table |= {key: np.array([x.get(key, math.nan) for x in records]) for key in NUMBERS}
    table["log_bayes_with_trials"] = table["log_bayes"] - math.log(
        max(sum(table["status"] == "done"), 1)
    )
    return table | {"message": np.array([x.get("fault") or x["message"] for x in records])}


def summary(table: dict[str, NDArray]) -> str:
    """The outcome in words. The mean B is that for one source in any of the galaxies."""
    done = table["status"] == "done"
    if not done.any():
        return "No target could be searched."
    if (doubtful := table["converged"] == 0).any():
        return (
            f"No verdict: {listing(table['name'][doubtful])} did not converge. The notes name the "
            "tests and the cures."
        )
    values = table["log_bayes_with_trials"][done]
    named = listing(table["name"][done][values > CANDIDATE])
    found = f"Not yet vetted, a candidate: {named}." if named else "No target is a candidate."
    return (
        f"{found} For a source in any of the {done.sum()} targets, ln B = {logsumexp(values):.2f}."
    )


def shown(table: dict[str, NDArray], credibility: float) -> tuple[list[str], list[list[str]]]:
    """The main columns, as text."""
    columns = {
        "ln B": ("log_bayes", ".2f"),
        "its error": ("log_bayes_error", ".2g"),
        "with trials": ("log_bayes_with_trials", ".2f"),
        f"{100 * credibility:g}% mass limit (Msun)": ("chirp_mass_limit", ".3g"),
        "in its frame": ("source_frame_limit", ".3g"),
    }
    rows = [
        [
            name,
            *("" if np.isnan(x := table[k][i]) else f"{x:{form}}" for k, form in columns.values()),
            table["message"][i],
        ]
        for i, name in enumerate(table["name"])
    ]
    return ["name", *columns, "note"], rows


def _write_report(
    path: Path, table: dict[str, NDArray], shared: dict[str, Any], model: str, given: list[Caution]
) -> None:
    flags = table["converged"][table["status"] == "done"].tolist()
    converged = all_converged(None if math.isnan(x) else bool(x) for x in flags)
    low, high = shared["log10_mc"]
    notes = (
        f"{model} The chirp mass runs from {10**low:.3g} to {10**high:.3g} solar masses. Its prior "
        "is log-uniform for ln B, and uniform for the limit. With trials, ln B is less ln of the "
        f"number of targets. Source-frame masses assume {cosmology.STATEMENT}."
    )
    parts = [f"<h1>{escape(summary(table))}</h1>", *[page.convergence(converged)] * bool(flags)]
    parts += [page.text(notes), *page.warnings(given)]
    page.write(path, [*parts, page.table(*shown(table, shared["credibility"]))])
