"""The methods: each is one way to remove a pulsar's phase and distance from the likelihood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """A pulsar term and a phase rule, by the kernels' names for them (`_ext/api.h`)."""

    term: str
    phase: str  # "integral" stands for the chosen quadrature
    draws_distance: bool = False

    @property
    def evolves(self) -> bool:
        return self.term in ("marginal", "catalogue", "given")

    @property
    def pulsar_names(self) -> tuple[str, ...]:
        """The parameters that each pulsar adds."""
        if self.phase != "given":
            return ()
        return ("pulsar_phase", "pulsar_distance")[: 1 + self.evolves]


METHODS = {
    "marginal": Method("marginal", "integral"),
    "drawn-distance": Method("given", "integral", draws_distance=True),
    "fixed-distance": Method("catalogue", "integral"),
    "nonevolving": Method("steady", "integral"),
    "nonevolving-max": Method("steady", "max"),
    "pml": Method("isotropic", "bessel"),
    "tp": Method("isotropic", "max"),
    "earth-term": Method("none", "max"),
    "full": Method("given", "given"),
    "full-nonevolving": Method("steady", "given"),
}
ECCENTRIC_METHODS = ("marginal", "fixed-distance", "earth-term", "full")
QUADRATURES = ("auto", "gauss-kronrod")

# The method that integrates out what a full one samples. The two have the same evidence.
INTEGRATED = {"full": "marginal", "full-nonevolving": "nonevolving"}
