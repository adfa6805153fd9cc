"""A result's posterior on the sky."""

from ..base.checks import instance
from ..base.errors import InputError
from ..results.result import Result
from ..results.sky_map import SkyMap, has_map


def sky_map(result: Result) -> SkyMap:
    """The posterior of the source's position.

    Parameters
    ----------
    result : Result
        A search whose position was free.

    Returns
    -------
    SkyMap
        With its credible areas.
    """
    instance("result", result, Result)
    if not has_map(result.samples):
        raise InputError("This search fixed the sky position, so it has no map. Free it.")
    return SkyMap(result.samples["cos_gwtheta"], result.samples["gwphi"])
