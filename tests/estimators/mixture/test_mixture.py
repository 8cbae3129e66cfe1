"""The mixture likelihood, beside a sum over types in a model that is written out by hand."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ddclang
from ddclang.estimation.mixture.likelihood import Mixture
from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
from support.gradients import assert_derivatives, likelihood_of, loglik

# Two hidden traits, which between them reach every kind of statement.
TEXT = """
param cost[kind] = [1, 2.5]
param wear[kind] = [0.3, 0.6] in (0, 1)
param error = 0.6 in (0, inf)
param tilt = 0.7
param used = 0.4 in (0, 1)
param beta = 0.6
param skill_shares[skill] = [0.2, 0.5, 0.3] simplex

hidden trait kind in {plain, fancy}
hidden trait skill in grid(0, 1, 3)
trait big in {0, 1}
state age in 0..2
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise storm ~ bernoulli(wear[kind])
observe output ~ normal(skill - 0.5 * age, error)

payoff = -(1 + big) * 0.4 * age - cost[kind] * fix + eps[fix]
require not (fix and age == 0 and kind == fancy)
next age = if fix then 0 else min(age + storm, 2)
initial kind ~ bernoulli(sigmoid(tilt * big - 0.2))
initial age ~ categorical([1 - used * skill, used * skill, 0])
discount beta + 0.3 * skill
"""
TYPES = list(product(range(2), (0, 0.5, 1)))


def moves(kind, fix):
    wear, table = (0.3, 0.6)[kind], np.zeros((3, 3))
    for age, storm in product(range(3), (0, 1)):
        table[age, 0 if fix else min(age + storm, 2)] += wear if storm else 1 - wear
    return table


@cache
def policies(kind, skill, big, horizon):
    value, found = np.zeros(3), []
    for _ in range(horizon or 400):
        flow = -(1 + big) * 0.4 * np.arange(3) - (1, 2.5)[kind] * np.arange(2)[:, None]
        worth = flow + (0.6 + 0.3 * skill) * np.array([moves(kind, a) @ value for a in (0, 1)])
        worth[1, 0] = -np.inf if kind else worth[1, 0]
        value = special.logsumexp(worth, axis=0)
        found.insert(0, special.softmax(worth, axis=0))
    return found if horizon else found[:1] * 99


def by_hand(rows, horizon):
    """Return an agent's likelihood, that of its choices given earlier rows, and its posterior."""
    big, first, chances, choices = int(rows[0].big), rows[0], [], 0.0
    for kind, skill in TYPES:
        fancy = special.expit(0.7 * big - 0.2)
        mass = np.array([1 - 0.4 * skill, 0.4 * skill, 0])
        mass *= (1 - fancy, fancy)[kind] * {0: 0.2, 0.5: 0.5, 1: 0.3}[skill]
        for policy in policies(kind, skill, big, horizon)[: first.t - 1 if horizon else 0]:
            mass = sum(mass * policy[a] @ moves(kind, a) for a in (0, 1))
        chances.append(mass[first.age])
    chances = np.array(chances) / sum(chances)
    for row, after in zip(rows, [*rows[1:], None], strict=True):
        chosen = [policies(k, s, big, horizon)[row.t - 1][row.fix, row.age] for k, s in TYPES]
        choices += np.log(chances @ chosen / chances.sum())
        chances = chances * chosen
        for k, (kind, skill) in enumerate(TYPES):
            if not np.isnan(row.output):
                chances[k] *= stats.norm.pdf(row.output, skill - 0.5 * row.age, 0.6)
            if hasattr(row, "storm"):
                chances[k] *= stats.bernoulli.pmf(row.storm, (0.3, 0.6)[kind])
            elif after:
                chances[k] *= moves(kind, row.fix)[row.age, after.age]
    return np.log(chances.sum()), choices, chances / chances.sum()


@pytest.mark.parametrize(
    ("case", "horizon", "agents"),
    [
        ("whole", None, 8),
        ("whole", None, 130),
        ("whole", 4, 8),
        ("noise column", None, 8),
        ("no outputs", 4, 130),
        ("late", 4, 30),
    ],
)
@np.errstate(all="ignore")
def test_the_likelihood_equals_a_sum_over_types(case, horizon, agents):
    model = ddclang.parse(TEXT + (f"horizon {horizon}" if horizon else ""))
    frame = model.simulate(agents, 4, seed=3, latent=True)
    frame = frame[["id", "t", "big", "age", "fix", "output", *["storm"] * (case == "noise column")]]
    if case == "no outputs":
        frame = frame.assign(output=frame.output.where((frame.t + frame.id) % 7 == 0))
    elif case == "late":
        frame = frame[frame.t > frame.id % 4]
    found = [by_hand(list(rows.itertuples()), horizon) for _, rows in frame.groupby("id")]
    totals, choices, posterior = map(np.array, zip(*found, strict=True))
    task, objective = likelihood_of(model, frame)
    theta, mixture = task.problem.space.start, objective.choices
    assert isinstance(mixture, Mixture) and mixture.second_order
    assert objective.value(theta) == pytest.approx(totals.sum(), abs=1e-9)
    assert mixture.choices_alone(theta) == pytest.approx(choices.sum(), abs=1e-9)
    np.testing.assert_allclose(mixture.posterior(theta), posterior, atol=1e-10)
    assert_derivatives(model, frame)


WAGES = """
param pay[kind] = [0.2, 1]
param spread = 0.5 in (0, inf)
param kind_shares[kind] = [0.3, 0.7] simplex
hidden trait kind in {low, high}
state years in 0..3
shock luck ~ normal()
action work in {0, 1}
let wage = exp(pay[kind] + 0.1 * years + spread * luck)
payoff = if work then wage else 2
next years = min(years + work, 3)
observe earned = wage where work == 1
initial years = 0
horizon 3
discount 0.9
"""


def test_a_wage_and_a_choice_count_jointly_within_each_type():
    model = ddclang.parse(WAGES)
    frame, visible = model.simulate(4, seed=1), ddclang.parse(WAGES.replace("hidden ", ""))
    total = sum(
        special.logsumexp(
            [loglik(visible, rows.assign(kind=k)) for k in ("low", "high")], b=[0.3, 0.7]
        )
        for _, rows in frame.groupby("id")
    )
    assert loglik(model, frame) == pytest.approx(total, abs=1e-9)
    assert_derivatives(model, frame, tolerance=1e-5)


@np.errstate(all="ignore")
def test_agents_with_one_history_count_as_weights_do():
    model = ddclang.parse(TEXT)
    frame = model.simulate(30, 3, seed=2)
    thrice = pd.concat([frame.assign(id=frame.id + 100 * k) for k in range(3)])
    assert len(likelihood_of(model, thrice)[1].choices.histories) == 30
    held = list(model.parameters)
    weighed = frame.assign(n=np.where(frame.id == 1, 0, 3))
    fit = model.estimate(weighed, weights="n", fix=held)
    assert fit.loglik == pytest.approx(loglik(model, thrice[thrice.id % 100 != 1]), abs=1e-9)
    assert fit.posterior.isna().all(axis=1).tolist() == [True] + [False] * 29


@np.errstate(all="ignore")
def test_a_gap_is_filtered_by_nfxp_and_named_by_em():
    model = ddclang.parse(TEXT)
    frame = model.simulate(20, 4, seed=2).query("t != 2")
    assert isinstance(likelihood_of(model, frame)[1].choices, FilterLikelihood)
    fit = model.estimate(frame, "em", fix=list(model.parameters))
    assert any("20 rows follow a gap" in warning for warning in fit.warnings)


RULES = """
param gain = 0.5
hidden trait kind in {0, 1}
state x in 0..2
shock eps[a] ~ gumbel()
action a in {0, 1, 2, 3}
require a == 0 or a == 1 + kind
payoff = gain * a + eps[a]
next x = x
initial x = kind
discount 0
"""


@pytest.mark.parametrize(
    ("actions", "x", "message", "choices"),
    [
        ([0, 3], 0, "1 choice", 3),
        ([1, 2], 0, "2 rows of agents whose histories fit no one type", 2),
        ([0, 0], 2, "1 first states", 4),
        ([0, 2], 0, "1 first states", 4),
    ],
)
def test_only_what_every_type_rules_out_is_impossible(actions, x, message, choices):
    model = ddclang.parse(RULES)
    frame = pd.DataFrame(
        {"id": [1, 1, 2, 2], "t": [1, 2] * 2, "x": [1, 1, x, x], "a": [2, 0, *actions]}
    )
    with pytest.raises(ddclang.Error, match=f"rules out {message}"):
        model.estimate(frame)
    fit = model.estimate(frame, skip_impossible=True, fix=["gain", "kind_shares"])
    assert np.isfinite([fit.loglik, fit.loglik_choices]).all() and fit.observations == choices
    assert fit.posterior.loc[1].tolist() == [0, 1]
