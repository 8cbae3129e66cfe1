"""Transitions and payoffs under noise, against distribution functions."""

import numpy as np
import pytest
from scipy import stats

import ddclang
from ddclang_numpy.dp.linear import PolicyTransition
from support.gradients import assert_derivatives


@np.errstate(all="ignore")
def transition(lines):
    problem = ddclang.parse(f"{lines}\naction a in {{0}}\npayoff = 0\ndiscount 0.5").kind.problem()
    chain = PolicyTransition(
        problem.stage(problem.space.bindings(problem.space.start)), np.ones((1, 1, problem.size))
    )
    return np.array([chain.backward(unit) for unit in np.eye(problem.size)]).T


def test_a_normal_law_on_a_grid_is_tauchens_method():
    z = np.linspace(-2, 2, 9)
    edges = np.r_[-np.inf, z[:-1] + 0.25, np.inf]
    found = transition("state z in grid(-2, 2, 9)\nnext z ~ normal(0.8 * z, 0.4)")
    np.testing.assert_allclose(
        found, np.diff(stats.norm.cdf(edges, 0.8 * z[:, None], 0.4)), atol=1e-14
    )


@pytest.mark.parametrize(("domain", "step"), [("0..40", 1), ("grid(0, 5, 41)", 0.125)])
def test_a_rounded_draw_gives_every_reachable_point_its_exact_mass(domain, step):
    found = transition(f"""
state x in {domain}
noise z ~ exponential({step})
next x = min(x + {step} * floor(z / {step}), {40 * step})""")
    expected = np.exp(-np.arange(41.0)) * np.r_[np.full(40, 1 - np.exp(-1)), 1]
    np.testing.assert_allclose(found[0], expected, rtol=1e-8)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize(
    ("rule", "curve"),
    [
        ("0.5 * x + z", lambda x, z: 0.5 * x + z),
        ("max(0.9 * x, exp(z) - 1)", lambda x, z: np.maximum(0.9 * x, np.exp(z) - 1)),
        ("x + z^2 - 0.5", lambda x, z: x + z**2 - 0.5),
        ("x + z + 0.2 * sqrt(1 + z * z)", lambda x, z: x + z + 0.2 * np.sqrt(1 + z * z)),
        (
            "if z > x - 1 then 0.3 else x + abs(z)",
            lambda x, z: np.where(z > x - 1, 0.3, x + abs(z)),
        ),
    ],
)
def test_a_move_between_points_is_split_linearly(rule, curve):
    found = transition(f"state x in grid(0, 3, 7)\nnoise z ~ normal(0.2, 0.7)\nnext x = {rule}")
    x, z = np.linspace(0, 3, 7), stats.norm(0.2, 0.7).ppf((np.arange(200_000) + 0.5) / 200_000)
    expected = [[np.interp(curve(start, z), x, unit).mean() for unit in np.eye(7)] for start in x]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_poisson_count_keeps_its_tail():
    for lines in ("noise n ~ poisson(3)\nnext x = min(n, 5)", "next x ~ poisson(3)"):
        expected = [*stats.poisson.pmf(range(5), 3), stats.poisson.sf(4, 3)]
        np.testing.assert_allclose(transition(f"state x in 0..5\n{lines}")[2], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        ("exp(z)", np.exp(0.5)),
        ("max(z, 0)", stats.norm.pdf(0)),
        ("z > 1", stats.norm.sf(1)),
        ("max(z + y, 0)", np.sqrt(2) * stats.norm.pdf(0)),
        ("floor(abs(z))", 2 * stats.norm.sf(np.arange(1, 10)).sum()),
        ("z * y + (z > y)", 0.5),
    ],
)
def test_a_payoff_counts_by_its_expectation(payoff, expected):
    text = (
        f"noise z ~ normal()\nnoise y ~ normal()\naction a in {{0}}\npayoff = {payoff}\ndiscount 0"
    )
    assert ddclang.parse(text).solve().to_frame()["value"][0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "lines",
    [
        "state x in grid(0, 3, 7)\nnoise z ~ normal(m, s)\nnext x = 0.6 * x * (1 - a) + z",
        "state x in 0..6\nnoise z ~ exponential(s)\nnext x = min(x * (1 - a) + floor(z + m), 6)",
        "state x in 0..6\nnoise z ~ poisson(s + m * x)\nnext x = min(x * (1 - a) + z, 6)",
        "state x in loggrid(0, 9, 7)\nnext x ~ lognormal(m * x * (1 - a), s)",
        "state x in 0..3\nnoise z ~ normal()\nnext x = (z + m * sqrt(1 + z * z) > s) + 2 * (1 - a)",
        "state x in 0..3\nnoise z ~ bernoulli(m)\nobserve y ~ normal(z, s)\n"
        "next x = min(x * (1 - a) + z, 3)",
        "state x in 0..3\nnoise z ~ logistic(m, s)\nobserve y = exp(z + x)\nnext x = (z > 0) + a",
        "state x in 0..3\nnoise z ~ normal(m, s)\nstop when z > 2\n"
        "next x = (z > 0) + a\ninitial x = 0",
    ],
)
def test_derivatives_match_finite_differences(lines):
    model = ddclang.parse(f"""
param m = 0.3
param s = 0.8
shock e[a] ~ gumbel()
action a in {{0, 1}}
payoff = -0.3 * x * (1 - a) - a + e[a]
discount 0.9
{lines}""")
    assert_derivatives(model, model.simulate(50, 5, seed=1))


@pytest.mark.parametrize(
    "law", ["normal(log(z), 1)", "normal(sqrt(z - 1), 1)", "normal(1, 1 / z)", "poisson(1 / z)"]
)
def test_a_law_that_loses_its_mass_is_an_error(law):
    text = f"state z in 0..2\nnext z ~ {law}\naction a in {{0}}\npayoff = 1\ndiscount 0.5"
    with pytest.raises(ddclang.ModelError, match=r"probabilities of `z` sum to .* z = 0"):
        ddclang.parse(text).solve()


def test_a_law_with_no_spread_shares_a_midpoint():
    found = transition("state z in grid(0, 2, 3)\nnext z ~ normal(0.5 * z, z == 0)")
    np.testing.assert_allclose(found[1:], [[0.5, 0.5, 0], [0, 1, 0]], atol=1e-15)


@pytest.mark.parametrize("players", ["", "players 2"])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("noise u ~ poisson(1 / z)", "at most 100,000"),
        ("observe u ~ normal(sqrt(z - 1), 1)", "is not a number"),
    ],
)
def test_a_draw_that_is_not_finite_is_an_error(players, line, words):
    gain = "u" if line.startswith("noise") else "0"
    model = ddclang.parse(
        f"{players}\nstate z in 0..1\nnext z ~ bernoulli(0.5)\n{line}\naction a in {{0, 1}}\n"
        f"shock e[a] ~ gumbel()\npayoff = {gain} + e[a]\ndiscount 0.5"
    )
    with pytest.raises(ddclang.ModelError, match=words):
        model.simulate(20, 2)
