"""The forward filter, beside a sum over every path of a model that is written out by hand."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ddclang
from support.checks import assert_recovers
from support.gradients import assert_derivatives, likelihood_of, loglik

TEXT = """
param cost = 1.2
param gain[kind] = [0.4, 0.9]
param wear = 0.3 in (0, 1)
param luck = 0.35 in (0, 1)
param error = 0.6 in (0, inf)
param share = 0.4 in (0, 1)
param beta = 0.8

hidden trait kind in {plain, fancy}
hidden state health in 0..2
state age in 0..2
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise storm ~ bernoulli(luck)
noise slip ~ bernoulli(wear)
observe output ~ normal(health - 0.5 * age, error)

payoff = gain[kind] * health - 0.3 * age - cost * fix + eps[fix]
next health = if fix then 2 - slip else max(health - slip - storm, 0)
next age = if fix then storm else min(age + storm, 2)
initial kind ~ categorical([1 - share, share])
initial health ~ categorical([0.2, 0.3 + 0.1 * age, 0.5 - 0.1 * age])
initial age ~ categorical([0.5, 0.3, 0.2])
discount beta
"""
STATES = list(product(range(2), range(3), range(3)))


def outcomes(state, fix):
    kind, health, age = state
    for storm, slip in product((0, 1), repeat=2):
        after = (2 - slip, storm) if fix else (max(health - slip - storm, 0), min(age + storm, 2))
        yield storm, (0.65, 0.35)[storm] * (0.7, 0.3)[slip], (kind, *after)


def policies(horizon):
    value, found = dict.fromkeys(STATES, 0.0), []
    for _ in range(horizon or 200):
        worth = {
            s: [
                (0.4, 0.9)[s[0]] * s[1] - 0.3 * s[2] - 1.2 * fix
                + 0.8 * sum(chance * value[after] for _, chance, after in outcomes(s, fix))
                for fix in (0, 1)
            ]
            for s in STATES
        }  # fmt: skip
        value = {s: special.logsumexp(worth[s]) for s in STATES}
        found.insert(0, {s: special.softmax(worth[s]) for s in STATES})
    return found if horizon else found[:1] * 9


def stated(state):
    kind, health, age = state
    healths = (0.2, 0.3 + 0.1 * age, 0.5 - 0.1 * age)
    return (0.6, 0.4)[kind] * healths[health] * (0.5, 0.3, 0.2)[age]


def chance(rows, policy, start):
    """Return the probability of some facts, `rows[t][name]`, by following every path."""

    def onward(state, t):
        row, total = rows.get(t, {}), 0.0
        if row.get("age", state[2]) != state[2] or row.get("kind", state[0]) != state[0]:
            return 0.0
        for fix in [int(row["fix"])] if "fix" in row else (0, 1):
            for storm, weight, after in outcomes(state, fix):
                if row.get("storm", storm) == storm:
                    later = onward(after, t + 1) if t < max(rows) else 1.0
                    total += policy[t - 1][state][fix] * weight * later
        if "output" in row:
            total *= np.exp(-0.5 * ((row["output"] - state[1] + 0.5 * state[2]) / 0.6) ** 2)
            total /= 0.6 * np.sqrt(2 * np.pi)
        return total

    return sum(start(state) * onward(state, 1) for state in STATES)


def facts(agent):
    return {int(row.t): row.drop(["id", "t"]).dropna().to_dict() for _, row in agent.iterrows()}


def brute_force(frame, horizon=None, start=stated):
    """Each run of consecutive rows counts given its first state, and all the rows before it."""
    policy, total = policies(horizon), 0.0
    for _, agent in frame.groupby("id"):
        rows = facts(agent)
        total += np.log(chance(rows, policy, start))
        for t in (t for t in rows if t - 1 not in rows):
            before = {s: row for s, row in rows.items() if s < t}
            total -= np.log(chance({**before, t: {"age": rows[t]["age"]}}, policy, start))
            total += np.log(chance(before, policy, start)) if before else 0
    return total


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("case", ["whole", "noise column", "gap", "no outputs", "late"])
def test_the_filter_equals_a_sum_over_paths(case, horizon):
    model = ddclang.parse(TEXT + (f"horizon {horizon}" if horizon else ""))
    frame = model.simulate(6, 4, seed=3, latent=True)
    frame = frame[["id", "t", "age", "fix", "output", *["storm"] * (case == "noise column")]]
    if case == "gap":
        frame = frame[(frame.t != 2 + frame.id % 2) | (frame.id == 1)]
    elif case == "no outputs":
        frame = frame.assign(output=frame.output.where((frame.t + frame.id) % 3 > 0))
    elif case == "late":
        frame = frame[frame.t > frame.id % 3]
        if not horizon:  # then the first row is the start, whatever its date
            frame = frame.assign(t=frame.groupby("id").cumcount() + 1)
    assert loglik(model, frame) == pytest.approx(brute_force(frame, horizon), abs=1e-9)
    assert_derivatives(model, frame)


def test_a_hidden_state_with_no_initial_starts_from_the_long_run():
    model = ddclang.parse(
        "\n".join(x for x in TEXT.split("\n") if x[:9] not in ("initial h", "initial a"))
    )
    policy, matrix = policies(None)[0], np.zeros((18, 18))
    for (k, state), fix in product(enumerate(STATES), (0, 1)):
        for _, weight, after in outcomes(state, fix):
            matrix[k, STATES.index(after)] += policy[state][fix] * weight
    long = (np.ones(18) @ np.linalg.matrix_power(matrix, 4096)).reshape(2, 3, 3)
    long /= long.sum(axis=1, keepdims=True)
    frame = model.simulate(6, 3, seed=1)
    expected = brute_force(frame, start=lambda state: (0.6, 0.4)[state[0]] * long[state])
    assert loglik(model, frame) == pytest.approx(expected, abs=1e-9)
    assert_derivatives(model, frame)


def test_posterior_types_follow_bayes_rule():
    model = ddclang.parse(TEXT)
    frame, policy = model.simulate(5, 3, seed=2), policies(None)
    task, objective = likelihood_of(model, frame)
    with np.errstate(all="ignore"):
        posterior = objective.choices.posterior(task.problem.space.start)
    for found, (_, agent) in zip(posterior, frame.groupby("id"), strict=True):
        rows = facts(agent)
        fancy = chance({**rows, 1: {**rows[1], "kind": 1}}, policy, stated)
        assert found[1] == pytest.approx(fancy / chance(rows, policy, stated), abs=1e-10)


def test_weights_count_histories():
    model = ddclang.parse(TEXT.replace("observe", "#"))
    frame = model.simulate(400, 3, seed=1)
    wide = frame.pivot(index="id", columns="t")
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    counts = wide.value_counts().reset_index()
    held = ["gain", "share", "beta", "error", "wear"]
    whole, counted = (
        model.estimate(frame, fix=held),
        model.estimate(counts, fix=held, weights="count"),
    )
    assert counted.loglik == pytest.approx(whole.loglik, abs=1e-9)
    np.testing.assert_allclose(counted.covariance, whole.covariance, rtol=1e-6)
    with pytest.raises(ddclang.DataError, match="the weight changes within an agent"):
        model.estimate(frame.assign(w=frame.t), weights="w")


def test_a_hidden_state_that_matters_to_nothing_leaves_rusts_estimates(buses):
    text = ddclang.load("rust1987").text + "hidden state mood in {0, 1}\nnext mood ~ bernoulli(0.3)"
    fit = ddclang.parse(text).estimate(buses())
    assert [fit.loglik, fit.loglik_choices] == pytest.approx([-3304.155, -163.584], abs=1e-3)
    assert fit.estimates["RC"] == pytest.approx(10.075, abs=1e-3)


REGIMES = """
param stay = 0.9 in (0, 1)
param level = 1.5
param slope = 1
hidden state boom in {0, 1}
shock eps[buy] ~ gumbel()
action buy in {0, 1}
observe y ~ normal(level * boom, 1)
payoff = buy * (slope * boom - 0.5) + eps[buy]
next boom ~ bernoulli(if boom then stay else 1 - stay)
discount 0.9
"""


def test_one_long_series_does_not_underflow():
    model = ddclang.parse(REGIMES)
    frame = model.simulate(1, 1500, seed=1)
    frame.loc[7, "y"] = 60  # whose density is below the smallest float
    logs, moves = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
    for buy, y in zip(frame.buy, frame.y, strict=True):
        own = special.log_expit((2 * buy - 1) * np.array([-0.5, 0.5])) + stats.norm.logpdf(
            y, [0, 1.5]
        )
        logs = special.logsumexp((logs + own)[:, None] + moves, axis=0)
    assert loglik(model, frame) == pytest.approx(special.logsumexp(logs), abs=1e-8)


def test_a_few_agents_get_standard_errors_from_their_periods():
    model = ddclang.parse(REGIMES)
    start = model.set(stay=0.7, level=1, slope=0.2)
    fit = start.estimate(model.simulate(3, 200, seed=1))
    assert_recovers(fit, model.parameters, start.parameters)
    assert any("too few for a score for each" in warning for warning in fit.warnings)


def test_a_continuous_hidden_state_is_recovered():
    model = ddclang.parse(
        """
        param rho = 0.7 in (-1, 1)
        param sigma = 0.5 in (0, inf)
        param entry = 1.5
        param base = -0.3
        hidden state z in grid(-2, 2, 15)
        state last in {0, 1}
        shock eps[active] ~ gumbel()
        action active in {0, 1}
        observe sales ~ normal(z, 0.5) where active
        payoff = active * (base + z - entry * (1 - last)) + eps[active]
        next z ~ normal(rho * z, sigma)
        next last = active
        discount 0.9
    """.replace("\n        ", "\n")
    )
    start = model.set(rho=0.3, sigma=0.9, entry=0.5, base=0.3)
    assert_recovers(start.estimate(model.simulate(500, 8)), model.parameters, start.parameters)


@pytest.mark.parametrize(
    "lines",
    [
        "shock u ~ normal()\npayoff = a * (b * h + u)\nnext h = rho * h + 0.3 * u - 0.2 * a",
        "shock u ~ bernoulli(rho)\nshock e[a] ~ gumbel()\npayoff = a * (b * h + u) + e[a]\n"
        "next h = 0.45 * h + 0.3 * u\nobserve y ~ normal(u + h, 1)",
        "noise u ~ normal(0, rho)\nshock e[a] ~ gumbel()\npayoff = a * b * h + e[a]\n"
        "next h = 0.5 * h + u\nobserve y = u > 0.1 * h\nstop when u > 0.9 + h",
    ],
)
def test_probabilities_sum_to_one_when_draws_link_the_parts(lines):
    head = "param b = 1\nparam rho = 0.57\nhidden state h in grid(-1, 1, 5)\naction a in {0, 1}\n"
    model = ddclang.parse(f"{head}{lines}\ninitial h ~ normal()\ndiscount 0.7")
    assert_derivatives(model, model.simulate(30, 3), 1e-4)
    rows = (
        pd.DataFrame({"id": 1, "t": [1, 2], "a": path, "y": np.nan})
        for path in product((0, 1), repeat=2)
    )
    assert sum(np.exp(loglik(model, frame)) for frame in rows) == pytest.approx(1, abs=1e-9)


def test_a_row_that_no_hidden_path_explains_is_named():
    model = ddclang.parse(REGIMES + "observe seen = boom\nrequire boom or not buy")
    frame = model.simulate(20, 5)
    frame.loc[2, ["seen", "buy"]] = 0, 1
    with pytest.raises(ddclang.DataError, match=r"rules out 1 row .*row 2\b"):
        model.estimate(frame)
    fit = model.estimate(frame, skip_impossible=True)
    assert fit.observations == 97
    assert fit.loglik == pytest.approx(model.estimate(frame.drop([2, 3, 4])).loglik)
