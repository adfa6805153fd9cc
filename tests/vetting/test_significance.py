"""A p-value says only what its repeats can show."""

import math
from dataclasses import replace

import numpy as np
import pytest

import cwcore
from cwcore.campaigns import worker
from cwcore.inference.engine import Goal
from tests.support import mock


@pytest.mark.parametrize("null", ["noise", "scramble"])
def test_both_kinds_of_repeat(injected, found, null):
    outcome = cwcore.significance(injected.array, found, 4, null, workers=1)
    assert len(set(outcome.null)) == 4
    assert outcome.p_value == (1 + (outcome.null >= found.log_bayes).sum()) / 5
    # A scramble keeps each pulsar's sinusoid, and with it much of the evidence.
    assert (outcome.null.min() > 10) if null == "scramble" else (outcome.null.max() < 4)


def test_a_bound_is_printed_as_a_bound(injected, found, tmp_path):
    options = {"out": tmp_path, "workers": 1}
    outcome = cwcore.significance(injected.array, replace(found, log_bayes=16.9), 2, **options)
    assert (outcome.is_bound, outcome.bound) == (True, pytest.approx(math.exp(-16.9)))
    assert str(outcome).startswith("If the noise model is right, p ≤ 1/B = 5e-08. None of 2")
    assert "p ≤ 0.33" in str(outcome)
    assert "1/B = 4e-16" in str(replace(outcome, bound=3.1e-16))  # a bound is never rounded down
    assert "p = " not in str(outcome)
    reached = cwcore.significance(injected.array, replace(found, log_bayes=-9), 3, **options)
    assert reached.null[:2].tolist() == outcome.null.tolist()
    assert (reached.is_bound, str(reached)[:35]) == (False, "3 simulations of the noise give p =")


@pytest.mark.parametrize(
    ("method", "bounded"), [("tp", False), ("pml", False), ("nonevolving", True)]
)
def test_only_a_true_bayes_factor_gives_a_bound(injected, found, method, bounded):
    result = replace(found, settings=found.settings | {"method": method})
    assert ("1/B" in str(cwcore.significance(injected.array, result, 1, workers=1))) == bounded


@pytest.mark.parametrize("fault", ["failed", "unconverged"])
@pytest.mark.parametrize("spoilt", [1, 3])
def test_repeats_without_a_value_are_counted_and_named(injected, found, fault, spoilt, monkeypatch):
    carry_out, calls = worker.carry_out, iter(range(3))

    def faulty(*arguments):
        if next(calls) >= spoilt:
            return carry_out(*arguments)
        if fault == "failed":
            raise ArithmeticError("planted")
        return replace(carry_out(*arguments), converged=False)

    monkeypatch.setattr(worker, "carry_out", faulty)
    with pytest.warns(cwcore.CwcoreWarning, match=f"{spoilt} of 3 jobs") as caught:
        outcome = cwcore.significance(injected.array, found, 3, workers=1)
    assert getattr(outcome, fault) == caught[0].message.fields["jobs"] == list(range(spoilt))
    assert outcome.converged is False
    assert "(jobs 0" in str(outcome)
    if spoilt == 3:
        assert math.isnan(outcome.p_value)
        assert "p is unknown" in str(outcome)
    else:
        assert (outcome.p_value, outcome.is_bound) == (0.5, True)


def test_only_a_search_far_below_the_candidates_stops_early():
    goal = Goal(0.08, below=3)
    assert [goal.allowed(x) for x in (-5, 1.4, 2.9, 30)] == pytest.approx([0.3, 0.2, 0.08, 0.08])
    assert Goal(0.08).allowed(-1e9) == 0.08


@pytest.mark.slow
def test_a_quick_analysis_takes_spin_noise_from_the_fit_with_the_source(tmp_path):
    noise = cwcore.NoiseModel(sample=["spin"])
    quiet = [x | {"red_log10_amplitude": -16} for x in mock.SMALL[:4]]
    made = cwcore.simulate(quiet, mock.SOURCE | {"log10_fgw": -8.05, "log10_mc": 7.6}, 22, seed=1)
    prior = replace(mock.NARROW, log10_fgw=(-8.2, -7.9))
    options = {"frequencies": 1, "sky_pixels": 2, "simulations": 0, "prior": prior}
    options["search_options"] = {"error": 0.2, "dropout": False}
    found = cwcore.analyse(made.pulsars, tmp_path, noise=noise, quick=True, **options)
    absorbed = [x for name, x in found.noise.best.items() if name.endswith("red_noise_log10_A")]
    assert np.max(absorbed) > -14.5
    assert found.result.log_bayes > 0.7 * 22**2 / 2
