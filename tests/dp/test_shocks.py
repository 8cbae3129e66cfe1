"""Each kernel for continuous shocks, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ddclang
from support.gradients import assert_derivatives

STOPPING = """
param level = 0.3
param spread = 1.5 in (0, inf)
shock u ~ {law}
action stay in {{0, 1}}
payoff = if stay then level else {gain}
stop when not stay
discount 0.9
"""
LAWS = {
    "exponential(spread)": stats.expon(scale=1.5),
    "normal(1, spread)": stats.norm(1, 1.5),
    "gumbel(1, spread)": stats.gumbel_r(1, 1.5),
    "logistic(1, spread)": stats.logistic(1, 1.5),
    "uniform(-1, 4 * spread)": stats.uniform(-1, 7),
    "lognormal(0, spread / 2)": stats.lognorm(0.75),
}


def only_row(text, **options):
    solution = ddclang.parse(text).solve(**options)
    assert solution.converged
    return solution.to_dict()["rows"][0]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("gain", ["u", "u + 0.01 * u^3"])
def test_a_stopping_rule_matches_its_integral_equation(law, gain):
    draw = LAWS[law]
    curve = (lambda u: u) if gain == "u" else (lambda u: u + 0.01 * u**3)

    def cut(value):
        return optimize.brentq(lambda u: curve(u) - 0.3 - 0.9 * value, -100, 100, xtol=1e-14)

    def excess(value):
        above = draw.expect(curve, lb=min(cut(value), draw.support()[1]), epsabs=1e-12)
        return (0.3 + 0.9 * value) * draw.cdf(cut(value)) + above - value

    value = optimize.brentq(excess, 0, 30, xtol=1e-12)
    row = only_row(STOPPING.format(law=law, gain=gain))
    tolerance = 1e-8 if gain == "u" and "lognormal" not in law else 2e-5
    assert row["value"] == pytest.approx(value, rel=tolerance)
    assert row["policy"]["stay"]["1"] == pytest.approx(draw.cdf(cut(value)), abs=tolerance)


@pytest.mark.parametrize(
    ("shock", "term", "variance"),
    [
        ("e[a] ~ normal(0, 0.7)", "e[a]", 0.98),
        ("e ~ normal(0, 0.7)", "a * e", 0.49),
        ("e[a] ~ mvnormal([0, 0], [[1, 0.4], [0.4, 2]])", "e[a]", 2.2),
    ],
)
def test_binary_probit_matches_value_iteration(shock, term, variance):
    model = ddclang.parse(f"""
        state x in 0..4
        shock {shock}
        action a in {{0, 1}}
        payoff = -0.4 * x * (1 - a) - 1.2 * a + {term}
        next x = if a then 0 else min(x + 1, 4)
        discount 0.9
    """)
    x, value, sd = np.arange(5), np.zeros(5), np.sqrt(variance)
    for _ in range(400):
        keep, renew = -0.4 * x + 0.9 * value[np.minimum(x + 1, 4)], -1.2 + 0.9 * value[0]
        z = (renew - keep) / sd
        value = keep + sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    frame = model.solve().to_frame()
    np.testing.assert_allclose(frame["value"], value, rtol=1e-10)
    np.testing.assert_allclose(frame["P(a=1)"], stats.norm.cdf(z), rtol=1e-10)


def test_an_ordered_choice_has_thresholds_in_one_shock():
    row = only_row(
        """
        shock e ~ normal()
        action q in 0..3
        payoff = q * e - [[COST]]
        discount 0
    """.replace("[[COST]]", "match q { 0: 0, 1: -0.5, 2: 1.5, 3: 1 }")
    )
    cuts = stats.norm.cdf([-0.5, 0.75])  # q = 2 is never best
    assert list(row["policy"]["q"].values()) == pytest.approx(
        [cuts[0], cuts[1] - cuts[0], 0, 1 - cuts[1]]
    )


@pytest.mark.parametrize(
    ("covariance", "tolerance"),
    [
        (np.diag([1.0, 16.0, 0.25]), 1e-6),
        ([[1, -0.6, 0.3], [-0.6, 2, 0.5], [0.3, 0.5, 1]], 1e-4),
        ([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 2]], 1e-4),
        (0.5 * np.eye(4) + 0.3 + np.diag([0, 1, 0, 2]), 3e-4),
        (0.5 * np.eye(6) + 0.3, 2e-3),
    ],
)
def test_multinomial_probit_matches_the_normal_distribution_function(covariance, tolerance):
    covariance = np.array(covariance, dtype=float)
    count = len(covariance)
    means = np.linspace(0, 1, count)
    row = only_row(f"""
        shock e[a] ~ mvnormal({means.tolist()}, {covariance.tolist()})
        action a in 1..{count}
        payoff = e[a]
        discount 0
    """)
    for own, found in enumerate(row["policy"]["a"].values()):
        contrast = np.delete(np.eye(count) - np.eye(count)[own], own, axis=0)
        law = stats.multivariate_normal(
            contrast @ means,
            contrast @ covariance @ contrast.T,
            seed=0,
            abseps=1e-7,
            releps=1e-7,
            maxpts=200_000,
        )
        assert found == pytest.approx(law.cdf(np.zeros(count - 1)), abs=tolerance)
    best = np.random.default_rng(0).multivariate_normal(means, covariance, 2_000_000).max(axis=1)
    assert row["value"] == pytest.approx(
        best.mean(), abs=4 * best.std() / len(best) ** 0.5 + tolerance
    )


def test_two_gumbel_shocks_on_separate_actions_give_two_logits():
    row = only_row("""
        shock e[a] ~ gumbel()
        shock f[b] ~ gumbel()
        action a in {0, 1}
        action b in {0, 1}
        payoff = 0.5 * a - b + e[a] + f[b]
        discount 0
    """)
    assert row["policy"]["a"]["1"] == pytest.approx(1 / (1 + np.exp(-0.5)), abs=1e-3)
    assert row["policy"]["b"]["1"] == pytest.approx(1 / (1 + np.exp(1)), abs=1e-3)
    expected = np.log1p(np.exp(0.5)) + np.log1p(np.exp(-1)) + 2 * np.euler_gamma
    assert row["value"] == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("home", ["2 + 0.5 * e[home]", "2"])
def test_lognormal_wages_match_one_dimensional_integrals(home):
    row = only_row(f"""
        shock e[job] ~ normal()
        action job in {{blue, white, home}}
        payoff = match job {{ blue: exp(0.5 + 0.4 * e[blue]),
            white: exp(0.3 + 0.8 * e[white]) - 0.2, home: {home} }}
        discount 0
    """)
    laws = [stats.lognorm(0.4, 0, np.exp(0.5)), stats.lognorm(0.8, -0.2, np.exp(0.3))]
    laws.append(stats.norm(2, 0.5 if "e[" in home else 1e-9))

    def density(y, own):
        return laws[own].pdf(y) * np.prod([law.cdf(y) for law in laws if law is not laws[own]])

    for own, name in enumerate(["blue", "white"]):
        expected = integrate.quad(density, 0, 300, (own,), points=[1, 2, 3, 10], limit=200)[0]
        assert row["policy"]["job"][name] == pytest.approx(expected, abs=1e-6)
    above = integrate.quad(
        lambda y: 1 - np.prod([law.cdf(y) for law in laws]),
        0,
        500,
        points=[1, 2, 3, 10, 50],
        limit=200,
    )
    assert row["value"] == pytest.approx(above[0], abs=1e-5)


def test_a_shock_that_moves_the_state_and_limits_the_choice_matches_brute_force():
    model = ddclang.parse("""
        state k in grid(0, 4, 5)
        shock y ~ uniform(0, 2)
        action spend in {0, 1, 2}
        require spend <= k + y
        payoff = sqrt(spend)
        next k = min(k + y - spend, 4)
        discount 0.8
    """)
    k, y = np.arange(5.0)[:, None, None], (np.arange(4000)[None, :, None] + 0.5) / 2000
    spend, value = np.arange(3.0), np.zeros(5)
    for _ in range(150):
        worth = np.sqrt(spend) + 0.8 * np.interp(k + y - spend, np.arange(5), value)
        worth = np.where(spend <= k + y, worth, -np.inf)
        value = worth.max(axis=2).mean(axis=1)
    frame = model.solve().to_frame()
    np.testing.assert_allclose(frame["value"], value, atol=1e-6)
    np.testing.assert_allclose(
        frame["P(spend=1)"], (worth.argmax(axis=2) == 1).mean(axis=1), atol=5e-4
    )


def test_a_normal_shock_beside_a_logit_one_is_a_mixed_logit():
    row = only_row("""
        shock taste ~ normal(0.2, 2)
        shock e[a] ~ gumbel()
        action a in {0, 1}
        payoff = a * taste + e[a]
        discount 0
    """)
    expected = stats.norm(0.2, 2).expect(lambda x: stats.logistic.cdf(x))
    assert row["policy"]["a"]["1"] == pytest.approx(expected, abs=1e-7)


BASE = """
param slope = 0.3
param cost = 1.2
param spread = 0.8 in (0, inf)
param p = 0.6 in (0, 1)
state x in 0..4
noise up ~ bernoulli(p)
action a in 0..{last}
discount 0.9
let u = -slope * x * (a == 0) - cost * (a > 0) + 0.1 * (a == 2) * x
"""
MOVE = "next x = if a == 1 then 0 else min(x + up, 4)\n"
VARIANTS = {
    "probit": (1, MOVE + "shock e[a] ~ normal(0, spread)\npayoff = u + e[a]"),
    "exponential": (
        1,
        MOVE + "shock e ~ exponential(spread)\n"
        "payoff = u + (2 * a - 1) * (e - 0.1) * 3 * (1 + x) - a * 2 * (1 + x)",
    ),
    "ordered": (2, MOVE + "shock e ~ logistic(0, spread)\npayoff = u + a * e - (a == 2) * 2"),
    "ghk": (
        2,
        MOVE
        + "shock e[a] ~ mvnormal(0, [[1, spread / 2, 0], [spread / 2, 1, 0.2], [0, 0.2, spread]])\n"
        "payoff = u + e[a]",
    ),
    "curved": (1, MOVE + "shock e ~ normal(0, spread)\npayoff = u + a * (e + 0.1 * e^3)"),
    "moving": (
        1,
        "shock e ~ normal(0, spread)\npayoff = u + a * e\n"
        "next x = if a == 1 then 0 else clip(x + up + floor(e), 0, 4)",
    ),
    "logit and moving": (
        1,
        "shock z ~ normal(0, spread)\nshock e[a] ~ gumbel()\n"
        "payoff = u + a * z + e[a]\n"
        "next x = if a == 1 then 0 else min(x + up * (z > 0.1), 4)",
    ),
    "finite and moving": (
        1,
        "shock z in {-1, 0, 1} ~ normal(0, spread)\nshock e[a] ~ gumbel()\n"
        "payoff = u + a * z + e[a]\nnext x = clip(x + up + z - 2 * a, 0, 4)",
    ),
    "wage": (
        1,
        MOVE + "shock z ~ normal(0, spread)\nshock e[a] ~ gumbel()\n"
        "payoff = u + a * exp(z) + e[a]\nobserve w = exp(z + slope) where a == 1",
    ),
    "noisy wage": (
        1,
        MOVE + "shock z ~ normal(0, spread)\npayoff = u + a * z\n"
        "observe w ~ normal(z + slope, cost / 2) where a == 1",
    ),
    "wages": (
        2,
        MOVE + "shock e[a] ~ mvnormal(0, [[1, 0, 0], [0, 0.3, spread / 8], [0, spread / 8, 0.4]])\n"
        "let pay = exp(slope + e[a])\npayoff = u + (if a > 0 then pay else e[a])\n"
        "observe w = pay where a > 0",
    ),
    "signal": (
        1,
        MOVE + "shock z ~ normal(0, spread)\npayoff = u + a * z\nobserve s ~ bernoulli(sigmoid(z))",
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("horizon", ["", "horizon 3\ninitial x = 1"])
def test_derivatives_match_finite_differences(name, horizon):
    last, rest = VARIANTS[name]
    model = ddclang.parse(f"{BASE.format(last=last)}{rest}\n{horizon}")
    assert_derivatives(model, model.simulate(60, 3, seed=1), tolerance=1e-5)
