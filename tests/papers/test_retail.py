"""The full inventory model, against brute force, and the three small models of sales."""

import itertools

import numpy as np
import pytest

import ddclang

SMALL = """
state  stock in grid(0, 3, 7)
state  b in grid(0, 0.3, 4)
action order in {0, 0.7, 1.9}
action markup in grid(0, 0.3, 4)
noise  luck in {0.6, 1, 1.5} ~ categorical([0.3, 0.5, 0.2])
let sales = min(luck * exp(-6 * (markup - 0.2)), stock + order)
require stock + order <= 3
payoff = exp(markup) * sales - order - 0.01 * stock - 0.05 * (order > 0)
         - 0.004 * (markup < b) - 0.009 * (markup > b)
next stock = stock + order - sales
next b = max(markup - 0.03, 0)
discount 0.9
"""


def test_two_actions_and_moves_off_the_grid_equal_brute_force():
    stocks, markups = np.linspace(0, 3, 7), np.linspace(0, 0.3, 4)
    states = list(itertools.product(stocks, markups))
    actions = list(itertools.product([0, 0.7, 1.9], markups))
    payoff, moves = np.full((28, 12), -np.inf), np.zeros((28, 12, 28))

    def shares(x, grid):
        return np.array([np.interp(x, grid, point) for point in np.eye(len(grid))])

    for (i, (s, b)), (j, (q, m)) in itertools.product(enumerate(states), enumerate(actions)):
        if s + q <= 3:
            payoff[i, j] = -q - 0.01 * s - 0.05 * (q > 0) - 0.004 * (m < b) - 0.009 * (m > b)
            for luck, chance in [(0.6, 0.3), (1, 0.5), (1.5, 0.2)]:
                sales = min(luck * np.exp(-6 * (m - 0.2)), s + q)
                payoff[i, j] += chance * np.exp(m) * sales
                to = np.outer(shares(s + q - sales, stocks), shares(m - 0.03, markups))
                moves[i, j] += chance * to.ravel()
    value = np.zeros(28)
    for _ in range(400):
        each = payoff + 0.9 * moves @ value
        value = each.max(axis=1)
    best = np.array(actions)[each.argmax(axis=1)]
    assert len(set(best[:, 0])) > 1 < len(set(best[:, 1]))

    frame = ddclang.parse(SMALL).solve().to_frame()
    assert frame["value"].to_numpy() == pytest.approx(value, abs=1e-10)
    assert frame.filter(like="P(order").to_numpy() @ [0, 0.7, 1.9] == pytest.approx(best[:, 0])
    assert frame.filter(like="P(markup").to_numpy() @ markups == pytest.approx(best[:, 1])


@pytest.fixture(scope="module")
def coarse():
    return ddclang.load("aguirregabiria1999").set(markups=14, levels=16, most=4)


def test_with_no_ordering_cost_orders_are_more_frequent_and_markups_vary_less(coarse):
    found = coarse.counterfactual().to_dict()["scenarios"]
    assert len(found) == 4
    assert found["no_ordering_cost"]["orders"] > found["baseline"]["orders"] + 30
    assert found["no_ordering_cost"]["markup_sd"] < found["baseline"]["markup_sd"]


def test_the_picture_shows_the_bands_in_which_nothing_changes(coarse):
    panels = {axes.get_title(): axes for axes in coarse.solve().plot().axes}
    for line in panels["mean of level"].lines[1:]:
        stock, level = line.get_data()
        orders = level > stock + 1e-9
        assert orders[0] and (np.diff(1 * orders) <= 0).all() and not orders[-1]
    change = panels["markup - b (grey: no change)"].collections[0].get_array()
    assert (
        (change[0] > 0).all() and (change[-1] < 0).all() and np.isclose(change, 0).any(axis=0).all()
    )


def test_goodwill_makes_a_cycle_of_high_and_low_prices():
    model = ddclang.load("slade1998")
    weeks = model.simulate(1, 400)
    spells = weeks.groupby((weeks["price"] != weeks["last"]).cumsum())["price"]
    for price in ("low", "high"):
        lengths = spells.size()[spells.first() == price]
        assert len(lengths) > 20 and lengths.median() >= 3
    assert model.set(loyal=0).simulate(1, 400)["price"].nunique() == 1


def test_the_chance_of_a_sale_rises_with_the_time_since_the_last():
    hazard = ddclang.load("pesendorfer2002").solve().to_frame()["P(sale=1)"]
    assert (np.diff(hazard) > 0).all() and hazard.iloc[-1] > 10 * hazard.iloc[0]


def test_a_fit_that_ignores_the_rival_overstates_the_menu_cost():
    model = ddclang.load("kano2013")
    panel = model.simulate(100, 50)
    right, wrong = (model.set(aware=aware).estimate(panel) for aware in (1, 0))
    assert right.converged and right.wald("menu = 1").p_value > 0.001
    assert wrong.converged and wrong.estimates["menu"] > 1 + 4 * wrong.std_errors["menu"]
