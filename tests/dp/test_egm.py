"""The endogenous grid method, against closed forms, separate code and the general search."""

import numpy as np
import pytest

import ddclang
from ddclang.ir.structure import fine_moves
from ddclang_numpy.dp.egm import steps

CERTAIN = """
state  m in loggrid(0.01, 500, 500)
state  retired in {0, 1}
action work in {0, 1}
action c in (0, inf)
require c <= m
require not (retired and work)
payoff = log(c) - work
next m = m - c + 20 * work
next retired = 1 - work
horizon 20
discount 0.98
"""


def by_egm(model):
    return "endogenous grid" in str(model.check())


def searched(monkeypatch, work):
    with monkeypatch.context() as patch:
        patch.setattr(steps, "as_saving", lambda structure: None)
        return work()


def exact_worker(m, periods):
    """Try each date of retirement. Consumption is the least that any run of periods can afford."""
    best, first = np.full(m.shape, -np.inf), np.zeros(m.shape)
    for years in range(periods):
        cash, value, path = m, 0.0, []
        for t in range(periods):
            ahead = np.arange(periods - t)[:, None]
            means = cash + 20 * np.minimum(ahead, max(years - t, 0))
            path.append(c := (means / np.cumsum(0.98**ahead, axis=0)).min(axis=0))
            value = value + 0.98**t * (np.log(c) - (t < years))
            cash = cash - c + 20 * (t < years)
        first, best = np.where(value > best, path[0], first), np.maximum(value, best)
    return first, best


def test_a_workers_consumption_is_the_exact_saw_tooth():
    frame = ddclang.parse(CERTAIN).solve().to_frame().query("retired == 0")
    for t in range(1, 21):
        rows = frame[(frame.t == t) & (frame.m > 0.1)]
        c, value = exact_worker(rows.m.to_numpy(), 21 - t)
        jumps = np.diff(c) < 0
        beside = np.append(jumps, False) | np.append(False, jumps)
        assert jumps.sum() >= (20 - t) // 2
        np.testing.assert_allclose(rows.c[~beside], c[~beside], rtol=1e-3)
        np.testing.assert_allclose(rows.value, value, atol=1e-4)


def test_growth_with_no_horizon_has_its_closed_form():
    model = ddclang.parse("""
        state k in grid(0.05, 0.5, 40)
        action saved in [0.05, inf)
        require saved < k^0.3
        payoff = log(k^0.3 - saved)
        next k = saved
        discount 0.9
    """)
    frame = model.solve().to_frame()
    level = (np.log(0.73) + 0.27 / 0.73 * np.log(0.27)) / 0.1
    assert by_egm(model)
    np.testing.assert_allclose(frame["saved"], 0.27 * frame.k**0.3, rtol=1e-5)
    np.testing.assert_allclose(frame["value"], level + 0.3 / 0.73 * np.log(frame.k), rtol=1e-8)


WORK = "action work in {0, 1}\n"
TASTE = WORK + "shock e[work] ~ gumbel()\n"
CASH = "action c in (0, inf)\nrequire c <= m\n"
SHAPES = {
    "exponential utility, which may want nothing": """
        action c in [0, 1.5]\nrequire c <= m\npayoff = -exp(-{u} * c)
        next m = (1.1 + {v}) * (m - c) + 0.6\nterminal = 0.3 * sqrt(m)\nhorizon 3""",
    "quadratic utility, with a bliss point": CASH
    + "payoff = c - (0.1 + {u} / 5) * c^2\nnext m = m - c + 0.5 + {v}\nhorizon 3",
    "assets, a credit limit and a wage that follows a chain": """
        state z in {1, 2}\naction c in (0, inf)\nrequire c <= 1.02 * m + {u} * z - 0.5
        payoff = log(c + 0.1) + 0.1 * sqrt(m)\nnext m = 1.02 * m + {u} * z - c
        next z ~ markov([[0.8, 0.2], [0.3, 0.7]])\nhorizon 3""",
    "income from next period's state, death and a bequest": TASTE
    + CASH
    + """state z in grid(-1, 1, 3)\nnext z ~ normal(0.5 * z, 0.6)\nnoise dies ~ bernoulli(0.1 * t)
        payoff = log(c) + 0.1 * t * log(m - c + {u}) - {v} * work + 0.3 * e[work]
        next m = m - c + 0.5 + work * exp(0.3 * next(z))\nstop when dies\nhorizon 3""",
    "risky returns and a floor on cash": CASH
    + """noise r in {0.8, 1.3} ~ categorical([0.5, 0.5])\npayoff = -c^(-{u})
        next m = max(r * m - r * c + {v}, 1.2)\nhorizon 3""",
    "experience that leaves its domain where nobody gets": WORK
    + CASH
    + """state x in 0..2\ninitial x = 0\nshock e ~ normal(0, 0.3)\nnext x = x + work
        payoff = c^({u} - 0.3 * work) + work * (e - {v})
        next m = m - c + 0.5 + work * (0.3 + 0.2 * x)\nhorizon 3""",
    "a purchase that not all can afford, and an offer": WORK
    + """action c in (0, inf)\nshock offer ~ bernoulli(0.6)\nrequire work <= offer
        require c + 2 * work <= m\npayoff = log(c) + (0.5 + {u}) * work
        next m = m - c - 2 * work + 0.5 + {v}\nhorizon 3""",
    "two discrete actions in nests, and a trait": WORK
    + CASH
    + """action move in {0, 1}\ntrait x in {1, 2}\nstate z in {0, 1}\nnext z = move
        shock e[work, move] ~ nested_gumbel([[1, 1], [2, 2]], [0.5, 0.8])
        payoff = x * log(c) - {u} * work - 0.2 * (move != z) + 0.3 * e[work, move]
        next m = m - c + 0.5 + work * ({v} + 0.3 * z)\nhorizon 3""",
    "no horizon, but death and retirement for good": WORK
    + CASH
    + """state z in {0, 1}\nrequire not (z and work)\nnext z = 1 - work\nnoise d ~ bernoulli(0.3)
        payoff = 1 + log(c) - {u} * work\nnext m = m - c + 0.5 + {v} * work\nstop when d""",
    "no horizon": TASTE
    + CASH
    + "payoff = log(c) - {u} * work + 0.2 * e[work]\nnext m = m - c + 0.5 + {v} * work",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_equals_the_general_search_to_the_grids_error(shape, monkeypatch):
    u, v = np.random.default_rng(len(shape)).uniform(0.5, 0.9, 2)
    rules = SHAPES[shape].replace("{u}", str(u)).replace("{v}", str(v)).replace("    ", "")
    text = f"{rules}\nstate m in grid(0.5, 6, 300)\ndiscount 0.9"
    fast = ddclang.parse(text).solve().to_frame()
    slow = searched(monkeypatch, lambda: ddclang.parse(text).solve().to_frame())
    assert by_egm(ddclang.parse(text))
    assert list(fast.index) == list(slow.index)
    np.testing.assert_allclose(fast["value"], slow["value"], atol=2e-3)
    assert np.quantile(np.abs(fast["c"] - slow["c"]).dropna(), 0.98) < 5.5 / 300


@pytest.mark.parametrize(
    "rules",
    [
        "payoff = c^2\nnext m = m - c + 1",  # convex
        "payoff = log(c) + 0.1 * c^2\nnext m = m - c + 1",  # and only in part
        "payoff = log(c) - 0.2 * m^2\nnext m = m - c + 1",  # wealth is a bad
        "payoff = log(c)\nnext m = m - c + 1\npresent bias 0.7 naive",
        "payoff = log(c) * m\nnext m = m - c + 1",
        "payoff = log(c)\nnext m = m - c + (m - c < 1)",  # a means test
        "payoff = log(c)\nnext m = 1.1 * m - c + 0.1 * sqrt(c)",
        "payoff = log(c)\nnext m = m - c + 1\nrequire c <= 0.5 * m",
        "payoff = log(c)\nnext m = m - c + 1\nnoise d ~ bernoulli(0.1 / m)\nstop when d",
        WORK + "payoff = sqrt(c) + work\nnext m = m - c + 1\nrequire c + 2 * work <= m",
    ],
)
def test_other_models_keep_the_general_search(rules, monkeypatch):
    text = f"state m in grid(0.5, 6, 30)\n{CASH}{rules}\nhorizon 2\ndiscount 0.9"
    value = ddclang.parse(text).solve().to_frame()["value"]
    same = searched(monkeypatch, lambda: ddclang.parse(text).solve().to_frame()["value"])
    np.testing.assert_array_equal(value, same)


def test_a_move_out_of_a_domain_that_agents_reach_is_reported():
    text = CERTAIN.replace("next retired = 1 - work", "next retired = retired + 1 - work")
    with pytest.raises(ddclang.Error, match="`retired` moves outside its domain"):
        ddclang.parse(text.replace("horizon 20", "horizon 3")).solve()


def test_its_warnings_about_the_grid_are_those_of_the_general_search(monkeypatch):
    text = (
        "state z in {1, 2}\nnext z ~ markov([[0.9, 0.1], [0.5, 0.5]])\ninitial z = 1\n"
        f"state m in grid(1, 4, 60)\n{CASH}noise y in {{0.2, 3.5}} ~ categorical([0.7, 0.3])\n"
        "payoff = log(c)\nnext m = m - c + y * z\ninitial m = 3\nhorizon 4\ndiscount 0.9"
    )
    fast = ddclang.parse(text).solve().warnings
    slow = searched(monkeypatch, lambda: ddclang.parse(text).solve().warnings)
    assert [w.code for w in fast] == [w.code for w in slow] == ["gains-from-clipping", "grid-clips"]
    shares = [float(str(each[1]).split("%")[0]) for each in (fast, slow)]
    assert shares[0] == pytest.approx(shares[1], abs=1)


def test_even_nodes_move_agents_as_cuts_at_every_point_do(monkeypatch):
    text = (
        f"state m in grid(0.5, 6, 120)\n{CASH}noise y ~ lognormal(0, 0.4)\npayoff = log(c)\n"
        "next m = m - c + y\ninitial m = 3\nhorizon 3\ndiscount 0.9\n"
        "stat level = mean(m) by t\nstat poor = mean(m < 2) by t\nscenario same { }"
    )
    even = ddclang.parse(text).counterfactual().to_frame().select_dtypes("number")
    monkeypatch.setattr(fine_moves, "FEWEST_POINTS", 1000)
    cut = ddclang.parse(text).counterfactual().to_frame().select_dtypes("number")
    assert not even.equals(cut)
    np.testing.assert_allclose(even, cut, atol=3e-3)
