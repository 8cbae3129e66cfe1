"""The filter at observed values, beside one that is written by hand on a very fine grid."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import ddclang
from ddclang.engines import engine
from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
from ddclang_numpy.estimators.hidden.paths import PathLikelihood
from support.gradients import assert_derivatives, likelihood_of, loglik

TEXT = """
param gain = 0.8
param slope = -0.6
param pull = 0.5
param sigma = 0.5 in (0, inf)
param stay = 0.8 in (0, 1)
param tilt = 0.7
param spread = 0.5 in (0, inf)

trait w
hidden trait taste ~ normal(0, spread)
hidden state h in {0, 1}
state x in grid(-3, 3, 25)
shock eps[a] ~ gumbel()
action a in {0, 1}

payoff = a * (gain * h + slope * x + 0.3 * w + taste) + 0.2 * x * x + eps[a]
next x ~ normal(0.6 * x + pull * h - 0.4 * a, sigma)
next h ~ bernoulli(if h then stay else sigmoid(x - 1))
initial h ~ bernoulli(0.4)
initial x ~ normal(tilt * h, 0.8)
initial w ~ normal(taste, 1)
discount 0.8
"""
FINE = np.linspace(-6, 6, 241)
TASTES, SHARES = np.polynomial.hermite_e.hermegauss(15)


def high_next(h, x):
    return np.where(h, 0.8, special.expit(x - 1))


def mean_next(h, x, a):
    return 0.6 * x + 0.5 * h - 0.4 * a


@cache
def chances(w, horizon):
    """Return P(a = 1 | x) for each period, as a function with the axes (taste, h, x)."""
    h, a = np.arange(2)[:, None], np.arange(2)[:, None, None]
    moves = stats.norm.pdf(FINE, mean_next(h, FINE, a)[..., None], 0.5)
    moves /= moves.sum(-1, keepdims=True)  # (a, h, x, x')
    taste = 0.5 * TASTES[:, None, None, None]
    flow = a * (0.8 * h - 0.6 * FINE + 0.3 * w + taste) + 0.2 * FINE**2
    value, found = np.zeros((len(TASTES), 2, len(FINE))), []
    for _ in range(horizon or 60):
        low, high = np.tensordot(value, moves, (2, 3)).swapaxes(0, 1)
        worth = flow + 0.8 * (low + high_next(h, FINE) * (high - low))
        value = special.logsumexp(worth, axis=1)
        found.append(worth[:, 1] - worth[:, 0])
    gaps = found[::-1] if horizon else found[-1:]
    return [interpolate.CubicSpline(FINE, gap, axis=-1) for gap in gaps]


def chance(w, horizon, t, x):
    return special.expit(chances(w, horizon)[t - 1 if horizon else 0](x))


def simulated(agents, periods, horizon=None):
    rng, rows = np.random.default_rng(3), []
    for agent in range(agents):
        w, h = (-0.37, 1.21)[agent % 2], int(rng.random() < 0.4)
        taste, x = rng.choice(len(TASTES), p=SHARES / SHARES.sum()), rng.normal(0.7 * h, 0.8)
        for t in range(1, periods + 1):
            a = int(rng.random() < chance(w, horizon, t, x)[taste, h])
            rows.append((agent, t, w, x, a))
            h, x = int(rng.random() < high_next(h, x)), rng.normal(mean_next(h, x, a), 0.5)
    return pd.DataFrame(rows, columns=["id", "t", "w", "x", "a"])


def by_hand(frame, horizon=None):
    """Sum the logs of each complete row's choice and move, given all that came before."""
    total, h = 0.0, np.arange(2)[:, None]
    for _, rows in frame.groupby("id"):
        w, first = rows.w.iloc[0], 1 if horizon else rows.t.min()
        rows = rows.set_index("t").reindex(range(first, rows.t.max() + 1))
        places = [FINE if np.isnan(x) else np.array([x]) for x in rows.x]
        belief = (SHARES * stats.norm.pdf(w, 0.5 * TASTES))[:, None, None] * np.where(h, 0.4, 0.6)
        belief = belief * stats.norm.pdf(places[0], 0.7 * h, 0.8)  # (taste, h, x)
        for k, (t, row) in enumerate(rows.iterrows()):
            belief, x = belief / belief.sum(), places[k]
            one = chance(w, horizon, t, x)
            masses = {a: belief * (one if a else 1 - one) for a in (0, 1) if row.a != 1 - a}
            complete = len(x) == 1 and len(masses) == 1
            total += np.log(sum(masses.values()).sum()) if complete else 0.0
            if k + 1 < len(rows):
                after = np.stack([1 - high_next(h, x), high_next(h, x)])
                belief = 0.0
                for a, mass in masses.items():
                    density = stats.norm.pdf(places[k + 1], mean_next(h, x, a)[..., None], 0.5)
                    belief = belief + np.einsum(
                        "khx,ghx,hxy->kgy", mass, after, density, optimize=True
                    )
                if complete and len(places[k + 1]) == 1:
                    total += np.log(belief.sum() / sum(masses.values()).sum())
    return total


def with_holes(frame):
    rng = np.random.default_rng(4)
    frame = frame.astype({"a": float})
    frame.loc[rng.random(len(frame)) < 0.12, "x"] = np.nan
    frame.loc[rng.random(len(frame)) < 0.08, "a"] = np.nan
    return frame[rng.random(len(frame)) > 0.12]


def model_of(horizon=None, points=25, text=TEXT):
    text = text.replace("25)", f"{points})") + (f"horizon {horizon}\n" if horizon else "")
    return ddclang.parse(text)


@pytest.mark.parametrize("horizon", [None, 5])
def test_complete_rows_count_at_their_values(horizon):
    frame = simulated(12, 5, horizon)
    assert loglik(model_of(horizon), frame) == pytest.approx(by_hand(frame, horizon), abs=2e-3)


@pytest.mark.parametrize("horizon", [None, 5])
def test_the_error_from_gaps_falls_with_the_square_of_the_spacing(horizon):
    frame = with_holes(simulated(12, 5, horizon))
    right = by_hand(frame, horizon)
    coarse, fine = (abs(loglik(model_of(horizon, n), frame) - right) for n in (13, 37))
    assert fine < 2e-3
    assert fine < coarse / 4


@pytest.mark.parametrize("horizon", [None, 4])
def test_derivatives_with_gaps(horizon):
    assert_derivatives(model_of(horizon, 9), with_holes(simulated(8, 4, horizon)))


TYPES = TEXT.replace("hidden state h", "hidden trait h").replace("next h", "# next h")


@np.errstate(all="ignore")
def test_the_filter_gives_the_mixture_likelihood():
    task, objective = likelihood_of(model_of(text=TYPES), simulated(12, 5))
    assert not isinstance(objective.choices, FilterLikelihood)
    theta, free = task.problem.space.start, task.free
    both = [each(theta, free, 1) for each in (objective.choices, FilterLikelihood(task.sample))]
    assert both[0].value == pytest.approx(both[1].value, abs=1e-9)
    mixture, filtered = (each.slopes(len(free), False).gradient for each in both)
    np.testing.assert_allclose(mixture, filtered, atol=1e-8)


@np.errstate(all="ignore")
def test_the_filter_at_the_solved_values_is_the_same():
    task, objective = likelihood_of(model_of(points=9), with_holes(simulated(8, 4)))
    theta, free = task.problem.space.start, task.free
    values = objective.choices.solve(theta).choice.ahead.values[None]
    given = engine().agent_engine().filter_at_values(objective.choices, theta)
    varying = np.arange(values.size)[None] % 97 == 30
    found = given.at(theta, free, values, varying, 1)
    assert found.value == pytest.approx(objective.choices(theta).value, abs=1e-8)
    step = 1e-5 * varying
    up, down = (given.at(theta, free, values + s, varying, 0).value for s in (step, -step))
    slope = found.slopes(len(free) + varying.sum(), False).gradient[len(free) :].sum()
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)


@np.errstate(all="ignore")
def test_simulated_paths_come_near_the_filter():
    frame = with_holes(simulated(12, 5))
    task, _ = likelihood_of(model_of(), frame)
    paths = PathLikelihood(task.sample, "newton", 4096, None)
    paths.anchor(theta := task.problem.space.start, 0, 0)
    assert paths(theta).value == pytest.approx(by_hand(frame), abs=0.1)


def test_a_hidden_state_starts_from_its_long_run_given_the_observed_value():
    """Here (h, x) is a Gaussian VAR, so h given x is normal, with a known mean and spread."""
    model = ddclang.parse("""
        param rho = 0.6
        hidden state h in grid(-3, 3, 41)
        state x in grid(-4, 4, 41)
        shock eps[a] ~ gumbel()
        action a in {0, 1}
        payoff = a * (h + 0.5 * x) + eps[a]
        next h ~ normal(rho * h, 0.5)
        next x ~ normal(h, 0.6)
        discount 0.5
    """)
    frame = pd.DataFrame({"id": range(3), "t": 1, "x": [-1.13, 0.29, 1.71], "a": [1, 0, 0]})
    variance = 0.25 / (1 - 0.36)
    share = 0.6 * variance / (variance + 0.36)
    x = frame.x.to_numpy()[:, None]
    h = share * x + np.sqrt(variance * (1 - 0.6 * share)) * TASTES
    one = special.expit(h + 0.5 * x) @ SHARES / SHARES.sum()
    assert loglik(model, frame) == pytest.approx(np.log(abs(1 - frame.a - one)).sum(), abs=0.01)
    assert_derivatives(model, frame)


def test_cut_offs_move_with_the_observed_value():
    """With no shock the agent acts if z > cost · x, where z is normal and drawn afresh."""
    model = ddclang.parse("""
        param cost = 0.7
        param mu = 0.2
        hidden state z in grid(-5, 5, 101)
        state x in grid(-2, 2, 5)
        action a in {0, 1}
        payoff = a * (z - cost * x)
        next z ~ normal(mu, 1)
        initial z ~ normal(mu, 1)
        next x ~ normal(0.5 * x, 1)
        discount 0.9
    """)
    frame = simulated(6, 3)
    one = stats.norm.sf(0.7 * frame.x, 0.2)
    moves = stats.norm.logpdf(frame.groupby("id").x.shift(-1), 0.5 * frame.x)
    right = np.log(abs(1 - frame.a - one)).sum() + np.nansum(moves)
    assert loglik(model, frame) == pytest.approx(right, abs=0.02)
    assert_derivatives(model, frame, 1e-5)


RESETS = """
param pace[kind] = [1.0, 2.0]
hidden trait kind in 0..1
state x in grid(0, 20, 81)
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise u ~ normal(0, 0.4)
payoff = fix * (kind - 2 + 0.1 * x) + eps[fix]
next x = if fix then 0 else x + pace[kind] + u
initial kind ~ bernoulli(0.5)
discount 0
"""


def test_a_value_that_one_action_gives_for_certain_shows_that_action():
    """An empty choice is known from the move after it, and a hidden one likewise."""
    x, fix = np.array([3.21, 4.87, 0.0, 1.33, 2.95]), np.array([0, 1, 0, 0, 1])
    kind = np.arange(2)[:, None]
    choice = abs(1 - fix - special.expit(kind - 2 + 0.1 * x))
    move = np.where(fix[:-1], 1.0, stats.norm.pdf(np.diff(x), 1 + kind, 0.4))
    rows = choice * np.pad(move, [(0, 0), (0, 1)], constant_values=1)
    logs = np.diff(np.log(rows.cumprod(axis=1).mean(axis=0)), prepend=0)
    frame = pd.DataFrame({"id": 1, "t": range(5), "x": x, "fix": [np.nan, np.nan, *fix[2:]]})
    assert loglik(ddclang.parse(RESETS), frame) == pytest.approx(logs[2:].sum())
    unseen = ddclang.parse(RESETS.replace("action fix", "hidden action fix"))
    assert loglik(unseen, frame.drop(columns="fix")) == pytest.approx(
        np.log(rows[:, :-1].prod(axis=1).mean())
    )


def test_a_certain_move_crosses_an_empty_cell():
    model = ddclang.parse(RESETS.replace("pace[kind] + u", "1.17").replace("noise u", "# "))
    x, fix = 3.21 + 1.17 * np.arange(4), np.array([0, 0, 0, 1])
    choice = abs(1 - fix - special.expit(np.arange(2)[:, None] - 2 + 0.1 * x))
    logs = np.diff(np.log(choice.cumprod(axis=1).mean(axis=0)), prepend=0)
    frame = pd.DataFrame({"id": 1, "t": range(4), "x": x * [1, np.nan, 1, 1], "fix": fix})
    assert loglik(model, frame) == pytest.approx(logs[[0, 2, 3]].sum(), abs=1e-3)


def test_a_move_that_a_shock_decides_is_rounded_with_a_warning():
    model = ddclang.parse("""
        param gain = 0.5
        hidden state h in {0, 1}
        state x in grid(-3, 3, 7)
        shock eps[a] ~ gumbel()
        shock luck ~ normal(0, 1)
        action a in {0, 1}
        payoff = a * (gain * h + luck) + eps[a]
        next x = 0.5 * x + luck
        next h ~ bernoulli(0.3 + 0.4 * h)
        discount 0.5
    """)
    fit = model.estimate(simulated(12, 3), se="none")
    assert "moves-rounded" in [warning.code for warning in fit.warnings]
