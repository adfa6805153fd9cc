"""The list that follows from made-up samples of several sources."""

import numpy as np
import pytest

from cwcore.analyses.clusters import clusters
from cwcore.analyses.listing import distinct
from cwcore.results.several import ListedSource
from cwcore.signals import sky

SAMPLES = 3000


def listed(*sources):
    """Each source is (bins, cos θ, ϕ, present), for all samples alike or for each."""
    rng = np.random.default_rng(0)
    columns = [np.broadcast_arrays(*one, np.zeros(SAMPLES))[:4] for one in sources]
    values = np.transpose(columns, (1, 2, 0)).astype(float)
    values[:3] += rng.normal(0, 1, values[:3].shape) * np.reshape([0.1, 0.04, 0.1], (3, 1, 1))
    order = rng.permuted(np.tile(np.arange(len(sources)), (SAMPLES, 1)), axis=1)
    bins, cos_theta, phi, present = np.take_along_axis(values, order[None], 2)
    places = sky.direction(np.clip(cos_theta, -1, 1), phi)
    found = clusters(bins, places, present > 0, np.full(SAMPLES, 1 / SAMPLES))
    each = [np.bincount(order[x >= 0, x[x >= 0]], minlength=len(sources)) / SAMPLES for x in found]
    return np.array(sorted(each, key=lambda x: x.argmax()))


def chance(probability, seed=1):
    return np.random.default_rng(seed).random(SAMPLES) < probability


def test_two_sources_in_one_bin_stay_apart_in_any_order():
    found = listed((10, 0.4, 1, True), (10.2, -0.5, 4, True), (25, 0.4, 1, chance(0.3)))
    assert found == pytest.approx(np.diag([1, 1, 0.3]), abs=0.03)


def test_a_doubtful_neighbour_takes_nothing_from_a_certain_source():
    found = listed((10, 0.4, 1, True), (10.3, -0.2, 2, chance(0.4)))
    assert found == pytest.approx(np.diag([1, 0.4]), abs=0.03)


def test_one_source_with_two_positions_is_listed_once():
    assert listed((10, 0.4, np.where(chance(0.5), 1, 4), True)).tolist() == [[1]]


def test_a_broad_frequency_is_not_split():
    bins = np.random.default_rng(2).normal(20, 0.9, SAMPLES)
    assert listed((bins, 0.4, 1, True)) == pytest.approx(np.ones((1, 1)), abs=0.02)


def test_sources_that_lie_anywhere_make_no_list():
    bins = np.random.default_rng(3).uniform(1, 80, SAMPLES)
    assert len(listed((bins, 0.0, bins, chance(0.5)))) == 0


def test_an_unlikely_source_is_listed_only_if_it_is_distinct():
    rng = np.random.default_rng(0)

    def source(probability, log10_fgw, gwphi, width):
        best = {"log10_fgw": log10_fgw, "cos_gwtheta": 0.0, "gwphi": gwphi}
        samples = {k: x + rng.uniform(-width, width, 1000) for k, x in best.items()}
        samples["log10_fgw"] = rng.normal(log10_fgw, 0.01, 1000)
        return ListedSource(probability, samples, best)

    kept = [
        source(1, -8, 3, 0.1),
        source(0.7, -8, 3, 0.9),
        source(0.2, -7.8, 3, 0.9),
        source(0.2, -8, 1, 0.2),
    ]
    assert distinct([*kept, source(0.2, -8, 3.2, 0.9)]) == kept
