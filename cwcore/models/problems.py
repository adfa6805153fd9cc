"""The problem that suits an array's noise."""

import math
from collections.abc import Sequence

from ..base.accuracy import ACCURACY
from ..inference.engine import Goal, Problem
from .block import Settings
from .fixed_noise import FixedNoise
from .joint import check_method
from .ranks import Ranks
from .sampled_noise import SampledNoise
from .target import Target


def joint_problem(
    targets: Sequence[Target],
    ranks: Ranks | None,
    rough: bool | None,
    leave_out: bool = False,
    compared: Sequence[Goal] = (),
) -> Problem:
    """The targets share an array, a method and a waveform. Without `ranks` it is uncorrelated.

    `rough` takes the rough integral over distance, or with None the one for exploring. `leave_out`
    keeps what dropout needs, and `Joint` describes `compared`.
    """
    like = max((x.source for x in targets), key=lambda x: x.highest_frequency).like
    check_method(like)
    tolerance = {None: like.exploring, True: ACCURACY.rough_distance, False: ACCURACY.distance}[
        rough
    ]
    # A hopeless source may still matter without the pulsar that rules it out.
    exact = leave_out and not (rough or like.core.free)
    floor = -math.inf if exact else min(x.floor for x in targets)
    kind = SampledNoise if like.core.sampled else FixedNoise
    return kind(targets, Settings(like, tolerance, floor, ranks, leave_out), compared)
