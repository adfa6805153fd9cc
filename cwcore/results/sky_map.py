"""A source's posterior on the sky."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..base.checks import real, whole
from ..base.errors import InputError, optional_module
from ..base.files import PathLike, atomic, refuse_existing
from ..base.runtime import serial_blas
from ..base.version import __version__
from ..inference import mixture as mixtures
from ..signals import sky

WHOLE_SKY = 4 * math.pi * math.degrees(1) ** 2  # square degrees
FLOOR = 1e-4  # the share of the map that is spread over the whole sky
DRAWS, UNIFORM_DRAWS = 100_000, 0.2  # that measure areas, and the share of them spread evenly
SAMPLES_PER_COMPONENT, MOST_COMPONENTS, REFITS = 150, 16, 3
PIXELS_IN_HALF, NSIDE_POWERS = 50, (5, 10)  # the default map has so many pixels in its 50% area


class SkyMap:
    """A smooth fit to a source's sky position. Credible regions hold their share of the samples.

    The coordinates keep areas, so a mixture fitted in them needs no pixels, however sharp it is.

    Parameters
    ----------
    cos_gwtheta : ndarray
        Samples of the sine of the declination.
    gwphi : ndarray
        Samples of the right ascension, in radians.
    """

    def __init__(self, cos_gwtheta: NDArray, gwphi: NDArray) -> None:
        rng, points = np.random.default_rng(0), _square(cos_gwtheta, gwphi)
        periodic, weights = np.array([False, True]), np.zeros(len(points))
        most = int(np.clip(len(points) / SAMPLES_PER_COMPONENT, 2, MOST_COMPONENTS))
        with serial_blas():
            self._fit = mixtures.fit(points, weights, periodic, rng, None, most)
            for _ in range(REFITS):
                self._fit = mixtures.fit(points, weights, periodic, rng, self._fit, most)
            drawn, valid = self._fit.draw(DRAWS, UNIFORM_DRAWS, rng)
        self._heights = np.sort(self._fit.log_density(points, FLOOR))
        self._drawn_heights = self._fit.log_density(drawn[valid], FLOOR)
        self._drawn_areas = (
            WHOLE_SKY / DRAWS / np.exp(self._fit.log_density(drawn[valid], UNIFORM_DRAWS))
        )

    def _log_density(self, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> NDArray:
        cos_theta, phi = np.broadcast_arrays(*sky.checked(np.ones(()), cos_gwtheta, gwphi)[1:])
        return self._fit.log_density(_square(cos_theta, phi), FLOOR).reshape(phi.shape)

    def density(self, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> Any:
        """The posterior density at some positions.

        Parameters
        ----------
        cos_gwtheta : array_like
            The sine of the declination.
        gwphi : array_like
            The right ascension, in radians.

        Returns
        -------
        float or ndarray
            Probability per steradian.
        """
        return np.exp(self._log_density(cos_gwtheta, gwphi)) / (4 * math.pi)

    def credible_level(self, cos_gwtheta: ArrayLike, gwphi: ArrayLike) -> Any:
        """How far out in the posterior some positions lie.

        Parameters
        ----------
        cos_gwtheta : array_like
            The sine of the declination.
        gwphi : array_like
            The right ascension, in radians.

        Returns
        -------
        float or ndarray
            The probability in the smallest region that reaches each position.
        """
        below = np.searchsorted(self._heights, self._log_density(cos_gwtheta, gwphi))
        return 1 - below / len(self._heights)

    def area(self, level: float = 0.9) -> float:
        """The area of the smallest region that holds some probability.

        Parameters
        ----------
        level : float
            That probability.

        Returns
        -------
        float
            In square degrees.
        """
        height = np.quantile(self._heights, 1 - real("level", level, 0, 1))
        return min(float(self._drawn_areas[self._drawn_heights >= height].sum()), WHOLE_SKY)

    def __repr__(self) -> str:
        return f"SkyMap(50%: {self.area(0.5):,.4g} deg², 90%: {self.area(0.9):,.5g} deg²)"

    def write_fits(
        self, path: PathLike, nside: int | None = None, *, overwrite: bool = False
    ) -> None:
        """Write each pixel's probability, in nested equatorial HEALPix.

        Parameters
        ----------
        path : path
            The FITS file.
        nside : int, optional
            A power of two. The default puts 50 pixels or more in the 50% area, up to 1024.
        overwrite : bool
            Replace a file that is there.
        """
        healpix = optional_module("astropy_healpix", "healpix", "A HEALPix map")
        from astropy.io import fits

        if nside is None:
            wanted = math.sqrt(PIXELS_IN_HALF * WHOLE_SKY / max(self.area(0.5), 1e-6) / 12)
            nside = 2 ** int(np.clip(math.ceil(math.log2(wanted)), *NSIDE_POWERS))
        if (nside := whole("nside", nside, 1, 2048)) & (nside - 1):
            raise InputError(f"nside is {nside}. Give a power of two.")
        refuse_existing(place := Path(path).expanduser(), overwrite)
        ra, dec = healpix.healpix_to_lonlat(np.arange(12 * nside**2), nside, order="nested")
        density = self.density(np.sin(dec.radian), ra.radian)
        column = fits.Column("PROB", "D", "pix-1", array=density / density.sum())
        table = fits.BinTableHDU.from_columns([column])
        table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="C", NSIDE=nside)
        table.header.update(INDXSCHM="IMPLICIT", CREATOR=f"cwcore {__version__}")
        table.header.update(AREA50=self.area(0.5), AREA90=self.area(0.9))
        with atomic(place) as temporary:
            table.writeto(temporary)


def _square(cos_theta: NDArray, phi: NDArray) -> NDArray:
    return np.column_stack([(np.ravel(cos_theta) + 1) / 2, np.ravel(phi) / (2 * np.pi) % 1])


def has_map(samples: Mapping[str, NDArray]) -> bool:
    return all(np.ptp(samples[name]) > 0 for name in ("cos_gwtheta", "gwphi"))
