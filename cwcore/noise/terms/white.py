"""White noise: EFAC, EQUAD and ECORR.

A TOA's variance is EFAC² (σ² + T2EQUAD²) + TNEQUAD². Values are by backend. One whose label is a
selector, a band or a group applies on top of those.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...base.checks import real
from ...base.errors import InputError, listing
from ...data.pulsar import Pulsar, backends
from ...data.tabulated import Tabulated
from ..parts import (
    WAY_ON,
    Context,
    Conventions,
    Entries,
    Part,
    Spelling,
    band_toas,
    enter,
    group_toas,
    labelled_toas,
    seconds,
)

EPOCH = 1.0  # s
# Why a key is ignored.
ABSENT_BACKEND = "no TOA has this backend"
LONE_TOAS = "no epoch has two TOAs"
NULL, AS_ASKED = "no value", "as asked"
SUPPLY = (
    "Supply the values with noise_values= (--noise), or use the TOA errors as they are with "
    "NoiseModel(bare_errors=True) (--bare-errors). In a TOML file, those settings are "
    "noise_values and noise.bare_errors."
)
# The Parkes PTA's bands, in MHz. Its ultra-wide receiver (UWL) has values of its own.
PARKES_BANDS = {"40CM": (0, 960), "20CM": (960, 2048), "10CM": (2048, 4032)}


@dataclass(frozen=True, eq=False)
class Ecorr:
    """One ECORR value (s), which the TOAs of each epoch among `toas` share."""

    key: str
    value: float
    toas: NDArray  # a mask
    least: int = 2  # TOAs that an epoch needs for it to apply; enterprise's rule is two


@dataclass(frozen=True, eq=False)
class WhiteNoise(Part):
    """Each array has one entry for each TOA. Times are in seconds."""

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
        Spelling("lone", "1 if ECORR applies in an epoch of one TOA too", "single_toa_ecorr"),
    )

    efac: NDArray
    equad: NDArray  # the backends', whose convention may be decided by the data
    temponest: NDArray  # whether that EQUAD's key says that EFAC does not scale it
    added: NDArray  # the variance of all other EQUADs
    ecorrs: list[Ecorr]

    @classmethod
    def read(cls, values: dict[str, Entries], context: Context) -> list["WhiteNoise"]:
        pulsar, general = context.pulsar, values.get("", {})
        if pulsar.tabulated is not None:
            return [cls._tabulated(pulsar.tabulated, values, context)]
        own, further = _by_backend(values, context)
        bare = [name for name in own if "efac" not in own[name] | general]
        if bare and not context.model.bare_errors:
            raise InputError(
                f"backend {listing(x or '(unnamed)' for x in bare)} has no noise values "
                f"(EFAC).{_hint(context)} {SUPPLY}"
            )
        index = backends(pulsar)[1]
        rows = [_row(entries, general) for entries in own.values()]
        efac, equad, temponest = (np.array(column)[index] for column in zip(*rows, strict=True))
        ecorrs = [
            Ecorr(entry[0], seconds(*entry), index == i)
            for i, entries in enumerate(own.values())
            if (entry := (general | entries).get("ecorr"))
        ]
        if ecorrs and not any("ecorr" in entries for entries in own.values()):
            ecorrs = [replace(ecorrs[0], toas=index >= 0)]  # with no backend, an epoch may mix them
        scaled, unscaled = np.zeros((2, len(index)))
        for toas, entries in further:
            for quantity, entry in entries.items():
                if quantity == "efac":
                    efac = np.where(toas, efac * real(*entry, 1e-3, 1e3), efac)
                elif quantity == "ecorr":
                    ecorrs.append(Ecorr(entry[0], seconds(*entry), toas))
                else:
                    (scaled if quantity == "t2equad" else unscaled)[toas] += seconds(*entry) ** 2
        added = efac**2 * scaled + unscaled
        lone = general.get("lone", ("", 0))[1] or context.model.single_toa_ecorr
        ecorrs = [replace(x, least=1) for x in ecorrs] if lone else _with_epochs(ecorrs, context)
        return [cls(efac, equad, temponest, added, ecorrs)]

    @classmethod
    def _tabulated(
        cls, table: Tabulated, values: dict[str, Entries], context: Context
    ) -> "WhiteNoise":
        if names := [key for entries in values.values() for key, _ in entries.values()]:
            raise InputError(
                f"its white noise came from enterprise, so {listing(names, 3)} would count twice. "
                f"Give other values to from_enterprise. {WAY_ON}"
            )
        none = np.zeros(len(table.errors))
        ecorrs = [Ecorr("", x.max(), x > 0, least=1) for x in table.ecorrs.T if x.any()]
        return cls(table.errors / context.pulsar.toaerrs, none, none > 0, none, ecorrs)

    def labels(self) -> list[str]:
        used = {
            "EFAC": (self.efac != 1).any(),
            "EQUAD": (self.equad + self.added).any(),
            "ECORR": self.ecorrs,
        }
        return [name for name, value in used.items() if value]

    def errors(self, pulsar: Pulsar, conventions: Conventions) -> NDArray:
        """Each TOA's standard deviation (s), without ECORR."""
        temponest = (
            self.temponest if conventions.equad is None else conventions.equad == "temponest"
        )
        errors = np.hypot(
            self.efac * pulsar.toaerrs, self.equad * np.where(temponest, 1, self.efac)
        )
        return np.hypot(errors, np.sqrt(self.added))


def _by_backend(
    values: dict[str, Entries], context: Context
) -> tuple[dict[str, Entries], list[tuple[NDArray, Entries]]]:
    """The values of each backend, under the name that its TOAs give it, and those of other
    labels."""
    own: dict[str, Entries] = {name: {} for name in backends(context.pulsar)[0]}
    further = []
    for label, entries in values.items():
        if not label:
            continue
        matches = [label] if label in own else [b for b in own if b.lower() == label.lower()]
        toas = labelled_toas(context.pulsar, label)
        if toas is None and not matches and set(entries) == {"ecorr"}:
            toas = _ecorr_toas(context.pulsar, label)
        names = [key for key, _ in entries.values()]
        if len(matches) == 1:
            for quantity, (key, value) in entries.items():
                enter(own[matches[0]], quantity, key, value)
        elif toas is not None and toas.any():
            further.append((toas, entries))
        elif "efac" in entries or toas is not None:
            context.ignored.update(dict.fromkeys(names, ABSENT_BACKEND))
        else:
            raise InputError(
                f"cwcore cannot model {listing(names)}: {label!r} is none of its backends "
                f"({listing(own)}), nor a band or a flag's value. {WAY_ON}"
            )
    return own, further


def _ecorr_toas(pulsar: Pulsar, label: str) -> NDArray | None:
    """The TOAs of an ECORR that is not by backend, if the label is known."""
    wide = np.char.find(np.asarray(pulsar.backend_flags), "UWL") >= 0
    band, _, receiver = label.upper().partition("_")
    if band == "GROUP":
        return group_toas(pulsar, label[len("group_") :])
    if band == "ALL" and receiver in ("", "DR2", "UWL"):
        return {"": wide | ~wide, "DR2": ~wide, "UWL": wide}[receiver]
    if band in PARKES_BANDS and receiver in ("", "UWL"):
        return band_toas(pulsar, *PARKES_BANDS[band]) & (wide if receiver else ~wide)
    masks = [x == label for x in pulsar.flags.values() if (x == label).any()]
    return masks[0] if masks and all(np.array_equal(masks[0], x) for x in masks) else None


def _with_epochs(ecorrs: list[Ecorr], context: Context) -> list[Ecorr]:
    """The ECORRs that have an epoch of several TOAs. The others are listed as ignored."""
    kept = [x for x in ecorrs if (np.diff(np.sort(context.pulsar.toas[x.toas])) < EPOCH).any()]
    lost = {x.key for x in ecorrs} - {x.key for x in kept}
    context.ignored.update(dict.fromkeys(sorted(lost), LONE_TOAS))
    return kept


def _hint(context: Context) -> str:
    """A sentence for the error message, on why these backends may lack an EFAC."""
    null = [key for key, why in context.ignored.items() if why == NULL and "efac" in key.lower()]
    strays = [key for key, why in context.ignored.items() if why == ABSENT_BACKEND]
    hints = [(null, " These keys are null: {}."), (strays, " These keys match no TOA: {}.")]
    return "".join(text.format(listing(names, 3)) for names, text in hints if names)


def _row(own: Entries, general: Entries) -> tuple[float, float, bool]:
    """One backend's EFAC, EQUAD and convention. Its own values override general ones."""
    equads = [[(q, *x[q]) for q in ("t2equad", "tnequad") if q in x] for x in (own, general)]
    equad = equads[0] or equads[1]
    if len(equad) > 1:
        raise InputError(f"{equad[0][1]} and {equad[1][1]} both give EQUAD. Keep one of them.")
    return (
        real(*(general | own).get("efac", ("", 1.0)), 1e-3, 1e3),
        seconds(*equad[0][1:]) if equad else 0.0,
        bool(equad) and equad[0][0] == "tnequad",
    )
