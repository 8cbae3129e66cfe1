"""The method of moments for games and for storable goods."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import ddclang
from ddclang.errors import NotSolved
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.estimators.smm.games import GameSimulator
from ddclang_numpy.estimators.smm.panel import PanelMoments
from ddclang_numpy.estimators.smm.storable import PanelOfHouseholds
from support.checks import assert_recovers, flat
from support.games import FISHERY, SYMMETRIC, text_of

ENTRY = """
players 2 symmetric
param profit = 1
param rivalry = 1.5
param entry = 1.5
market state size in 1..2
state incumbent in {0, 1}
shock eps[active] ~ gumbel()
action active in {0, 1}
let rivals_in = sum(active over rivals)
payoff = active * (profit * size - rivalry * rivals_in - entry * (1 - incumbent)) + eps[active]
next incumbent = active
next size ~ markov([[0.8, 0.2], [0.2, 0.8]])
discount 0.8
stat presence = mean(active) by size, incumbent
stat deterred = mean(active) by sum(incumbent over rivals)
stat crowded = mean(sum(active over players) == 2)
"""
PANTRY = """
products {a, b}
const alpha = 1.5
param taste = 0.5
param gamma = 1
param storage = 0.3
attribute price ~ normal(0.5 + 0.5 * prev(price), 0.4)
hidden state stock in 0..3
action buy in {0, 1}
hidden action use in 0..1
shock eps[buy, use] ~ gumbel()
inclusive worth in grid(5) when buy == 1
let left = stock + 2 * buy - use
require left in 0..3
payoff = gamma * use - storage * left^2 + (if buy == 1 then taste - alpha * price else 0)
    + eps[buy, use]
next stock = left
discount 0.9
stat buying = mean(buy)
stat again = mean(buy) where prev(buy) == 1
"""
# Each acts with the probability p = expit(b + 6 (p - 1/2)), which has three roots if |b| < 0.415.
HERD = """
players 2 symmetric
param b = -1
shock eps[a] ~ gumbel()
action a in {0, 1}
payoff = a * (b + 6 * (sum(a over rivals) - 0.5)) + eps[a]
discount 0.5
stat share = mean(a)
"""


def source_of(simulator, model, frame, **options):
    panel = model.kind.read(frame, DataOptions())
    task, _ = model.kind.task(panel, FitOptions(**options))
    source = PanelMoments(task, simulator(task))
    return source, source.simulator.solve(task.problem.space.start)


def assert_exact_simulated_and_data_agree(source, solved):
    exact, errors = source.model(solved), np.sqrt(np.diag(source.covariance(solved).implied))
    source.exact = {}
    assert np.abs((source.data - exact) / errors).max() < 4
    assert np.abs((source.model(solved) - exact) / errors).max() < 2  # from ten times the data


@pytest.mark.parametrize("extra", ["", "stat back = mean(active) by prev(prev(rivals_in))"])
def test_it_recovers_a_game_from_a_panel(extra):
    model = ddclang.parse(ENTRY + extra)
    start = model.set(profit=0.3, rivalry=0.3, entry=0.5)
    assert "smm" in start.check().methods
    fit = start.estimate(model.simulate(400, 8, seed=1), "smm", draws=2000)
    assert_recovers(fit, model.parameters, start.parameters)
    assert fit.details["simulated"] == ["back"] * bool(extra) and not fit.warnings
    assert fit.details["hansen"]["p_value"] > 0.001 and "clustered by market" in fit.summary()


def test_the_datas_sums_over_rivals_skip_empty_cells_and_follow_weights():
    model = ddclang.parse(ENTRY.replace("players 2", "players 3"))
    frame = model.simulate(200, 4, seed=2)
    frame["active"] = frame.active.mask(np.random.default_rng(0).random(len(frame)) < 0.1)
    frame["n"] = 1 + frame.id % 2
    whole = frame.groupby(["id", "t"]).active.sum(min_count=3).dropna().reset_index()
    rivals = frame.groupby(["id", "t"]).incumbent.transform("sum") - frame.incumbent
    seen = frame[(rivals == 1) & frame.active.notna()]
    fit = model.estimate(frame, "smm", weights="n", fix="profit,rivalry,entry")
    data = fit.moments.set_index(["stat", "group"]).data
    assert data["crowded", ""] == pytest.approx(
        np.average(whole.active == 2, weights=1 + whole.id % 2)
    )
    assert data["deterred", "1"] == pytest.approx(np.average(seen.active, weights=seen.n))


GAMES = {
    "players who differ": (
        FISHERY
        + "stat effort = mean(fish) by player\nstat clash = cov(fish, sum(fish over rivals))"
        "\nobserve haul ~ normal(stock, 1) where fish == 1\n"
        "stat theirs = mean(sum(haul over rivals))",
        [],
    ),
    "exits and investment": (
        text_of("2 symmetric", SYMMETRIC["ladder"]) + "\nstat quality = mean(q) by player\n"
        "stat leaving = mean(1 - stay) where q > 0\nstat life = mean(total(q))",
        ["life"],
    ),
    "a horizon": (
        text_of("2 symmetric", SYMMETRIC["prices"]) + "\ninitial q = 0\nstat price = mean(p)\n"
        "stat effort = mean(a) by t\nstat rivals = mean(total(sum(a over rivals)))",
        ["price"],
    ),
}


@pytest.mark.parametrize("name", GAMES)
@np.errstate(all="ignore")
def test_a_games_values_are_those_of_markets_like_the_datas(name):
    text, left_out = GAMES[name]
    model = ddclang.parse(text)
    frame = model.simulate(1000, 3, seed=3)
    late = frame[(frame.t > 1) | (frame.id % 3 > 0)]
    source, solved = source_of(GameSimulator, model, late)
    assert source.exact and list(source.left_out) == left_out
    assert_exact_simulated_and_data_agree(source, solved)


def test_an_equilibrium_is_followed_until_its_branch_ends():
    model = ddclang.parse(HERD)
    frame = model.set(b=-0.5).simulate(50, 2, seed=4)
    source, solved = source_of(GameSimulator, model, frame)
    source.simulator.follow_from(solved)
    low = brentq(lambda p: expit(0.3 + 6 * (p - 0.5)) - p, 0, 0.21)
    followed = source.simulator.solve(np.array([0.3]))
    assert source.model(followed) == pytest.approx([low], abs=1e-8)
    assert [w.code for w in source.simulator.warnings(followed)] == ["other-equilibrium"]
    with pytest.raises(NotSolved, match="cannot be followed"):
        source.simulator.solve(np.array([0.5]))
    table = pd.DataFrame({"stat": ["share"], "value": [low], "se": [0.001]})
    assert model.estimate(table, "smm").estimates["b"] == pytest.approx(0.3, abs=1e-5)


def test_it_recovers_a_game_from_a_table(tmp_path):
    model = ddclang.parse(ENTRY)
    model.counterfactual().save(path := tmp_path / "table.csv")
    start = model.set(profit=0.3, rivalry=0.3, entry=0.5)
    fit = start.estimate(path, "smm", sample_agents=400, sample_periods=8, weighting="optimal")
    assert_recovers(fit, model.parameters, start.parameters)
    assert flat(fit.estimates) == pytest.approx(flat(model.parameters), abs=1e-4)


def test_markets_are_the_independent_units():
    """Both players' rows hold the same sum, so counting them apart would halve the variance."""
    model = ddclang.parse(
        HERD.replace("mean(a)", "mean(sum(a over players))").replace("6 *", "0 *")
    )
    p = expit(-1)
    error = (2 * 1000 * 3 * p * (1 - p)) ** -0.5
    table = pd.DataFrame({"stat": ["share"], "value": [2 * p]})
    from_table = model.estimate(table, "smm", sample_agents=1000, sample_periods=3)
    from_panel = model.estimate(model.simulate(1000, 3, seed=6), "smm")
    assert from_table.std_errors["b"] == pytest.approx(error, rel=0.05)
    assert from_panel.std_errors["b"] == pytest.approx(error, rel=0.1)


def test_it_recovers_storable_goods_from_a_panel():
    model = ddclang.parse(PANTRY + "stat kept = mean(stock)\nstat cheap = mean(buy) by worth > 0")
    start = model.set(taste=0, storage=0.1)
    assert "smm" in start.check().methods
    fit = start.estimate(model.simulate(400, 20, seed=1, markets=5), "smm", fix="gamma")
    assert_recovers(fit, model.parameters, start.parameters)
    assert list(fit.details["left_out"]) == ["kept", "cheap"] and not fit.details["simulated"]


def test_households_are_copied_in_their_own_markets_and_periods():
    hidden_taste = "hidden trait keen in {0, 1}\ninitial keen ~ bernoulli(0.3)\n"
    model = ddclang.parse(PANTRY.replace("taste - alpha", "taste + keen - alpha") + hidden_taste)
    frame = model.simulate(3000, 12, seed=5, markets=4)
    frame = frame[frame.t > frame.id % 4]
    source, solved = source_of(PanelOfHouseholds, model, frame)
    assert_exact_simulated_and_data_agree(source, solved)


def test_it_recovers_storable_goods_from_a_table(tmp_path):
    model = ddclang.parse(PANTRY + "stat kept = mean(stock)\nstat worth_paid = mean(worth) by buy")
    model.counterfactual().save(path := tmp_path / "table.csv")
    table = pd.read_csv(path)[["statistic", "group", "value"]].assign(se=0.003)
    start = model.set(taste=0, gamma=0.5, storage=0.1)
    fit = start.estimate(table, "smm")
    assert_recovers(fit, model.parameters, start.parameters)
    assert flat(fit.estimates) == pytest.approx(flat(model.parameters), abs=1e-4)
    with pytest.raises(ddclang.Error, match="households share their markets' attributes"):
        start.estimate(path, "smm", sample_agents=100, sample_periods=5)
