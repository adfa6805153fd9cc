"""The regression suite. It simulates its data, and uses one thread."""

import numpy as np
import pytest

import cwcore
from cwcore._ext import kernels
from cwcore.likelihood.methods import METHODS
from tests.support import mock

from .measuring import prior_draws


@pytest.fixture(scope="module")
def array():
    return cwcore.simulate("II", snr=8).array


def test_cache(guard):
    pulsars = [mock.pulsar(i) for i in range(3)]
    guard(lambda: cwcore.PulsarArray(pulsars, mock.NOISE, threads=1), rounds=21, repeats=4)


@pytest.mark.parametrize("method", METHODS)
def test_method(guard, array, method):
    like = cwcore.Likelihood(array, method, threads=1)
    rows = prior_draws(like, 1000 if method == "marginal" else 5000)
    guard(lambda: like(rows))


@pytest.mark.parametrize("log10_mc", [(7, 10), 9.7], ids=["prior", "fast"])
def test_chirp(guard, array, log10_mc):
    like = cwcore.Likelihood(array, threads=1, waveform="chirping")
    prior = cwcore.Prior(log10_fgw=(-9, -7) if log10_mc == (7, 10) else -7.3, log10_mc=log10_mc)
    rows = like.prior_transform(prior)(np.random.default_rng(0).random((200, like.ndim)))
    guard(lambda: like(rows))


def test_chirping_search(guard, array):
    options = {"error": 0.1, "dropout": False, "threads": 1, "waveform": "chirping"}
    guard(lambda: cwcore.search(array, **options), rounds=3, repeats=40)


@pytest.mark.parametrize("quadrature", ["auto", "gauss-kronrod"])
def test_quadrature(guard, array, quadrature):
    like = cwcore.Likelihood(array, "nonevolving", quadrature, threads=1)
    rows = prior_draws(like, 10_000 if quadrature == "auto" else 200)
    rows[:, 1] = np.linspace(-15, -13, len(rows))  # where the integral is work
    guard(lambda: like(rows))


def test_bessel(guard):
    five = np.zeros((200_000, 5))
    five[:, 1] = np.geomspace(1e-3, 1e6, len(five))
    guard(lambda: kernels.remove_phase(five, "bessel", cwcore.instruction_set()))


def test_search(guard, array):
    guard(lambda: cwcore.search(array, error=0.1, dropout=False, threads=1), rounds=5, repeats=40)
