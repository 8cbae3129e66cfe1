"""A fit that says it converged is at the best point, from starts that a user might type.

`benchmarks/starts.py` runs every start in `tests/starts/starts.json`. Here each model has one or
two, from which a plain local search ends at a worse point.
"""

import json
from functools import cache

import numpy as np
import pytest
from scipy.special import logit

import ddclang
from conftest import ROOT
from support.checks import ddc

FOLDER = ROOT / "tests" / "starts"
CASES = json.loads((FOLDER / "starts.json").read_text(encoding="utf-8"))


@cache
def case(name):
    """Return the model, its panel, and the fit that starts at the true values."""
    model, size = ddclang.load(FOLDER / f"{name}.ddc"), CASES[name]
    data = model.simulate(size["agents"], size["periods"], size["seed"])
    return model, data, model.estimate(data)


@pytest.mark.parametrize(
    ("name", "start", "method"),
    [
        ("product", {"alpha": -0.1, "upkeep": 1, "hassle": 1}, "nfxp"),  # a ridge to infinity
        ("product", {"alpha": 3, "upkeep": 1, "hassle": -10}, "mpec"),
        ("dollars", {"sigma": 1, "upkeep": 1000, "hassle": 0}, "nfxp"),  # the wrong units
        ("dollars", {"sigma": 1, "upkeep": 1000, "hassle": 0}, "mpec"),
        ("hidden_markov", CASES["hidden_markov"]["starts"][1], "nfxp"),  # saddles
        ("hidden_markov", CASES["hidden_markov"]["starts"][1], "mpec"),
        ("squared", {"w": 0, "c": 3, "load": 0}, "nfxp"),
        ("squared", {"w": 0}, "mpec"),
        ("deductible", {"cost": 7.9, "slope": 0.65, "free": 5, "cap": 5}, "mpec"),  # plateaus
        ("deductible", {"cost": 1.7, "slope": 0.53, "free": 8, "cap": 1}, "nfxp"),
        ("logs", {"log_rent": -30}, "nfxp"),
        ("gate", {"middle": 50, "steep": -1}, "nfxp"),
        ("school", CASES["school"]["starts"][0], "nfxp"),  # a local maximum on a bound
        ("school", CASES["school"]["starts"][0], "mpec"),
        ("pole", {"money": -1, "life": -1}, "nfxp"),  # the maximum is beyond infinity
    ],
)
def test_a_search_leaves_a_worse_point(name, start, method):
    model, data, best = case(name)
    fit = model.set(start).estimate(data, method)
    assert fit.converged and not fit.warnings, fit.summary()
    assert fit.loglik == pytest.approx(best.loglik, abs=1e-5)


def test_the_best_points_are_those_of_the_reference():
    assert case("product")[2].loglik == pytest.approx(-5982.0, abs=0.05)
    assert case("product")[2].estimates["alpha"] == pytest.approx(0.407, abs=5e-4)
    assert case("dollars")[2].loglik == pytest.approx(-7646.4, abs=0.05)
    assert case("dollars")[2].estimates["sigma"] == pytest.approx(2494, abs=0.5)


@pytest.mark.parametrize(
    "method", ["ccp", "npl", "hmss", "finite-dependence", "min-distance", "gmm"]
)
def test_the_ccp_methods_leave_a_saddle_too(method):
    model, data, _ = case("squared")
    options = {"draws": 50} if method == "hmss" else {}
    best = model.estimate(data, method, **options)
    fit = model.set(c=3, w=0, load=0).estimate(data, method, **options)
    assert fit.converged, fit.message
    for name in ("c", "w", "load", "taste"):
        gap = abs(fit.estimates[name]) - abs(best.estimates[name])
        assert abs(gap) < 0.05 * best.std_errors[name]


def test_a_clean_maximum_is_accepted_with_no_further_work(monkeypatch):
    model, data, best = case("product")
    monkeypatch.setattr("ddclang.estimation.restarts._Search.best_beyond", None)
    for method in ("nfxp", "mpec"):
        assert model.estimate(data, method).loglik == pytest.approx(best.loglik)


def test_a_limit_on_iterations_is_not_got_round_by_restarts():
    model, data, _ = case("product")
    fit = model.set(alpha=-1).estimate(data, max_iterations=3)
    assert (fit.converged, fit.iterations) == (False, 3)


STATIC = """
param a = 0.5
param b = 1 in (0, inf)
state x in 0..1
shock eps[d] ~ gumbel()
action d in {0, 1}
payoff = d * (PAYOFF) + eps[d]
next x ~ categorical([0.5, 0.5])
discount 0
"""


@pytest.fixture(scope="module")
def falling():
    """Choices whose log odds are 1 at x = 0 and 0 at x = 1."""
    return ddclang.parse(STATIC.replace("PAYOFF", "1 - x")).simulate(100, 20, seed=3)


def test_a_limit_that_the_model_cannot_reach_is_a_failed_search(falling, tmp_path):
    """The odds can only rise with x here, so the best fit has b -> infinity with a / b fixed."""
    (tmp_path / "m.ddc").write_text(STATIC.replace("PAYOFF", "(a + x) / b"))
    falling.to_csv(tmp_path / "d.csv", index=False)
    for option in (), ("--se", "none"), ("--method", "mpec"):
        run = ddc("estimate", tmp_path / "m.ddc", tmp_path / "d.csv", *option)
        assert run.status == 3 and "NOT CONVERGED" in run.out
        assert "not identified" not in run.out + run.err
    fit = ddclang.load(tmp_path / "m.ddc").estimate(falling)
    assert "the search failed" in fit.message and "`a`, `b`" in fit.message


@pytest.mark.parametrize("method", ["nfxp", "mpec", "ccp", "npl", "gmm", "min-distance"])
def test_what_no_values_could_tell_apart_is_not_identified_with_or_without_errors(falling, method):
    model = ddclang.parse(STATIC.replace("PAYOFF", "a * b * (1 - x)"))
    fit, bare = model.estimate(falling, method), model.estimate(falling, method, se="none")
    assert fit.converged and any("`a`, `b` are not identified" in w for w in fit.warnings)
    assert bare.warnings == fit.warnings
    assert bare.se == "none" and np.isnan(bare.covariance).all()


def test_a_square_whose_best_value_is_zero_has_converged(falling):
    fit = ddclang.parse(STATIC.replace("PAYOFF", "b + a^2 * x")).set(a=0).estimate(falling)
    assert fit.converged and fit.estimates["a"] == 0
    assert fit.estimates["b"] == pytest.approx(logit(falling["d"].mean()))
    assert len(fit.warnings) == 1 and "peaks at `a` = 0" in fit.warnings[0]


def test_a_true_maximum_on_a_bound_stands_and_says_what_was_tried(falling):
    model = ddclang.parse(STATIC.replace("PAYOFF", "a + b * x").replace("(0, inf)", "[0, inf)"))
    fit = model.estimate(falling)
    assert fit.converged and fit.estimates["b"] == 0
    assert fit.estimates["a"] == pytest.approx(logit(falling["d"].mean()))
    assert "found no better fit" in fit.summary()


def test_the_first_step_and_the_method_of_moments_leave_a_saddle():
    text = STATIC.replace("PAYOFF", "b - x").replace("[0.5, 0.5]", "[1 - up, up]")
    text += "let up = 0.1 + 0.8 * a^2 / (1 + a^2)\nstat high = mean(x)\nstat share = mean(d) by x\n"
    model = ddclang.parse(text)
    data = model.simulate(200, 10, seed=2)
    for options in {"two_step": True}, {"method": "smm"}:
        best, fit = model.estimate(data, **options), model.set(a=0).estimate(data, **options)
        assert fit.converged, fit.message
        assert abs(fit.estimates["a"]) == pytest.approx(best.estimates["a"], abs=2e-3)


@pytest.mark.parametrize("method", ["nfxp", "epl", "npl", "ccp", "mpec"])
def test_a_game_leaves_a_saddle(method):
    text = ddclang.load("pesendorfer_schmidt_dengler2008").text
    lines = [
        line if line.startswith(("param", "#")) else line.replace("entry", "entry^2")
        for line in text.splitlines()
    ]
    model = ddclang.parse("\n".join(lines)).set(entry=0.45)
    data = model.simulate(100, 30, seed=1)
    best, fit = model.estimate(data, method), model.set(entry=0).estimate(data, method)
    assert fit.converged, fit.message
    assert abs(fit.estimates["entry"]) == pytest.approx(abs(best.estimates["entry"]), abs=1e-4)
    assert abs(best.estimates["entry"]) > 0.2


@pytest.mark.parametrize("method", ["nfxp", "mpec", "ccp"])
@pytest.mark.parametrize("start", [0.5, -3])
def test_a_threshold_is_a_failed_search_and_not_a_lack_of_identification(falling, start, method):
    model = ddclang.parse(STATIC.replace("PAYOFF", "b * (x < a)")).set(a=start)
    fit = model.estimate(falling, method)
    assert not fit.converged and "changes with `a` only in jumps" in fit.message
    assert not any("identified" in w or "infinity" in w for w in fit.warnings)


def test_an_outcome_in_dollars_is_fitted_from_starts_near_one():
    model = ddclang.parse(
        """
param base[kind] = [30000, 42000]
param spread = 6000 in (0, inf)
param money = 0.0001
param home = 3.5
hidden trait kind in {low, high}
shock eps[work] ~ gumbel()
action work in {0, 1}
observe wage ~ normal(base[kind], spread) where work == 1
payoff = work * money * base[kind] + (1 - work) * home + eps[work]
discount 0
"""
    )
    data = model.simulate(100, 6, seed=1)
    fit = model.set(base=[1, 2], spread=1, money=1, home=1).estimate(data)
    assert fit.converged, fit.message
    assert fit.loglik == pytest.approx(model.estimate(data).loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("more", "payoff", "code"),
    [
        ("param q[y] = [1, 1, 1, 1, 1, 1]", "b + q[y] * (y > 0)", "not-identified"),
        ("param q[y] = [1, 1, 1, 1, 1, 1] in [0, 9]", "b + q[y] * x", "on-bound"),
    ],
)
def test_many_warnings_of_one_kind_become_one(falling, more, payoff, code):
    model = ddclang.parse(STATIC.replace("PAYOFF", payoff) + f"trait y in 0..5\n{more}\n")
    data = falling.assign(y=falling["id"] % 6 if code == "on-bound" else 0)
    (warning,) = model.estimate(data, fix="a").to_dict()["diagnostics"]
    assert warning["code"] == code and warning["names"] == [f"q[{k}]" for k in range(6)]
