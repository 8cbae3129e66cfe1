import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import ddclang
from ddclang.ir.families import EXPONENTIAL, NORMAL
from ddclang_numpy.estimators.bbl.inversion import _SCORES, _tails
from ddclang_numpy.estimators.bbl.regressions import _censored

# Exit, investment and a market's noise together.
LADDER = """
param cost = 0.3
param fixed = 0.8
param sigma = 0.5 in (0, inf)
players 2 symmetric
state q in 0..2
shock eps[stay] ~ gumbel()
action stay in {0, 1}
action x in [0, inf)
noise up ~ bernoulli(x / (1 + x))
market noise down ~ bernoulli(0.4)
payoff = 2 * q / (1 + sum(q over rivals)) - cost * x - fixed * stay + sigma * eps[stay]
next q = if stay then clip(q + up - down, 0, 2) else 1
stop when not stay
discount 0.8
"""
ENTRY = """
param rs = 1
param rn = 1.5
param ec = 2
players 3 symmetric
market state size in 1..3
state incumbent in {0, 1}
shock eps[active] ~ gumbel()
action active in {0, 1}
let profit = rs * size - 1 - rn * sum(active over rivals)
payoff = active * (profit - ec * (1 - incumbent)) + eps[active]
next incumbent = active
next size ~ markov([[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]])
discount 0.9
"""


def model_of(tmp_path, text):
    (path := tmp_path / "game.ddc").write_text(text)
    return ddclang.load(path)


def assert_recovers(fit, truth, start):
    def wald(at):
        return fit.wald(*(f"{name} = {at[name]}" for name in start)).to_dict()["statistic"]

    assert fit.converged and not fit.warnings
    assert wald(truth) < chi2.isf(0.001, len(start)) < wald(start)


@pytest.mark.study
def test_it_recovers_the_costs_of_innovation_and_solves_nothing(monkeypatch):
    model = ddclang.load("hashmi_van_biesebroeck2012").set(firms=2)
    data, start = model.simulate(200, 120, 0), {"x1": 70, "x3": 15}
    monkeypatch.delattr("ddclang_numpy.games.game.Game.respond")
    fit = model.set(start).set(t2=0.3).estimate(data, method="bbl", draws=1000)
    assert_recovers(fit, model.parameters, start)
    assert fit.details["bootstrap"] == {"reps": 20, "failed": 0, "over": "halves of the markets"}


@pytest.mark.parametrize(("markets", "over"), [(500, "markets"), (1, "periods")])
def test_it_recovers_an_entry_game(tmp_path, markets, over):
    model, start = model_of(tmp_path, ENTRY), {"rs": 0.5, "rn": 0.5, "ec": 1}
    data = model.simulate(markets, 2000 // markets, 0)
    fit = model.set(start).estimate(data, method="bbl", draws=1000)
    assert_recovers(fit, model.parameters, start)
    assert f"halves of the {over}" in str(fit)


@pytest.mark.parametrize(
    ("name", "start", "fix"),
    [
        ("pakes_ostrovsky_berry", {"sigma": 2}, "gamma"),
        ("pesendorfer_schmidt_dengler2008", {"monopoly": 0, "competition": 0, "entry": 1}, ()),
    ],
)
@pytest.mark.study
def test_it_inverts_other_shocks(name, start, fix):
    model = ddclang.load(name)
    fit = model.set(start).estimate(model.simulate(1000, 20, 0), method="bbl", fix=fix, draws=1000)
    assert_recovers(fit, model.parameters, start)


def test_it_takes_discrete_and_continuous_actions_together(tmp_path):
    model, start = model_of(tmp_path, LADDER), {"cost": 1, "fixed": 0.2, "sigma": 1}
    fit = model.set(start).estimate(model.simulate(300, 10, 0), method="bbl", draws=1000, reps=40)
    assert_recovers(fit, model.parameters, start)


def test_a_continuous_shock_and_a_market_that_actions_move(tmp_path):
    """The stock is worth 0.5 * 0.8 * 2 a unit, so x = max(0, 3 - cost - spread * nu - 0.8) / 2."""
    model = model_of(
        tmp_path,
        """
param cost = 1
param spread = 1
players 2
market state stock in grid(0, 10, 3)
shock nu ~ normal()
action x in [0, inf)
payoff = 2 * stock + (3 - cost - spread * nu) * x - x^2
next stock = 9 - 0.5 * sum(x over players)
discount 0.8
""",
    )
    generator, size = np.random.default_rng(0), 1000
    x = np.maximum(0, 3 - 1.8 - 0.5 * generator.normal(size=(2, size)) - 0.8) / 2
    data = pd.DataFrame({"id": range(size), "t": 1, "stock": 5, "x1": x[0], "x2": x[1]})
    fit = model.estimate(data, method="bbl", draws=100)
    assert_recovers(fit, {"cost": 1.8, "spread": 0.5}, model.parameters)


def test_it_says_when_the_criterion_is_flat(tmp_path):
    text = "param idle = 1\n" + ENTRY.replace("payoff = ", "payoff = idle * size + ")
    model = model_of(tmp_path, text)
    fit = model.estimate(model.simulate(200, 10, 0), method="bbl", se="none", draws=500)
    assert fit.warnings == ["`idle` is not identified: the criterion is flat. Hold one with `fix`"]


def test_it_gives_a_bound_when_choices_only_bound_a_cost(tmp_path):
    text = """
param fee = 0.5
players 2 symmetric
state ready in {0, 1}
action go in {0, 1}
payoff = go * (1 + ready - fee)
next ready ~ bernoulli(0.5)
discount 0.5
"""
    model = model_of(tmp_path, text)
    fit = model.estimate(model.simulate(50, 10, 0), method="bbl", se="none", draws=500)
    low, high = fit.details["bounds"]["fee"]
    assert high == pytest.approx(1, abs=1e-3) and (low is None or low == -np.inf)
    assert "only bounded" in fit.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rs * size", "size^rs", r'(?s):11:1:.*not linear in `rs`.*fix="rs"'),
        ("rn * sum", "rn * rs * sum", "not linear in `rn`"),
        ("discount 0.9", "param beta = 0.9\ndiscount beta", 'fix="beta"'),
        ("discount 0.9", "discount 0.9\nhorizon 4", "one policy for all periods"),
    ],
)
def test_it_points_at_what_it_cannot_fit(tmp_path, old, new, words):
    data = model_of(tmp_path, ENTRY).simulate(20, 3, 0)
    with pytest.raises(ddclang.Error, match=words):
        model_of(tmp_path, ENTRY.replace(old, new)).estimate(data, method="bbl")


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("_MOST_SCORING_STEPS", "the logit for `stay` did not converge"),
        ("_MOST_STAGES", "the quantile regression for `x` did not converge"),
    ],
)
def test_a_regression_that_reaches_its_limit_says_so(monkeypatch, limit, words):
    model = ddclang.parse(LADDER)
    monkeypatch.setattr(f"ddclang_numpy.estimators.bbl.regressions.{limit}", 2)
    fit = model.estimate(model.simulate(100, 10, 0), method="bbl", se="none", draws=100)
    assert not fit.converged
    assert words in fit.message


def test_tail_means_match_closed_forms():
    at = np.searchsorted(_SCORES, -1)
    chance = np.exp(NORMAL.log_cdf(_SCORES[at]))
    assert _tails(EXPONENTIAL)[1][at] == pytest.approx(1 - np.log(chance), rel=1e-5)
    density = np.exp(NORMAL.log_pdf(_SCORES[at]))
    assert _tails(NORMAL)[0][at] == pytest.approx(-density / chance, rel=1e-5)


def test_quantiles_see_through_a_corner():
    generator, z = np.random.default_rng(0), np.linspace(-1, 1, 50)
    cell = generator.integers(50, size=20_000)
    x = np.maximum(0, 2 * z[cell] + generator.logistic(0, 0.3, len(cell)))
    terms, ranks = np.array([np.ones(50), z]), np.array([0.25, 0.75])
    found, converged = _censored(terms, cell, x, np.ones(len(x)), ranks, (0, np.inf))
    assert converged
    np.testing.assert_allclose(found, [[-0.3 * np.log(3), 2], [0.3 * np.log(3), 2]], atol=0.08)
