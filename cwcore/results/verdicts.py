"""The one table of rules that gives every peak its verdict."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import logsumexp

from ..base.errors import listing
from ..inference.convergence import DROPOUT
from .records import SearchRecord

# The ln B above which evidence is called weak, a candidate, and strong (Kass & Raftery 1995).
WEAK, CANDIDATE, STRONG = 1.0, 3.0, 5.0
UNDECIDED, NOTHING, REJECTED = "no verdict", "no detection", "rejected"
UNCONFIRMED, STANDING = "unconfirmed", "candidate"

# The rivals of a source in the test of coherence, by name, and as a sentence has them.
SCRAMBLED, ONE_PULSAR, FREE = "scrambled sky", "one pulsar", "free sinusoids"
CLOCK, EPHEMERIS = "clock error", "ephemeris error"
RIVALS = {
    SCRAMBLED: "the same binary without its pattern on the sky",
    ONE_PULSAR: "a signal in one pulsar alone",
    FREE: "unrelated sinusoids in the pulsars",
    CLOCK: "a clock error (a monopole sinusoid)",
    EPHEMERIS: "an ephemeris error (a dipole sinusoid)",
}


@dataclass(frozen=True)
class Tested:
    """A peak's coherence. An earlier release's test, against free sinusoids alone, has no rival.

    `converged` is that of the rivals' searches.
    """

    value: float
    rival: str | None
    converged: bool | None


@dataclass(frozen=True)
class Peak:
    """All that the rules look at."""

    result: SearchRecord
    coherence: Tested | None
    log_bayes: float  # in the whole band, of which the result may have searched only a part

    @property
    def confirmation(self) -> float:
        """The least, among the pulsars that the peak needs. Version 1 of a result lacks them."""
        missing = -math.inf if self.result.sole_support else math.inf
        return min(self.result.confirmation.values(), default=missing)

    @property
    def closest(self) -> tuple[float, str]:
        """The coherence, or a bound on it from the rivals that the search tried, and the rival."""
        if (tested := self.coherence) and tested.converged is not False:
            return tested.value, RIVALS[tested.rival or FREE]
        bounds = [(x + math.log(len(RIVALS)), RIVALS[k]) for k, x in self.result.rivals.items()]
        return min(bounds, default=(math.inf, ""))

    @property
    def beaten(self) -> bool:
        return bool(self.closest[0] < -CANDIDATE)

    @property
    def only_dropout_failed(self) -> bool:
        """Data that no source fits often defeat the dropout, which leaves ln B as it is."""
        return set(self.result.failed_tests) == {DROPOUT}

    def words(self) -> dict[str, str]:
        result, names = self.result, " and ".join(self.result.sole_support)
        verb = "supports" if len(result.sole_support) == 1 else "support"
        needs = f" It needs {names}, and the other pulsars confirm it."
        return {
            "tests": listing(result.failed_tests),
            "cure": next(iter(result.failed_tests.values()), ""),
            "alone": f"{names} alone {verb} the candidate",
            "contradicted": ", and the other pulsars contradict it" * bool(result.confirmation),
            "rival": self.closest[1],
            "suspect": f" So far, the peak is better explained by {self.closest[1]}." * self.beaten,
            "favour": "the data "
            + "strongly " * bool(self.log_bayes > STRONG)
            + "favour a continuous wave over this noise",
            "needs": needs * bool(names),
        }


@dataclass(frozen=True)
class Rule:
    when: str  # as the manual words the test
    applies: Callable[[Peak], bool]
    status: str
    sentence: str  # with the keys of `Peak.words`


# The first rule that applies decides. A real source falls below either threshold of −3 at most once
# in e³ = 20 times, by Markov's inequality.
RULES = (
    Rule(
        "the search did not converge (but a peak that rule 5 rejects needs no dropout)",
        lambda x: x.result.converged is False and not (x.only_dropout_failed and x.beaten),
        UNDECIDED,
        "No verdict: the search did not converge ({tests}). {cure}{suspect}",
    ),
    Rule(
        f"ln B is at most {WEAK:g}",
        lambda x: x.log_bayes <= WEAK,
        NOTHING,
        "No evidence for a continuous wave.",
    ),
    Rule(
        f"ln B is at most {CANDIDATE:g}",
        lambda x: x.log_bayes <= CANDIDATE,
        NOTHING,
        "No detection: the evidence for a continuous wave is weak.",
    ),
    Rule(
        f"it rests on one pulsar, whose confirmation is below −{CANDIDATE:g}",
        lambda x: x.confirmation < -CANDIDATE,
        REJECTED,
        "Not a detection: {alone}{contradicted}.",
    ),
    Rule(
        f"its coherence is below −{CANDIDATE:g}",
        lambda x: x.beaten,
        REJECTED,
        "Not a detection: the peak is better explained by {rival}.",
    ),
    Rule(
        f"it rests on one pulsar, whose confirmation is at most {CANDIDATE:g}",
        lambda x: x.confirmation <= CANDIDATE,
        UNCONFIRMED,
        "Unconfirmed: {alone}, and the other pulsars are too insensitive to confirm it.",
    ),
    Rule(
        f"its coherence is at most {CANDIDATE:g}",
        lambda x: x.closest[0] <= CANDIDATE,
        UNCONFIRMED,
        "Unconfirmed: {favour}, but cannot tell it from {rival}.",
    ),
    Rule(
        "its test of coherence did not converge",
        lambda x: bool(x.coherence and x.coherence.converged is False),
        UNCONFIRMED,
        "Unconfirmed: {favour}, but the test of its coherence did not converge.",
    ),
    Rule(
        "an earlier release tested its coherence",
        lambda x: bool(x.coherence and x.coherence.rival is None),
        UNCONFIRMED,
        "Unconfirmed: {favour}, but an earlier release tested its coherence, and any two lines "
        "could pass that test. Raise simulations (--simulations), which also tests it anew.",
    ),
    Rule(
        "its coherence was tested",
        lambda x: bool(x.coherence),
        STANDING,
        "A candidate: {favour}, and the pulsars follow its pattern on the sky.{needs}",
    ),
    Rule(
        "its coherence was not tested, but it has dropout values",
        lambda x: bool(x.result.dropout),
        STANDING,
        "A candidate: {favour}.{needs} Its coherence is yet to be tested.",
    ),
    Rule(
        "it has neither",
        lambda x: True,
        STANDING,
        "A candidate: {favour}. It was not vetted: without dropout, nothing checked that several "
        "pulsars agree.",
    ),
)


def judge(
    result: SearchRecord, coherence: Tested | None = None, share: float = 1.0
) -> tuple[str, str]:
    """A peak's status, and the sentence that gives the reason.

    `share` is the part of the whole prior that the result searched. A result that has met all the
    rivals brings its own coherence.
    """
    if coherence is None and len(result.rivals) == len(RIVALS):
        value = math.log(len(RIVALS)) - float(logsumexp([-x for x in result.rivals.values()]))
        coherence = Tested(value, min(result.rivals, key=result.rivals.__getitem__), True)
    peak = Peak(result, coherence, result.log_bayes + math.log(share))
    rule = next(rule for rule in RULES if rule.applies(peak))
    return rule.status, rule.sentence.format_map(peak.words())


def documentation() -> str:
    """The manual's table of the rules."""
    rows = [f"| {i} | {rule.when} | {rule.status} |" for i, rule in enumerate(RULES, 1)]
    return "\n".join(["| Rule | If | The peak is |", "| --- | --- | --- |", *rows])
