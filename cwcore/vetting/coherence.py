"""A source against a mixture of rivals, each of which holds its power without its pattern."""

import math
from collections.abc import Mapping

from ..analyses.conditionals import searched
from ..analyses.rivals import Contest, mixed
from ..base.cautions import warn
from ..base.checks import whole
from ..base.deadline import Deadline
from ..base.runtime import Progress, thread_count
from ..config import settings
from ..inference.run import Run
from ..likelihood.array import PulsarArray
from ..results.result import Result
from ..results.verdicts import RIVALS
from ..results.wording import all_converged, failure_messages


class Coherence(float):
    """ln B of a source against an equal mixture of five rivals. It is a float, with attributes.

    Parameters
    ----------
    value : float
        The number itself.
    error : float
        Its Monte Carlo standard error.
    converged : bool or None
        Whether the search, and that of every rival, passed the tests of convergence. It is None if
        an earlier release made the search.
    rivals : mapping
        ln B of the source against each rival alone: "scrambled sky", "one pulsar", "free
        sinusoids", "clock error" and "ephemeris error".
    """

    error: float
    converged: bool | None
    rivals: dict[str, float]

    def __new__(
        cls,
        value: float,
        error: float = math.nan,
        converged: bool | None = None,
        rivals: Mapping[str, float] | None = None,
    ) -> "Coherence":
        found = super().__new__(cls, value)
        found.error, found.converged, found.rivals = error, converged, dict(rivals or {})
        return found

    @property
    def rival(self) -> str | None:
        """The name of the rival that came closest."""
        return min(self.rivals, key=self.rivals.__getitem__, default=None)


def coherence(
    array: PulsarArray,
    result: Result,
    seed: int = 0,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Coherence:
    """ln B of a search's source against signals that have its power but not its pattern.

    The rivals are the same binary seen from a random position by each pulsar, a binary's signal in
    one pulsar, unrelated sinusoids, a clock error and an ephemeris error. All take the candidate's
    band of frequency and the search's noise model.

    Parameters
    ----------
    array : PulsarArray
        The array that was searched, with the same noise model.
    result : Result
        The search.
    seed : int
        One seed gives one result.
    threads : int, optional
        The default is the cores that the process may use. The result does not depend on it.
    progress : callable, optional
        Called with a stage's name and the share of it that is done.
    time_limit : float, optional
        In seconds. The call then ends with what it has, and with `converged` false.

    Returns
    -------
    Coherence
        A float. Above 3 the pulsars follow one source's pattern, and below −3 a rival is better.
    """
    run = Run(whole("seed", seed), deadline=Deadline(time_limit))
    like = searched(array, result).changed(threads=thread_count(threads))
    contest = Contest(like, settings.prior(result.settings["prior"]), result.samples)
    source = contest.source(result.log_bayes, result.log_bayes_error)
    rivals = contest.rivals(RIVALS, run, progress)
    together = mixed(list(rivals.values()), len(rivals))
    for caution in failure_messages(together.failures):
        warn(caution.within("In the test of coherence"))
    return Coherence(
        source.value - together.value,
        math.hypot(source.error, together.error),
        all_converged([result.converged, not together.failures]),
        {name: source.value - rival.value for name, rival in rivals.items()},
    )
