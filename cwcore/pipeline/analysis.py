"""What `analyse` finds, and the folder that keeps it."""

import math
import textwrap
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analyses.by_frequency import BayesByFrequency
from ..analyses.limits import UpperLimit
from ..base import cautions
from ..base.cautions import Caution
from ..base.files import PathLike, read_versioned_json
from ..campaigns.table import PLAN, Campaign
from ..jobs.runner import FORMAT_VERSION
from ..results import wording
from ..results.noise_fit import NoiseFit
from ..results.result import Result
from ..results.several import SeveralResult
from ..results.verdicts import REJECTED, STANDING, Tested, judge
from ..vetting.significance import Significance, judged, markov_bound, rounded_up

SUMMARY, NOISE, SEARCH, LIST, NULL = "analysis.json", "noise", "search", "several", "null"
MASSES = np.geomspace(1e8, 1e10, 9)  # solar masses, of the excluded volume


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A whole continuous-wave analysis. Masses and frequencies are the observer's.

    Attributes
    ----------
    result : Result
        The search of the whole band, with dropout.
    noise : NoiseFit or None
        The noise without a source, if any of it was fitted.
    by_frequency : BayesByFrequency
        ln B in bins of frequency.
    scan : dict of ndarray
        Fp and Fe, as `cwcore.scan` gives them.
    limits : UpperLimit
        Strain limits by frequency.
    sky_limits : UpperLimit
        Strain limits over the sky, at the frequency with the lowest limit.
    candidates : list of dict
        Each separate peak that vetting did not reject. It has its `result`, `fgw` (Hz), `log_bayes`
        in the whole band, `status` and `verdict`; its `coherence`, and the `rival` that came
        closest; its `significance`, and that one's `p_value`; its `residuals`; and whether those
        `converged`. Its `orbit` holds `log_bayes` of one eccentric binary against a circular one
        for each of the `peaks` (Hz), with its `error` and `converged`. The fit has the median `fgw`
        (Hz), the 5%, 50% and 95% quantiles of its `eccentricity`, and the number of each peak among
        its `harmonics`. Several `peaks` are listed only if they are harmonics of one binary. The
        `orbit` is None if it was not tested.
    warnings : list of str
        From every stage. Each also has a `kind` and `fields`.
    converged : bool or None
        Whether every stage ran to its end and passed the tests of convergence. The warnings name
        any that failed. It is None if an earlier release ran any stage.
    rejected : list of dict
        The peaks that vetting rejected, laid out like `candidates`. Each `verdict` is the reason.
    several : SeveralResult or None
        The list of sources, if the search found a candidate. Where several are likely, each one
        above a probability of 0.95 is vetted with the others removed, and has that `probability`.
    """

    result: Result
    noise: NoiseFit | None
    by_frequency: BayesByFrequency
    scan: dict[str, NDArray]
    limits: UpperLimit
    sky_limits: UpperLimit
    candidates: list[dict[str, Any]]
    warnings: list[Caution]
    converged: bool | None = None
    rejected: list[dict[str, Any]] = field(default_factory=list)
    several: SeveralResult | None = None

    @property
    def excluded(self) -> dict[str, NDArray]:
        """`UpperLimit.excluded` of the map, from 1e8 to 1e10 solar masses."""
        return self.sky_limits.excluded(MASSES)

    @property
    def verdict(self) -> str:
        """The verdict on the first peak that stands, and how many other peaks there are."""
        peaks = self.candidates + self.rejected
        first = peaks[0]["verdict"] if peaks else self.result.verdict
        others = {"Further candidates": self.candidates[1:], "Rejected peaks": self.rejected}
        counts = [f" {name}: {len(listed)}." for name, listed in others.items() if listed]
        doubt = "Not final: some stages did not converge, and the warnings give the cures. "
        failed = self.converged is False and self.result.converged is not False
        orbits = [x["orbit"] for x in self.candidates if wording.is_eccentric(x["orbit"])]
        eccentric = "".join(f" {x}" for x in dict.fromkeys(map(wording.orbit_sentence, orbits)))
        return doubt * failed + first + "".join(counts) * (len(peaks) > 1) + eccentric

    def __str__(self) -> str:
        rows = [f"{name}: {value}" for name, value in main_rows(self)]
        for number, one in enumerate(self.candidates, 1):
            rows += ["", f"{label(number, one)}. {one['verdict']} {one['significance']}"]
        for one in self.rejected:
            rows += ["", f"Rejected, at {1e9 * one['fgw']:.3g} nHz. {one['verdict']}"]
        rows = [textwrap.fill(row, 96, subsequent_indent="  ") for row in rows]
        return "\n".join([self.verdict, "", *rows, *wording.warning_lines(self.warnings)])

    __repr__ = __str__

    @classmethod
    def load(cls, folder: PathLike) -> "Analysis":
        """Read an analysis that has ended, at its time limit or with all stages done.

        Parameters
        ----------
        folder : path
            The folder that `analyse` wrote.

        Returns
        -------
        Analysis
            As it was found.
        """
        place = Path(folder).expanduser()
        content = read_versioned_json(place / SUMMARY, FORMAT_VERSION)

        result = Result.load(place / SEARCH)
        null = Campaign.load(place / NULL) if (place / NULL / PLAN).exists() else None
        peaks = [_peak(place, one, null) for one in content["candidates"]]
        candidates = [x for x in peaks if x["status"] != REJECTED]
        found = cls(
            result,
            NoiseFit.load(place / NOISE) if content["noise"] else None,
            BayesByFrequency(
                **_arrays(content["by_frequency"]),
                candidates=[x["peak"] for x in candidates if x["peak"]],
            ),
            _arrays(content["scan"]),
            UpperLimit(**_arrays(content["limits"])),
            UpperLimit(**_arrays(content["sky_limits"])),
            candidates,
            cautions.restored(content),
            rejected=[x for x in peaks if x["status"] == REJECTED],
            several=SeveralResult.load(place / LIST) if content.get("several") else None,
        )
        flags = [*stage_flags(found).values(), not content.get("out_of_time")]
        flags.append(content.get("side_searches_converged"))
        return replace(found, converged=wording.all_converged(flags))


def _arrays(table: dict[str, Any]) -> dict[str, Any]:
    return {key: np.array(x) if isinstance(x, list) else x for key, x in table.items()}


def tested(record: dict[str, Any]) -> Tested:
    """The coherence in a peak's record, of this release or an earlier one."""
    return Tested(record["coherence"], record.get("rival"), record.get("converged"))


def _peak(folder: Path, record: dict[str, Any], null: Campaign | None) -> dict[str, Any]:
    """Its verdict and significance follow from the stored numbers, whoever wrote those."""
    result = Result.load(folder / record["folder"])
    share = 1 if record["folder"] == SEARCH else record["peak"]["prior_share"]
    value = result.log_bayes + math.log(share)  # what it would give a search of the whole band
    found = Significance(math.nan, math.nan, np.empty(0), True, True, markov_bound(result, value))
    if null is not None:
        found = judged(null, result, value)
    return (
        {"rival": None, "rivals": {}, "orbit": None}
        | record
        | {
            "result": result,
            "log_bayes": value,
            "residuals": _arrays(record["residuals"]),
            "status": judge(result, tested(record), share)[0],
            "verdict": wording.verdict(result, tested(record), share),
            "significance": found,
            "p_value": None if math.isnan(found.p_value) else found.p_value,
            "converged": wording.all_converged(
                [result.converged, record.get("converged"), found.converged]
            ),
        }
    )


def stage_flags(found: Analysis) -> dict[str, bool | None]:
    """Whether each stage converged, by its name in the report."""
    peaks = found.candidates + found.rejected
    stages: dict[str, Any] = (
        {"The noise without a source": found.noise.converged} if found.noise else {}
    )
    stages |= {
        "The search": found.result.converged,
        "ln B by frequency": found.by_frequency.converged,
        "Fp and Fe": found.scan["converged"] == 1 if "converged" in found.scan else None,
        "Limits by frequency": found.limits.converged,
        "Limits over the sky": found.sky_limits.converged,
    }
    stages |= {"The list of sources": found.several.converged} if found.several else {}
    stages |= {"Vetting": [x["converged"] for x in peaks]} if peaks else {}
    if orbits := [x["orbit"]["converged"] for x in peaks if x["orbit"]]:
        stages["The test of eccentricity"] = orbits
    return {name: wording.all_converged([flag]) for name, flag in stages.items()}


def main_rejected(found: Analysis) -> bool:
    """Whether the search's own ln B comes from a peak that vetting rejected."""
    return any(one.get("main", one["folder"] == SEARCH) for one in found.rejected)


def label(number: int, peak: dict[str, Any]) -> str:
    """Of a peak that is not rejected."""
    return f"Candidate {number}" + f" ({peak['status']})" * (peak["status"] != STANDING)


def main_rows(found: Analysis) -> list[tuple[str, str]]:
    """The paper's main table."""
    result, limits, scan = found.result, found.limits, found.scan
    factors = [("ln B for a source" + ", from a rejected peak" * main_rejected(found), "log_bayes")]
    if result.log_bayes_correlation is not None:
        factors += [("The same without correlations", "log_bayes_uncorrelated")]
        factors += [("ln B for the correlations", "log_bayes_correlation")]
    rows = [
        (name, f"{getattr(result, key):.2f} ± {getattr(result, f'{key}_error'):.2f}")
        for name, key in factors
    ]
    for name in ("fp", "fe"):
        i = scan[name].argmax()
        where = f"{scan[name][i]:.1f} at {1e9 * scan['fgw'][i]:.3g} nHz"
        rows.append(
            (
                f"Largest {name.capitalize()}",
                f"{where}, false alarm {scan[f'{name}_false_alarm'][i]:.2g}",
            )
        )
    i, sky, excluded = (
        limits.strain.argmin(),
        found.sky_limits.strain,
        found.sky_limits.excluded(1e9),
    )
    rows += [
        (
            f"Best {limits.credibility:.0%} strain limit",
            f"{limits.strain[i]:.2g} at {1e9 * limits.fgw[i]:.3g} nHz",
        ),
        ("Over the sky at that frequency", f"{sky.min():.2g} to {sky.max():.2g}"),
        (
            "At that frequency, no binary of 1e9 Msun lies within",
            f"{excluded['worst_mpc'][0]:.3g} to {excluded['best_mpc'][0]:.3g} Mpc",
        ),
        (
            "The number density of such binaries is below",
            f"{excluded['density_per_mpc3'][0]:.2g} per cubic Mpc",
        ),
    ]
    for number, one in enumerate(found.candidates, 1):
        own = one["result"]
        cells = [f"{1e9 * one['fgw']:.3g} nHz", f"ln B {one['log_bayes']:.1f}"]
        cells += [f"probability {one['probability']:.2f}"] if "probability" in one else []
        cells += [f"fitted SNR {own.snr:.1f}"] if own.snr else []
        cells.append(f"coherence {one['coherence']:.1f}")
        rows.append(
            (
                label(number, one),
                ", ".join(cells),
            )
        )
        if orbit := one["orbit"]:
            value = f"{orbit['log_bayes']:.1f} ± {orbit['error']:.1f}"
            rows.append(("Its ln B for an eccentric orbit against a circular one", value))
        chance = one["significance"]
        if chance.bound < 1:
            rows.append(("Its p under the noise model, from 1/B", f"≤ {rounded_up(chance.bound)}"))
        if count := len(chance.null) + len(chance.failed):
            sign = "≤ " * chance.is_bound
            value = "unknown" if math.isnan(chance.p_value) else f"{sign}{chance.p_value:.2g}"
            rows.append((f"Its p from {count} simulations of the noise", value))
    return rows
