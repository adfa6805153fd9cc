"""Warnings that a program can tell apart without reading their words."""

import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .errors import CwcoreWarning

# What each kind of warning is about, and the fields that it may have. The manual prints this table.
KINDS = {
    "not converged": ("a test of convergence failed", "test, where, jobs"),
    "rough comparison": ("ln B without correlations did not converge", "tests, where"),
    "rough count": ("a count of sources far below the best did not converge", "count, tests"),
    "rough sampler": ("the sampler's own ln B, which decides nothing, did not converge", "test"),
    "sampler disagrees": ("the sampler's own ln B is far from the engine's", "sampler, engine"),
    "sole support": ("a candidate rests on one pulsar", "pulsar, confirmation"),
    "unphysical": ("the fitted binary lies within the Local Group", "mpc"),
    "harmonics": ("a candidate lies above a process's last harmonic", "processes, fgw"),
    "drift": ("the binary chirps, and the waveform does not", "share"),
    "prior edge": ("a posterior or a limit reaches an end of its prior", "parameter, where"),
    "correlations": ("the correlated background explains an apparent source", "uncorrelated"),
    "source favoured": ("a limit lies where the data favour a source", "where"),
    "more sources": ("a search for several sources has used all that it may", "most"),
    "orbit not tested": ("a candidate's test for eccentricity needs too much memory", "where"),
    "not vetted": ("an earlier release left a further peak unvetted", "low, high"),
    "failed jobs": ("some simulations or targets could not be searched", "jobs"),
    "versions": ("several versions of cwcore wrote one folder", "versions"),
    "earlier release": ("an earlier release's work is redone, or has a known fault", "path"),
    "unused setting": ("a setting or a column has no meaning here", "settings"),
    "misfit": ("the noise model does not fit the residuals", "names"),
    "unused noise": ("a noise value or a sampled process is not used", "names"),
    "convention": ("the data object to a convention of the noise keys", "setting, names"),
    "noise values": ("given noise values lack a pulsar or some terms", "names, terms"),
    "placeholder distance": ("a pulsar has enterprise's default distance", "names"),
    "no distance": ("a pulsar's file has a pdist that is no distance", ""),
    "pulsar": ("something in one pulsar's files may mislead", "pulsar"),
    "same position": ("two pulsars may be one, whose spin noise would pass for a source", "names"),
    "mixed standards": ("the TOAs have several ephemerides or time scales", "standard, values"),
    "no openmp": ("this build runs its likelihoods on one thread", ""),
    "unknown": ("an earlier release stored the words alone", ""),
}
# These hold for any result from the array, which gave them when it was built.
ARRAY_KINDS = (
    "misfit",
    "unused noise",
    "convention",
    "placeholder distance",
    "pulsar",
    "same position",
    "mixed standards",
)
_collecting = threading.local()


class Caution(str):
    """A warning's words, with its `kind` from `KINDS` and `fields` that JSON can hold."""

    kind: str
    fields: dict[str, Any]

    def __new__(cls, kind: str, text: str, /, **fields: Any) -> "Caution":
        caution = super().__new__(cls, text)
        caution.kind, caution.fields = kind, fields
        return caution

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, Any]]:
        return (self.kind, str.__str__(self)), self.fields

    def within(self, where: str) -> "Caution":
        """The same warning, about one part of a larger work."""
        return Caution(self.kind, f"{where}: {self}", **self.fields | {"where": where})


def warn(caution: Caution) -> None:
    """Python's warning has the same `kind` and `fields`."""
    if (collected := getattr(_collecting, "cautions", None)) is not None:
        collected.append(caution)
    else:
        warnings.warn(CwcoreWarning(caution), stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[Caution]]:
    """Within this, the thread's warnings go into a list. Python's own filters are not by thread."""
    before, _collecting.cautions = getattr(_collecting, "cautions", None), []
    try:
        yield _collecting.cautions
    finally:
        _collecting.cautions = before


def own(cautions: Iterable[Caution]) -> list[Caution]:
    """The warnings that are about a result, and not about its array."""
    return [caution for caution in cautions if caution.kind not in ARRAY_KINDS]


def stored(cautions: Iterable[str]) -> dict[str, Any]:
    """Two entries for a JSON file. A user's own result may hold plain text, which has no kind."""
    listed = list(cautions)
    details = [
        {"kind": getattr(x, "kind", "unknown"), "fields": getattr(x, "fields", {})} for x in listed
    ]
    return {"warnings": listed, "warning_details": details}


def restored(content: Mapping[str, Any]) -> list[Caution]:
    """The inverse of `stored`, and the warnings of a file that holds only their words."""
    texts = content.get("warnings", [])
    details = content.get("warning_details") or [{"kind": "unknown", "fields": {}}] * len(texts)
    return [Caution(x["kind"], text, **x["fields"]) for text, x in zip(texts, details, strict=True)]


def documentation() -> str:
    """The manual's table of the kinds."""
    rows = [f"| `{kind}` | {meaning} | {fields} |" for kind, (meaning, fields) in KINDS.items()]
    return "\n".join(["| Kind | Given when | Fields |", "| --- | --- | --- |", *rows])
