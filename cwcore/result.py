"""What a search finds, and the run folder that keeps it."""

import hashlib
import html
import json
import math
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from .errors import InputError, real, suggestion
from .files import PathLike, atomic, claim, read_versioned_json, refuse_existing
from .readers import feather

FORMAT_VERSION = 1
RESULT, SAMPLES, CONFIG, REPORT = "result.json", "samples.feather", "config.toml", "report.html"
CHECKPOINT, MULTINEST = "checkpoint.npz", "multinest"
CANDIDATE = 3.0  # ln B above which a result is treated as a candidate

# name: (label, unit, the sample's value in that unit)
QUANTITIES: dict[str, tuple[str, str, Any]] = {
    "log10_fgw": ("frequency", "nHz", lambda x: 1e9 * 10**x),
    "log10_h": ("strain", "", lambda x: 10**x),
    "log10_mc": ("chirp mass", "Msun", lambda x: 10**x),
    "log10_dist": ("distance", "Mpc", lambda x: 10**x),
    "gwphi": ("right ascension", "deg", np.degrees),
    "cos_gwtheta": ("declination", "deg", lambda x: np.degrees(np.arcsin(x))),
    "cos_inc": ("cos inclination", "", lambda x: x),
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A Bayes factor for a continuous wave against noise alone, and the posterior.

    samples: name -> equally weighted samples. Beside the method's parameters are `log10_dist`
        (luminosity distance, Mpc) and `log10_zeta` (Mc^(5/3) / D_L, in s^(2/3)).
    best: the source with the highest likelihood found.
    dropout: pulsar -> ln(B with all pulsars / B without that one).
    sole_support: the pulsars without any one of which a candidate is gone.
    sampler_log_bayes: the sampler's own estimate, before the importance stage.
    drift_share: the posterior's share whose chirp shifts the phase by over half a radian
        within the span; None for a method without a chirp mass.
    """

    log_bayes: float
    log_bayes_error: float
    samples: dict[str, NDArray]
    log_likelihood: NDArray
    best: dict[str, float]
    dropout: dict[str, float]
    dropout_error: dict[str, float]
    sole_support: list[str]
    sampler_log_bayes: float
    sampler_log_bayes_error: float
    drift_share: float | None
    warnings: list[str]
    conventions: dict[str, str]
    pulsars: list[dict[str, Any]]
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    versions: dict[str, str]
    input_hashes: dict[str, str]

    def interval(self, name: str, level: float = 0.9) -> tuple[float, float, float]:
        """The lower end, median and upper end of a central credible interval.

        Right ascension is unwrapped about its circular mean, so an end may pass 0 or 2π.
        """
        if name not in self.samples:
            raise InputError(f"There are no samples of {name!r}. {suggestion(name, self.samples)}")
        values, level = self.samples[name], real("level", level, 0, 1)
        if name == "gwphi" and abs(mean := np.exp(1j * values).mean()) > 0.3:
            centre = np.angle(mean) % (2 * np.pi)
            values = centre + (values - centre + np.pi) % (2 * np.pi) - np.pi
        low, middle, high = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2]).tolist()
        return low, middle, high

    @property
    def verdict(self) -> str:
        if self.sole_support:
            names = " and ".join(self.sole_support)
            verb = "supports" if len(self.sole_support) == 1 else "support"
            return f"Not a detection: {names} alone {verb} the candidate."
        if self.log_bayes > CANDIDATE:
            strength = "strongly " if self.log_bayes > 5 else ""
            return f"A candidate: the data {strength}favour a continuous wave over this noise."
        if self.log_bayes > 1:
            return "No detection: the evidence for a continuous wave is weak."
        return "No evidence for a continuous wave."

    def _rows(self) -> dict[str, tuple[str, str, str]]:
        rows = {}
        for name, (label, unit, convert) in QUANTITIES.items():
            if name in self.samples and (name != "log10_dist" or "log10_mc" in self.samples):
                low, middle, high = (float(convert(x)) for x in self.interval(name))
                # Enough digits to tell the ends apart.
                size = max(abs(low), abs(high))
                digits = 3 if high == low else max(3, 2 + int(math.log10(size / (high - low))))
                ends = "fixed" if high == low else f"{low:.{digits}g} to {high:.{digits}g}"
                rows[name] = f"{label} ({unit})" if unit else label, f"{middle:.{digits}g}", ends
        return rows

    def _headline(self) -> str:
        digits = 2 + (self.log_bayes_error < 0.005)
        how = f"{self.settings['method']}, {self.settings['sampler']}, {len(self.pulsars)} pulsars"
        return f"ln B = {self.log_bayes:.2f} ± {self.log_bayes_error:.{digits}f}  ({how})"

    def __str__(self) -> str:
        rows = [("", "median", "90% interval"), *self._rows().values()]
        lines = [self._headline(), self.verdict, ""]
        lines += [f"  {label:<22}{middle:>10}   {ends}" for label, middle, ends in rows]
        if self.warnings:
            lines.append("")
        lines += [textwrap.fill(f"Warning: {w}", 96, subsequent_indent="  ") for w in self.warnings]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        warnings = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        table = html_table(["", "median", "90% interval"], self._rows().values())
        return (
            f"<p><b>{html.escape(self._headline())}</b><br>{html.escape(self.verdict)}</p>"
            f"<ul>{warnings}</ul>{table}"
        )

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        with claim_run(folder, overwrite) as place:
            self._write(place)

    def _write(self, folder: Path) -> None:
        """All files are written in full before any replaces an old one, and result.json last."""
        arrays = ("samples", "log_likelihood")
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in arrays}
        with ExitStack() as stack:
            summary, config, samples = (
                stack.enter_context(atomic(folder / name)) for name in (RESULT, CONFIG, SAMPLES)
            )
            feather.write_unguarded(samples, self.samples | {"log_likelihood": self.log_likelihood})
            content |= {"samples_sha256": hashlib.sha256(samples.read_bytes()).hexdigest()}
            config.write_text(tomli_w.dumps(self.settings), encoding="utf-8")
            text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1)
            summary.write_text(text + "\n", encoding="utf-8")
        (folder / REPORT).unlink(missing_ok=True)  # it described the result that was here

    @classmethod
    def load(cls, folder: PathLike) -> "Result":
        place = Path(folder).expanduser()
        place = place.parent if place.name == RESULT else place
        content = read_versioned_json(place / RESULT, FORMAT_VERSION)
        table = feather.read_table(place / SAMPLES)
        if hashlib.sha256((place / SAMPLES).read_bytes()).hexdigest() != content.get(
            "samples_sha256"
        ):
            raise InputError(
                f"{place / SAMPLES} is not the file that was written with {RESULT}. Restore it, "
                f"or search again with {place / CONFIG}."
            )
        samples = {name: feather.numbers(table, name) for name in table.column_names}
        content |= {"log_likelihood": samples.pop("log_likelihood"), "samples": samples}
        try:
            return cls(**{f.name: content[f.name] for f in fields(cls)})
        except KeyError as error:
            raise InputError(f"{place / RESULT} lacks {error}. Restore it from a copy.") from None


@contextmanager
def claim_run(out: PathLike, overwrite: bool) -> Iterator[Path]:
    """A run folder in which no file of the user's would be replaced."""
    with claim(out, RESULT, overwrite) as folder:
        if any(path.name != SAMPLES for path in folder.glob("[!.]*.feather")):
            raise InputError(f"{folder} holds feather files. Give the result a folder of its own.")
        if not (folder / CHECKPOINT).exists():  # otherwise they are an unfinished run's
            for name in (SAMPLES, CONFIG, REPORT, MULTINEST):
                refuse_existing(folder / name, overwrite)
        yield folder


def html_table(header: list[str], rows: Any) -> str:
    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
