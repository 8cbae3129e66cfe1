"""Fitting hidden types by each method, and what is done with the fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.analysis.starts import started_away
from ddclang.options import FitOptions
from support.checks import assert_recovers, ddc, flat

TEXT = """
param upkeep = 0.5
param cost[kind] = [5, 1.5]
param wear = 0.6 in (0, 1)
param kind_shares[kind] = [0.35, 0.65] simplex
hidden trait kind in {a, b}
state age in 0..5
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise step ~ bernoulli(wear)
payoff = -upkeep * age * (1 - fix) - cost[kind] * fix + eps[fix]
next age = min((1 - fix) * age + step, 5)
initial age = 0
discount 0.9
"""
METHODS = ("nfxp", "mpec", "em", "em-ccp")


@cache
def case():
    model = ddclang.parse(TEXT)
    frame = model.simulate(300, 15, seed=1)
    return model, frame, model.estimate(frame)


def assert_same(fit, other, tolerance=1e-4):
    assert fit.converged, fit.message
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    np.testing.assert_allclose(flat(fit.estimates), flat(other.estimates), atol=tolerance)
    np.testing.assert_allclose(flat(fit.std_errors), flat(other.std_errors), rtol=1e-3)


@pytest.mark.parametrize("start", [[2, 4], [4, 2], [3, 3]])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_start_gives_one_maximum_in_one_order(method, start):
    model, frame, best = case()
    fit = model.set(cost=start, kind_shares=[0.5, 0.5]).estimate(frame, method)
    assert_same(fit, best)
    assert fit.estimates["cost"][0] < fit.estimates["cost"][1]
    assert ("identical at the start" in fit.summary()) == (start == [3, 3])
    np.testing.assert_allclose(fit.posterior, best.posterior, atol=1e-4)


@pytest.mark.parametrize("method", METHODS[1:])
def test_two_steps_agree_too(method):
    model, frame, _ = case()
    options = {"two_step": True, "se": "robust"}
    assert_same(model.estimate(frame, method, **options), model.estimate(frame, **options))


def test_the_posterior_averages_to_the_shares_and_the_errors_agree():
    model, frame, fit = case()
    assert list(fit.posterior.columns) == ["kind=a", "kind=b"]
    np.testing.assert_allclose(fit.posterior.mean(), fit.estimates["kind_shares"], atol=1e-7)
    for kind in ("hessian", "cluster"):
        errors = flat(model.estimate(frame, se=kind).std_errors)
        np.testing.assert_allclose(errors, flat(fit.std_errors), rtol=0.2)


def test_types_that_cannot_trade_places_keep_their_labels():
    model, frame, _ = case()
    assert model.estimate(frame, fix="cost[a]").estimates["cost"][1] < 2
    uneven = ddclang.parse(TEXT.replace("-upkeep *", "-(upkeep + 0.05 * (kind == a)) *"))
    fit = uneven.estimate(frame)
    assert fit.estimates["cost"][0] > 4 and "trade places" not in fit.summary()


def test_a_symmetry_need_not_be_a_permutation():
    text = TEXT.replace("param cost[kind] = [5, 1.5]", "param base = 5\nparam extra = -3.5")
    text = text.replace("cost[kind]", "(base + extra * (kind == b))")
    text = text.replace("param kind_shares[kind] = [0.35, 0.65] simplex", "param odds = 0.6")
    model = ddclang.parse(text + "initial kind ~ bernoulli(sigmoid(odds))")
    _, frame, best = case()
    for start in (model, model.set(base=3, extra=0)):
        found = start.estimate(frame).estimates
        costs = [found["base"], found["base"] + found["extra"]]
        assert costs == pytest.approx(best.estimates["cost"], abs=1e-5) and found["odds"] < 0


def test_replications_line_up_with_the_truth_and_the_fit():
    model, frame, fit = case()
    study = model.montecarlo(reps=3, agents=300, periods=15).to_dict()["methods"]["nfxp"]
    assert study["mean"]["cost"] == pytest.approx([5, 1.5], abs=0.7)
    drawn = model.estimate(frame, se="bootstrap", reps=8)
    np.testing.assert_allclose(drawn.std_errors["cost"], fit.std_errors["cost"], rtol=0.8)


@pytest.mark.parametrize("method", ["em", "em-ccp"])
def test_an_em_that_is_cut_short_says_so(method):
    model, frame, _ = case()
    fit = model.set(cost=[2, 3]).estimate(frame, method, max_iterations=1)
    assert not fit.converged and "`max_iterations" in fit.message


def test_few_agents_have_a_score_for_each_period():
    model, _, _ = case()
    fit = model.estimate(model.simulate(6, 400, seed=2))
    assert fit.converged and np.isfinite(flat(fit.std_errors)).all()
    assert any("too few" in warning for warning in fit.warnings)


def test_agents_who_are_first_seen_late():
    model = ddclang.parse(TEXT + "horizon 8")
    frame = model.simulate(1500, seed=1).query("t > id % 4")
    assert_same(model.estimate(frame, "em-ccp"), model.estimate(frame))
    with pytest.raises(ddclang.Error, match="first seen after t = 1"):
        model.estimate(frame, "mpec")


@pytest.mark.parametrize(
    ("name", "sizes", "agents", "periods"),
    [
        ("machine_replacement_types", {"oldest": 6}, 300, 10),
        ("arcidiacono_miller2011", {"step": 1, "most": 15, "routes": 3}, 3000, None),
    ],
)
def test_the_shipped_models_are_recovered(name, sizes, agents, periods):
    model = ddclang.load(name).set(sizes)
    start = ddclang.Model(started_away(model.kind, FitOptions()))
    fit = start.estimate(model.simulate(agents, periods, seed=1))
    assert_recovers(fit, model.parameters, start.parameters)


def test_the_commands(tmp_path):
    model, frame, fit = case()
    file, data, saved, types = (tmp_path / n for n in ("m.ddc", "d.csv", "f.json", "types.csv"))
    file.write_text(TEXT.replace("param kind_shares[kind] = [0.35, 0.65] simplex", ""))
    frame.to_csv(data, index=False)
    run = ddc(
        "estimate", file, data, "--posterior", types, "--out", saved, "--plot", tmp_path / "f.png"
    )
    assert run.status == 0, run.err
    np.testing.assert_allclose(pd.read_csv(types, index_col="id"), fit.posterior, atol=1e-5)
    assert ddclang.load_fit(saved).aic == pytest.approx(2 * 5 - 2 * fit.loglik)
    with pytest.raises(ddclang.Error, match="no posterior types"):
        ddclang.load_fit(saved).posterior  # noqa: B018
    assert "would replace" in ddc("estimate", file, data, "--posterior", data).err
    assert "no `hidden trait`" in ddc("estimate", "rust1987", data, "--posterior", types).err
    assert "`nfxp`" in ddc("estimate", "rust1987", data, "--method", "em").err
    assert "kind_shares" in ddc("show", file).out
    one = model.set(cost=[3, 3]).estimate(frame, fix=["cost", "kind_shares"])
    plain = ddclang.parse(TEXT.replace("cost[kind] *", "3 *").replace("hidden trait", "trait"))
    assert one.loglik == pytest.approx(plain.estimate(frame.assign(kind="a")).loglik)
    assert "not chi-squared" in fit.lr_test(plain.estimate(frame.assign(kind="a"))).warnings[0]
