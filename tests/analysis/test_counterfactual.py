import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import ddclang
from support.checks import ddc

# With no future, P(a = 1) = sigmoid(k - c), and the value is log(1 + exp(k - c)) + γ.
STATIC = """
const c = 0
param k = 0.5
state s in {0, 1}
shock eps[a] ~ gumbel()
action a in {0, 1}
payoff = a * (k - c) + eps[a]
next s = a
discount 0
stat share = mean(a)
scenario double { k = 2 * k }
scenario taxed { c = 1 }
"""


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


@pytest.fixture(scope="module")
def model():
    return ddclang.parse(STATIC)


@pytest.fixture(scope="module")
def fit(model):
    return model.estimate(model.simulate(100, 20, seed=1))


def test_the_bus_model_gives_the_known_replacement_rates():
    found = ddc("counterfactual", "rust1987", "--json").json
    assert found["scenarios"] == {
        "baseline": {"replacements": pytest.approx(0.0109297, abs=5e-8)},
        "subsidy": {"replacements": pytest.approx(0.0243756, abs=5e-8)},
    }
    assert found["values"]["baseline"] == pytest.approx(4493.675, abs=5e-4)


def test_changes_and_values_match_the_closed_form(model):
    result = pickle.loads(pickle.dumps(model.counterfactual()))
    assert result.changes["double"]["share"] == pytest.approx(sigmoid(1) - sigmoid(0.5))
    assert result.value_changes["taxed"] == pytest.approx(-0.5)
    assert list(model.counterfactual(scenario="taxed").scenarios) == ["baseline", "taxed"]


def test_the_delta_method_matches_its_formula(model, fit):
    k, error = fit.estimates["k"], fit.std_errors["k"]
    found = model.counterfactual(fit, level=0.9).to_dict()
    slope, doubled = sigmoid(k) * sigmoid(-k), 2 * sigmoid(2 * k) * sigmoid(-2 * k)
    errors = found["std_errors"]
    assert errors["scenarios"]["double"]["share"] == pytest.approx(doubled * error, rel=1e-5)
    assert errors["changes"]["double"]["share"] == pytest.approx(
        (doubled - slope) * error, rel=1e-5
    )
    assert errors["values"]["baseline"] == pytest.approx(sigmoid(k) * error, rel=1e-5)
    ends = sigmoid(k) + np.array([-1, 1]) * 1.6448536 * slope * error
    assert found["intervals"]["scenarios"]["baseline"]["share"] == pytest.approx(ends)


def test_draws_and_simulated_statistics_give_about_the_same_errors(model, fit):
    def error(**options):
        return model.counterfactual(fit, scenario="baseline", **options).to_frame().std_error[0]

    assert error(draws=200) == pytest.approx(error(), rel=0.15)
    assert error(simulate=True, agents=2000) == pytest.approx(error(), rel=0.05)


def test_scenarios_share_their_random_numbers(model):
    frame = model.set(k=0.01).counterfactual(simulate=True, agents=400).to_frame()
    row = frame[frame.scenario == "double"].iloc[0]
    assert row.change_simulation_error < row.simulation_error / 4


def test_a_sweep_runs_each_scenario_at_each_point(model, fit):
    points = model.counterfactual(fit, vary="k=-1:1:3").to_dict()["sweep"]["points"]
    assert [point["at"] for point in points] == [-1, 0, 1]
    assert points[0]["scenarios"]["double"]["share"] == pytest.approx(sigmoid(-2))
    assert points[2]["std_errors"]["scenarios"]["baseline"]["share"] == 0


def test_a_scenario_may_change_a_size_and_the_horizon():
    text = """
const n = 3
const T = 2
state s in grid(0, 2, n)
action a in {0}
payoff = s
next s = s
initial s ~ uniform(0, 2)
horizon T
discount 1
stat level = mean(s) by t
scenario finer { n = 4, T = 3 }
"""
    result = ddclang.parse(text).counterfactual()
    assert result.scenarios["baseline"]["level"] == pytest.approx({"1": 1, "2": 1, "3": None})
    assert result.value_changes["finer"] == pytest.approx(1)


def test_the_value_is_taken_where_the_baseline_starts():
    text = STATIC.replace("+ eps", "+ 10 * s + eps") + "initial s = c"
    assert ddclang.parse(text).counterfactual().value_changes["taxed"] == pytest.approx(-0.5)


def test_a_row_shares_its_decimals_and_shows_no_rounding_error(fit):
    model = ddclang.parse(STATIC + "scenario same { c = 1e-11 }")
    line = model.counterfactual(scenario="same").summary().splitlines()[4]
    assert line.split() == ["share", "0.622459", "0.622459", "0.000000"]
    assert "[0.0" not in model.counterfactual(fit, scenario="baseline", vary="k=9").summary()


def test_doubtful_estimates_are_marked(model, fit, tmp_path):
    same = STATIC.replace("next s = a", "next s=a  # why") + "stat more = sd(a)"
    assert not ddclang.parse(same).counterfactual(fit).warnings
    other = ddclang.parse(STATIC.replace("k - c", "k + c"))
    assert "has changed" in other.counterfactual(fit).warnings[0]
    (tmp_path / "m.ddc").write_text(STATIC)
    replace(fit, converged=False).save(tmp_path / "fit.json")
    run = ddc("counterfactual", tmp_path / "m.ddc", "--estimates", tmp_path / "fit.json")
    assert (run.status, "NOT CONVERGED" in run.out) == (3, True)
    bare = model.counterfactual(replace(fit, covariance=np.full((1, 1), np.nan)))
    assert "no intervals" in bare.warnings[0] and "intervals" not in bare.to_dict()


def test_set_comes_after_the_estimates(fit, tmp_path):
    (tmp_path / "m.ddc").write_text(STATIC)
    fit.save(saved := tmp_path / "fit.json")
    run = ddc("counterfactual", tmp_path / "m.ddc", "--estimates", saved, "--set", "k=2", "--json")
    assert run.json["scenarios"]["double"]["share"] == pytest.approx(sigmoid(4))
    run = ddc("counterfactual", tmp_path / "m.ddc", "--estimates", saved, "--out", saved)
    assert run.status == 2 and "estimates" in json.loads(saved.read_text())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--scenario", "subsidi"], "did you mean `subsidy`"),
        (["--vary", "RC"], "RC=2:12:21"),
        (["--vary", "RC=1:2"], "RC=2:12:21"),
        (["--vary", "RC=1:2:99999999999"], "1 to 1,000"),
        (["--vary", "RC=nan"], "finite"),
        (["--vary", "rc=1,2"], "did you mean `RC`"),
        (["--vary", "theta3[0]=0.1,0.2"], "cannot vary"),
        (["--vary", "beta=0.9,1.5"], "at beta = 1.5, the discount factor"),
        (["--draws", "50"], "--estimates"),
        (["--level", "0.9"], "--estimates"),
        (["--no-intervals"], "--estimates"),
        (["--level", "95"], "between 0 and 1"),
        (["--agents", "3"], "whole number"),
    ],
)
def test_bad_options_are_refused(options, words):
    run = ddc("counterfactual", "rust1987", *options)
    assert (run.status, run.out) == (2, "")
    assert words in run.err
