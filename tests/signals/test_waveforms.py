import numpy as np
import pytest

import cwcore
from cwcore.signals.waveforms import MONOCHROMATIC
from tests.support import mock, oracle


@pytest.mark.parametrize("source", mock.each(mock.sources(5, log10_h=-13.5, log10_mc=(8, 9.5))))
def test_the_monochromatic_waveform_is_the_likelihoods(messy, source):
    direct, kpc = oracle.Oracle(messy, 0), 1.3
    signal = direct.w @ MONOCHROMATIC.residuals(source, direct.t, direct.pulsar.pos, kpc)
    # The pulsar term's phase: the integral of 2 ω back to when the wave passed the pulsar.
    omega, mass = np.pi * 10 ** source["log10_fgw"], 10 ** source["log10_mc"] * oracle.SUN
    then = direct.pulsar_omega(source, kpc)
    phase = (omega ** (-5 / 3) - then ** (-5 / 3)) / (16 * mass ** (5 / 3))
    own = {"pulsar_phase": [phase] * 3, "pulsar_distance": [kpc] * 3}
    ours = cwcore.Likelihood(messy, "full").per_pulsar(source | own)[0]
    assert ours == pytest.approx(direct.r @ signal - signal @ signal / 2, 1e-4, 1e-4)
