"""A continuous action that the data measure with error."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.estimation import batch_parts
from support.gradients import assert_derivatives, likelihood_of, loglik

SAVING = """
const n = 40
param beta = 0.95 in (0, 1)
param rho = 1.5 in (1, 5)
param disutility = 0.15
param scale = 0.08 in (0, inf)
param me = 0.1 in (0, inf)
state  m in loggrid(1, 200, n)
state  retired in {0, 1}
shock  eps[work] ~ gumbel()
action work in {0, 1}
hidden action c in (0, inf)
observe cons ~ lognormal(log(c), me)
require c <= m
require not (retired and work)
payoff = c^(1 - rho) / (1 - rho) - disutility * work + scale * eps[work]
next m = m - c + 20 * work + 1
next retired = 1 - work
initial m ~ uniform(10, 100)
initial retired = 0
horizon 6
discount beta
"""


def lives_by_brute_force(agents, generator):
    """Solve SAVING by trying every saving on a fine grid, and simulate it between the points."""
    m = np.geomspace(1, 200, 500)
    saved = np.append(0, np.geomspace(0.02, 180, 1500))
    values = np.zeros((7, 2, len(m)))  # by period, retired and wealth

    def best(t, cash, work):
        later = np.interp(saved + 20 * work + 1, m, values[t + 1, 1 - work])
        worth = -2 / np.sqrt(np.maximum(cash[:, None] - saved, 1e-12)) + 0.95 * later
        return worth.max(axis=1) - 0.15 * work, cash - saved[worth.argmax(axis=1)]

    for t in range(5, -1, -1):
        rests, works = (best(t, m, work)[0] for work in (0, 1))
        values[t] = 0.08 * np.logaddexp(rests / 0.08, works / 0.08), rests
    cash, retired, rows = generator.uniform(10, 100, agents), np.zeros(agents, int), []
    for t in range(6):
        (rests, c0), (works, c1) = (best(t, cash, work) for work in (0, 1))
        work = (works - rests > 0.08 * generator.logistic(size=agents)) * (1 - retired)
        c = np.where(work, c1, c0)
        cons = c * generator.lognormal(0, 0.1, agents)
        row = {"id": range(agents), "t": t + 1, "m": cash, "retired": retired, "work": work}
        rows.append(pd.DataFrame({**row, "cons": cons}))
        cash, retired = cash - c + 20 * work + 1, 1 - work
    return pd.concat(rows).sort_values(["id", "t"])


def assert_recovers(fit, model):
    assert fit.converged
    for name, truth in model.parameters.items():
        assert abs(fit.estimates[name] - truth) < 3.5 * fit.std_errors[name], name


def test_nfxp_recovers_preferences_from_a_separate_solvers_lives():
    model = ddclang.parse(SAVING)
    data = lives_by_brute_force(600, np.random.default_rng(0))
    fit = model.set(beta=0.9, rho=1.7, disutility=0.1, scale=0.1, me=0.2).estimate(data)
    assert_recovers(fit, model)
    assert fit.std_errors["beta"] < 0.01
    assert [warning.code for warning in fit.warnings] == ["budget-not-fitted"]


ALONE = """
param beta = 0.8 in (0, 1)
param limit = 0.3
param gross = 1.05
param spread = 0.3 in (0, inf)
param me = 0.1 in (0, inf)
state m in grid(0.5, 8, 30)
hidden action c in (0, inf)
noise y ~ lognormal(0.3, spread)
observe cons ~ lognormal(log(c), me)
require c <= m + limit
payoff = log(c)
next m = gross * (m - c) + y + 0.8
initial m ~ uniform(1, 6)
discount beta
"""


@pytest.mark.parametrize(
    "text",
    [
        SAVING,
        ALONE,
        ALONE + "terminal = gross * log(m)\nhorizon 3",
    ],
    ids=["retiring", "for ever", "bequest"],
)
def test_derivatives_pass_through_the_policy(text):
    model = ddclang.parse(text)
    assert_derivatives(model, model.simulate(30, 2, seed=1), tolerance=1e-4)


def test_the_general_search_gives_the_policys_derivatives_too():
    """The value of savings is a line here, so both methods are exact, on any grid."""
    slopes = []
    for points in (4, 31):
        text = ALONE.replace("grid(0.5, 8, 30)", f"grid(0.5, 30.5, {points})")
        model = ddclang.parse(text + "terminal = 0.1 * m\nhorizon 1")
        rows = pd.DataFrame({"id": [1, 2], "t": 1, "m": [10.5, 20.5], "cons": [10.0, 13.0]})
        with np.errstate(all="ignore"):
            task, objective = likelihood_of(model, rows)
            slopes.append(objective.slopes(task.problem.space.start, task.free, False).gradient)
    assert np.count_nonzero(np.abs(slopes[1]) > 0.1) == 4
    np.testing.assert_allclose(*slopes, rtol=1e-4, atol=1e-4)


def test_consumption_alone_is_enough_to_fit():
    text = ALONE.replace("0.3 in (0, inf)", "0.3") + "horizon 4"
    for name in ("limit", "gross", "spread"):
        text = text.replace(f"param {name}", f"const {name}")
    model = ddclang.parse(text)
    assert_recovers(model.set(beta=0.6, me=0.3).estimate(model.simulate(300, seed=2)), model)


def test_a_column_that_tells_the_fit_nothing_comes_with_advice():
    model = ddclang.parse(SAVING.replace("hidden action", "action").replace("observe", "# "))
    fit = model.estimate(model.simulate(50, seed=1), fix=["beta", "rho", "scale", "me"])
    (advice,) = (w for w in fit.warnings if w.code == "continuous-action-unused")
    assert "`hidden action`" in str(advice) and "lognormal(log(c), sd)" in str(advice)


def test_a_batch_of_traits_gives_the_same_likelihood_in_parts(monkeypatch):
    text = SAVING.replace("disutility * work", "disutility * x * work").replace("zon 6", "zon 3")
    model = ddclang.parse(text + "trait x\ninitial x ~ uniform(0.5, 1.5)")
    data = model.simulate(12, seed=1)
    whole = loglik(model, data)
    monkeypatch.setattr(batch_parts, "_SMALL", 0)
    assert loglik(model, data) == pytest.approx(whole, rel=1e-12)
