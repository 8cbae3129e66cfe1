"""Warnings have codes, which survive all that is done to a result."""

import json
import pickle
from dataclasses import replace

import pytest

import ddclang
from ddclang.diagnostics import Diagnostic
from ddclang.results.comparison import Comparison
from ddclang.results.run import Run

TEXT = """
param a = 0.5
param b = 0.5
param c = 1
state last in {0, 1}
shock eps[d] ~ gumbel()
action d in {0, 1}
payoff = d * (a + b - c * (1 - last)) + eps[d]
next last = d
discount 0.9
"""


@pytest.fixture(scope="module")
def model():
    return ddclang.parse(TEXT)


@pytest.fixture(scope="module")
def fit(model):
    return model.estimate(model.simulate(100, 10).drop(columns="t"))


def coded(result):
    return [(each.code, each.names) for each in result.diagnostics]


def test_a_fit_gives_each_warning_a_code(fit):
    assert coded(fit) == [("no-time-column", ()), ("not-identified", ("a", "b"))]
    printed = json.loads(fit.to_json())
    assert printed["warnings"] == [each.message for each in fit.diagnostics] == fit.warnings
    assert printed["diagnostics"][1] == {
        "code": "not-identified",
        "message": fit.warnings[1],
        "names": ["a", "b"],
    }


def test_codes_survive_saving_and_pickling(fit, tmp_path):
    fit = replace(fit, _delta=fit.delta("a / c"))
    fit.save(tmp_path / "fit.json")
    saved = ddclang.load_fit(tmp_path / "fit.json")
    assert coded(saved) == coded(pickle.loads(pickle.dumps(saved))) == coded(fit)
    assert coded(saved._delta) == [("function-without-error", ("a / c", "a"))]


def test_a_fit_saved_without_codes_opens(fit, tmp_path):
    path = tmp_path / "fit.json"
    fit.save(path)
    saved = json.loads(path.read_text())
    del saved["diagnostics"]
    path.write_text(json.dumps(saved))
    assert coded(ddclang.load_fit(path)) == [("other", ())] * 2
    assert ddclang.load_fit(path).warnings == fit.warnings


def test_a_comparison_keeps_the_codes_of_warnings_that_it_prefixes(fit):
    comparison = Comparison([fit, replace(fit, method="other", warnings=[])], {})
    assert comparison.warnings == [f"nfxp: {warning}" for warning in fit.warnings]
    assert coded(comparison) == coded(fit)
    assert len(comparison.to_dict()["diagnostics"]) == 2


def test_a_run_keeps_its_codes_through_json():
    run = Run(warnings=[Diagnostic("rare-choices", "words", ["x"])])
    (warning,) = Run(**json.loads(json.dumps(run.to_dict()))).warnings
    assert (warning, warning.code, warning.names) == ("words", "rare-choices", ("x",))


def test_a_study_counts_warnings_under_their_code(model, tmp_path):
    for _ in ("run", "resumed"):
        study = model.montecarlo(2, 100, 10, checkpoint=tmp_path)
        assert coded(study) == [("not-identified", ("a", "b"))]
        assert "in 2 of 2 panels" in study.warnings[0]
        assert study.warnings[0].endswith("left out of the statistics")
    assert study.resumed == 2


def test_a_likely_mistake_has_a_code():
    overview = ddclang.parse(TEXT + "param idle = 1\nconst spare = 2").check()
    assert coded(overview) == [("unused-parameter", ("idle",)), ("unused-name", ("spare",))]
