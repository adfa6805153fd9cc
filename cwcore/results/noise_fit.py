"""The posterior of the noise without a source, and the folder that keeps it."""

import json
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path

import tomli_w

from ..base import cautions
from ..base.files import PathLike, read_versioned_json, refuse_existing
from . import storage, wording
from .records import NoiseRecord
from .storage import CONFIG, FIT, SAMPLES

FORMAT_VERSION = 2
VALUES = "noise.json"


@dataclass(frozen=True, eq=False, repr=False)
class NoiseFit(NoiseRecord):
    """The posterior of the noise without a source.

    Attributes
    ----------
    samples : dict of ndarray
        Equally weighted samples, under enterprise's names. They follow the model that was asked
        for, with its correlations.
    best : dict
        The sampled values with the highest likelihood found.
    noise_values : dict
        Every pulsar's noise values, with `best` in place, and the common process. They serve as
        `noise_values` in `load_pulsars`, and as a noise dictionary in enterprise, which ignores
        the keys that are no parameters of its model, such as the numbers of harmonics.
    warnings : list of str
        What may make this fit misleading. Each also has a `kind` and `fields`.
    settings : dict
        The settings that repeat this fit.
    diagnostics : dict
        Checks of convergence, and the time taken.
    versions : dict
        Of cwcore, Python and the libraries, and the instruction set.
    input_hashes : dict
        A SHA-256 of each pulsar's data.
    log_bayes_correlation : float or None
        ln B of the correlated model against the uncorrelated one. None if the model has no
        correlation.
    log_bayes_correlation_error : float or None
        Its Monte Carlo standard error.
    converged : bool or None
        Whether every stage reached its error and passed every test of convergence. If not, do not
        quote the numbers. It is None in a folder that an earlier release wrote.
    failed_tests : dict
        For each test that failed, by its name: what was found, and the cure.
    """

    def __str__(self) -> str:
        return wording.noise_as_text(self)

    __repr__ = __str__

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit, with `noise_values` as noise.json.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.
        overwrite : bool
            Replace a fit that is there.
        """
        with claim_fit(folder, overwrite) as place:
            refuse_existing(place / FIT, overwrite)  # even one that is to be resumed
            write_fit(self, place)

    @classmethod
    def load(cls, folder: PathLike) -> "NoiseFit":
        """Read a fit that this or any earlier release wrote.

        Parameters
        ----------
        folder : path
            The folder of the fit.

        Returns
        -------
        NoiseFit
            As it was saved.
        """
        place = Path(folder).expanduser()
        content = read_versioned_json(place / FIT, FORMAT_VERSION)
        samples = storage.read_columns(place / SAMPLES, content) if content.get("sampled") else {}
        return cls(**storage.stored_fields(cls, content | {"samples": samples}, place / FIT))


def claim_fit(out: PathLike, overwrite: bool) -> AbstractContextManager[Path]:
    return storage.claim_for(FIT, (VALUES, SAMPLES, CONFIG), out, overwrite)


def write_fit(fit: NoiseFit, folder: Path) -> None:
    content = {f.name: getattr(fit, f.name) for f in fields(fit) if f.name != "samples"}
    content = {"format_version": FORMAT_VERSION, "sampled": bool(fit.samples)} | content
    content |= cautions.stored(fit.warnings)
    texts = {VALUES: json.dumps(fit.noise_values, indent=1), CONFIG: tomli_w.dumps(fit.settings)}
    storage.write_files(
        folder, FIT, content, texts | ({SAMPLES: fit.samples} if fit.samples else {})
    )
