"""Equilibria: the reference figures, and each way of solving a game against the others."""

from itertools import product

import numpy as np
import pytest
from scipy import special

import ddclang
from ddclang.numerics.jets import value_of
from ddclang_numpy.games.apart import ApartGame
from ddclang_numpy.games.counted import CountedGame
from ddclang_numpy.games.equations import Equations
from ddclang_numpy.games.equilibrium import game_of, solve_game
from ddclang_numpy.games.large import LargeGame
from ddclang_numpy.games.search import equilibria
from support.games import FISHERY, SYMMETRIC, text_of


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def solved(model, form=game_of, **options):
    equilibrium = solve_game(form(model.kind.program), **options)
    assert equilibrium.converged
    assert equilibrium.gain < 1e-6 * (1 + np.abs(equilibrium.at().choice.value).max())
    return equilibrium


@pytest.mark.parametrize("solver", [None, "newton", "value"])
def test_entry_with_room_for_two(solver):
    choice = solved(ddclang.load("pakes_ostrovsky_berry"), solver=solver).at().choice
    assert choice.value[2:] == pytest.approx([11.78577, 10.26185], rel=1e-6)
    assert choice.probability[1] == pytest.approx([0.1, 0.2, 0.899359, 0.876321], abs=1e-6)


def test_innovation_with_three_firms():
    equilibrium = solved(ddclang.load("hashmi_van_biesebroeck2012").set(firms=3))
    game, choice = equilibrium.game, equilibrium.at().choice
    states = game.locate(np.zeros(3, int), np.repeat([[0], [4], [8]], 3, axis=1))[:, 0]
    x = choice.stage.flat(choice.stage.scope(game.problem.program.actions[0].symbol))
    assert choice.value[states] == pytest.approx([7254.913, 15057.163, 29302.454], rel=1e-6)
    mean = (choice.weights * x).sum(axis=(0, 1))
    assert mean[states] == pytest.approx([0.012975, 1.300833, 2.297237], abs=1e-6)


def test_the_search_finds_five_equilibria():
    found = equilibria(solved(ddclang.load("pesendorfer_schmidt_dengler2008")), 20)
    firsts = sorted(each.at().choice.probability[1, :4].round(6).tolist() for each in found)
    expected = [
        [0.27573, 0.22279, 0.42045, 0.29380],
        [0.52806, 0.30309, 0.83983, 0.57760],
        [0.57557, 0.30451, 0.84231, 0.59481],
        [0.61528, 0.31229, 0.83091, 0.60595],
        [0.73263, 0.61348, 0.80021, 0.75153],
    ]
    np.testing.assert_allclose(firsts, expected, atol=1e-5)


@pytest.mark.parametrize("case", SYMMETRIC)
def test_counting_rivals_equals_telling_them_apart(case):
    named = solved(ddclang.parse(text_of("3", SYMMETRIC[case])))
    market, levels, place = named.game.lineup(np.arange(named.game.problem.size))
    model = ddclang.parse(text_of("3 symmetric", SYMMETRIC[case]))
    assert type(game_of(model.kind.program)) is CountedGame
    for form in (CountedGame, LargeGame, ApartGame):
        other = solved(model, form)
        states = other.game.locate(market, levels)[np.arange(len(place)), place]
        for name in ("value", "probability"):
            mine, theirs = (getattr(each.at().choice, name) for each in (named, other))
            np.testing.assert_allclose(theirs[..., states], mine, atol=1e-7)


@pytest.mark.parametrize("players", ["1", "1 symmetric"])
def test_one_player_is_a_single_agent(players):
    text = ddclang.load("rust1987").text
    alone = ddclang.parse(text).solve().to_frame()
    rivalry = text.replace("payoff = ", "payoff = sum(mileage over rivals) ")
    choice = solved(ddclang.parse(f"players {players}\n{rivalry}")).at().choice
    np.testing.assert_allclose(choice.value, alone["value"], rtol=1e-8)
    np.testing.assert_allclose(choice.probability[1], alone.iloc[:, -1], atol=1e-8)


def test_moves_that_use_all_actions_match_a_game_written_out_by_hand():
    states = list(product(range(3), (0, 1), (0, 1)))
    value = {(i, s): 0.0 for i in (0, 1) for s in states}
    policy = dict.fromkeys(value, 0.5)
    for _ in range(130):
        worth = {key: np.zeros(2) for key in value}
        for (i, s), own, other, born in product(value, (0, 1), (0, 1), (0, 1)):
            chance = (0.4, 0.6)[born] * (policy[1 - i, s] if other else 1 - policy[1 - i, s])
            after = (min(max(s[0] + born - own - other, 0), 2), own * other, own * other)
            flow = own * ((1, 0.7)[i] * s[0] - 0.5 * s[1 + i] - 0.4 * other)
            worth[i, s][own] += chance * (flow + 0.8 * value[i, after])
        value = {key: np.logaddexp(*v) + np.euler_gamma for key, v in worth.items()}
        policy = {key: special.expit(v[1] - v[0]) for key, v in worth.items()}
    equilibrium = solved(ddclang.parse(FISHERY))
    table = np.array(states)
    found = equilibrium.at().choice.value[equilibrium.game.locate(table[:, 0], table[:, 1:])]
    np.testing.assert_allclose(found, [[value[0, s], value[1, s]] for s in states], atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        ddclang.parse(FISHERY),
        ddclang.load("pakes_ostrovsky_berry"),
        ddclang.parse(text_of("3 symmetric", SYMMETRIC["entry"])),
    ],
)
def test_the_jacobian_matches_differences(model):
    equilibrium = solved(model)
    equations = Equations(equilibrium.game, equilibrium.game.bindings(equilibrium.theta))
    values = np.broadcast_to(equilibrium.at().choice.values, equations.shape)
    allowed = np.isfinite(values)
    step = 1e-6 * np.random.default_rng(0).normal(size=values.shape) * allowed
    change = (equations(values + step) - equations(values - step))[allowed]
    slope = (equations.jacobian(values) @ step.ravel())[allowed.ravel()]
    np.testing.assert_allclose(change, 2 * slope, atol=1e-12)


def test_static_prices_are_a_nash_equilibrium_with_exact_derivatives():
    model = ddclang.parse(
        "players 2\nparam g = 0.5\nconst c[player] = [1, 2]\naction a in {0}\ndiscount 0\n"
        "static p in (0, inf) maximizes (p - c[player]) * (10 - p + g * sum(p over rivals))\n"
        "payoff = p"
    )
    game = game_of(model.kind.program)
    (table,) = game.view.statics.values()

    def exact(g):
        return np.linalg.solve([[2, -g], [-g, 2]], [11, 12])

    prices = game.bindings(np.array([0.5]), np.arange(1), 1)[table][0]
    np.testing.assert_allclose(value_of(prices), exact(0.5), rtol=1e-10)
    np.testing.assert_allclose(
        prices.grad[:, 0], (exact(0.500001) - exact(0.499999)) / 2e-6, rtol=1e-7
    )


def test_continuous_actions_that_meet_in_the_payoff_give_cournots_quantities():
    model = ddclang.parse(
        "players 3 symmetric\naction q in [0, 10]\ndiscount 0.5\n"
        "payoff = q * (8 - sum(q over players))"
    )
    assert solved(model).at().choice.value == pytest.approx(4 / 0.5, rel=1e-5)


def test_an_unfinished_solution_bounds_the_gain_from_deviating():
    game = game_of(ddclang.load("aguirregabiria_mira2007").kind.program)
    early = solve_game(game, max_iterations=2)
    assert not early.converged
    assert early.gain > 0.01


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("require sum(fish over rivals) < 1", "does not know its rivals' `fish`"),
        ("market state m in 0..1\nnext m = worn", "cannot depend on one player's `worn`"),
        ("hidden state h in 0..1\nnext h = h", "in a game nothing can be hidden"),
        ("static p in [0, 1] maximizes p * fish", "cannot use the action `fish`"),
        ("require first(fish)", "`first` cannot use the action"),
        ("let player = 1", "`player` cannot be declared"),
    ],
)
def test_what_a_game_cannot_say(line, message):
    with pytest.raises(ddclang.ModelError, match=message):
        ddclang.parse(FISHERY + line)


def test_a_game_past_the_limit_is_refused_at_once():
    with pytest.raises(
        ddclang.ModelError, match=r"the game has [\d,]+ states.*\n(.*\n)*.*max_states"
    ):
        ddclang.load("hashmi_van_biesebroeck2012").set(firms=40)
    with pytest.raises(ddclang.ModelError, match="tells symmetric players apart"):
        ddclang.parse(FISHERY.replace("south}", "south} symmetric"))
