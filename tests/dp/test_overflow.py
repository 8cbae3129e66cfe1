"""Finite payoffs whose sum over time is not."""

import numpy as np
import pytest

import ddclang

PLAYERS = pytest.mark.parametrize("players", ["", "players {u, v}", "players 3 symmetric"])
HORIZONS = pytest.mark.parametrize("horizon", ["", "horizon 3"])


def model(players, horizon, term):
    return ddclang.parse(f"""
{players}
state x in 0..2
action d in {{0, 1}}
shock e[d] ~ gumbel()
payoff = d * x {term} + e[d]
next x = x
{horizon}
discount 0.9
""")


@PLAYERS
@HORIZONS
@pytest.mark.parametrize("term", ["+ 1e308", "- 1e308", "- 1e308 * (x / 2)"])
def test_a_value_that_overflows_is_an_error_in_the_payoff(players, horizon, term):
    where = "t = 2" if horizon else "x = "
    with pytest.raises(ddclang.ModelError, match=f":6:1: error: the value overflows, .*{where}"):
        model(players, horizon, term).solve()


@PLAYERS
@HORIZONS
def test_a_huge_penalty_that_can_be_avoided_is_harmless(players, horizon):
    solution = model(players, horizon, "- 1e308 * d").solve()
    periods = 1 + 0.9 + 0.81 if horizon else 10
    assert solution.converged
    assert solution.to_frame()["value"].max() == pytest.approx(np.euler_gamma * periods)


@pytest.mark.parametrize(
    ("players", "terminal", "shown"),
    [
        ("", "log(x)", "-inf"),
        ("players {u, v}", "sqrt(x - 1)", "not a number"),
        ("players 3 symmetric", "sqrt(x - 1)", "not a number"),
        ("players 1", "1 / sum(x over rivals)", "not a number"),
    ],
)
def test_a_terminal_value_that_is_not_finite_is_blamed(players, terminal, shown):
    with pytest.raises(ddclang.ModelError, match=f":9:1: error: the terminal value is {shown}"):
        model(players, f"horizon 3\nterminal = {terminal}\ninitial x = 0", "").solve()
