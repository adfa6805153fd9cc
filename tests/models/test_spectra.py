"""The lattice of common spectra against the dense likelihood of residuals without the source."""

import numpy as np
import pytest

import cwcore
from cwcore import NoiseModel, PowerLaw
from cwcore.likelihood.array import core_of
from cwcore.likelihood.evaluator import Evaluator
from cwcore.likelihood.stack import Stack
from cwcore.models import spectra
from cwcore.signals.waveforms import CHIRPING
from tests.support import dense, mock

AMPLITUDE, GAMMA = (-16, -12.5), (1, 6)
SOURCE = mock.SOURCE | {"log10_fgw": -8.3, "log10_h": -13.3}


@pytest.mark.parametrize(
    ("amplitude", "gamma"), [(AMPLITUDE, GAMMA), (AMPLITUDE, 4), (-14, GAMMA)], ids=str
)
def test_the_spectrum_given_a_source(amplitude, gamma, monkeypatch):
    monkeypatch.setattr(spectra, "AMPLITUDES", 12)
    monkeypatch.setattr(spectra, "INDICES", 5)
    layout = [one | {"cadence_days": 120} for one in mock.SMALL[:3]]
    truth = cwcore.simulate(layout, SOURCE, noise=NoiseModel(PowerLaw(-14, 4, 4)), seed=0)
    array = cwcore.PulsarArray(truth.pulsars, NoiseModel(PowerLaw(amplitude, gamma, 4)))
    like = Evaluator(core_of(array), "earth-term")
    stack = Stack.at(like, np.full(like.core.free[0].common.axes, 0.6))
    rows = np.array([[truth.truth[name] for name in CHIRPING.names]])
    found = spectra.spectra_with(stack, rows, np.zeros((1, 3)), 1, np.random.default_rng(0))

    # The mean of two opposite pulsar terms is none.
    direct, phases = dense.Dense(array), np.array([[0, 0, 0], [np.pi] * 3])
    source = dict(zip(CHIRPING.names, rows[0], strict=True))
    signal = direct.signals(source, phases, np.ones((2, 3))).mean(axis=0)
    levels = np.linspace(*amplitude, 25)[1::2] if amplitude == AMPLITUDE else [amplitude]
    edges = np.linspace(*gamma, 6) if gamma == GAMMA else [gamma] * 2
    reds = [direct.red(x, 4, np.eye(3)) for x in edges]
    values = np.array([[direct.log_like(100**a * red, signal) for red in reds] for a in levels])
    at_edges = np.exp(spectra.FLATTENING * (values - values.max()))
    expected = (at_edges[:, 1:] + at_edges[:, :-1]).squeeze()
    np.testing.assert_allclose(found, expected / expected.sum(), atol=2e-3)
