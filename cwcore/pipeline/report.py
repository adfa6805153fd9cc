"""An analysis as one page for a referee, with each figure as PDF and CSV, and a LaTeX table."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..base.files import write_csv, write_text
from ..plots import candidates, canvas, page, report, surveys
from ..results import methods, wording
from ..results.result import Result
from ..results.several import SeveralResult, source_table
from ..results.storage import REPORT
from ..results.verdicts import RIVALS
from ..signals import cosmology
from .analysis import SEARCH, Analysis, label, main_rejected, main_rows, stage_flags

FIGURES, TABLE = "figures", "table.tex"
UNVETTED = (
    "These probabilities take the noise model to be right, so a source is a candidate only if it "
    "also passes the vetting below."
)
# Each figure's title, and a caption that says what it shows and what to look for.
CAPTIONS = report.FIGURES | {
    "limits": (
        "Strain limits by frequency",
        "The upper limit on the strain of a binary anywhere on the sky, under a prior that is "
        "uniform in the strain. It rises at low frequencies and at 1/yr, where the timing models "
        "absorb a signal. A red ring marks a frequency where the data favour a source, so that the "
        "limit is only the top of that peak.",
    ),
    "sky-limits": (
        "Strain limits over the sky",
        "The limit in each direction, in equatorial coordinates, at the frequency with the lowest "
        "limit. The stars are the pulsars. Expect the lowest limits, which are dark, near the best "
        "ones. Red rings mark directions where the data favour a source.",
    ),
    "excluded": (
        "Excluded distance and number density",
        "Left: the luminosity distance within which a binary of that frequency is excluded, in the "
        "median direction and from the worst to the best. Right: the limit on the comoving number "
        "density of such binaries. Compare a known galaxy with the lower edge of the band.",
    ),
    "bayes-by-frequency": (
        "Bayes factor by frequency",
        "ln B of one source in each bin against noise alone. A bin must pass the dotted line to "
        "make a candidate of the whole band, and candidates are shaded red. A loud source also "
        "raises the bins above its own, whose binaries fit it with their pulsar terms. If the "
        "model has correlations, a second curve leaves them out: a peak in that curve alone is "
        "explained by the correlated background.",
    ),
    "scan": (
        "The F statistics",
        "Fp fits a free sinusoid in every pulsar, and Fe the Earth term of one source at its best "
        "position. Red points have a false-alarm probability below 1% in the whole scan. A peak in "
        "Fp alone suggests noise in single pulsars. The dotted lines mark 1/yr and 2/yr.",
    ),
    "residuals": (
        "Residuals and the fitted wave",
        "The binned residuals of the pulsars that see this peak best, less their timing models and "
        "red noise, with the best-fitting wave in red. Look for a wave that lasts through the "
        "span in several pulsars, and not one that a few points or one pulsar carry.",
    ),
}


def write_paper(found: Analysis, folder: Path) -> None:
    """Candidates come first. Without one, the limits do, and the source's posterior is left out."""
    (folder / FIGURES).mkdir(exist_ok=True)
    result, rows = found.result, main_rows(found)
    write_text(folder / TABLE, latex(rows))
    parts = report.conclusion(result, found.verdict, found.converged, stage_flags(found))
    if main_rejected(found):
        parts.append(page.text("That ln B comes from a peak that vetting rejected.", "warning"))
    parts += [page.heading("Main results"), page.table(["", "value"], rows)]
    parts += [page.text(f"This table is {TABLE}. Volumes are comoving, in {cosmology.STATEMENT}.")]
    parts += report.cautions(found.warnings)
    parts += _sources(found.several, folder) if found.several else []
    for number, one in enumerate(found.candidates, 1):
        parts += _peak(folder, label(number, one), str(number), one, True)
    sections = [_limits(found, folder), _frequencies(found, folder)]
    parts += [x for section in (sections[::-1] if found.candidates else sections) for x in section]
    for number, one in enumerate(found.rejected, 1):
        parts += _peak(folder, f"Rejected peak {number}", f"rejected-{number}", one, False)
    if not any(one["folder"] == SEARCH for one in found.candidates):
        parts += [page.heading("The search of the whole band"), *_search(folder, result, False)]
    parts += report.method(result, f"{methods.paragraph(result)} {_further_methods(found)}")
    page.write(folder / REPORT, [*parts, *report.closing(result)])


def _shown(
    folder: Path, kind: str, drawing: Figure, numbers: Mapping[str, Any], suffix: str = ""
) -> str:
    """A figure for the page, which also goes into files with its numbers."""
    name, (title, caption) = f"{kind}{suffix}", CAPTIONS[kind]
    canvas.save(drawing, folder / FIGURES / f"{name}.pdf")
    drawing.set_layout_engine("none")  # the page takes the same layout
    write_csv(folder / FIGURES / f"{name}.csv", numbers)
    return page.plot(title, drawing, f"{caption} Files: {FIGURES}/{name}.pdf and .csv.", 3)


def _search(folder: Path, result: Result, peak: bool) -> list[str]:
    drawn = report.drawings(result, peak)
    return [_shown(folder, name, drawing, _numbers(name, result)) for name, drawing in drawn]


def _sources(found: SeveralResult, folder: Path) -> list[str]:
    """The list. One source's figures would only repeat those of the search."""
    parts = [*report.source_list(found), page.text(UNVETTED)]
    for name, drawing in report.source_drawings(found) if len(found.sources) > 1 else ():
        numbers = found.spectrum if name == "sources-spectrum" else source_table(found)
        parts.append(_shown(folder, name, drawing, numbers or {}))
    return parts


def _peak(folder: Path, title: str, suffix: str, one: dict[str, Any], stands: bool) -> list[str]:
    result, table = one["result"], one["residuals"]
    snr = f" Its SNR is {result.snr:.1f}." if result.snr else ""
    checks = (
        f"Against free sinusoids alone, an earlier release found ln B = {one['coherence']:.1f}."
    )
    if one["rival"]:
        checks = (
            f"Its coherence, which is ln B against an equal mixture of the five rivals below, is "
            f"{one['coherence']:.2f} ± {one['coherence_error']:.2f}. The closest rival is "
            f"{RIVALS[one['rival']]}."
        )
    rivals = [(RIVALS[name], f"{x:.1f}") for name, x in one["rivals"].items()]
    ranked = sorted(result.pulsar_snr, key=lambda name: -result.pulsar_snr[name])
    rows = [(x, f"{result.pulsar_snr[x]:.1f}", f"{result.dropout[x]:+.1f}") for x in ranked]
    return [
        page.heading(f"{title}, at {1e9 * one['fgw']:.3g} nHz"),
        page.text(f"{one['verdict']} Its ln B in the whole band is {one['log_bayes']:.1f}.{snr}"),
        *([page.text(str(one["significance"])), *report.parameters(result)] if stands else []),
        page.text(checks),
        *([page.table(["Rival", "ln B of the source against it"], rivals)] if rivals else []),
        *([page.text(wording.orbit_sentence(one["orbit"]))] if one["orbit"] else []),
        *(
            [page.folded("SNR by pulsar", page.table(["pulsar", "SNR", "dropout"], rows))]
            if rows
            else []
        ),
        _shown(folder, "residuals", candidates.residuals(table), table, f"-{suffix}"),
        *(_search(folder, result, True) if stands and one["folder"] == SEARCH else []),
    ]


def _limits(found: Analysis, folder: Path) -> list[str]:
    pulsars, parts = [row["position"] for row in found.result.pulsars], [page.heading("Limits")]
    for name, limit in [("limits", found.limits), ("sky-limits", found.sky_limits)]:
        numbers = {key: x for key, x in vars(limit).items() if np.ndim(x)}
        parts.append(_shown(folder, name, surveys.limits(limit, pulsars), numbers))
    excluded = found.excluded
    return [*parts, _shown(folder, "excluded", candidates.excluded(excluded), excluded)]


def _frequencies(found: Analysis, folder: Path) -> list[str]:
    bins = found.by_frequency
    columns = {k: x for k, x in vars(bins).items() if k != "edges" and isinstance(x, np.ndarray)}
    table = {"low": bins.edges[:-1], "high": bins.edges[1:]} | columns
    return [
        page.heading("By frequency"),
        _shown(folder, "bayes-by-frequency", candidates.by_frequency(bins), table),
        _shown(folder, "scan", surveys.scan(found.scan), found.scan),
    ]


def _further_methods(found: Analysis) -> str:
    """What the analysis adds to its search's paragraph."""
    limits, peaks = found.limits, found.candidates + found.rejected
    fitted = found.noise and not found.result.noise_alone_samples and found.noise.samples
    sentences = [
        "The fixed noise values came from a first fit, whose uncertainty ln B leaves out."
        * bool(fitted),
        f"The search was repeated in {len(found.by_frequency.log_bayes)} bins of frequency.",
        f"{limits.credibility:.0%} upper limits, under a prior uniform in the strain, were found "
        f"at {np.size(limits.fgw)} frequencies, and in {np.size(found.sky_limits.fgw)} directions "
        "at the most sensitive one.",
    ]
    if found.several:
        sentences.append(methods.of_several(found.several.settings))
    if any("probability" in one for one in peaks):
        sentences.append("Each source was vetted in its own band, with the others subtracted.")
    if any(one["rival"] for one in peaks):
        sentences.append(
            "Each peak's coherence was tested under the same noise model, against an equal mixture "
            f"of {', '.join(list(RIVALS.values())[:-1])}, and {list(RIVALS.values())[-1]}."
        )
    if any(one["orbit"] for one in peaks):
        sentences.append(
            "An eccentric orbit was compared with a circular one near each candidate, with the "
            "noise fixed at its median and without correlations."
        )
    if count := max((len(one["significance"].null) for one in peaks), default=0):
        sentences.append(f"The whole search was repeated on {count} simulations of the noise.")
    if found.converged is False:
        sentences.append("Some of these stages did not converge.")
    return " ".join(filter(None, sentences))


def _numbers(figure: str, result: Result) -> Mapping[str, Any]:
    if figure == "dropout":
        columns = {
            "dropout": result.dropout,
            "error": result.dropout_error,
            "snr": result.pulsar_snr,
        }
        return {"pulsar": np.array(list(result.dropout))} | {
            k: np.array(list(x.values())) for k, x in columns.items() if x
        }
    if figure == "spectrum":
        both = result.samples, result.noise_alone_samples
        table = {k: np.concatenate([x[k] for x in both]) for k in both[1] if k.startswith("gw_")}
        return table | {
            "with_source": np.repeat([1, 0], [len(next(iter(x.values()))) for x in both])
        }
    names = {"sky": ("cos_gwtheta", "gwphi"), "frequency-strain": ("log10_fgw", "log10_h")}
    return {name: result.samples[name] for name in names.get(figure, result.samples)}


def latex(rows: list[tuple[str, str]]) -> str:
    def cell(text: str) -> str:
        text = (
            text.replace("%", r"\%")
            .replace("±", r"$\pm$")
            .replace("≤", r"$\le$")
            .replace("Msun", r"$M_\odot$")
        )
        text = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1\\times10^{\2\3}$", text)
        return re.sub(r"(?<![\w{])-(?=\d)", "$-$", text.replace("ln B", r"$\ln B$"))

    lines = [rf"{cell(name)} & {cell(value)} \\" for name, value in rows]
    return "\n".join([r"\begin{tabular}{ll}", r"\hline", *lines, r"\hline", "\\end{tabular}\n"])
