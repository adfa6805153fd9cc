import numpy as np
import pytest

from cwcore.plots import canvas


def test_the_maps_labels_are_at_their_right_ascensions():
    axes = canvas.sky_axes(canvas.figure())
    for place, label in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        hours = int(label.get_text().removesuffix("h"))
        assert canvas.on_sky(0.5, hours * np.pi / 12) == pytest.approx((place, np.pi / 6))
