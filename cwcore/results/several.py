"""What a search for several sources finds, and the folder that keeps it."""

import html
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from ..base import cautions
from ..base.cautions import Caution
from ..base.files import PathLike, read_versioned_json, refuse_existing
from . import markup, storage, wording
from .records import Sampled
from .sky_map import SkyMap, has_map
from .spectrum import has_spectrum, spectrum_band
from .storage import CONFIG, NOISE_ALONE, REPORT, SAMPLES, SEVERAL, SOURCES
from .verdicts import CANDIDATE

FORMAT_VERSION = 1
DISTANCE = "_pulsar_distance"  # ends the name of a pulsar's column
# A source is *likely* above the first probability. It is *secure* above the second, where its odds
# are those that make one source a candidate.
LIKELY, SECURE = 0.5, 1 / (1 + math.exp(-CANDIDATE))
LIST_HEADER = ("source", "probability", "SNR", "frequency (nHz)", "strain", "RA (deg)", "dec (deg)")


@dataclass(frozen=True, eq=False, repr=False)
class ListedSource(Sampled):
    """One source in the list of a `SeveralResult`.

    Attributes
    ----------
    probability : float
        That a source with an SNR above 2 is there.
    samples : dict of ndarray
        Equally weighted samples, given that it is there. They have the source's keys of
        `Result.samples`, and `snr`.
    best : dict
        Its parameters in the sample that fits best, among those with the most likely sources.
    """

    probability: float
    samples: dict[str, NDArray]
    best: dict[str, float]

    @property
    def snr(self) -> float:
        """The median SNR of this source by itself, at the median noise without correlations."""
        return float(np.median(self.samples["snr"]))

    @cached_property
    def sky_map(self) -> SkyMap | None:
        """The posterior of its position, or None if the prior fixes that."""
        samples = self.samples
        return SkyMap(samples["cos_gwtheta"], samples["gwphi"]) if has_map(samples) else None

    def __repr__(self) -> str:
        fgw = 1e9 * 10 ** self.interval("log10_fgw")[1]
        return (
            f"ListedSource({fgw:.3g} nHz, probability {self.probability:.2f}, SNR {self.snr:.1f})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SeveralResult:
    """The evidence for each number of sources, and a list of them.

    Attributes
    ----------
    log_bayes : ndarray
        Entry k is ln B of k sources against none, from 0 to `most`. It is NaN for a count that the
        time limit left out.
    log_bayes_error : ndarray
        Their Monte Carlo standard errors.
    sources : list of ListedSource
        Those with a probability of 0.05 or more, the most probable first. One below 0.5 is listed
        only if its frequency or its position tells it from those above.
    pulsar_distance : dict of ndarray
        For each pulsar, samples of its distance (kpc), which all the sources share. They are drawn
        at the median noise without correlations. It is empty for a method without distances.
    noise_samples : dict of ndarray
        Equally weighted samples of the noise with the sources removed, if it was sampled.
    noise_alone_samples : dict of ndarray
        The same for the model without a source.
    converged : bool
        Whether every count that has a part in the list reached its error, and passed every test of
        convergence. If not, do not quote the numbers. Any other count's failure is a warning.
    failed_tests : dict
        For each test that failed, by its name: what was found, and the cure.
    warnings : list of str
        What may make this result misleading. Each also has a `kind` and `fields`.
    excluded_share : float
        The share of one source's prior that a chirping search left out, as in `Result`.
    conventions : dict
        How the EQUAD values and the DM amplitudes were read.
    pulsars : list of dict
        `PulsarArray.describe` of the array that was searched.
    settings : dict
        The settings that repeat this search.
    diagnostics : dict
        Each count's checks of convergence, and the time taken.
    versions : dict
        Of cwcore, Python and the libraries, and the instruction set.
    input_hashes : dict
        A SHA-256 of each pulsar's data.
    """

    log_bayes: NDArray
    log_bayes_error: NDArray
    sources: list[ListedSource]
    pulsar_distance: dict[str, NDArray]
    noise_samples: dict[str, NDArray]
    noise_alone_samples: dict[str, NDArray]
    converged: bool
    failed_tests: dict[str, str]
    warnings: list[Caution]
    excluded_share: float
    conventions: dict[str, str]
    pulsars: list[dict[str, Any]]
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    versions: dict[str, str]
    input_hashes: dict[str, str]

    @property
    def spectrum(self) -> dict[str, NDArray] | None:
        """The background with the sources removed, or None if it was not sampled.

        At each harmonic `fgw` (Hz), it has the `median` of the rms residual (s), and the ends `low`
        and `high` of its 90% interval.
        """
        if not has_spectrum(self.noise_samples):
            return None
        return spectrum_band(self.noise_samples, self.settings, self.diagnostics["span"])

    @property
    def verdict(self) -> str:
        """The outcome, in words."""
        if not self.converged:
            tests, cure = ", ".join(self.failed_tests), next(iter(self.failed_tests.values()))
            return f"No verdict: the search did not converge ({tests}). {cure}"
        count = sum(x.probability > SECURE for x in self.sources)
        if not count:
            return f"No source has a probability above {SECURE:.2f}."
        return (
            f"{count} {'source has' if count == 1 else 'sources have'} a probability above "
            f"{SECURE:.2f}. That holds if the noise model is right: this search does not vet its "
            "sources, and `analyse` does."
        )

    def __str__(self) -> str:
        lines = [counts_line(self), self.verdict]
        if self.sources:
            rows = [LIST_HEADER, *list_rows(self)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", *("  " + "  ".join(map(str.rjust, row, widths)) for row in rows)]
        return "\n".join(lines + wording.warning_lines(self.warnings))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        warnings = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        words = f"<b>{html.escape(counts_line(self))}</b><br>{html.escape(self.verdict)}"
        return f"<p>{words}</p><ul>{warnings}</ul>{markup.html_table(LIST_HEADER, list_rows(self))}"

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a folder that `load` reads.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.
        overwrite : bool
            Replace a result that is there.
        """
        with claim_several(folder, overwrite) as place:
            refuse_existing(place / SEVERAL, overwrite)  # even one that is to be resumed
            write_several(self, place)

    @classmethod
    def load(cls, folder: PathLike) -> "SeveralResult":
        """Read a folder that this or any earlier release wrote.

        Parameters
        ----------
        folder : path
            The folder, or the several.json in it.

        Returns
        -------
        SeveralResult
            As it was saved.
        """
        place = Path(folder).expanduser()
        place = place.parent if place.name == SEVERAL else place
        content = read_versioned_json(place / SEVERAL, FORMAT_VERSION)
        sources, samples, alone = (
            storage.read_columns(place / name, content) if storage.has_table(name, content) else {}
            for name in (SOURCES, SAMPLES, NOISE_ALONE)
        )
        content |= {
            "pulsar_distance": {
                name.removesuffix(DISTANCE): x
                for name, x in samples.items()
                if name.endswith(DISTANCE)
            },
            "noise_samples": {
                name: x for name, x in samples.items() if not name.endswith(DISTANCE)
            },
            "noise_alone_samples": alone,
        }
        values, owner = (
            storage.stored_fields(cls, content, place / SEVERAL),
            sources.pop("source", 0),
        )
        values["sources"] = [
            ListedSource(
                x["probability"], {k: y[owner == i] for k, y in sources.items()}, x["best"]
            )
            for i, x in enumerate(values["sources"], 1)
        ]
        for name in ("log_bayes", "log_bayes_error"):
            values[name] = np.array(values[name], float)
        return cls(**values)


def likely_sources(found: SeveralResult) -> list[ListedSource]:
    return [x for x in found.sources if x.probability > LIKELY]


def counts_line(found: SeveralResult) -> str:
    pairs = enumerate(zip(found.log_bayes.tolist(), found.log_bayes_error.tolist(), strict=True))
    parts = [
        f"{x:.2f} ± {max(error, 0.01):.2f} for {k}"
        for k, (x, error) in pairs
        if k and not math.isnan(x)
    ]
    return (
        f"By the number of sources, ln B is {', '.join(parts)}. A source that is too faint to see "
        "hardly changes it, so only the list says how many are there."
    )


def list_rows(found: SeveralResult) -> list[tuple[str, ...]]:
    """Under `LIST_HEADER`: each source's medians."""
    rows = []
    for number, one in enumerate(found.sources, 1):
        medians = wording.parameter_rows(one)
        cells = (medians[name][1] for name in ("log10_fgw", "log10_h", "gwphi", "cos_gwtheta"))
        rows.append((str(number), f"{one.probability:.2f}", f"{one.snr:.1f}", *cells))
    return rows


def source_table(found: SeveralResult) -> dict[str, NDArray]:
    """The samples of all the sources, with a column that numbers those from 1."""
    each = [
        x.samples | {"source": i + 0 * x.samples["snr"]} for i, x in enumerate(found.sources, 1)
    ]
    return {name: np.concatenate([x[name] for x in each]) for one in each[:1] for name in one}


def claim_several(out: PathLike, overwrite: bool) -> AbstractContextManager[Path]:
    storage.refuse_pulsar_files(out)
    return storage.claim_for(
        SEVERAL, (SOURCES, SAMPLES, NOISE_ALONE, CONFIG, REPORT), out, overwrite
    )


def write_several(found: SeveralResult, folder: Path) -> None:
    arrays = ("pulsar_distance", "noise_samples", "noise_alone_samples")
    content = {f.name: getattr(found, f.name) for f in fields(found) if f.name not in arrays}
    content["sources"] = [{"probability": x.probability, "best": x.best} for x in found.sources]
    for name in ("log_bayes", "log_bayes_error"):  # JSON has no NaN
        content[name] = [None if math.isnan(x) else x for x in content[name].tolist()]
    tables = {
        SOURCES: source_table(found),
        SAMPLES: found.noise_samples | {k + DISTANCE: x for k, x in found.pulsar_distance.items()},
        NOISE_ALONE: found.noise_alone_samples,
    }
    files = {CONFIG: tomli_w.dumps(found.settings)} | {k: x for k, x in tables.items() if x}
    content = {"format_version": FORMAT_VERSION} | content | cautions.stored(found.warnings)
    storage.write_files(folder, SEVERAL, content, files)
    for name in {REPORT, *tables} - set(files):  # they described the result that was here
        (folder / name).unlink(missing_ok=True)
