"""Cut-offs in a hidden state with no shock, and the simulated likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddclang
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang_numpy.estimators.hidden.paths import PathLikelihood
from support.checks import assert_recovers, flat
from support.gradients import assert_derivatives, likelihood_of, loglik

PAKES = ddclang.load("pakes1986")
COHORTS = ddclang.parse(
    PAKES.text.replace("fee_level * (", "level[country] * (")
    + "trait country in {cheap, dear}\nconst level[country] = [0.5, 4]"
)


def lapses(term=20):
    """Return one patent for each age of lapse."""
    rows = [
        (age, t, int(t < age)) for age in range(2, term + 2) for t in range(1, min(age, term) + 1)
    ]
    return pd.DataFrame(rows, columns=["id", "t", "renew"])


def test_pakes_gives_the_reference_shares_and_value():
    text = PAKES.text[: PAKES.text.index("\nstat ")]
    statistics = "\nstat hazard = mean(renew == 0) by t\nstat worth = mean(lifetime(payoff))"
    found = ddclang.parse(text + statistics).counterfactual().scenarios["baseline"]
    hazard = np.array(list(found["hazard"].values()))
    shares = (hazard * np.cumprod([1, *(1 - hazard[:-1])]))[1:6]
    assert shares == pytest.approx([0.0633, 0.0634, 0.1026, 0.0778, 0.0829], abs=0.001)
    assert found["worth"] == pytest.approx(5460, rel=0.02)
    assert loglik(PAKES, lapses().query("id <= 6")) == pytest.approx(np.log(shares).sum(), abs=1e-9)
    policy = PAKES.solve().to_frame()
    cutoffs = policy[policy.iloc[:, -1] == 1].groupby("t").r.min()
    assert list(cutoffs[1:6]) == pytest.approx([0.32, 11.98, 25.99, 35, 46], rel=0.015)


@pytest.mark.parametrize("level", [-0.3, 0.123])
def test_a_cutoff_within_a_cell_gives_the_exact_probability(level):
    model = ddclang.parse(
        f"param c = {level}\nconst n = 2\nhidden state x in grid(-5, 5, n)\naction a in 0..2\n"
        "payoff = match a { 0: 0, 1: x - c, 2: 2 * x - 2 * c - 1 }\nnext x = x\n"
        "initial x ~ normal()\ndiscount 0"
    )
    expected = np.diff(stats.norm.cdf([-np.inf, level, level + 1, np.inf]))
    rows = [pd.DataFrame({"id": [1], "t": 1, "a": a}) for a in range(3)]
    coarse, fine = (
        np.abs(np.exp([loglik(model.set(n=n), row) for row in rows]) - expected).max()
        for n in (101, 401)
    )
    assert fine < min(4e-4, coarse / 12)  # the error falls with the square of a cell's width


def test_the_likelihood_of_lapses_has_exact_derivatives():
    assert_derivatives(PAKES.set(points=120, term=7), lapses(7), 1e-5, step=1e-6)


@pytest.mark.study
def test_nfxp_recovers_pakes_from_cohorts_with_different_fees():
    model = COHORTS.set(points=200, term=10)
    start = model.set(mu=4, sigma_r=1.2, sigma=4000, gamma=6000, phi=0.6, delta=0.8, theta=0.05)
    assert_recovers(start.estimate(model.simulate(100_000)), model.parameters, start.parameters)


def test_sml_agrees_with_the_exact_likelihood():
    model = COHORTS.set(points=400, term=6)
    frame, held = model.simulate(4000), ["sigma", "gamma", "phi", "theta"]
    start = model.set(mu=4.2, sigma_r=1.3, delta=0.8)
    exact, simulated = (
        start.estimate(frame, fix=held),
        start.estimate(frame, "sml", fix=held, draws=4096),
    )
    assert_recovers(simulated, model.parameters, start.parameters)
    errors = np.nan_to_num(flat(exact.std_errors))
    assert (np.abs(flat(simulated.estimates) - flat(exact.estimates)) <= errors).all()
    assert (np.nan_to_num(flat(simulated.std_errors)) >= 0.98 * errors).all()


@np.errstate(all="ignore")
def test_simulated_paths_match_the_filter_through_gaps_outcomes_and_types():
    model = ddclang.parse(
        "param b[k] = [0.5, 1.5]\nparam rho = 0.63\nparam p = 0.4\nhidden trait k in {1, 2}\n"
        "hidden state h in grid(-4, 4, 81)\nstate x in {0, 1}\nshock e[a] ~ gumbel()\n"
        "action a in {0, 1}\nnoise u ~ normal(0, 0.5)\nnoise hit ~ bernoulli(p)\n"
        "observe y ~ normal(h, 1)\npayoff = a * (b[k] * h - x) + e[a]\nnext x = max(a, hit)\n"
        "next h = rho * h + u - 0.5 * hit\ninitial h ~ normal()\ninitial x = 0\nhorizon 4\n"
        "discount 0.8"
    )
    frame = model.simulate(6, seed=1).query("t != 1 + id % 4")
    task, exact = likelihood_of(model, frame)
    paths, theta = PathLikelihood(task.sample, "newton", 8192, 1.0), task.problem.space.start
    runs = []
    for seed in range(8):
        paths.anchor(theta, seed)
        simulated = Likelihood(task.sample, paths, separate=True)
        runs.append([simulated.value(theta), *simulated.slopes(theta, task.free, False).gradient])
    truth = [exact.value(theta), *exact.slopes(theta, task.free, False).gradient]
    errors = stats.sem(runs, axis=0)
    assert (np.abs(np.mean(runs, axis=0) - truth) < 5 * errors).all()
    assert errors.max() < 0.15
    step = 1e-6 * np.array([1, -2, 3, 1, 0, 0])
    change = simulated.value(theta + step) - simulated.value(theta - step)
    assert change == pytest.approx(2 * step @ runs[-1][1:], rel=1e-4)


def test_cheaper_courts_make_patents_worth_more():
    scenarios = ddclang.load("lanjouw1998").counterfactual().scenarios
    worth = [scenarios[name]["worth"] for name in ("double_fees", "baseline", "cheap_courts")]
    assert worth == sorted(worth)
    assert scenarios["cheap_courts"]["hazard"]["2"] < scenarios["baseline"]["hazard"]["2"]


def test_a_start_that_rules_out_some_rows_is_moved():
    model = ddclang.load("lanjouw1998").set(points=60, term=5)
    frame, held = model.simulate(3000), ["sigma", "survive", "delta"]
    start = model.set(sigma_r=0.01, mu=9)  # then nobody would lapse in the first year
    assert loglik(start, frame) == -np.inf
    fit = start.estimate(frame, fix=held)
    assert fit.loglik == pytest.approx(model.estimate(frame, fix=held).loglik, abs=1e-4)


EXIT = ddclang.parse(
    "param mu = 0.3\nparam f = 1\nparam sig = 0.3 in (0, inf)\nconst fee[co] = [0.8, 1.2]\n"
    "trait co in {1, 2}\nhidden state z in grid(-3, 3, 41)\naction d in {stay, exit}\n"
    "payoff = if d == stay then exp(z) - f * fee[co] else 0\nnext z ~ normal(0.8 * z, sig)\n"
    "initial z ~ normal(mu, 0.6)\nstop when d == exit\nhorizon 6\ndiscount 0.9"
)


@pytest.fixture(scope="module")
def exits():
    return EXIT.simulate(20_000)


@pytest.mark.study
def test_sml_on_a_coarse_grid_stays_by_the_exact_maximum(exits):
    exact, simulated = EXIT.estimate(exits), EXIT.estimate(exits, "sml", draws=8192)
    gaps = (flat(simulated.estimates) - flat(exact.estimates)) / flat(exact.std_errors)
    assert simulated.converged and not simulated.warnings and np.abs(gaps).max() < 1.5


@pytest.mark.study
def test_sml_warns_of_its_noise_and_of_its_bias(exits):
    few = EXIT.estimate(exits, "sml", draws=100)
    assert any("variance is from simulation" in warning for warning in few.warnings)
    wide = EXIT.estimate(exits, "sml", draws=512, bandwidth=2)
    assert any("from the exact likelihood's maximum" in warning for warning in wide.warnings)


@np.errstate(all="ignore")
def test_simulated_chances_of_all_histories_sum_to_one(exits):
    ends = exits.groupby("id").last().reset_index().drop_duplicates(["co", "t", "d"])
    task, _ = likelihood_of(EXIT, exits[exits.id.isin(ends.id)])
    paths = PathLikelihood(task.sample, "newton", 100, None)
    paths.anchor(task.problem.space.start, 1)
    logs, histories = paths._logs(np.array([-1, 0.6, 0.4]), None, 0), paths.histories
    assert np.exp(np.bincount(histories.agent, logs[histories.node])).sum() == pytest.approx(2)
