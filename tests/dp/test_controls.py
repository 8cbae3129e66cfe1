"""Continuous actions and static choices, against closed forms and brute force."""

import numpy as np
import pytest

import ddclang
from support.gradients import assert_derivatives

GROWTH = """
const n = 20
state k in grid(0.05, 0.5, n)
action c in (0, inf)
require c <= k^0.3 - 0.05
payoff = log(c)
next k = k^0.3 - c
discount 0.9
"""


def test_saving_with_log_utility_converges_to_its_known_solution():
    errors = []
    for n in (20, 80, 320):
        frame = ddclang.parse(GROWTH).set(n=n).solve().to_frame()
        level = (np.log(0.73) + 0.27 / 0.73 * np.log(0.27)) / 0.1
        value = level + 0.3 / 0.73 * np.log(frame["k"])
        errors.append(
            [
                np.abs(frame["value"] - value).max(),
                np.abs(frame["c"] - 0.73 * frame["k"] ** 0.3).max(),
            ]
        )
    errors = np.array(errors)
    assert (errors[1:] < errors[:-1] / 2).all()
    assert (errors[-1] < [1e-4, 1e-3]).all()


def test_eating_a_cake_over_a_horizon_matches_its_known_shares():
    frame = (
        ddclang.parse("""
        state w in loggrid(0.01, 10, 600)
        action c in (0, inf)
        require c <= w
        payoff = log(c)
        next w = w - c
        horizon 3
        discount 0.8
    """)
        .solve({"w": 10})
        .to_frame()
    )
    np.testing.assert_allclose(frame["c"] / 10, [1 / 2.44, 1 / 1.8, 1], atol=3e-3)


def test_an_order_with_a_fixed_cost_matches_brute_force():
    frame = (
        ddclang.parse("""
        state stock in grid(0, 6, 7)
        action q in [0, inf)
        noise demand in {0.5, 2} ~ categorical([0.4, 0.6])
        require stock + q <= 6
        payoff = 3 * min(stock + q, demand) - 1.5 * (q > 0) - q - 0.05 * q^2 - 0.1 * stock
        next stock = max(stock + q - demand, 0)
        discount 0.9
    """)
        .solve()
        .to_frame()
    )
    stock, q, value = np.arange(7.0)[:, None], np.linspace(0, 6, 12001), np.zeros(7)
    for _ in range(260):
        sales = sum(
            p * (3 * np.minimum(stock + q, d) + 0.9 * np.interp(stock + q - d, range(7), value))
            for d, p in ((0.5, 0.4), (2, 0.6))
        )
        worth = np.where(
            stock + q <= 6, sales - 1.5 * (q > 0) - q - 0.05 * q**2 - 0.1 * stock, -np.inf
        )
        value = worth.max(axis=1)
    np.testing.assert_allclose(frame["value"], value, atol=1e-6)
    np.testing.assert_allclose(frame["q"], q[worth.argmax(axis=1)], atol=1e-3)
    assert frame["q"].iloc[-2] == 0


def test_two_continuous_actions_are_chosen_jointly():
    text = (
        "action x in (-inf, inf)\naction y in [0, 5]\n"
        "payoff = -(x - 1)^2 - (y - x - 2)^2 + y\ndiscount 0\nhorizon 1"
    )
    row = ddclang.parse(text).solve().to_dict()["rows"][0]
    assert row["policy"] == pytest.approx({"x": 1.5, "y": 4}, abs=1e-5)


def test_a_static_choice_equals_its_closed_form():
    text = """
        param slope = 0.7 in (0, inf)
        param cost = 0.5
        state size in 1..3
        shock e[open] ~ gumbel()
        action open in {0, 1}
        next size ~ markov([[0.5, 0.5, 0], [0.2, 0.3, 0.5], [0, 0.5, 0.5]])
        let profit = (price - cost) * size * exp(-slope * price)
        payoff = open * (profit + 0.1 * price - 0.5) + e[open]
        discount 0.9
    """
    searched = ddclang.parse(text + "    static price in (0, inf) maximizes profit".strip())
    known = ddclang.parse(text + "let price = cost + 1 / slope")
    np.testing.assert_allclose(
        searched.solve().to_frame()["value"], known.solve().to_frame()["value"], rtol=1e-11
    )
    assert_derivatives(searched, known.simulate(50, 4, seed=1))


@pytest.mark.parametrize("limit", [pytest.param("w", marks=pytest.mark.study), "w * share"])
def test_derivatives_pass_through_a_continuous_action_beside_a_discrete_one(limit):
    model = ddclang.parse(f"""
        param effort = 0.4
        param growth = 1.02
        param share = 0.6
        state w in grid(0.5, 4, 8)
        shock e[work] ~ gumbel()
        action work in {{0, 1}}
        action c in (0, inf)
        require c <= {limit}
        payoff = log(c) - effort * work + e[work]
        next w = growth * (w - c) + 0.57 + 0.8 * work
        discount 0.9
    """)
    frame = model.simulate(20, 2, seed=1).assign(c=np.nan)  # so that the choices alone count
    assert_derivatives(model, frame, tolerance=1e-4)


@pytest.mark.parametrize("points", [37, 100])
def test_growth_converges_though_the_grids_end_makes_a_second_peak(points):
    model = ddclang.parse(
        f"state k in grid(0.05, 0.5, {points})\naction c in (0, inf)\nrequire c < k^0.3\n"
        "payoff = log(c)\nnext k = k^0.3 - c\ndiscount 0.95"
    )
    solution = model.solve()
    frame = solution.to_frame().query("k > 0.1")
    assert solution.converged
    np.testing.assert_allclose(frame.iloc[:, -1], (1 - 0.285) * frame.k**0.3, rtol=0.02)


def test_a_noise_times_a_false_condition_is_no_noise():
    text = (
        "state a in grid(0.5, 10, 10)\naction c in (0, inf)\naction work in {0, 1}\n"
        "noise y ~ lognormal(0, 0.2)\nrequire c <= a\npayoff = log(c) - 0.3 * work\n"
        "next a = a - c + 0.5 + INCOME\nhorizon 2\ndiscount 0.95"
    )
    product, branch = (
        ddclang.parse(text.replace("INCOME", income)).solve().to_frame()["value"]
        for income in ("y * work", "(if work then y else 0)")
    )
    np.testing.assert_allclose(product, branch, rtol=1e-6)
