"""Games at the values that the data give, beside one that is solved by hand on a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

import ddclang
from ddclang.engines import engine
from ddclang.options import DataOptions, FitOptions
from support import entry
from support.checks import assert_recovers, flat
from support.games import text_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def likelihood_of(text, frame):
    kind = ddclang.parse(text).kind
    task = kind.task(kind.read(frame, DataOptions()), FitOptions())[0]
    return task, engine().game_engine().choice_likelihood(task, task.problem.space.start)


def logs_by_occasion(text, frame):
    task, choices = likelihood_of(text, frame)
    cells, logs = choices(task.problem.space.start).parts[0]
    return logs[cells.of_row]


def assert_gradient(task, choices):
    theta = task.problem.space.start
    step = 1e-5 * np.random.default_rng(0).normal(size=len(theta))
    gradient = choices(theta, task.free, 1).slopes(len(theta), False).gradient
    difference = (choices(theta + step).value - choices(theta - step).value) / 2
    assert gradient @ step == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(("players", "horizon"), [("3 symmetric", None), ("3", 3)])
def test_a_coarse_grid_gives_each_row_nearly_its_true_probability(players, horizon):
    frame = entry.simulated(60, 3, horizon).sort_values(["id", "t", "player"])
    true = np.log(frame.pop("chance").to_numpy()).reshape(-1, 3).sum(axis=1)
    text = entry.TEXT.replace("3 symmetric", players) + (f"horizon {horizon}" if horizon else "")
    for points, error in ((5, 5e-3), (9, 5e-4)):
        found = logs_by_occasion(text.replace("2.5, 9", f"2.5, {points}"), frame)
        np.testing.assert_allclose(found, true, atol=error)
    assert_gradient(*likelihood_of(text, frame))


DEMAND = "market state z in grid(-1, 1, 5)\n"
GAMES = {
    "a lottery for entry": """
        state q in 0..2
        shock e[a] ~ gumbel()
        action a in {0, 1}
        require q > 0 or not a or first(q == 0 and z > -0.7)
        payoff = a * (z + 0.4 * q - 0.5 * sum(a * q over rivals)) + e[a]
        next q = if a then min(q + 1, 2) else 0
        next z ~ normal(0.5 * z, 0.4)
        stop when not a
    """,
    "prices": """
        param slope = 0.3
        state q in {0, 1}
        static p in (0, inf) maximizes profit
        shock e[a] ~ normal()
        action a in {0, 1}
        let profit = p * (2 + z + q - p + slope * mean(p over rivals))
        payoff = a * (profit - 2) + e[a]
        next q ~ bernoulli(0.2 + 0.5 * a)
        next z ~ normal(0.5 * z, 0.4)
        initial q = 0
        terminal = z * mean(q over players)
        horizon 3
    """,
    "a stock that the players use up": """
        shock e[a] ~ gumbel()
        action a in {0, 1}
        payoff = a * (z + (z > 0.2) - 0.6 * max(a over rivals)) + e[a]
        next z ~ normal(0.5 * z + 0.3 - 0.2 * sum(a over players), 0.4)
    """,
    "capital of their own": """
        state k in grid(0, 2, 3)
        shock e[a] ~ gumbel()
        action a in {0, 1}
        payoff = a * (z - 0.5 * sum(a * k over rivals)) + k / (1 + max(k over rivals)^2) + e[a]
        next k ~ normal(0.5 * k + 0.8 * a, 0.3)
        next z ~ normal(0.5 * z, 0.4)
    """,
}


@pytest.mark.parametrize("players", ["3 symmetric", "2"])
@pytest.mark.parametrize("name", GAMES)
def test_a_row_at_a_point_has_the_probability_of_that_point(name, players):
    """The rows' games are built apart from the grid's, and must agree with it where they meet."""
    text = text_of(players, "\n" + DEMAND + GAMES[name])
    frame = ddclang.parse(text).simulate(25, 3, seed=1)
    for column in {"z", "k"} & {*frame}:
        frame.loc[frame.id == 1, column] += 0.017
    task, choices = likelihood_of(text, frame)
    theta = task.problem.space.start
    cells, logs = choices(theta).parts[0]
    at_rows = task.sample.occasions
    assert at_rows
    play = choices.solve(theta).around
    task.sample.occasions, choices.data.rows = {}, {}
    on_grid = task.sample.log_likelihood(choices.data.logs_by_flag(play, theta))
    at_points = task.markets.agent[cells.example] > 0
    np.testing.assert_allclose(logs[at_points], on_grid[at_points], atol=1e-8)
    assert np.abs(logs - on_grid).max() > 1e-4
    assert_gradient(*likelihood_of(text, frame))


START = {"base": 0, "gain": 0.3, "rich": 0, "rivalry": 0.5, "entry": 1, "rho": 0.3, "sigma": 1}


@pytest.fixture(scope="module")
def markets():
    return entry.simulated(240, 6).drop(columns="chance")


def test_the_likelihood_recovers_the_truth(markets):
    model = ddclang.parse(entry.TEXT)
    fit = model.set(**START).estimate(markets)
    assert_recovers(fit, model.parameters, START)
    assert "between the grid's points: `z`" in str(fit)


@pytest.mark.parametrize("method", ["npl", "ccp", "gmm", "min-distance"])
def test_so_do_the_methods_that_start_from_probabilities(method, markets):
    model = ddclang.parse(entry.TEXT)
    fit = model.set(**START).estimate(markets, method=method)
    assert_recovers(fit, model.parameters, START)
    assert not fit.warnings


def test_epl_and_mpec_reach_the_maximum_of_nfxp(markets):
    model = ddclang.parse(entry.TEXT.replace("3 symmetric", "2 symmetric").replace(", 9)", ", 5)"))
    frame = markets.query("player < 3 and id < 60 and t < 5")
    best, *others = (model.estimate(frame, method=name) for name in ("nfxp", "epl", "mpec"))
    for fit in others:
        assert fit.converged
        assert fit.loglik == pytest.approx(best.loglik, abs=1e-7)
        np.testing.assert_allclose(flat(fit.estimates), flat(best.estimates), atol=1e-4)


PUSHED = """
players 2 symmetric
param gain = 0.3
market state z in grid(-1, 1, 3)
shock e[a] ~ gumbel()
action a in {0, 1}
payoff = a * (gain + z - 0.5 * sum(a over rivals)) + e[a]
next z ~ normal(0.4 * z + 0.3 * sum(a over players) - 0.3, 0.5)
discount 0.8
"""


def test_a_method_that_needs_the_points_rounds_unless_that_is_ruled_out():
    model = ddclang.parse(PUSHED)
    frame = ddclang.parse(PUSHED.replace("1, 3)", "1, 21)")).simulate(40, 5)
    own, rounded = (model.estimate(frame, "mpec", off_grid=how) for how in (None, "nearest"))
    assert own.estimates == rounded.estimates
    assert "rounding-loses" in [warning.code for warning in own.diagnostics]
    assert any("rounded, since `mpec`" in note for note in own.details["notes"])
    for method in ("mpec", "bbl"):
        with pytest.raises(ddclang.OptionError, match="would have to round `z`"):
            model.estimate(frame, method, off_grid="exact")


ALONE = """
param gain = 0.6
param rho = 0.5
state k in grid(-2, 2, 7)
shock e[a] ~ gumbel()
action a in {0, 1}
payoff = a * (gain * k - 0.2) + 0.3 * k * k + e[a]
next k ~ normal(rho * k - 0.4 * a, 0.5)
"""


def own_states(markets):
    rng = np.random.default_rng(2)
    return markets[markets.id < 20].assign(k=lambda x: rng.normal(0, 0.7, len(x)))


def test_players_who_never_meet_count_as_single_agents(markets):
    frame = own_states(markets).query("player < 3")
    game = ddclang.parse(text_of("2 symmetric", ALONE)).estimate(frame, fix="b")
    agents = frame.assign(id=2 * frame.id + frame.player).drop(columns="player")
    alone = ddclang.parse("param b = 0.8\ndiscount b" + ALONE).estimate(agents, fix="b")
    assert game.loglik == pytest.approx(alone.loglik, abs=1e-7)
    np.testing.assert_allclose(flat(game.estimates), flat(alone.estimates), atol=1e-5)


def test_a_large_game_rounds_the_players_own_states_and_says_so(markets):
    model = ddclang.parse(text_of("6 symmetric", ALONE.replace("-2, 2, 7", "-2, 2, 4")))
    three = own_states(markets)
    frame = three.assign(id=three.id // 2, player=three.player + 3 * (three.id % 2))
    fit = model.estimate(frame, method="ccp", fix="b")
    assert "rounding-loses" in [warning.code for warning in fit.warnings]
    assert "Used at the grid's nearest points: `k`" in str(fit)


def test_a_trait_between_its_points_is_used_as_it_is(markets):
    few = markets[markets.id < 12]
    on_a_grid = entry.TEXT.replace("trait income", "trait income in grid(-1, 2, 2)")
    np.testing.assert_allclose(logs_by_occasion(on_a_grid, few), logs_by_occasion(entry.TEXT, few))


def test_one_row_may_give_the_values_of_the_market(markets):
    few = markets[markets.id < 12]
    sparse = few.assign(z=few.z.where(few.player == 2), income=few.income.where(few.player == 3))
    np.testing.assert_array_equal(*(logs_by_occasion(entry.TEXT, x) for x in (few, sparse)))


def test_a_choice_is_allowed_or_not_by_the_value_itself(markets):
    model = ddclang.parse(entry.TEXT + "require not a or z > -0.9")
    few = markets[markets.id < 30]
    barred = (few.a == 1) & (few.z <= -0.9)
    with pytest.raises(ddclang.DataError, match=f"{barred.sum()} choices"):
        model.estimate(few)
    fit = model.estimate(few, method="ccp", skip_impossible=True)
    assert fit.observations == (~barred).sum()


def test_too_many_distinct_markets_are_refused(markets):
    frame = markets.assign(income=markets.id / 100)
    with pytest.raises(ddclang.ModelError, match="240 combinations of traits"):
        ddclang.parse(entry.TEXT).estimate(frame)


def test_a_trait_of_each_player_needs_a_domain():
    with pytest.raises(ddclang.ModelError, match="own `income` needs a domain"):
        ddclang.parse(entry.TEXT.replace("market trait", "trait"))


def test_solve_takes_the_value_of_a_trait_with_no_domain():
    model = ddclang.parse(entry.TEXT.replace(", 9)", ", 41)"))
    places = [{"income": x, "z": 0.5, "last": [1, 0, 0]} for x in (1.37, -0.83)]
    found = model.solve(at=places).to_frame()
    true = [special.expit(entry.policy(place["income"])[0](0.5)[4]) for place in places]
    np.testing.assert_allclose(found["P(a=1)"], np.ravel(true), atol=2e-4)
    with pytest.raises(ddclang.OptionError, match="differs with `income`"):
        model.solve()


def test_each_simulated_market_plays_the_game_of_its_own_traits():
    """There are more games than are solved at once, and several markets play each."""
    model = ddclang.parse(entry.TEXT + "initial income ~ poisson(200)").set(rich=0.06, base=-11.7)
    frame = model.simulate(150, 12, seed=3)
    assert (frame.groupby("id").income.nunique() == 1).all()
    assert list(frame.id[::36]) == list(range(1, 151))
    assert 2000 / 54 < frame.income.nunique() < 150
    assert_recovers(model.estimate(frame, method="epl"), model.parameters, START)
    first = frame[frame.t == 1].groupby("id").mean()  # in the long run of its own game
    assert stats.pearsonr(first.income, first["last"], alternative="greater").pvalue < 0.001


def test_check_tries_a_few_markets():
    found = ddclang.parse(entry.TEXT.replace("* income", "* log(income)")).check(
        identification=True
    )
    assert (found.states, found.identified) == (54, True)
    assert {"nfxp", "npl", "epl"} <= set(found.methods)


@pytest.mark.study
@pytest.mark.parametrize("method", ["nfxp", "npl", "ccp", "gmm", "min-distance"])
def test_intervals_cover_the_truth(method):
    model = ddclang.parse(entry.TEXT)
    frames = (entry.simulated(240, 6, seed=seed).drop(columns="chance") for seed in range(60))
    fits = [model.estimate(frame, method=method) for frame in frames]
    scores = [(flat(f.estimates) - flat(model.parameters)) / flat(f.std_errors) for f in fits]
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99
    assert np.abs(np.mean(scores, axis=0)).max() < 3 / np.sqrt(len(fits))
