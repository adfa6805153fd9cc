"""White noise: EFAC, EQUAD and ECORR, by backend."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...base.errors import InputError, listing
from ...data.pulsar import Pulsar, backends
from ..parts import WAY_ON, Context, Conventions, Entries, Part, Spelling, enter, seconds

ABSENT_BACKEND = "no TOA has this backend"
SUPPLY = (
    "Supply the values with noise_values= (--noise), or use the TOA errors as they are with "
    "NoiseModel(bare_errors=True) (--bare-errors)."
)


@dataclass(frozen=True, eq=False)
class WhiteNoise(Part):
    """Each array has one entry for each backend. Times are in seconds."""

    term = "white"
    spellings = (
        Spelling("efac", "EFAC", "BACKEND_efac efac-BACKEND"),
        Spelling("t2equad", "log10 EQUAD (s), scaled by EFAC", "BACKEND_log10_t2equad"),
        Spelling(
            "tnequad",
            "log10 EQUAD (s), not scaled by EFAC",
            "BACKEND_log10_tnequad BACKEND_log10_equad equad-BACKEND",
        ),
        Spelling(
            "ecorr",
            "log10 ECORR (s)",
            "basis_ecorr_BACKEND_log10_ecorr ecorr_sherman-morrison_BACKEND_log10_ecorr "
            "BACKEND_log10_ecorr BACKEND_log10_tnecorr jitter_q-BACKEND ecorr-BACKEND",
        ),
    )

    efac: NDArray
    equad: NDArray
    ecorr: NDArray
    temponest: NDArray  # whether that EQUAD's key says that EFAC does not scale it
    shared_epochs: bool  # one ECORR with no backend: an epoch may mix backends

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["WhiteNoise"]:
        own, general = _by_backend(values, context), values.get("", {})
        bare = [name or "(unnamed)" for name in own if "efac" not in own[name] | general]
        if bare and not context.model.bare_errors:
            skipped = context.ignored
            others = f" These keys match no TOA: {listing(skipped, 3)}." if skipped else ""
            raise InputError(
                f"backend {listing(bare)} has no noise values (EFAC).{others} {SUPPLY}"
            )
        rows = [_row(entries, general) for entries in own.values()]
        efac, equad, ecorr, temponest = map(np.array, zip(*rows, strict=True))
        shared = "ecorr" in general and not any("ecorr" in entries for entries in own.values())
        return [cls(efac, equad, ecorr, temponest, shared)]

    def labels(self) -> list[str]:
        values = {"EFAC": self.efac != 1, "EQUAD": self.equad, "ECORR": self.ecorr}
        return [name for name, value in values.items() if value.any()]

    def errors(self, pulsar: Pulsar, conventions: Conventions) -> NDArray:
        """Each TOA's standard deviation (s), without ECORR."""
        equad, backend = conventions.equad, backends(pulsar)[1]
        temponest = self.temponest if equad is None else equad == "temponest"
        added = self.equad * np.where(temponest, 1, self.efac)
        return np.hypot(self.efac[backend] * pulsar.toaerrs, added[backend])


def _by_backend(values: dict[str, Entries], context: Context) -> dict[str, Entries]:
    """The labelled values, under the names that the TOAs give their backends."""
    own: dict[str, Entries] = {name: {} for name in backends(context.pulsar)[0]}
    for label, entries in values.items():
        if not label:
            continue
        matches = [label] if label in own else [b for b in own if b.lower() == label.lower()]
        if len(matches) == 1:
            for quantity, (key, value) in entries.items():
                enter(own[matches[0]], quantity, key, value)
        elif "efac" in entries:
            context.ignored.update({key: ABSENT_BACKEND for key, _ in entries.values()})
        else:  # a band or a group of backends
            raise InputError(
                f"cwcore cannot model {listing(key for key, _ in entries.values())}: {label!r} "
                f"is none of its backends ({listing(own)}). {WAY_ON}"
            )
    return own


def _row(own: Entries, general: Entries) -> tuple[float, float, float, bool]:
    """One backend's entry in each array of WhiteNoise. Its own values override general ones."""
    equads = [[(q, *x[q]) for q in ("t2equad", "tnequad") if q in x] for x in (own, general)]
    equad = equads[0] or equads[1]
    if len(equad) > 1:
        raise InputError(f"{equad[0][1]} and {equad[1][1]} both give EQUAD. Keep one of them.")
    entries = general | own
    return (
        real(*entries.get("efac", ("", 1.0)), 1e-3, 1e3),
        seconds(*equad[0][1:]) if equad else 0,
        seconds(*entries["ecorr"]) if "ecorr" in entries else 0,
        bool(equad) and equad[0][0] == "tnequad",
    )
