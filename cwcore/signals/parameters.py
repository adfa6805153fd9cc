"""The parameters of a binary, with enterprise's names and signs."""

import math
from dataclasses import dataclass

TURN = 2 * math.pi


@dataclass(frozen=True)
class Parameter:
    """What the prior, the likelihood and the simulator need to know of one parameter."""

    name: str
    default: tuple[float, float]  # the range of the default prior, which is uniform
    allowed: tuple[float, float]  # what a prior or a simulated source may ask for
    computable: tuple[float, float]  # where the likelihood can be evaluated
    period: float | None = None


def _angle(name: str, period: float) -> Parameter:
    return Parameter(name, (0.0, period), (-2 * TURN, 2 * TURN), (-1e6, 1e6), period)


# These are the first columns of a row of sources in every waveform, in this order. A waveform
# lists any further parameters after them.
BINARY = {
    parameter.name: parameter
    for parameter in (
        Parameter("log10_fgw", (-9.0, -7.0), (-12, -3), (-12, 0)),
        Parameter("log10_h", (-18.0, -11.0), (-30, -8), (-100, -5)),
        Parameter("log10_mc", (7.0, 10.0), (0, 13), (0, 13)),
        Parameter("cos_gwtheta", (-1.0, 1.0), (-1, 1), (-1, 1)),
        _angle("gwphi", TURN),
        Parameter("cos_inc", (-1.0, 1.0), (-1, 1), (-1, 1)),
        _angle("psi", math.pi),
        _angle("phase0", TURN),
    )
}
FGW, STRAIN, MASS, COS_THETA, PHI, COS_INC, PSI, PHASE = range(len(BINARY))
ORBIT = {
    parameter.name: parameter
    for parameter in (
        Parameter("eccentricity", (0.0, 0.8), (0, 0.9), (0, 0.9)),
        _angle("mean_anomaly", TURN),
        Parameter("mass_ratio", (0.1, 1.0), (1e-3, 1), (1e-3, 1)),
    )
}
ECCENTRICITY, ANOMALY, MASS_RATIO = range(len(BINARY), len(BINARY) + len(ORBIT))
PARAMETERS = BINARY | ORBIT
DEFAULT_FMAX = 1e-7  # Hz: the top of the default prior
