"""A result as one HTML page that needs no other file and no network."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

import tomli_w
from matplotlib.figure import Figure

from ..base.checks import instance
from ..base.files import PathLike, refuse_existing
from ..results import methods, wording
from ..results.records import Sampled
from ..results.result import Result
from ..results.several import LIST_HEADER, SeveralResult, counts_line, likely_sources, list_rows
from ..results.spectrum import has_spectrum
from ..results.storage import CONFIG
from ..results.verdicts import CANDIDATE
from ..results.wording import HEADER, correlation_lines, parameter_rows
from . import page, posterior
from .noise import common_spectrum

LONG = 12  # pulsars, beyond which their table is folded
CAUTION = (
    "Published candidates have faded once the background's correlations between pulsars were "
    "modelled. Before you claim this one, search again with sampled noise and correlations."
)
JOINED = (
    "A pulsar that several data sets time has one spin noise and one distance. Each data set keeps "
    "its own timing model and its other noise. Dropout is the fall of ln B without a data set, and "
    "is found for a candidate."
)
ANSWERS = {True: "yes", False: "no", None: "not recorded"}
# Each figure of a search: its title, and a caption that says what it shows and what to look for.
FIGURES = {
    "posterior": (
        "The posterior",
        "Each free parameter alone, and each pair's 50% and 90% credible regions. A source gives "
        "one compact peak in frequency and strain. A circular binary's polarisation angle and "
        "phase have two equal peaks. Look for a peak that is cut off by an end of its prior.",
    ),
    "sky": (
        "The position on the sky",
        "The 50% and 90% credible regions in equatorial coordinates, with the pulsars as stars. "
        "Suspect a region that hugs one pulsar or avoids the best ones, since noise in a single "
        "pulsar is fitted in that way.",
    ),
    "frequency-strain": (
        "Frequency and strain",
        "Samples of the posterior. A source is a compact clump. Without one, the samples fill the "
        "prior up to an edge, above which the data exclude a source.",
    ),
    "spectrum": (
        "The common process, with and without a source",
        "Left: the median spectrum and its 90% band, with the source's samples in red. Right: the "
        "posterior of its amplitude, or of its index if the amplitude is fixed. Where the band "
        "with a source falls below the other, the source and the process compete for one signal.",
    ),
    "dropout": (
        "What each pulsar adds",
        "The change in ln B when one pulsar is left out. A real source has support from several "
        "pulsars, each near the tick that its fitted signal predicts. A red bar marks a pulsar "
        "without which the peak is gone. Without a peak, all bars lie near zero.",
    ),
    "sources-sky": (
        "The sources on the sky",
        "The 50% and 90% credible regions of each source that is more likely than not, in "
        "equatorial coordinates, with the pulsars as stars. Suspect a region that hugs one pulsar.",
    ),
    "sources-frequency-strain": (
        "The sources' frequencies and strains",
        "Samples of each listed source, given that it is there. A secure source is a compact "
        "clump. A doubtful one trails down to an SNR of 2, where the list stops counting it.",
    ),
    "sources-spectrum": (
        "The background, with the sources removed",
        "Left: the common process's median spectrum and its 90% band, with the likely sources' "
        "samples in red. Right: the posterior of its amplitude, or of its index if the amplitude "
        "is fixed. The band of the noise alone lies higher wherever it has absorbed a source.",
    ),
}


def write_report(
    result: Result | SeveralResult, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write the verdict, the warnings, the plots, the methods, and how to repeat the search.

    Parameters
    ----------
    result : Result or SeveralResult
        The search.
    path : path
        The HTML file, which needs no other file and no network.
    overwrite : bool
        Replace a file that is there.
    """
    if not isinstance(result, SeveralResult):
        instance("result", result, Result)
    refuse_existing(place := Path(path).expanduser(), overwrite)
    parts = _of_several(result) if isinstance(result, SeveralResult) else _of_one(result)
    page.write(place, [*parts, f"<h2>Repeat this search</h2>{_repeat(result)}"])


def _of_one(result: Result) -> list[str]:
    peak = result.log_bayes > CANDIDATE
    return [
        *conclusion(result, result.verdict, result.converged),
        *cautions(result.warnings),
        *([page.heading("Parameters"), *parameters(result)] if peak else []),
        *(page.plot(FIGURES[name][0], x, FIGURES[name][1]) for name, x in drawings(result, peak)),
        *method(result, methods.paragraph(result)),
        *closing(result),
    ]


def _of_several(found: SeveralResult) -> list[str]:
    parts = [
        page.heading(found.verdict, 1),
        page.convergence(found.converged),
        page.text(wording.noise_model(found.settings), "caveat"),
        *cautions(found.warnings),
        *source_list(found),
        *(page.plot(FIGURES[name][0], x, FIGURES[name][1]) for name, x in source_drawings(found)),
    ]
    for number, one in enumerate(likely_sources(found), 1):
        parts += [page.heading(f"Source {number}"), *parameters(one)]
    priors = page.table(["Quantity", "Prior"], wording.prior_rows(found.settings))
    return [
        *parts,
        page.heading("Methods"),
        page.text(methods.of_several(found.settings, True)),
        priors,
    ]


def source_list(found: SeveralResult) -> list[str]:
    table = page.table(LIST_HEADER, list_rows(found)) if found.sources else ""
    return [page.heading("The list of sources"), page.text(counts_line(found)), table]


def source_drawings(found: SeveralResult) -> Iterator[tuple[str, Figure]]:
    """Each of the `FIGURES` that a search for several sources has."""
    if likely_sources(found):
        yield "sources-sky", posterior.sky(found)
    if found.sources:
        yield "sources-frequency-strain", posterior.frequency_strain(found)
    if found.spectrum:
        yield "sources-spectrum", common_spectrum(found)


def conclusion(
    result: Result,
    verdict: str,
    converged: bool | None,
    stages: Mapping[str, bool | None] | None = None,
) -> list[str]:
    """The verdict, whether every stage converged, and the Bayes factors with their model."""
    caveat = wording.noise_model(result.settings)
    vetted = result.noise_alone_samples and result.log_bayes_correlation is not None
    if result.log_bayes > CANDIDATE and not vetted:
        caveat = f"{CAUTION} {caveat}"
    value = f"{result.log_bayes:.2f} ± {result.log_bayes_error:.2f}"
    first = f"For one source against noise alone, in {len(result.pulsars)} pulsars, ln B = {value}."
    rows = [(name, ANSWERS[flag]) for name, flag in (stages or {}).items()]
    return [
        page.heading(verdict, 1),
        page.convergence(converged),
        *([page.table(["Stage", "Converged"], rows)] if rows and converged is False else []),
        page.text(" ".join([first, *correlation_lines(result)])),
        page.text(caveat, "caveat"),
    ]


def cautions(warnings: Sequence[str]) -> list[str]:
    return [page.heading("Warnings"), *page.warnings(warnings)] if warnings else []


def parameters(result: Sampled) -> list[str]:
    table = page.table(HEADER, list(parameter_rows(result).values()))
    return [table, page.text("Masses and frequencies are the observer's.")]


def drawings(result: Result, peak: bool) -> Iterator[tuple[str, Figure]]:
    """Each of the `FIGURES` that a search has. Without a `peak`, two show only the prior."""
    if peak:
        yield "posterior", posterior.corner(result)
        yield "sky", posterior.sky(result)
    yield "frequency-strain", posterior.frequency_strain(result)
    if has_spectrum(result.noise_alone_samples):
        yield "spectrum", common_spectrum(result)
    if result.dropout:
        yield "dropout", posterior.dropout(result)


def method(result: Result, paragraph: str) -> list[str]:
    """The methods paragraph, the priors and the references."""
    return [
        page.heading("Methods"),
        page.text(paragraph),
        page.table(["Quantity", "Prior"], wording.prior_rows(result.settings)),
        page.text(
            "Cite the data too, and MultiNest."
            if result.settings["sampler"] == "multinest"
            else "Cite the data too."
        ),
        page.code(methods.bibtex(result)),
    ]


def closing(result: Result) -> list[str]:
    count, table = len(result.pulsars), _pulsars(result)
    return [
        *_data_sets(result),
        "<h2>Pulsars</h2>",
        page.folded(f"{count} pulsars", table) if count > LONG else table,
        _repairs(result),
    ]


def _data_sets(result: Result) -> list[str]:
    parts: dict[str, list[int]] = {}
    for row in result.pulsars:
        for name, part in row.get("data_sets", {}).items():
            parts.setdefault(name, []).append(part["toas"])
    dropout = {name: f"{x:+.1f}" for name, x in result.data_set_dropout.items()}
    rows = [(name, len(x), sum(x), dropout.get(name, "not found")) for name, x in parts.items()]
    table = page.table(["data set", "pulsars", "TOAs", "dropout"], rows)
    return [page.heading("Data sets"), page.text(JOINED), table] if parts else []


def _pulsars(result: Result) -> str:
    rows = [
        (
            ": ".join(filter(None, [row["name"], wording.data_set_words(row)])),
            f"{result.dropout[row['name']]:+.2f}" if result.dropout else "",
            row["toas"],
            f"{row['span_years']:.1f}",
            row["distance"],
            f"{row['chi_squared'] / row['degrees_of_freedom']:.2f}",
            " ".join(row["noise_used"]) or "TOA errors",
        )
        for row in result.pulsars
    ]
    return page.table(["pulsar", "dropout", "TOAs", "years", "distance", "χ²/dof", "noise"], rows)


def _repairs(result: Result) -> str:
    texts = [f"{row['name']}: {text}" for row in result.pulsars for text in row.get("repairs", [])]
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    summary = f"{len(texts)} repairs made in reading the files"
    return page.folded(summary, f"<ul>{items}</ul>") if texts else ""


def _repeat(result: Result | SeveralResult) -> str:
    named = "data" in result.settings
    note = "" if named else "<p>The pulsars came from memory: cwcore.save_pulsars makes DATA.</p>"
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    return (
        f"<pre>cwcore search {'' if named else 'DATA '}--config {CONFIG} --out again</pre>{note}"
        f"<details><summary>{CONFIG}</summary><pre>{escape(tomli_w.dumps(result.settings))}</pre>"
        f"</details><p>It ran with {escape(versions)}.</p>"
    )
