"""Solving just the states that can be reached gives what the whole grid gives."""

import itertools
import math
import time

import numpy as np
import pytest

import ddclang
from ddclang.ir.structure import structure

CAKE = """
    state k in 0..4
    action c in 0..4
    require c <= k
    payoff = log(c)
    next k = k - c
    initial k = 4
    horizon 3
    discount 0.9
    stat eaten = mean(c) by t
"""
VAST = 999_999  # a top that takes the grid past the limit
SHOCKS = [
    ("shock e[d] ~ gumbel()", "e[d]"),
    ("shock e[d] ~ nested_gumbel([1, 1, 2], [0.6, 1])", "e[d]"),
    ("shock e[d] ~ normal()", "0.7 * e[d]"),
    ("shock e ~ normal()", "d * e"),
    ("shock e ~ bernoulli(0.3)", "d * e"),
    ("", "0"),
]


def random_model(seed):
    """Return a model with 144 states in each of 5 periods, of which few can be reached."""
    generator = np.random.default_rng(seed)
    shock, term = SHOCKS[seed % len(SHOCKS)]
    table = generator.normal(size=(2, 3, 3)).round(2).tolist()
    return f"""
        const table[kind, last, d] = {table}
        const gain = {generator.normal():.2f}
        hidden trait kind in 0..1
        trait idle in {{0, 1}}
        const top = 11
        state x in 0..top
        state last in 0..2
        action d in 0..2
        {shock}
        noise luck ~ bernoulli(0.25 + 0.5 * kind)
        require d != 2 or last != 2
        payoff = table[kind, last, d] + gain * x / t * (d == 1) + {term}
        next x = min(x + (d == 1) * (1 + luck), 11)
        next last = d
        {"stop when d == 0 and luck == 1" if seed % 2 else ""}
        {"terminal = 0.1 * x * kind" if seed % 3 else ""}
        horizon 5
        discount 0.9
        initial kind ~ categorical([0.3, 0.7])
        initial x = kind
        initial last ~ categorical([0.5, 0.5, 0])
        stat working = mean(d == 1)
        scenario better {{ gain = gain + 0.5 }}
    """


@pytest.fixture(autouse=True)
def one_rule_for_the_shocks(monkeypatch):
    monkeypatch.setattr(structure, "MANY_STATES", math.inf)


def both_ways(text):
    return ddclang.parse(text), ddclang.parse(text).set(top=VAST)


@pytest.mark.parametrize("seed", range(len(SHOCKS)))
def test_values_and_policies_equal_the_grids(seed):
    whole, reached = both_ways(random_model(seed))
    far = {"t": 2, "kind": 1, "idle": 0, "x": 9, "last": 2}  # which no agent gets to
    places = [{"t": 4, "kind": 0}, far, {"x": 1}]
    found = reached.solve(places).to_frame()
    keys = list(far)
    expected = found[keys].merge(whole.solve().to_frame(), on=keys)
    assert len(found) == len(expected) > 30 and far in found[keys].to_dict("records")
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), atol=1e-9)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_simulated_statistics_and_exact_values_equal_the_grids(seed):
    whole, reached = (model.counterfactual() for model in both_ways(random_model(seed)))
    assert reached.values == pytest.approx(whole.values, abs=1e-9)
    for name, own in whole.scenarios.items():
        # 20,000 lives give the share a standard error below 0.5 / 20000**0.5.
        assert reached.scenarios[name]["working"] == pytest.approx(own["working"], abs=0.014)


def test_a_scenario_may_pass_the_limit_or_fall_within_it():
    for before, after in ((11, VAST), (VAST, 11)):
        model = ddclang.parse(random_model(0) + f"    scenario other {{ top = {after} }}")
        values = model.set(top=before).counterfactual(scenario="other").values
        assert values["other"] == pytest.approx(values["baseline"], abs=1e-9)


def test_simulated_lives_follow_the_rules():
    frame = both_ways(random_model(0))[1].simulate(2000, seed=1, latent=True)
    first = frame[frame["t"] == 1]
    assert (first["x"] == first["kind"]).all()
    assert first["kind"].mean() == pytest.approx(0.7, abs=4 * (0.21 / 2000) ** 0.5)
    assert (frame.groupby("id")["d"].shift() == frame["last"])[frame["t"] > 1].all()
    assert not ((frame["d"] == 2) & (frame["last"] == 2)).any()


def test_the_box_is_never_allocated():
    names = "abcdef"
    text = "\n".join(
        f"state {x} in 0..999\nnext {x} = min({x} + (pick == {k}), 999)\ninitial {x} = 0"
        for k, x in enumerate(names)
    )
    text += "\naction pick in 0..5\npayoff = pick * a - b\nhorizon 4\ndiscount 1"
    solution = ddclang.parse(text).solve()
    best = max(
        sum(pick * plan[:t].count(0) - plan[:t].count(1) for t, pick in enumerate(plan))
        for plan in itertools.product(range(6), repeat=4)
    )
    assert solution.to_frame()["value"].tolist() == [best]
    assert solution.states == sum(math.comb(t + 5, 5) for t in range(4))


def test_a_state_with_no_finite_payoff_is_avoided():
    model = ddclang.parse(CAKE)
    assert model.simulate(1)["c"].tolist() == [2, 1, 1]
    assert model.solve().to_frame()["value"].tolist() == pytest.approx([math.log(2)])
    assert model.counterfactual().values["baseline"] == pytest.approx(math.log(2))


def test_a_dead_end_that_cannot_be_avoided_is_an_error():
    model = ddclang.parse(CAKE.replace("k = 4", "k = 2"))
    for work in (model.solve, model.simulate, model.counterfactual):
        with pytest.raises(ddclang.ModelError, match="every payoff is -inf"):
            work()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("min(x + (d == 1) * (1 + luck), 11)", "x - d", "`x` moves outside its domain"),
        ("gain * x / t", "gain * sqrt(2 - x)", "the payoff is not a number"),
        ("initial x = kind", "initial x = -kind", "`x` starts outside its domain"),
    ],
)
def test_faults_in_reachable_states_are_named(old, new, words):
    with pytest.raises(ddclang.ModelError, match=words):
        ddclang.parse(random_model(0).replace(old, new)).set(top=VAST).solve()


def test_the_limit_counts_the_states_that_are_solved():
    began = time.process_time()
    with pytest.raises(ddclang.ModelError, match=r"can reach .* past the limit of 10,000"):
        ddclang.load("keane_wolpin1997", max_states=10_000).solve()
    assert time.process_time() - began < 5


def test_what_needs_every_state_says_so():
    whole, reached = both_ways(random_model(0))
    panel = whole.simulate(20)
    overview = reached.check()
    assert not overview.methods and "needs every state" in overview.refusals["nfxp"]
    with pytest.raises(ddclang.ModelError, match="needs every state"):
        reached.estimate(panel)
    with pytest.raises(ddclang.ModelError, match="needs every state"):
        reached.simulate(start="last", data=panel)
    with pytest.raises(ddclang.OptionError, match="no state that agents can reach"):
        reached.solve({"x": 11})


def test_a_grid_past_the_limit_names_the_state_with_no_start():
    with pytest.raises(ddclang.ModelError, match="add `initial` for `x`"):
        ddclang.parse(random_model(0).replace("initial x = kind", "")).set(top=VAST)
