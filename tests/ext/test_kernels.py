import mpmath
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from cwcore._ext import basis, kernels
from cwcore.likelihood.array import core_of


def coefficients(size, count=40):
    """Rows of (c0, a1, b1, a2, b2), with every balance of the two harmonics."""
    rng = np.random.default_rng(int(100 + 3 * np.log10(size)))
    five = rng.standard_normal((count, 5)) * size
    five[:, 0] = 0
    five[:, 1:3] *= 10 ** rng.uniform(-3, 0, (count, 1)) * (np.arange(count) % 8 > 0)[:, None]
    five[:, 3:] *= 10 ** rng.uniform(-3, 0, (count, 1)) * (np.arange(count) % 8 != 1)[:, None]
    five[2] = 0, size, 0, -size / 4, 0  # a flat-topped peak
    five[3] = 0, size, 0, -size / 3.99, 0  # two peaks about to merge
    return five


def dense(five):
    """The log of the mean, and the maximum, by a sum that resolves the sharpest peak."""
    count = int(4096 + 40 * np.sqrt(np.abs(five).max()))
    phi = 2 * np.pi * np.arange(count) / count
    waves = np.array([phi**0, np.cos(phi), np.sin(phi), np.cos(2 * phi), np.sin(2 * phi)])
    values = five @ waves
    rows, top = np.arange(len(five)), values.argmax(axis=1)
    left, middle, right = (values[rows, (top + k) % count] for k in (-1, 0, 1))
    peak = middle + (right - left) ** 2 / (8 * (2 * middle - left - right) + 1e-300)
    return logsumexp(values, axis=1) - np.log(count), peak


@pytest.mark.parametrize("size", [1e-9, 1e-3, 0.1, 1, 5, 30, 300, 1e4, 1e6, 1e8])
def test_phase_rules_against_a_dense_sum(size, instructions):
    five = coefficients(size)
    mean, peak = dense(five)
    for rule, expected in [("auto", mean), ("gauss-kronrod", mean), ("max", peak)]:
        values, errors = kernels.remove_phase(five, rule, instructions)
        np.testing.assert_allclose(values, expected, 1e-11, 1e-5, err_msg=rule)
        if rule == "gauss-kronrod":
            assert (np.abs(values - expected) <= errors + 1e-12 * (1 + size)).all()
            assert errors.max() < 1e-4


def test_bessel_for_every_argument(instructions):
    sizes = np.concatenate([[0], np.logspace(-8, 12, 120), np.linspace(0.5, 40, 120)])
    five = np.zeros((len(sizes), 5))
    five[:, 1] = sizes
    expected = [float(mpmath.log(mpmath.besseli(0, mpmath.mpf(x)))) for x in sizes]
    values = kernels.remove_phase(five, "bessel", instructions)[0]
    np.testing.assert_allclose(values, expected, 1e-12, 1e-12)


@pytest.mark.parametrize("rule", ["auto", "gauss-kronrod", "max", "bessel"])
def test_wild_coefficients_end_and_spare_their_neighbours(rule, instructions):
    five = np.tile([0, 1.0, 2, 0.5, 0.1], (9, 1))
    expected = kernels.remove_phase(five, rule, instructions)[0]
    five[1::2, 1] = np.nan, np.inf, 1e300, -1e300
    values = kernels.remove_phase(five, rule, instructions)[0]
    np.testing.assert_array_equal(values[::2], expected[::2])


def test_wrong_shapes_are_refused(messy):
    with pytest.raises(ValueError, match="parameters"):
        core_of(messy).kernel.evaluate(np.zeros((2, 7)), "none", "max", 0, 1, "baseline")
    with pytest.raises(ValueError, match="five coefficients"):
        kernels.remove_phase(np.zeros((2, 4)), "auto", "baseline")
    with pytest.raises(ValueError, match="do not fit"):
        basis.shrink(np.zeros((2, 2)), np.ones(2), np.array([0, 3]), np.ones(1))


@pytest.mark.parametrize(
    ("width", "size", "common"), [(1, 0, 0), (7, 3, 2), (30, 9, 8), (61, 14, 0)]
)
def test_coefficients_are_integrated_out_as_a_dense_solve_does(width, size, common, instructions):
    rng, whole = np.random.default_rng(width), 14
    columns = rng.standard_normal((40, width + 1 + 2 * whole))  # fewer rows than the widest basis
    variances = 10 ** rng.uniform(-3, 3, (3, width)) * (rng.random((3, width)) < 0.8)
    variances[2, 0] = np.inf
    gram = columns.T @ columns
    row, gram[width], gram[:, width] = gram[width].copy(), np.nan, np.nan
    log_like, grams, edges = kernels.marginalise(
        [gram],
        [row],
        np.array([width]),
        np.zeros(3, np.intp),
        variances,
        size,
        common,
        0,
        instructions,
    )
    grid = width + 1 + np.r_[:size, whole : whole + size]
    kept, residuals = columns[:, [*grid, width, *range(common)]], columns[:, width]
    for k in range(2):
        covariance = np.eye(40) + columns[:, :width] * variances[k] @ columns[:, :width].T
        expected = kept.T @ np.linalg.solve(covariance, kept)
        np.testing.assert_allclose(grams[k], expected[: 2 * size, : 2 * size], atol=1e-8)
        np.testing.assert_allclose(edges[k], expected[2 * size :], atol=1e-8)
        change = residuals @ residuals - expected[2 * size, 2 * size]
        assert log_like[k] == pytest.approx((change - np.linalg.slogdet(covariance)[1]) / 2)
    assert log_like[2] == -np.inf
    assert not edges[2].any()


@pytest.mark.parametrize(("draws", "width"), [(1, 1), (5, 3), (12, 20), (16, 9)])
def test_the_mean_field_as_numpy_writes_it(draws, width, instructions):
    rng = np.random.default_rng(width)
    signals, fields = rng.normal(size=(3, 4, draws, width)), rng.normal(size=(3, 4, width))
    matrices = rng.normal(size=(4, width, width))
    matrices = np.add(matrices, matrices.swapaxes(1, 2), order="C") / width
    gains = kernels.own_gains(signals, matrices, instructions)
    np.testing.assert_allclose(
        gains, np.einsum("spja,pab,spjb->spj", signals, matrices, signals) / 2
    )
    chances, means = kernels.weigh_draws(signals, gains, fields, instructions)
    expected = softmax(gains - np.einsum("spja,spa->spj", signals, fields), axis=2)
    np.testing.assert_allclose(chances, expected, 1e-6)
    np.testing.assert_allclose(means, np.einsum("spj,spja->spa", chances, signals), atol=1e-12)

    uniforms, start = rng.random((3, 4, 2)), rng.normal(size=(4, width))
    taken = (uniforms[..., None] > np.cumsum(chances, axis=2)[:, :, None]).sum(axis=3)
    index = np.arange(3)[:, None, None], np.arange(4), taken.swapaxes(1, 2)
    rest, log_chances = kernels.take_draws(signals, chances, uniforms, start)
    np.testing.assert_allclose(rest, start - signals[index])
    np.testing.assert_allclose(log_chances, np.log(chances[index]).sum(axis=2), atol=1e-12)
