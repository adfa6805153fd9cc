"""How often noise alone gives a Bayes factor as large as a search's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..array import PulsarArray
from ..errors import InputError, choice, instance
from ..result import Result
from . import campaign


@dataclass(frozen=True, eq=False)
class Significance:
    """`p_value` counts the observation among the `null` values, so it is at least 1 / (n + 1)."""

    p_value: float
    error: float
    null: NDArray


def significance(
    array: PulsarArray,
    result: Result,
    count: int = 200,
    null: str = "noise",
    seed: int = 0,
    **options: Any,
) -> Significance:
    """A p-value for a result's ln B, from `count` repeats of its search, run as a campaign.

    null: "noise" simulates the array's noise model. "scramble" keeps the real residuals and
        moves the pulsars at random, which breaks a source's pattern over the sky and keeps any
        noise that the model lacks.
    Other options, such as `out`, `workers` and `executor`, are those of `campaign`.
    """
    instance("array", array, PulsarArray)
    instance("result", result, Result)
    if array._digests != result.input_hashes:
        raise InputError("This is not the array that was searched. Give the same pulsars.")
    scramble = choice("null", null, ("noise", "scramble")) == "scramble"
    config = {
        "array": array,
        "realisations": count,
        "seed": seed,
        "methods": [result.settings["method"]],
        "prior": result.settings["prior"],
    } | ({"scramble": True} if scramble else {"snrs": [0]})
    values = campaign(config, **options).where().table["log_bayes"]
    p = (1 + np.count_nonzero(values >= result.log_bayes)) / (1 + len(values))
    return Significance(p, math.sqrt(p * (1 - p) / (1 + len(values))), values)
