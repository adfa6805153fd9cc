"""A result as one HTML page that needs no other file and no network."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

import tomli_w
from matplotlib.figure import Figure

from ..base.checks import instance
from ..base.files import PathLike, refuse_existing, write_text
from ..results import wording
from ..results.markup import html_table
from ..results.result import Result
from ..results.storage import CONFIG
from ..results.wording import CANDIDATE, HEADER, correlation_lines, headline, parameter_rows
from . import posterior
from .canvas import png
from .noise import common_spectrum, has_spectrum

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 56rem; margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100%; height: auto; display: block }
.wide, pre { overflow-x: auto } pre { background: #f4f4f4; padding: .6rem; font-size: .85rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { text-align: left; padding: .2rem .9rem .2rem 0; border-bottom: 1px solid #ddd }
.warning, .caveat { padding: .5rem .8rem; border-left: 4px solid #c0392b; background: #fdf0ee }
.caveat { border-color: #2166ac; background: #eef4fa }
@media (max-width: 30rem) { table { font-size: .8rem } }
"""
CAUTION = (
    "Published candidates have faded once the background's correlations between pulsars were "
    "modelled. Before you claim this one, search again with sampled noise and correlations."
)
CITATION = (
    "S. R. Taylor, J. A. Ellis and J. R. Gair, Accelerated Bayesian model-selection and "
    "parameter-estimation in continuous gravitational-wave searches with pulsar-timing arrays, "
    "Phys. Rev. D 90, 104028 (2014), arXiv:1406.5224."
)


def write_report(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the verdict, the warnings, the plots, and how to repeat and cite the search.

    Parameters
    ----------
    result : Result
        The search.
    path : path
        The HTML file, which needs no other file and no network.
    overwrite : bool
        Replace a file that is there.
    """
    instance("result", result, Result)
    refuse_existing(place := Path(path).expanduser(), overwrite)
    caveat = wording.noise_model(result.settings)
    vetted = result.noise_alone_samples and result.log_bayes_correlation is not None
    if result.log_bayes > CANDIDATE and not vetted:
        caveat = f"{CAUTION} {caveat}"
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'<link rel="icon" href="data:,"><title>cwcore report</title><style>{STYLE}</style>',
        f"</head><body><h1>{escape(result.verdict)}</h1><p>{escape(headline(result))}</p>",
        *(f"<p>{escape(line)}</p>" for line in correlation_lines(result)),
        *(f'<p class="warning"><b>Warning.</b> {escape(text)}</p>' for text in result.warnings),
        f'<p class="caveat">{escape(caveat, quote=False)}</p>',
        "<h2>Parameters</h2>",
        _table(HEADER, list(parameter_rows(result).values())),
        _plot("Posterior, with 50% and 90% regions", posterior.corner(result)),
        _plot("Sky position and pulsars", posterior.sky(result)),
        _plot("Frequency and strain", posterior.frequency_strain(result)),
        _plot("The common process, with and without the source", common_spectrum(result))
        if has_spectrum(result)
        else "",
        _plot("What each pulsar adds", posterior.dropout(result)) if result.dropout else "",
        f"<h2>Pulsars</h2>{_pulsars(result)}",
        _repairs(result),
        f"<h2>Repeat this search</h2>{_repeat(result)}",
        f"<h2>Cite</h2><p>The methods: {escape(CITATION)}</p>",
        f"<p>The software: cwcore {escape(result.versions['cwcore'])}. Cite the data too.</p>",
        "</body></html>\n",
    ]
    write_text(place, "\n".join(parts))


def _table(header: Sequence[str], rows: list) -> str:
    return f'<div class="wide">{html_table(header, rows)}</div>'


def _plot(title: str, drawing: Figure) -> str:
    image = base64.b64encode(png(drawing)).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{image}">'


def _pulsars(result: Result) -> str:
    rows = [
        (
            row["name"],
            f"{result.dropout[row['name']]:+.2f}" if result.dropout else "",
            row["toas"],
            f"{row['span_years']:.1f}",
            row["distance"],
            f"{row['chi_squared'] / row['degrees_of_freedom']:.2f}",
            " ".join(row["noise_used"]) or "TOA errors",
        )
        for row in result.pulsars
    ]
    return _table(["pulsar", "dropout", "TOAs", "years", "distance", "χ²/dof", "noise"], rows)


def _repairs(result: Result) -> str:
    texts = [f"{row['name']}: {text}" for row in result.pulsars for text in row.get("repairs", [])]
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    summary = f"<summary>{len(texts)} repairs made in reading the files</summary>"
    return f"<details>{summary}<ul>{items}</ul></details>" if texts else ""


def _repeat(result: Result) -> str:
    named = "data" in result.settings
    note = "" if named else "<p>The pulsars came from memory: cwcore.save_pulsars makes DATA.</p>"
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    return (
        f"<pre>cwcore search {'' if named else 'DATA '}--config {CONFIG} --out again</pre>{note}"
        f"<details><summary>{CONFIG}</summary><pre>{escape(tomli_w.dumps(result.settings))}</pre>"
        f"</details><p>It ran with {escape(versions)}.</p>"
    )
