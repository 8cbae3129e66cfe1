"""A game's statistics, and following its equilibrium into a scenario."""

import numpy as np
import pytest
from scipy import optimize, special

import ddclang
from ddclang_numpy.games import equilibrium
from support.games import SYMMETRIC, text_of

STATISTICS = """
stat firms = sd(sum(active over players))
stat exits = mean(prev(active) and not active)
stat busy = mean(stay) by player
stat crowded = mean(sum(stay over rivals)) where active
stat worth = mean(lifetime(payoff))
stat years = mean(total(1)) where active
stat met = mean(ever(sum(stay over players) == 2))
"""
COORDINATION = """
players 2 symmetric
param pull = 8
param cost = 4
shock e[a] ~ gumbel()
action a in {0, 1}
payoff = a * (pull * sum(a over rivals) - cost) + e[a]
discount 0.5
stat joins = mean(a)
scenario little { cost = 4.5 }
scenario much { cost = 6 }
"""


def numbers(result):
    frame = result.to_frame()
    return frame[frame.scenario == "baseline"]


def test_the_long_run_of_five_chains():
    model = ddclang.load("aguirregabiria_mira2007")
    for rn, presence, entrants in (
        (1, [0.49748, 0.52504, 0.55303, 0.58137, 0.61000], 0.69224),
        (2.5, [0.25484, 0.29395, 0.33820, 0.38779, 0.44279], 0.72518),
    ):
        result = model.set(rn=rn).counterfactual(scenario="baseline").to_dict()
        found = result["scenarios"]["baseline"]
        assert list(found["presence"].values()) == pytest.approx(presence, abs=1e-5)
        assert found["entrants"] == pytest.approx(entrants, abs=1e-5)
        assert not result["simulated"]


def test_an_empty_market_gets_one_entrant_with_chance_gamma_and_never_two():
    text = ddclang.load("pakes_ostrovsky_berry").text
    for count in (1, 2):
        text += f"stat n{count} = mean(sum(stay over players) == {count}) "
        text += "where sum(active over players) == 0\n"
    found = ddclang.parse(text).counterfactual().to_dict()["scenarios"]["baseline"]
    assert (found["n1"], found["n2"]) == pytest.approx((0.2, 0), abs=1e-10)


def test_exact_and_simulated_statistics_agree_in_each_form(monkeypatch):
    text = ddclang.load("pakes_ostrovsky_berry").text.partition("stat ")[0] + STATISTICS
    named = ddclang.parse(text.replace(" symmetric", "")).counterfactual()
    exact, model = numbers(named), ddclang.parse(text)
    assert set(named.simulated) <= {"met"}
    assert named.to_dict()["scenarios"]["baseline"]["worth"] == pytest.approx(exact.value.iloc[-1])
    results = [model.counterfactual(), model.counterfactual(simulate=True, agents=1000)]
    assert results[0].simulated == ["met"]
    monkeypatch.setattr(equilibrium, "MOST_TABULATED", 0)
    for found in map(numbers, [*results, model.counterfactual(agents=1000)]):
        error = np.hypot(found.simulation_error, exact.simulation_error)
        assert ((found.value - exact.value).abs() <= 4 * error + 1e-8)[:-1].all()


def test_statistics_with_a_horizon_and_static_prices():
    body = (
        SYMMETRIC["prices"]
        + "\ninitial q ~ bernoulli(0.3)\nstat gap = mean(sd(p over players)) by t"
    )
    model = ddclang.parse(text_of("3 symmetric", body))
    exact, simulated = (numbers(model.counterfactual(simulate=x)) for x in (False, True))
    assert len(exact) == 4
    assert ((exact.value - simulated.value).abs() <= 4 * simulated.simulation_error + 1e-9).all()


def test_a_scenario_keeps_to_the_baselines_equilibrium_until_it_folds():
    model = ddclang.parse(COORDINATION)
    found = [each.to_frame()["P(a=1)"][0] for each in model.solve(starts=8).equilibria]
    assert len(found) == 3
    for rank, bracket in ((1, (0.3, 0.8)), (2, (0.9, 1))):  # the middle one is unstable
        result = model.counterfactual(starts=8, equilibrium=1 + int(np.argsort(found)[rank]))
        root = optimize.brentq(lambda p: special.expit(8 * p - 4.5) - p, *bracket)
        assert result.to_dict()["scenarios"]["little"]["joins"] == pytest.approx(root)
        (warning,) = result.warnings
        assert warning.startswith("in scenario `much`: the baseline's equilibrium cannot be")
        assert "about 53." in warning  # the fold is at cost = 5.066


def test_a_changed_state_space_is_solved_afresh():
    text = text_of("n symmetric", SYMMETRIC["entry"]) + "\nconst n = 2\nstat joins = mean(a)"
    result = ddclang.parse(text).counterfactual(vary="n=2,3")
    assert "at n = 3: the baseline's equilibrium cannot be followed" in result.warnings[0]
    three = numbers(ddclang.parse(text).set(n=3).counterfactual()).value.iloc[0]
    assert np.isclose(result.to_frame().value, three).any()
