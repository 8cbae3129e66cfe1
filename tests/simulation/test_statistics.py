"""Statistics against closed forms, against a simulated panel, and exact against simulated."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ddclang

ZOO = Path(__file__).parent.parent / "zoo"

# Choices are independent with P(a = 1) = 0.3, and s is a chain that spends 1/3 of its time at 1.
PLAIN = """
state s in {0, 1}
shock eps[a] ~ gumbel()
action a in {0, 1}
noise z ~ normal(1, 2)
noise y ~ uniform()
payoff = a * log(3 / 7) + s + eps[a]
next s ~ markov([[0.9, 0.1], [0.2, 0.8]])
initial s = 0
discount 0.9
"""
FLOW = np.log(1 + 3 / 7) + np.euler_gamma
AT_ONE = np.linalg.solve(np.eye(2) - 0.9 * np.array([[0.9, 0.1], [0.2, 0.8]]), [0, 1])[0]
STOPPING = PLAIN + "stop when a == 1\n"
SHORT = PLAIN.replace("+ s +", "+") + "horizon 4\n"


def measured(text, *statistics, **options):
    lines = "".join(f"\nstat x{k} = {each}" for k, each in enumerate(statistics))
    return ddclang.parse(text + lines).counterfactual(**options)


def one(text, statistic):
    result = measured(text, statistic)
    assert not result.simulated
    return result.scenarios["baseline"]["x0"]


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        ("mean(s)", 1 / 3),
        ("sd(a)", np.sqrt(0.21)),
        ("var(s + 1e9)", 2 / 9),
        ("mean(a) / mean(s) - 1", -0.1),
        ("corr(s, prev(s))", 0.7),
        ("cov(s, next(s))", 0.7 * 2 / 9),
        ("mean(s) by prev(s)", {"0": 0.1, "1": 0.8}),
        ("mean(s) where prev(s) == 1 and a == 0", 0.8),
        ("median(s + a)", 1),
        ("quantile(s, 2 / 3)", 0),
        ("quantile(s, 0.67)", 1),
        ("quantile(s + a, 0)", 0),
        ("quantile(s + a, 1)", 2),
        ("mean(z > 2)", stats.norm.sf(0.5)),
        ("mean(z^2 > 1)", 0.5 + stats.norm.cdf(-1)),
        ("mean(z) where z > 1", 1 + 2 * np.sqrt(2 / np.pi)),
        ("var(z + y + a)", 4 + 1 / 12 + 0.21),
        ("mean(z > 1 and y < 0.25)", 0.125),
        ("mean(payoff)", FLOW + 1 / 3),
        ("mean(payoff) by a", {"0": FLOW + 1 / 3, "1": FLOW + 1 / 3}),
        ("mean(eps[0])", np.euler_gamma),
        ("mean(lifetime(payoff))", 10 * FLOW + AT_ONE),
        ("mean(lifetime(s) - 2 * lifetime(a))", AT_ONE - 6),
        ("mean(ever(s == 1))", 1),
        ("mean(ever(s == 2))", 0),
    ],
)
def test_the_long_run_matches_closed_forms(statistic, expected):
    assert one(PLAIN, statistic) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_cohort_matches_closed_forms():
    at_one = [(1 - 0.7**k) / 3 for k in range(4)]
    assert one(SHORT, "mean(s) by t") == pytest.approx(dict(zip("1234", at_one, strict=True)))
    assert one(SHORT, "mean(total(s * t))") == pytest.approx(np.dot(at_one, [1, 2, 3, 4]))
    assert one(SHORT, "mean(ever(s == 1))") == pytest.approx(1 - 0.9**3)
    assert one(SHORT, "mean(ever(z > 1))") == pytest.approx(1 - 0.5**4)
    assert one(SHORT, "mean(prev(s))") == pytest.approx(np.mean(at_one[:3]))
    assert one(SHORT, "mean(prev(t)) by t") == pytest.approx({"2": 1, "3": 2, "4": 3})
    assert one(SHORT, "mean(t) by s, a")["1"]["0"] == pytest.approx(
        np.average([1, 2, 3, 4], weights=at_one)
    )


def test_every_agent_who_can_stop_stops_once():
    assert one(STOPPING, "mean(total(a))") == pytest.approx(1)
    assert one(STOPPING, "mean(total(1))") == pytest.approx(1 / one(STOPPING, "mean(a)"))
    assert one(STOPPING, "mean(prev(a))") == 0


def test_states_that_the_long_run_leaves_do_not_count():
    text = PLAIN.replace("[0.2, 0.8]", "[0, 1]")
    assert list(one(text, "mean(a) by s")) == ["1"]
    assert one(text, "mean(log(s))") == 0


PROBIT = """
state s in 0..3
shock e[a] ~ normal()
action a in {0, 1}
payoff = a * (0.4 * s - 1) + e[a]
next s = if a then 0 else min(s + 1, 3)
discount 0.7
"""
SEARCH = """
state s in grid(0, 3, 7)
shock w ~ lognormal(0, 0.5)
action a in {0, 1}
payoff = if a then w - 0.4 * s else 0.6
next s = if a then min(w, 3) else s / 2
initial s = 0
horizon 5
discount 0.9
"""
SAVING = """
state s in grid(0, 4, 9)
shock eps[a] ~ gumbel()
shock nu ~ normal(0, 0.3)
action a in {0, 1}
action c in (0, 6]
require c <= s + 1 + a
payoff = exp(nu) * log(c) - a + eps[a]
next s = min(s + 1 + a - c, 4)
initial s = 1
horizon 3
discount 0.9
"""
COMMON = ["mean(payoff)", "mean(lifetime(payoff))", "mean(a) by s", "cov(s, prev(a))"]
CASES = {
    "machine": (
        (ZOO / "machine.ddc").read_text(),
        ["mean(payoff) by choice", "corr(age, prev(price))", "mean(lifetime(payoff)) by price",
         "sd(years + older) where price > 1", "mean(eps[keep]) by choice", "mean(next(age))"],
    ),
    "retire": (
        (ZOO / "retire.ddc").read_text(),
        ["mean(status == retire) by t", "sd(pay) where status == work", "mean(total(1))",
         "mean(ever(wage > 0.7))", "mean(wage > prev(wage))", "mean(lifetime(payoff))"],
    ),
    "stopping": (STOPPING, [*COMMON[:3], "mean(ever(s == 1))", "corr(s, prev(s))"]),
    "probit": (PROBIT, COMMON),
    "search": (SEARCH, [*COMMON[:2], "mean(a) by t", "cov(s, prev(a))"]),
    "saving": (SAVING, [*COMMON[:2], "mean(c) by t", "cov(c, nu)"]),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_exact_and_simulated_statistics_agree(case):
    text, statistics = CASES[case]
    exact = measured(text, *statistics)
    simulated = measured(text, *statistics, simulate=True, agents=4000).to_frame()
    assert not exact.simulated
    both = exact.to_frame().merge(simulated, on=["statistic", "group"], validate="1:1")
    assert len(both) == len(simulated)
    assert (abs(both.value_x - both.value_y) <= 4.5 * both.simulation_error + 1e-9).all(), both
    assert (both.simulation_error < 0.1 * (1 + abs(both.value_x))).all()


def test_what_only_simulation_gives_matches_closed_forms():
    expected = {
        "sd(payoff)": np.pi / np.sqrt(6),
        "quantile(z, 0.9)": stats.norm.ppf(0.9, 1, 2),
        "var(total(a))": 4 * 0.21,
        "sd(lifetime(z))": 2 * np.sqrt(sum(0.81**k for k in range(4))),
        "mean(total(a != prev(a)))": 3 * 0.42,
        "mean(s * prev(prev(s)))": (0.1 * (1 / 3 + 0.49 * 2 / 3)) / 2,
        "mean(a) where ever(a == 1)": 0.3 / (1 - 0.7**4),
        "mean(total(a)) where ever(a == 1)": 1.2 / (1 - 0.7**4),
    }
    result = measured(SHORT, *expected)
    frame = result.to_frame()[:-1]
    assert len(result.simulated) == len(expected)
    assert (abs(frame.value - list(expected.values())) < 4 * frame.simulation_error).all(), frame


def test_long_lives_are_simulated_in_parts_that_count_the_first_period_once():
    text = """
state new in {0, 1}
action a in {0}
noise dies ~ bernoulli(1 / 150)
payoff = 0
next new = 0
initial new = 1
stop when dies
discount 0.9
"""
    expected = {"mean(new)": 1 / 150, "mean(prev(new))": 1 / 150, "mean(dies)": 1 / 150}
    frame = measured(text, *expected, simulate=True, agents=8000).to_frame()[:-1]
    assert (abs(frame.value - list(expected.values())) < 4 * frame.simulation_error).all(), frame
    assert (frame.simulation_error < 0.05 / 150).all()
    with pytest.raises(ddclang.ModelError, match="past the limit"):
        measured(text.replace("150", "1e5"), "sd(total(1))")


def test_the_error_of_simulation_has_the_right_size():
    frame = measured(SHORT, "mean(total(a))", simulate=True, agents=10_000).to_frame()
    assert frame.simulation_error[0] == pytest.approx(np.sqrt(0.84 / 10_000), rel=0.35)


def test_a_jump_in_a_shock_is_not_left_to_quadrature():
    result = measured(SAVING, "mean(nu > 0.1)", "mean(nu)", agents=4000)
    row = result.to_frame().iloc[0]
    assert result.simulated == ["x0"]
    assert abs(row.value - stats.norm.sf(1 / 3)) < 4 * row.simulation_error


def test_a_panel_gives_the_same_statistics():
    text = (ZOO / "retire.ddc").read_text()
    panel = ddclang.parse(text).simulate(40_000, seed=1)
    lengths = panel.groupby("id").size()
    assert one(text, "mean(total(1))") == pytest.approx(lengths.mean(), abs=4 * lengths.sem())
    worked = panel[panel.status == "work"]
    assert one(text, "mean(pay) where status == work") == pytest.approx(worked.pay.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("statistic", "words"),
    [
        ("mean(s) where a == 2", "no agent or period"),
        ("mean(log(s))", "not finite"),
        ("corr(s, 0.1 + 0 * a)", "not finite"),
        ("mean(lifetime(log(s)))", "not finite"),
    ],
)
def test_a_statistic_that_does_not_exist_is_null_with_a_warning(statistic, words):
    result = measured(PLAIN, statistic)
    assert result.scenarios["baseline"]["x0"] is None
    assert words in result.warnings[0]


@pytest.mark.parametrize(
    ("statistic", "words"),
    [
        ("mean(total(a))", "never end"),
        ("mean(a) by z", "more than 10,000 groups"),
        ("mean(lifetime(a) * prev(s))", "no period before"),
        ("mean(a) where log(s - 1) > 0", "not a number"),
    ],
)
def test_a_statistic_with_no_meaning_is_refused(statistic, words):
    with pytest.raises(ddclang.ModelError, match=words):
        measured(PLAIN, statistic)
