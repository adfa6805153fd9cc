"""A paragraph for a paper's methods, written from a run's own settings, and its references."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.units import YEAR
from ..signals.waveforms import waveform_of
from .records import SearchRecord
from .wording import CORRELATIONS, process_words

PULSAR_TERMS = {
    "marginal": "Each pulsar term's phase and the pulsar's distance were integrated out "
    "numerically",
    "drawn-distance": "Each pulsar term's phase was integrated out numerically, and the pulsar's "
    "distance by draws from its prior",
    "fixed-distance": "Each pulsar term's phase was integrated out numerically, with the pulsar at "
    "its catalogue distance",
    "nonevolving": "Each pulsar term had the Earth term's frequency, and its phase was integrated "
    "out numerically",
    "nonevolving-max": "Each pulsar term had the Earth term's frequency, and the likelihood was "
    "maximised over its phase",
    "pml": "Each pulsar term had the Earth term's frequency, and its phase was integrated out in "
    "the analytic approximation for high frequencies",
    "tp": "Each pulsar term had the Earth term's frequency, and the likelihood was maximised over "
    "its phase in the analytic approximation for high frequencies",
    "earth-term": "The pulsar terms were left out",
    "full": "Each pulsar term's phase and the pulsar's distance were sampled",
    "full-nonevolving": "Each pulsar term had the Earth term's frequency, and its phase was "
    "sampled",
}
EVOLUTION = {
    "monochromatic": "The binary's frequency was held constant during the observations.",
    "chirping": "The binary's frequency rose during the observations, by gravitational radiation.",
    "eccentric": "The orbit decayed by quadrupole radiation, and precessed at second "
    "post-Newtonian order. Each pulsar term's mean anomaly was treated like its phase.",
}
SAMPLERS = {
    "nested": "Nested sampling",
    "multinest": "Nested sampling with MultiNest",
    "tempering": "Parallel tempering",
}
REFERENCES = r"""@article{Taylor2014,
  author = {Taylor, S. R. and Ellis, J. A. and Gair, J. R.},
  title = {Accelerated {B}ayesian model-selection and parameter-estimation in continuous
           gravitational-wave searches with pulsar-timing arrays},
  journal = {Phys. Rev. D}, volume = {90}, pages = {104028}, year = {2014},
  eprint = {1406.5224}, archivePrefix = {arXiv}
}
@article{Douc2007,
  author = {Douc, R. and Guillin, A. and Marin, J.-M. and Robert, C. P.},
  title = {Convergence of adaptive mixtures of importance sampling schemes},
  journal = {Annals of Statistics}, volume = {35}, pages = {420}, year = {2007},
  eprint = {0708.0711}, archivePrefix = {arXiv}
}
@article{Vehtari2024,
  author = {Vehtari, A. and Simpson, D. and Gelman, A. and Yao, Y. and Gabry, J.},
  title = {Pareto smoothed importance sampling},
  journal = {Journal of Machine Learning Research}, volume = {25}, number = {72}, year = {2024},
  eprint = {1507.02646}, archivePrefix = {arXiv}
}"""


def bibtex(result: SearchRecord) -> str:
    """The works that the paragraph cites. An earlier release had no test of Pareto k."""
    papers = REFERENCES if result.converged is not None else REFERENCES.rpartition("\n@")[0]
    return (
        f"{papers}\n@misc{{cwcore,\n  title = {{cwcore}},\n"
        f"  note = {{Software, version {result.versions['cwcore']}}}\n}}"
    )


def paragraph(result: SearchRecord) -> str:
    """What the search did, in a paper's words."""
    given, count = result.settings, len(result.pulsars)
    longest = max(row["span_years"] for row in result.pulsars)
    years = result.diagnostics.get("span", longest * YEAR) / YEAR
    low, high = 1e9 * 10.0 ** np.resize(given["prior"]["log10_fgw"], 2)
    band = f"at {low:.3g} nHz" if low == high else f"from {low:.3g} to {high:.3g} nHz"
    chirp = EVOLUTION[waveform_of(given).name]
    if result.excluded_share:
        chirp += (
            f" The {100 * result.excluded_share:.2g}% of the prior in which it merges or doubles "
            "its frequency was left out."
        )
    estimate = (
        f"{SAMPLERS[given['sampler']]} located the posterior's modes, and adaptive importance "
        "sampling (Douc et al. 2007) then gave the Bayes factor B against noise alone"
    )
    if given["method"].startswith("full"):
        estimate = (
            "Parallel tempering and thermodynamic integration gave the Bayes factor B against "
            "noise alone, and adaptive importance sampling (Douc et al. 2007) checked it"
        )
    tests = {
        True: "The search passed its tests of convergence, which include the Pareto k of the "
        "importance weights (Vehtari et al. 2024).",
        False: "The search failed its tests of convergence, which include the Pareto k of the "
        "importance weights (Vehtari et al. 2024).",
        None: "",
    }
    sentences = [
        f"We searched the timing residuals of {count} pulsar{'s' * (count > 1)}, which span "
        f"{years:.1f} years, for a continuous gravitational wave from one {_shape(given)} "
        f"supermassive black-hole binary {band}, with cwcore {result.versions['cwcore']}.",
        _joined(result),
        chirp,
        f"{PULSAR_TERMS[given['method']]}, following Taylor, Ellis & Gair (2014).",
        *_noise(given.get("noise", {})),
        f"{estimate}, with a Monte Carlo error of {result.log_bayes_error:.2g} in ln B.",
        tests[result.converged],
        "Each pulsar's support was measured by leaving it out." * bool(result.dropout),
    ]
    return " ".join(filter(None, sentences))


def of_several(given: Mapping[str, Any], whole: bool = False) -> str:
    """How a list of sources was found. A `whole` paragraph also has the signal and the noise."""
    terms = f"{PULSAR_TERMS[given['method']]}, following Taylor, Ellis & Gair (2014)."
    sentences = [
        f"Up to {given['most']} {_shape(given)} binaries were fitted at once, with every number "
        "from none upwards equally likely beforehand, and one distance for each pulsar.",
        *([terms, *_noise(given.get("noise", {}))] if whole else []),
        "Adaptive importance sampling (Douc et al. 2007) gave the Bayes factor of each number. The "
        "samples were clustered by frequency and position, and a source's probability is the share "
        "of the posterior that has one with an SNR above 2 in its cluster.",
    ]
    return " ".join(sentences)


def _joined(result: SearchRecord) -> str:
    names = list(dict.fromkeys(x for row in result.pulsars for x in row.get("data_sets", {})))
    return (len(names) > 1) * (
        f"The data sets {', '.join(names[:-1])} and {''.join(names[-1:])} were joined. In a pulsar "
        "that several of them time, they shared its spin noise, and each kept its own timing model "
        "and its other noise."
    )


def _shape(given: Mapping[str, Any]) -> str:
    return "eccentric" if waveform_of(given).eccentric else "circular"


def _noise(noise: dict) -> list[str]:
    sampled = " and ".join(map(process_words, noise.get("sample", [])))
    own = "The timing models were marginalised, and each pulsar's noise was held fixed."
    if sampled:
        own = (
            f"The timing models were marginalised, and so were the amplitude and the index of "
            f"{sampled}; each pulsar's other noise was held fixed."
        )
    if not (common := noise.get("common")):
        return [own, "No common process was added to the pulsars' own noise values."]
    parts = []
    for key, label in [("log10_amplitude", "log10 amplitude"), ("gamma", "spectral index")]:
        low, high = np.resize(common[key], 2)
        how = f"fixed at {low:.4g}" if low == high else f"uniform from {low:.4g} to {high:.4g}"
        parts.append(f"its {label} was {how}")
    between = f"{CORRELATIONS.get(noise.get('correlation', ''), 'no')} correlations between pulsars"
    return [
        own,
        f"A common power-law process had {common['components']} harmonics and {between}; "
        f"{' and '.join(parts)}.",
    ]
