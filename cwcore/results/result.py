"""What a search finds."""

from dataclasses import dataclass

from ..base.files import PathLike, refuse_existing
from . import markup, storage, wording
from .records import SearchRecord


@dataclass(frozen=True, eq=False, repr=False)
class Result(SearchRecord):
    """A Bayes factor for a continuous wave against noise alone, and the posterior.

    Attributes
    ----------
    log_bayes : float
        ln B, against the same noise model without a source.
    log_bayes_error : float
        Its Monte Carlo standard error.
    samples : dict of ndarray
        Equally weighted samples. Beside the method's parameters are `log10_dist` (luminosity
        distance, Mpc) and `log10_zeta` (Mc^(5/3) / D_L, in s^(2/3)), and any sampled
        noise under enterprise's names.
    log_likelihood : ndarray
        ln Λ of each sample, at its own noise. With correlations it is a noisy estimate.
    best : dict
        The source with the highest likelihood found.
    dropout : dict
        For each pulsar, ln(B with all pulsars / B without that one).
    dropout_error : dict
        The errors of those values.
    sole_support : list of str
        The pulsars without any one of which a candidate is gone.
    sampler_log_bayes : float
        The sampler's own estimate of ln B, before the engine. With sampled or
        correlated noise, it is for one common spectrum without correlations.
    sampler_log_bayes_error : float
        The sampler's own estimate of its error.
    drift_share : float or None
        The share of the posterior in which the chirp shifts the phase by over half a radian within
        the span. None for a method without a chirp mass.
    warnings : list of str
        What may make this result misleading. Each also has a `kind` and `fields`.
    conventions : dict
        How the EQUAD values and the DM amplitudes were read.
    pulsars : list of dict
        `PulsarArray.describe` of the array that was searched.
    settings : dict
        The settings that repeat this search.
    diagnostics : dict
        Counts of likelihood calls, checks of convergence, and the time taken.
    versions : dict
        Of cwcore, Python and the libraries, and the instruction set.
    input_hashes : dict
        A SHA-256 of each pulsar's data.
    log_bayes_uncorrelated : float
        ln B with the common process uncorrelated. It is `log_bayes` if the model has no
        correlation. Otherwise it is a comparison, and only a warning says if it did not converge.
    log_bayes_uncorrelated_error : float
        Its Monte Carlo standard error.
    log_bayes_correlation : float or None
        ln B of the correlated model against the uncorrelated one, both without a source.
    log_bayes_correlation_error : float or None
        Its Monte Carlo standard error.
    noise_alone_samples : dict of ndarray
        Equally weighted samples of the noise without a source, if it was sampled.
    excluded_share : float
        The share of the prior that a chirping search left out, because those binaries merge or
        more than double their frequency. ln B is for the rest, renormalised.
    confirmation : dict
        For each pulsar in `sole_support`: ln B of the whole array less ln B of that pulsar alone.
        Below −3 the others contradict the source that it predicts, and above 3 they confirm it.
    pulsar_snr : dict
        The fitted source's SNR in each pulsar, for a candidate with dropout values. Half its square
        is about the dropout that the source predicts there.
    converged : bool or None
        Whether every stage reached its error and passed every test of convergence. If not, do not
        quote the numbers. It is None in a folder that an earlier release wrote.
    failed_tests : dict
        For each test that failed, by its name: what was found, and the cure.
    rivals : dict
        ln B of a candidate against a "clock error" or an "ephemeris error". A search with dropout
        tries them if they fit about as well as the source. A search within an analysis has all
        five rivals of `cwcore.coherence`.
    data_set_dropout : dict
        For each data set that `combine` joined, ln(B with all / B without that one), to about 0.15.
        Each takes a search of its own, so it is found only for a candidate, with `dropout`.
    """

    @property
    def verdict(self) -> str:
        """The outcome, in one sentence."""
        return wording.verdict(self)

    def __str__(self) -> str:
        return wording.as_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return markup.as_html(self)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a run folder.

        Parameters
        ----------
        folder : path
            It is made if it does not exist.
        overwrite : bool
            Replace a result that is there.
        """
        with storage.claim_run(folder, overwrite) as place:
            refuse_existing(place / storage.RESULT, overwrite)  # even one that is to be resumed
            storage.write_run(self, place)

    @classmethod
    def load(cls, folder: PathLike) -> "Result":
        """Read a run folder that this or any earlier release wrote.

        Parameters
        ----------
        folder : path
            The folder, or the result.json in it.

        Returns
        -------
        Result
            As it was saved.
        """
        return cls(**storage.read_run(folder, cls))
