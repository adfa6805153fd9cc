"""A list of sources against the true ones."""

import cwcore

LISTED, LOUD, LEVEL = 0.9, 9, 0.999  # a probability, an SNR, and the regions that hold the truth


def holds(source, truth: dict, level: float = LEVEL) -> bool:
    """Whether a true source lies in a listed one's regions of frequency and sky."""
    low, _, high = source.interval("log10_fgw", level)
    place = source.sky_map.credible_level(truth["cos_gwtheta"], truth["gwphi"])
    return bool(low <= truth["log10_fgw"] <= high and place <= level)


def listing_faults(found: cwcore.SeveralResult, truths: list[dict]) -> tuple[int, int]:
    """How many loud sources are not listed, and how many listed ones are false."""
    listed = [x for x in found.sources if x.probability > LISTED]
    missed = sum(not any(holds(x, y) for x in listed) for y in truths if y["snr"] > LOUD)
    return missed, sum(not any(holds(x, y) for y in truths) for x in listed)
