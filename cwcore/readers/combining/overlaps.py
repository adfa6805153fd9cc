"""TOAs that stand in two data sets, and would count twice.

A release may hold another's TOAs as they are, or the same observations reduced again into other
channels. Either way they arrive at one time and in one radio band.
"""

import numpy as np
from numpy.typing import NDArray

from ...base.units import DAY
from ...data.pulsar import Pulsar
from ...data.sites import site_code
from ..text import number

# TCB gains on TDB at this rate since MJD 43144, by about 20 s so far. A data set may be in either.
TCB_RATE, TCB_EPOCH = 1.550519768e-8, 43144.0003725 * DAY
# Two reductions of one observation refer their TOAs to pulses within this many seconds.
SAME_TIME = 2.0
# One TOA in two files has the same radio frequency to the first share, since only one of them may
# have the Doppler shift of the Earth's motion. Rounding changes its error by less than the second.
SAME_FREQUENCY, SAME_ERROR = 2e-4, 1e-2
# In units of the error, a copy's residual is the same to the first of these. Under another timing
# model, the median step of the difference is below the second; independent noise gives 1.35.
SAME_RESIDUAL, SHARED_NOISE = 1e-8, 0.3
# Two telescopes may meet in time and band by chance. They do not do so on this many days.
LEAST_DAYS = 3


def shared_toas(one: Pulsar, other: Pulsar) -> tuple[NDArray, NDArray]:
    """For each of the two, a mask of its TOAs that the other holds too."""
    lengths, widths = ([_numbers(x, flag) for x in (one, other)] for flag in ("tobs", "bw"))
    offsets = TCB_RATE * (one.toas - TCB_EPOCH)
    i, j = _pairs_within(one.toas, other.toas, np.abs(offsets) + SAME_TIME + lengths[0] / 2)
    gaps = np.abs(one.toas[i] - other.toas[j])
    gaps = np.minimum(gaps, np.abs(gaps - np.abs(offsets[i])))
    sites, receivers = _agree(one, other, i, j, "telescope"), _agree(one, other, i, j, "fe", "be")
    at_once, freqs = (gaps < SAME_TIME) & (sites >= 0), _radio_frequencies(one, other, i, j)

    alike = (gaps < SAME_TIME) & np.isclose(freqs[0], freqs[1], rtol=SAME_FREQUENCY)
    copies = alike & (sites >= 0) & ((sites > 0) | (receivers > 0))
    # A release may spell the telescope in its own way, or scale the errors. The noise still tells.
    unscaled = np.isclose(one.toaerrs[i], other.toaerrs[j], rtol=SAME_ERROR, atol=0)
    for pairs in (alike, alike & unscaled):
        copies[pairs] |= _same_noise(one, other, i[pairs], j[pairs])
    with np.errstate(invalid="ignore"):  # both may be infinite
        one_band = np.abs(freqs[0] - freqs[1]) < np.maximum(widths[0][i], widths[1][j]) / 2
    during = gaps < np.maximum(np.minimum(lengths[0][i], lengths[1][j]) / 2, SAME_TIME)
    found = copies | (one_band & during & ((sites > 0) | ((receivers > 0) & (sites == 0))))
    if len(np.unique(one.toas[i[one_band & at_once]] // DAY)) >= LEAST_DAYS:
        found |= one_band & at_once
    return np.isin(np.arange(len(one.toas)), i[found]), np.isin(
        np.arange(len(other.toas)), j[found]
    )


def _same_noise(one: Pulsar, other: Pulsar, i: NDArray, j: NDArray) -> NDArray:
    """Which pairs of like TOAs are copies. Two simulated arrays may only share a schedule."""
    errors, times = np.minimum(one.toaerrs[i], other.toaerrs[j]), one.toas[i]
    differences = (one.residuals[i] - other.residuals[j]) / errors
    if len(np.unique(times // DAY)) >= LEAST_DAYS:
        steps, ratios = np.diff(differences[np.argsort(times)]), one.toaerrs[i] / other.toaerrs[j]
        varied = 2 * len(np.unique(errors)) > len(errors)
        if np.median(np.abs(steps)) < SHARED_NOISE or (varied and np.ptp(ratios) < 2 * SAME_ERROR):
            return np.ones(len(i), dtype=bool)  # their noise agrees, or errors that all differ do
    return np.abs(differences) < SAME_RESIDUAL


def _pairs_within(times: NDArray, others: NDArray, reach: NDArray) -> tuple[NDArray, NDArray]:
    """The indices of all pairs of a time and another that are within its reach."""
    order = np.argsort(others)
    low, high = np.searchsorted(others[order], [times - reach, times + reach])
    first = np.repeat(np.arange(len(times)), high - low)
    return first, order[np.arange(len(first)) + (high - np.cumsum(high - low))[first]]


def _numbers(pulsar: Pulsar, flag: str) -> NDArray:
    """The size of a flag's value at each TOA, or 0 where it has none."""
    texts, index = np.unique(pulsar.flags.get(flag, [""] * len(pulsar.toas)), return_inverse=True)
    return np.abs([number(text) or 0.0 for text in texts.tolist()])[index]


def _radio_frequencies(one: Pulsar, other: Pulsar, i: NDArray, j: NDArray) -> list[NDArray]:
    """Each pair's radio frequencies, which count as equal if either pulsar lacks them."""
    if one.freqs is None or other.freqs is None:
        return [np.ones(len(i))] * 2
    return [one.freqs[i], other.freqs[j]]


def _agree(one: Pulsar, other: Pulsar, i: NDArray, j: NDArray, *flags: str) -> NDArray:
    """For each pair, 1 if all these flags agree, −1 if one differs, and otherwise 0."""
    verdict = np.ones(len(i), dtype=int)
    for flag in flags:
        values = [x.flags.get(flag, np.full(len(x.toas), "")) for x in (one, other)]
        names, index = np.unique(np.concatenate(values), return_inverse=True)
        plain = ["" if x.lower() == "unknown" else site_code(x).lower() for x in names.tolist()]
        codes = np.unique(["", *plain], return_inverse=True)[1][1:][index]  # 0 for none
        here, there = codes[i], codes[len(one.toas) + j]
        verdict = np.minimum(verdict, np.where(here == there, 1, -1) * (here * there > 0))
    return verdict
