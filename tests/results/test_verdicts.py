"""Each rule of the table, and that warnings keep their kinds."""

import ast
import copy
import pickle
from dataclasses import replace
from pathlib import Path

import pytest

import cwcore
from cwcore.base.cautions import KINDS, Caution
from cwcore.results import verdicts
from cwcore.results.verdicts import RULES, judge
from tests.support import mock

CLOCK = "clock error"
ALONE = {"sole_support": ["J1"]}
# For each rule in turn: changes to a plain candidate, its coherence, and words of the verdict.
CASES = [
    ({"converged": False, "failed_tests": {"error": "Cure."}}, (-9, CLOCK, True), "Cure. So far,"),
    ({"log_bayes": 1}, None, "No evidence"),
    ({"log_bayes": 3}, None, "is weak"),
    (ALONE | {"confirmation": {"J1": -4}}, (9, CLOCK, True), "contradict it"),
    ({}, (-3.1, CLOCK, True), "better explained by a clock error"),
    (ALONE | {"confirmation": {"J1": 2}}, (0, CLOCK, True), "too insensitive"),
    ({}, (2.9, "scrambled sky", True), "cannot tell it from the same binary"),
    ({}, (-9, CLOCK, False), "did not converge"),
    ({}, (9, None, None), "an earlier release"),
    (ALONE | {"confirmation": {"J1": 4}}, (3.1, CLOCK, True), "pattern on the sky. It needs J1"),
    ({"rivals": {CLOCK: 2}}, None, "yet to be tested"),
    ({"dropout": {}}, None, "not vetted"),
]


@pytest.mark.parametrize(("rule", "case"), list(zip(RULES, CASES, strict=True)))
def test_each_rule(found, rule, case):
    changes, coherence, words = case
    result = replace(found, **{"sole_support": [], "confirmation": {}, "rivals": {}} | changes)
    status, sentence = judge(result, coherence and verdicts.Tested(*coherence))
    assert status == rule.status
    assert words in sentence


def test_a_result_that_has_met_every_rival_brings_its_coherence(found):
    rivals = dict.fromkeys(verdicts.RIVALS, 30.0)
    plain = replace(found, sole_support=[], confirmation={})
    assert "pattern on the sky" in replace(plain, rivals=rivals).verdict
    assert "by a signal in one pulsar" in replace(plain, rivals=rivals | {"one pulsar": -5}).verdict


def test_a_further_peak_pays_for_its_trials(found):
    result = replace(found, log_bayes=6.2, sole_support=[], confirmation={})
    assert "strongly" in judge(result)[1]
    assert "strongly" not in judge(result, share=0.05)[1]


def test_a_warning_keeps_its_kind_and_fields(injected, tmp_path):
    prior = replace(mock.NARROW, log10_fgw=(-8, -7.75))
    with pytest.warns(cwcore.CwcoreWarning) as caught:
        result = cwcore.search(injected.array, prior=prior, error=0.2, dropout=False, out=tmp_path)
    expected = "prior edge", {"parameter": "log10_fgw"}
    assert expected in [(x.message.kind, x.message.fields) for x in caught]
    for same in (result, cwcore.Result.load(tmp_path), pickle.loads(pickle.dumps(result))):
        (edge,) = (x for x in copy.deepcopy(same.warnings) if x.kind == "prior edge")
        assert isinstance(edge, str)
        assert (edge.kind, edge.fields) == expected
        assert edge == "The posterior piles up at an end of log10_fgw's prior. Widen it."
    replace(result, warnings=["My own."]).save(tmp_path / "own")
    assert cwcore.Result.load(tmp_path / "own").warnings[0].kind == "unknown"
    assert Caution("drift", "Words.", share=1).within("Here").fields == {
        "share": 1,
        "where": "Here",
    }


def test_every_warning_in_the_code_is_in_the_table():
    calls = [
        node
        for path in Path(cwcore.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Caution"
        if isinstance(node.args[0], ast.Constant)
    ]
    assert len(calls) > 30
    for call in calls:
        assert {x.arg for x in call.keywords} <= set(KINDS[call.args[0].value][1].split(", "))
