"""Models with a horizon, against backward induction written out."""

import numpy as np
import pytest
from scipy import stats

import ddclang
from conftest import ROOT
from support.gradients import assert_derivatives, loglik

RETIRE = ddclang.load(ROOT / "tests" / "zoo" / "retire.ddc")
CAREER = """
state years in 0..3
shock e[work] ~ gumbel()
action work in {0, 1}
payoff = work * (0.2 * years - 0.1 * t) + e[work]
next years = years + work
horizon 4
discount 1
"""


def retire_by_hand():
    wage = np.linspace(-1.5, 1.5, 7)
    edges = np.r_[-np.inf, (wage[1:] + wage[:-1]) / 2, np.inf]
    moves = np.diff(stats.norm.cdf(edges, 0.7 * wage[:, None], 0.5))
    value, values, working = np.zeros(7), [], []
    for t in range(8, 0, -1):
        work = 0.5 * wage - 0.08 * t + 0.95 * moves @ value
        value = np.logaddexp(work, 0.3) + np.euler_gamma
        values.insert(0, value)
        working.insert(0, 1 / (1 + np.exp(0.3 - work)))
    return moves, np.array(values), np.array(working)


def test_values_match_backward_induction():
    _, values, working = retire_by_hand()
    frame = RETIRE.solve().to_frame()
    np.testing.assert_allclose(frame["value"], values.ravel(), rtol=1e-12)
    np.testing.assert_allclose(frame["P(status=work)"], working.ravel(), rtol=1e-12)


def test_the_likelihood_sums_choices_moves_and_outcomes():
    moves, _, working = retire_by_hand()
    frame = RETIRE.simulate(200, seed=1)
    place, works = np.rint(2 * frame["wage"] + 3).astype(int).to_numpy(), frame["status"] == "work"
    chance = working[frame["t"] - 1, place]
    went_on = np.diff(frame["id"]) == 0
    expected = np.log(np.where(works, chance, 1 - chance)).sum()
    expected += np.log(moves[place[:-1], place[1:]][went_on]).sum()
    expected += stats.norm.logpdf(frame["pay"][works], 1 + frame["wage"][works], 0.3).sum()
    assert frame["pay"][~works].isna().all()
    assert loglik(RETIRE, frame) == pytest.approx(expected, rel=1e-12)
    assert_derivatives(RETIRE, frame)


def test_the_terminal_value_is_discounted_like_any_other():
    text = (
        "state x in 0..5\naction a in {0, 1}\npayoff = -a\nnext x = min(x + a, 5)\n"
        "terminal = 3 * x\nhorizon 2\ndiscount 0.5"
    )
    frame = ddclang.parse(text).solve({"x": 0}).to_frame()
    assert frame["value"].tolist() == [0.25, 0.5]


def test_states_that_nobody_reaches_are_exempt():
    solution = ddclang.parse(CAREER + "initial years = 0").solve()
    assert solution.states == 1 + 2 + 3 + 4
    wide = ddclang.parse(CAREER.replace("0..3", "0..9") + "initial years = 0").solve(
        {"t": 1, "years": 0}
    )
    assert solution.to_frame()["value"][0] == pytest.approx(wide.to_frame()["value"][0])


def test_a_fault_that_can_be_reached_names_its_period():
    with pytest.raises(ddclang.ModelError, match="becomes 4, in the state t = 3, years = 3"):
        ddclang.parse(CAREER + "initial years = 1").solve()
    with pytest.raises(ddclang.ModelError, match="becomes 4"):
        ddclang.parse(CAREER + "initial years = 0").solve({"t": 1, "years": 2})


def test_the_data_decide_what_is_reached_when_there_is_no_initial():
    text = CAREER.replace("0.2 *", "gain *") + "param gain = 0.2\n"
    frame = ddclang.parse(text + "initial years = 0").simulate(500, seed=1)
    assert ddclang.parse(text).estimate(frame).converged
    with pytest.raises(ddclang.ModelError, match="add `initial years"):
        ddclang.parse(text).simulate(5)


def test_a_state_that_moves_on_its_own_starts_from_its_long_run():
    text = (
        CAREER + "initial years = 0\nstate z in {0, 1}\nnext z ~ markov([[0.9, 0.1], [0.4, 0.6]])"
    )
    frame = ddclang.parse(text).simulate(20_000, 1, seed=1)
    assert frame["z"].mean() == pytest.approx(0.2, abs=4 * 0.4 / 20_000**0.5)
