"""Market states, and Scott's regression."""

import re

import numpy as np
import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from support.checks import assert_recovers, ddc, flat, wald_p_value

SCOTT = ddclang.load("scott_land_use")
LAWLESS = re.sub(r"next (returns|demand|xi) ~.*\n", "", SCOTT.text)
START = {"base": [0, 0, 0], "slope": 0.1}


@pytest.fixture(scope="module")
def fields():
    """A panel in which the hidden shock moves returns."""
    return SCOTT.set(feedback=1).simulate(12_000, 12, seed=1, markets=40, latent=True)


def test_a_market_has_one_path_and_the_long_run_distribution(fields):
    by_date = fields.groupby(["market", "t"])
    assert (by_date[["returns", "demand", "xi"]].nunique() == 1).all(axis=None)
    assert (by_date["idle"].nunique() > 1).all()
    first = SCOTT.simulate(20_000, 1, seed=2, markets=4000)
    assert (first["use"] == "crops").mean() == pytest.approx(0.535649, abs=0.02)
    assert "xi" not in first


def test_instruments_remove_the_bias_of_least_squares(fields):
    start = SCOTT.set(START)
    iv = start.estimate(fields, "eccp", instruments="demand, lag(demand)")
    assert_recovers(iv, SCOTT.parameters, start.parameters)
    assert wald_p_value(start.estimate(fields, "eccp"), SCOTT.parameters) < 1e-6


@pytest.mark.parametrize("instrument", ["returns", "demand"])
def test_it_is_scotts_regression(fields, instrument):
    """Build the slides' equation from the frame, with returns that lie off the grid."""
    fields = fields.assign(returns=0.9 * fields["returns"] + 0.013 * fields["t"])
    cells = fields.assign(crops=fields["use"] == "crops").groupby(["market", "t", "idle"])
    k, n = cells["crops"].sum(), cells.size()
    rows = []
    for (m, t, x), (r, z) in cells[["returns", instrument]].first().iterrows():
        later = [(m, t + 1, 0), (m, t + 1, min(x + 1, 2))]
        if all(key in n for key in later):
            logs = [np.log((k[key] + 0.5) / (n[key] + 0.5)) for key in later]
            odds = np.log((k[m, t, x] + 0.5) / (n[m, t, x] - k[m, t, x] + 0.5))
            base = np.eye(3)[x] + 0.9 * (np.eye(3)[0] - np.eye(3)[min(x + 1, 2)])
            rows.append([odds + 0.9 * (logs[0] - logs[1]), *base, r, z, x, n[m, t, x]])
    y, *regressors, z, x, size = np.transpose(rows)
    own = np.eye(3)[x.astype(int)]
    root = np.sqrt(own @ (size @ own))[:, None]
    design, known = root * np.transpose(regressors), root * np.hstack([own, own * z[:, None]])
    fitted = known @ np.linalg.lstsq(known, design)[0]
    expected = np.linalg.lstsq(fitted, root[:, 0] * y)[0]
    given = {} if instrument == "returns" else {"instruments": instrument}
    fit = ddclang.parse(LAWLESS).set(START).estimate(fields, "eccp", **given)
    np.testing.assert_allclose(flat(fit.estimates), expected, rtol=1e-7)
    market = np.array([key[0] for key in n.index if key[1] < 12])
    sums = (
        pd.DataFrame(fitted * (root[:, 0] * y - design @ expected)[:, None]).groupby(market).sum()
    )
    bread = np.linalg.inv(fitted.T @ fitted)
    variance = bread @ (sums.T @ sums).to_numpy() @ bread * 40 / 39
    np.testing.assert_allclose(fit.covariance, variance, rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "more"),
    [
        ("gumbel()", "normal()", ""),
        ("+ xi)", "+ xi + trend * t)", "param trend = 0.03\nhorizon 12\ninitial idle = 1"),
        ("+ xi)", "+ xi + 4)", "stop when use == crops\ninitial idle ~ uniform(-0.5, 2.5)"),
    ],
    ids=["probit", "horizon", "terminal action"],
)
def test_it_recovers_other_models(old, new, more):
    text = SCOTT.text.replace(old, new) + more
    if "stop" in more:  # every state must go on being seen
        text = text.replace("min(idle + 1, 2)", "(idle + 1) % 3")
    model = ddclang.parse(text)
    start = model.set(START)
    fit = start.estimate(model.simulate(20_000, 6, seed=1, markets=40), "eccp")
    assert_recovers(fit, model.parameters, start.parameters)


def test_counts_with_no_ids_give_the_same_fit(fields):
    keys = ["market", "t", "returns", "demand", "idle", "use"]
    table = (
        fields.groupby(keys).size().rename("n").reset_index().rename(columns={"market": "county"})
    )
    options = {"method": "eccp", "instruments": "lag(demand)"}
    whole, counted = (
        SCOTT.estimate(fields, **options),
        SCOTT.estimate(table, weights="n", market="county", **options),
    )
    np.testing.assert_allclose(flat(counted.estimates), flat(whole.estimates), rtol=1e-8)
    np.testing.assert_allclose(counted.covariance, whole.covariance, rtol=1e-6)


def test_the_markets_own_parameters_are_held(fields):
    model = ddclang.parse(SCOTT.text.replace("const feedback", "param feedback"))
    assert model.estimate(fields, "eccp").fixed == ["feedback"]


def test_what_rests_on_the_held_parameters_says_so(fields, tmp_path):
    (file := tmp_path / "land.ddc").write_text(
        SCOTT.text.replace("const feedback", "param feedback")
    )
    model = ddclang.load(file)
    fit = model.estimate(fields, "eccp")

    def said(**options):
        found = model.counterfactual(fit, scenario="baseline", intervals=False, **options)
        return [warning for warning in found.warnings if "did not estimate" in warning]

    assert "`eccp` did not estimate `feedback`," in said()[0]
    assert not said(set={"feedback": 1})
    fit.save(path := tmp_path / "fit.json")
    assert "did not estimate" in ddc("show", file, "--estimates", path).err


def test_a_markets_move_counts_once():
    text = (ROOT / "tests/zoo/plant.ddc").read_text().replace("0.5 * price,", "rho * price,")
    model = ddclang.parse(text + "param rho = 0.5")
    errors = [
        model.estimate(model.simulate(agents, 30, markets=10), fix="fee[run]").std_errors["rho"]
        for agents in (10, 300)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.3)


def test_without_a_law_only_the_regression_runs(tmp_path):
    (path := tmp_path / "fields.ddc").write_text(LAWLESS)
    assert ddc("check", path, "--json").json["methods"] == ["eccp"]
    for command in (["solve"], ["simulate"], ["counterfactual"], ["estimate", "none.csv"]):
        run = ddc(command[0], path, *command[1:])
        assert run.status == 2
        assert "`returns` has no law of motion" in run.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4 * returns", "0.4 * idle", "cannot depend on one agent's `idle`"),
        ("0.5 * xi", "0.1 * (use == crops)", "cannot depend on one agent's `use`"),
        ("next demand ~ markov(swings)", "", "`demand` has no `next` rule"),
        ("returns + xi)", "returns + xi^2)", "cannot be left to the regression's error"),
        ("idle + 1", "idle + (xi > 0)", "cannot be left to the regression's error"),
        ("idle + 1", "idle + (next(demand) > 0)", "depends on where the market moves"),
        ("then 0 else min", "then max(idle - 1, 0) else min", "renewal action"),
    ],
)
def test_models_that_are_refused(old, new, message):
    with pytest.raises(ddclang.Error, match=re.escape(message)):
        ddclang.parse(SCOTT.text.replace(old, new)).estimate("none.csv", "eccp")


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (lambda d: d.drop(columns="market"), {}, "Name the markets' column with `market`"),
        (lambda d: d.assign(market=d["market"] + d["t"]), {}, "is in two markets"),
        (lambda d: d[d["t"] % 3 == 0], {}, "two periods in a row"),
        (lambda d: d, {"instruments": "xi"}, "`xi` is hidden"),
        (lambda d: d, {"instruments": "lag(demand, 20)"}, "Use shorter lags"),
        (lambda d: d, {"first_stage": "logit"}, "which a logit would smooth away"),
        (lambda d: d, {"se": "cluster"}, "too few for 4 parameters"),
        (lambda d: d[d["market"] == 1], {"se": "bootstrap"}, "draws whole markets"),
    ],
)
def test_data_and_options_that_are_refused(fields, edit, options, message):
    with pytest.raises(ddclang.Error, match=re.escape(message)):
        SCOTT.estimate(edit(fields[fields["market"] < 3]), "eccp", **options)


def test_a_weak_instrument_is_named(fields):
    rain = np.random.default_rng(0).normal(size=(41, 13))[fields["market"], fields["t"]]
    fit = SCOTT.estimate(fields.assign(rain=rain), "eccp", instruments="rain")
    assert any("instruments are weak" in warning for warning in fit.warnings)
