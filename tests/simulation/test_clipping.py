"""A best action that gains from a grid's end is named, however rare its state, and no other is."""

import re

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang_numpy.dp.solved import solve_model
from ddclang_numpy.simulation import clipping

CODE = "gains-from-clipping"

# Each treat costs 2. With 1 in hand it leads to -1, which the floor makes 0.
TREATS = """
param treat = 1
param comfort = 0.2
state  cash in grid(0, 20, 21)
shock  eps[buy] ~ gumbel()
action buy in {0, 1}
payoff = treat * buy + comfort * cash + eps[buy]
next cash = cash - 2 * buy
initial cash = 20
horizon 4
discount 0.9
stat buying = mean(buy)
"""
RETIREMENT = """
state  m in grid(0.5, 500, 60)
state  retired in {0, 1}
action work in {0, 1}
action c in (0, inf)
require c <= m
require not (retired and work)
payoff = log(c) - work
next m = m - c + 20 * work
next retired = 1 - work
initial m ~ uniform(100, 200)
initial retired = 0
horizon 4
discount 0.98
"""


def gains(result):
    return [warning for warning in result.diagnostics if warning.code == CODE]


def treats(*changes):
    text = TREATS
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return ddclang.parse(text)


POOR = ("initial cash = 20", "initial cash = 3")
FOR_EVER = ("horizon 4", "")


def test_a_floor_that_hands_out_money_is_named_with_a_state_and_the_fix():
    (warning,) = gains(ddclang.parse(RETIREMENT).solve({"t": 1, "m": 0.5, "retired": 1}))
    assert warning.names == ("m",)
    assert "t = 1, m = 0.5, retired = 1, choosing work = 0 leads to m = 0, outside" in warning
    assert "`require`" in warning and "`clip(…)`" in warning


def test_the_gain_is_the_value_at_the_end_less_the_one_extrapolated():
    model = treats()
    solved = solve_model(model.kind.problem())
    found = clipping._gains(solved, model.kind.program.moves[0], 3, whole_chain=True)
    # In the last period the value's slope is `comfort`, and a treat overshoots by 2 - cash.
    np.testing.assert_allclose(found.gain, 0.9 * 0.2 * np.maximum(2 - np.arange(21), 0), atol=1e-12)
    np.testing.assert_allclose(found.destination[:2], [-2, -1])


def test_only_states_that_can_be_reached_count():
    assert not gains(treats().solve())
    assert not gains(treats().solve({"t": 1, "cash": 6}))  # 0 is reached only in the last period
    (named,) = gains(treats().solve({"t": 1, "cash": 5}))
    assert "t = 3, cash = 1, choosing buy = 1 leads to cash = -1" in named
    assert gains(treats().solve({"cash": 1}))
    assert gains(treats(POOR).solve())


@pytest.mark.parametrize("points", [21, 201], ids=["near", "far"])
def test_a_state_counts_however_rare_it_is(points):
    top = points - 1
    sized = ("grid(0, 20, 21)", f"grid(0, {top}, {points})"), ("cash = 20", f"cash = {top}")
    rare = ("treat * buy", "(if cash > 3 then -30 else treat) * buy")
    assert gains(treats(FOR_EVER, rare, *sized).solve())
    barred = ("payoff", "require buy == 0 or cash > 5 or cash < 2\npayoff")
    assert not gains(treats(FOR_EVER, barred, *sized).solve())


@pytest.mark.parametrize(
    "change",
    [
        ("cash - 2 * buy", "clip(cash - 2 * buy, 0, 20)"),
        ("payoff", "require 2 * buy <= cash\npayoff"),
        ("comfort = 0.2", "comfort = -0.2"),  # the floor is a loss
        ("comfort = 0.2", "comfort = 0"),
        ("cash - 2 * buy", "cash - 2"),  # no action leads there
        ("next cash = cash - 2 * buy", "noise e ~ normal()\nnext cash = 0.8 * cash + 1 + buy + e"),
        ("treat = 1", "treat = -9"),  # all but never best
    ],
    ids=["clip", "require", "loss", "flat", "no-action", "tails", "never-best"],
)
def test_no_wolf_is_cried(change):
    assert not gains(treats(POOR, change).solve())


def test_a_ceiling_that_forgives_a_burden_is_named():
    debt = ("cash - 2 * buy", "cash + 2 * buy"), ("comfort = 0.2", "comfort = -0.2")
    (warning,) = gains(treats(*debt).solve())
    assert "leads to cash = 22" in warning and "as if at 20" in warning


def test_a_terminal_value_counts():
    last = ("horizon 4", "horizon 1\nterminal = cash")
    assert gains(treats(last).solve({"cash": 1}))
    assert not gains(treats(("horizon 4", "horizon 1")).solve({"cash": 1}))


def test_simulations_and_counterfactuals_warn():
    with pytest.warns(UserWarning, match="gains from the clipping of `cash`") as caught:
        treats(POOR).simulate(5)
    assert caught[0].filename == __file__
    assert gains(treats(POOR).counterfactual())


@pytest.mark.filterwarnings("ignore:a best action")
@pytest.mark.parametrize("method", ["nfxp", "npl"])
def test_the_states_of_a_fit_s_data_count(method):
    rich = treats().simulate(200)
    poor = treats(POOR).simulate(5)
    both = pd.concat([rich, poor.assign(id=poor["id"] + 200)])
    assert not gains(treats().estimate(rich, method, fix="comfort"))
    assert len(gains(treats().estimate(both, method, fix="comfort"))) == 1


@pytest.mark.filterwarnings("ignore:a best action")
def test_a_fit_names_the_traits_and_leaves_out_a_state_that_is_extrapolated():
    panel = treats(POOR).simulate(100)
    model = treats(("state  cash", "trait age\nstate cash"), ("treat *", "(treat + age / 100) *"))
    panel["age"] = 20.5 + panel["id"] % 2
    (warning,) = gains(model.estimate(panel, fix="comfort"))
    assert re.search(r"t = \d, age = 2[01].5, cash = [01], choosing", warning)
    between = panel.assign(
        cash=3.3 + panel["id"] / 700 - 2 * (panel.groupby("id")["buy"].cumsum() - panel["buy"])
    )
    assert not gains(model.estimate(between, fix="comfort"))


@pytest.mark.filterwarnings("ignore:a best action")
@pytest.mark.parametrize("players", ["2", "3 symmetric"])
def test_a_player_s_gain_is_named(players):
    game = (
        ("state  cash in grid(0, 20, 21)", f"players {players}\nstate cash in grid(0, 3, 4)"),
        ("treat * buy", "(treat - 0.3 * sum(buy over rivals)) * buy"),
        ("cash - 2 * buy", "min(cash + 1 - 3 * buy, 3)"),
        POOR,
        FOR_EVER,
    )
    model = treats(*game)
    assert [warning.names for warning in gains(model.solve())] == [("cash",)]
    assert gains(model.counterfactual())
    assert gains(model.estimate(model.simulate(30, 10), "ccp", fix="comfort"))
    assert not gains(
        treats(*game, ("min(cash + 1 - 3 * buy, 3)", "clip(cash + 1 - 3 * buy, 0, 3)")).solve()
    )
