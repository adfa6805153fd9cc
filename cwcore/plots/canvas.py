"""What the plots share."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter

from ..base.files import atomic

BLUE, RED, GREY, ORANGE = "#2166ac", "#c0392b", "#666666", "#e08214"
LABELS = {
    "log10_fgw": r"$\log_{10} f$ (Hz)",
    "log10_h": r"$\log_{10} h$",
    "log10_mc": r"$\log_{10} \mathcal{M}$ ($M_\odot$)",
    "log10_dist": r"$\log_{10} D_L$ (Mpc)",
    "cos_gwtheta": r"$\cos\theta$",
    "gwphi": r"$\phi$ (rad)",
    "cos_inc": r"$\cos\iota$",
    "psi": r"$\psi$ (rad)",
    "phase0": r"$\Phi_0$ (rad)",
    "eccentricity": r"$e$",
    "mean_anomaly": r"$l_0$ (rad)",
    "mass_ratio": r"$q$",
    "gw_log10_A": r"common $\log_{10} A$",
    "gw_gamma": r"common $\gamma$",
}
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class PlainPowers(LogFormatterSciNotation):
    """The usual labels of a logarithmic axis, as plain text, which is far quicker to set."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        if power := re.fullmatch(
            r"\$\\mathdefault\{(?:([\d.]+)\\times)?10\^\{(-?\d+)\}\}\$", label
        ):
            return f"{power[1]}×" * bool(power[1]) + "10" + power[2].translate(SUPERSCRIPTS)
        return label


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def savefig(self, *where: Any, **options: Any) -> None:
        for axis in (x for axes in self.axes for x in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":
                if type(axis.get_major_formatter()) is LogFormatterSciNotation:
                    axis.set_major_formatter(PlainPowers())
                if type(axis.get_minor_formatter()) is LogFormatterSciNotation:
                    axis.set_minor_formatter(PlainPowers(labelOnlyBase=False))
        super().savefig(*where, **options)


def figure(width: float = 6.5, height: float = 4.0) -> Figure:
    return Canvas(figsize=(width, height), layout="constrained")


def png(drawing: Figure) -> bytes:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def save(drawing: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        if path.suffix == ".pdf":
            drawing.savefig(temporary, metadata={"CreationDate": None})
        else:
            temporary.write_bytes(png(drawing))


def regions(
    axes: Any, x: NDArray, y: NDArray, extent: Any, levels: tuple[float, ...] = (0.9, 0.5)
) -> None:
    """Shade the regions that hold these shares of the samples."""
    counts, x_edges, y_edges = np.histogram2d(x, y, 40, extent)
    smooth = gaussian_filter(counts, 1.0 if len(x) > 2000 else 1.5)
    ordered = np.sort(smooth.ravel())[::-1]
    heights = np.unique(ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), levels)])
    centres = [np.r_[e[0], (e[1:] + e[:-1]) / 2, e[-1]] for e in (x_edges, y_edges)]
    shades = ["#d1e5f0", "#92c5de", "#4393c3"][-len(heights) :]
    padded = np.pad(smooth.T, 1, mode="edge")
    axes.contourf(*centres, padded, [*heights, 2 * ordered[0]], colors=shades)


def sky_axes(drawing: Figure) -> Any:
    """A Mollweide map with right ascension rising to the left, as seen on the sky."""
    axes = drawing.add_subplot(projection="mollweide")
    hours = np.arange(4, 24, 4)
    axes.set_xticks(np.pi - hours * np.pi / 12, [f"{hour}h" for hour in hours], color=GREY)
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.grid(alpha=0.3)
    return axes


def on_sky(cos_theta: ArrayLike, phi: ArrayLike) -> tuple[NDArray, NDArray]:
    return np.pi - np.mod(phi, 2 * np.pi), np.arcsin(np.clip(cos_theta, -1, 1))


def mark_pulsars(axes: Any, positions: ArrayLike) -> tuple[NDArray, NDArray]:
    """Put a star on the map at each unit vector, and return where."""
    x, y, z = np.transpose(positions)
    where = on_sky(z, np.arctan2(y, x))
    axes.plot(*where, "*", color=ORANGE, markersize=9, mec="black", mew=0.3, label="pulsars")
    return where


def sky_contours(axes: Any, grid: tuple[NDArray, NDArray], *values: Any, **style: Any) -> Any:
    """Filled contours on a `sky_grid`. Left to project them, matplotlib cuts each edge in 75."""
    points = np.stack(on_sky(*grid), axis=-1)
    x, y = axes.transProjection.transform(points.reshape(-1, 2)).T.reshape(2, *grid[0].shape)
    return axes.contourf(x, y, *values, transform=axes.transAffine + axes.transAxes, **style)


def sky_grid(rows: int) -> tuple[NDArray, NDArray]:
    """(cos θ, ϕ) of a grid that covers the map."""
    phi, dec = np.meshgrid(np.linspace(1e-9, 2 * np.pi - 1e-9, 2 * rows), np.linspace(-1, 1, rows))
    return np.sin(dec * np.pi / 2), phi
