"""The method of moments against closed forms, and on panels whose truth is known."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.estimation.task import Task
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.dp.solved import solve_model
from ddclang_numpy.estimators.smm.panel import PanelMoments
from ddclang_numpy.estimators.smm.simulator import Simulator
from support.checks import assert_recovers, ddc, flat

# The action is 1 with probability sigmoid(b), whatever the state.
COIN = """
param b = 0.2
param stay = 0.8 in (0, 1)
state s in {0, 1}
shock eps[a] ~ gumbel()
action a in {0, 1}
payoff = a * b + eps[a]
next s ~ markov([[stay, 1 - stay], [1 - stay, stay]])
discount 0.9
stat share = mean(a)
stat same = mean(s == prev(s))
"""
WORKER = """
param pension = 0.3
param rho = 0.7 in (0, 1)
hidden trait keen in {0, 1}
state  wage in grid(-1.5, 1.5, 5)
shock  eps[status] ~ gumbel()
action status in {work, idle, retire}
observe hours ~ normal(wage + keen, 0.5) where status == work
payoff = match status { work: wage + keen, idle: 0, retire: 4 + pension } + eps[status]
next wage ~ normal(rho * wage, 0.5)
stop when status == retire
initial keen ~ bernoulli(0.4)
initial wage ~ normal(keen - 0.5, 0.8)
horizon 6
discount 0.9
stat leaving = mean(status == retire)
stat working = mean(status == work) by t
stat linked  = corr(wage, prev(wage))
stat effort  = mean(hours)
stat supply  = mean((status == work) * hours)
stat career  = mean(total(status == work))
stat earned  = mean(lifetime(wage))
stat idled   = mean(ever(status == idle))
stat spread  = sd(wage) / mean(wage + 3)
stat worth   = mean(lifetime(payoff))
"""
# No shock, a continuous action, and so no likelihood.
SAVER = """
param curve = 0.5 in (0, 1)
param risk = 0.3 in (0, inf)
state k in grid(0, 4, 9)
action c in [0, inf)
require c <= k + 0.1
noise y in {0, 0.5, 1, 1.5, 2} ~ normal(1, risk)
payoff = c^curve
next k = clip(k + 0.1 - c + y, 0, 4)
initial k = 3
horizon 2
discount 0.9
stat eaten = mean(c) by t
stat swing = sd(c) where t > 1 by t
"""


def ragged(frame, seed=0):
    """Let agents enter late and leave early, for reasons of their own."""
    generator = np.random.default_rng(seed)
    first, last = (generator.integers(*ends, frame.id.max() + 1) for ends in ((1, 3), (3, 8)))
    return frame[(frame.t >= first[frame.id]) & (frame.t <= last[frame.id])]


def source_of(model, frame, **options):
    panel = model.kind.read(frame, DataOptions())
    problem = model.kind.problem()
    task = Task(problem, panel, FitOptions(**options))
    return PanelMoments(task, Simulator(task)), solve_model(problem)


def test_a_just_identified_fit_has_a_closed_form():
    model = ddclang.parse(COIN)
    frame = model.simulate(3000, 4, seed=1)
    fit = model.set(b=-1, stay=0.4).estimate(frame, "smm")
    p, q = frame.a.mean(), (frame.s == frame.s.shift())[frame.t > 1].mean()
    assert fit.converged and fit.details["hansen"] is None and not fit.details["simulated"]
    assert flat(fit.estimates) == pytest.approx([np.log(p / (1 - p)), q], abs=1e-5)
    errors = [(12_000 * p * (1 - p)) ** -0.5, np.sqrt(q * (1 - q) / 9000)]
    assert flat(fit.std_errors) == pytest.approx(errors, rel=0.05)


def test_errors_are_clustered_by_agent_and_given_the_first_state():
    model = ddclang.parse(COIN + "stat level = mean(s)")
    frame = model.simulate(3000, 2, seed=1)
    frame["a"] = frame.groupby("id").a.transform("first")
    errors = model.estimate(frame, "smm").moments.std_error
    p = frame.a.mean()
    # Only the second row's `s` is random, with variance 0.8 × 0.2.
    assert [errors[0], errors[2]] == pytest.approx(
        [np.sqrt(p * (1 - p) / 3000), np.sqrt(0.16 / 3000) / 2], rel=0.05
    )


def test_model_values_start_from_the_datas_states_and_skip_its_gaps():
    model = ddclang.parse(COIN + "stat level = mean(s)\nstat ones = mean(total(s))")
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2], "t": [1, 2, 4, 7, 8], "s": [1, 0, 0, 0, 1]})
    frame = frame.assign(a=[0, 1, 0, 1, 1], n=[30, 30, 30, 10, 10])
    fit = model.estimate(frame, "smm", weights="n", fix="b,stay")
    first, second = sum(0.5 + 0.5 * 0.6**k for k in (0, 1, 3)), 0.2
    expected = [(30 * first + 10 * second) / 110, (30 * first + 10 * second) / 40]
    assert list(fit.moments.model[2:]) == pytest.approx(expected, abs=1e-12)
    assert list(fit.moments.data[2:]) == pytest.approx([40 / 110, 1])


def test_exact_values_equal_simulated_ones_and_a_large_censored_panels():
    model = ddclang.parse(WORKER)
    frame = ragged(model.simulate(20_000, seed=2))
    with np.errstate(all="ignore"):
        source, solved = source_of(model, frame, draws=60_000)
        exact, spread = source.model(solved), source.covariance(solved)
        assert not source.simulated and list(source.left_out) == ["worth"]
        source.exact = {}
        simulated = source.model(solved)
    errors = np.sqrt(np.diag(spread.implied))
    assert np.abs((exact - source.data) / errors).max() < 4
    assert np.abs((exact - simulated) / errors).max() < 4 / np.sqrt(3)
    # For `leaving`, which pools all ages, the model's variance also holds that of the censoring.
    assert np.diag(spread.found)[1:] == pytest.approx(errors[1:] ** 2, rel=0.1)
    data = dict(zip((own.name for own, _ in source.keys), source.data, strict=True))
    assert data["effort"] == pytest.approx(frame.hours.mean())
    assert data["supply"] == pytest.approx(frame.hours.fillna(0).mean())
    assert data["linked"] == pytest.approx(frame.wage.corr(frame.groupby("id").wage.shift()))


@pytest.mark.parametrize(
    "stat",
    ["sd(y)", "corr(y, s)", "cov(y, s)", "quantile(y, 0.3)", "lorenz(y, 0.6)", "mean(y) / sd(s)"],
)
def test_a_moments_standard_error_is_its_spread_over_panels(stat):
    lines = f"observe y ~ lognormal(s, 0.4)\ninitial s = 0\nstat x = {stat}"
    model = ddclang.parse(COIN + lines)
    frame = model.simulate(60_000, 3, seed=3)
    with np.errstate(all="ignore"):
        source, solved = source_of(model, frame[frame.id <= 6000], moments="x", draws=12_000)
        error = np.sqrt(source.covariance(solved).found[0, 0] * 30)
    y, s = (frame[name].to_numpy().reshape(300, 600) for name in "ys")
    dy, ds = y - y.mean(1, keepdims=True), s - s.mean(1, keepdims=True)
    values = {
        "sd(y)": y.std(1),
        "corr(y, s)": (dy * ds).mean(1) / y.std(1) / s.std(1),
        "cov(y, s)": (dy * ds).mean(1),
        "quantile(y, 0.3)": np.quantile(y, 0.3, axis=1),
        "lorenz(y, 0.6)": np.sort(y)[:, :360].sum(1) / y.sum(1),
        "mean(y) / sd(s)": y.mean(1) / s.std(1),
    }[stat]
    assert error == pytest.approx(values.std(), rel=0.15)


@pytest.mark.parametrize(
    "extra", ["", "stat middle = median(hours)\nstat uneven = sd(total(wage))"]
)
def test_it_recovers_a_model_with_a_hidden_type_from_a_ragged_panel(extra):
    model = ddclang.parse(WORKER + extra)
    start, frame = model.set(pension=1, rho=0.3), ragged(model.simulate(2000, seed=4))
    fit = start.estimate(frame, "smm", draws=4000)
    assert_recovers(fit, model.parameters, start.parameters)
    assert fit.details["hansen"]["p_value"] > 0.001
    assert fit.details["simulated"] == ["middle", "uneven"] * bool(extra)
    assert "`worth` was left out: the data do not show `keen`" in fit.summary()


@pytest.mark.study
def test_it_recovers_a_model_that_has_no_likelihood():
    model = ddclang.parse(SAVER)
    start = model.set(curve=0.7, risk=0.6)
    assert start.check().methods == ["smm"]
    fit = start.estimate(model.simulate(3000, seed=5), "smm")
    assert_recovers(fit, model.parameters, start.parameters)
    assert fit.moments.used.all() and not fit.warnings  # the first period's amount is certain


def test_simulation_noise_widens_the_errors():
    model = ddclang.parse(COIN + "stat late = mean(a + 0.001 * prev(prev(s)))")
    frame = model.simulate(2000, 4, seed=6)
    fit = model.estimate(frame, "smm", moments="late", fix="stay", draws=4000)
    p = 1 / (1 + np.exp(-0.2))
    assert fit.converged and fit.details["simulated"] == ["late"]
    assert fit.std_errors["b"] == pytest.approx(np.sqrt(1.5 / (4000 * p * (1 - p))), rel=0.12)


def test_redundant_and_constant_moments_change_nothing_and_a_wrong_model_is_rejected():
    spare = "stat again = mean(1 - a)\nstat wide = sd(a)\nstat one = mean(s < 2)"
    frame = ddclang.parse(COIN).simulate(2000, 4, seed=7)
    plain, padded = (ddclang.parse(COIN + x).estimate(frame, "smm") for x in ("", spare))
    assert flat(padded.estimates) == pytest.approx(flat(plain.estimates), abs=1e-3)
    assert padded.details["hansen"] is None and list(padded.moments.used) == [True] * 4 + [False]
    frame["a"] = frame.a.where(frame.s == 0, 1)
    wrong = ddclang.parse(COIN + "stat split = mean(a) by s").estimate(frame, "smm")
    assert wrong.details["hansen"]["p_value"] < 1e-6


def test_bounds_simplexes_and_parameters_that_no_moment_tells_apart():
    text = COIN.replace("b = 0.2", "b = 0.6 in [0.5, 1]").replace("a * b", "a * (b + 0 * u) + u")
    text += "param u = 1\nparam p = [0.2, 0.3, 0.5] simplex\nobserve d ~ categorical(p)\n"
    model = ddclang.parse(text + "stat low = mean(d == 0)\nstat top = mean(d == 2) by s")
    frame = model.simulate(1000, 4, seed=8).assign(a=lambda f: f.id % 2)
    fit = model.set(p=[0.6, 0.2, 0.2]).estimate(frame, "smm", weighting="diagonal")
    assert fit.converged and fit.estimates["b"] == 0.5
    assert fit.estimates["p"] == pytest.approx(np.bincount(frame.d) / 4000, abs=2e-3)
    assert sum(fit.estimates["p"]) == pytest.approx(1, abs=1e-12)
    assert fit.std_errors["b"] is None and fit.std_errors["u"] is None
    assert "`b` is on its bound" in fit.summary() and "`u` is not identified" in fit.summary()


def test_a_saved_counterfactual_is_a_table_of_moments(tmp_path):
    model = ddclang.parse(COIN + "stat split = mean(a) by s, a == 7\nscenario other { b = 2 }")
    model.counterfactual().save(path := tmp_path / "table.csv")
    start = model.set(b=1, stay=0.5)
    bare = start.estimate(path, "smm")
    assert bare.converged and flat(bare.estimates) == pytest.approx([0.2, 0.8], abs=1e-5)
    assert bare.std_errors["b"] is None and "there are no standard errors" in bare.summary()
    fit = start.estimate(path, "smm", sample_agents=500, sample_periods=5, weighting="optimal")
    p = 1 / (1 + np.exp(-0.2))
    errors = [(2500 * p * (1 - p)) ** -0.5, np.sqrt(0.16 / 2000)]
    assert flat(fit.std_errors) == pytest.approx(errors, rel=0.05)
    stated = pd.DataFrame({"stat": ["share", "same"], "value": [0.5, 0.7], "se": [0.01, 0.02]})
    fit = start.estimate(stated, "smm")
    assert flat(fit.estimates) == pytest.approx([0, 0.7], abs=1e-5)
    assert flat(fit.std_errors) == pytest.approx([0.04, 0.02], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"stat": ["share", "sane"]}, {}, "did you mean `same`"),
        ({"stat": ["share", "share"]}, {}, "two values"),
        ({"group": ["1", ""]}, {}, "the group is `1`"),
        ({"value": ["half", 0.7]}, {}, "not a finite number"),
        ({"se": [0.1, None]}, {}, "no standard error"),
        ({"value": [0.5, None]}, {}, "2 free parameters cannot be found from 1 moment"),
        ({}, {"sample_agents": 100}, "`sample_periods"),
        ({}, {"weighting": "optimal"}, "covariance"),
        ({}, {"se": "bootstrap"}, "has none"),
        ({}, {"weights": "n"}, "no effect"),
        ({}, {"moments": "shore"}, "did you mean `share`"),
        ({}, {"two_step": True}, "no effect"),
    ],
)
def test_a_bad_table_is_refused(change, options, message):
    table = pd.DataFrame({"stat": ["share", "same"], "value": [0.5, 0.7], **change})
    with pytest.raises(ddclang.Error, match=message):
        ddclang.parse(COIN).estimate(table, "smm", **options)


def test_too_few_moments_are_a_refusal_unless_parameters_are_held():
    model = ddclang.load("rust1987").set(beta=0.9)
    assert "4 free parameters cannot be found from 1 moment" in model.check().refusals["smm"]
    frame = model.set(RC=4).simulate(200, 60, seed=9)
    with pytest.raises(ddclang.Error, match="from 1 moment"):
        model.estimate(frame, "smm")
    fit = model.set(RC=6).estimate(frame, "smm", fix="theta11,theta3")
    assert fit.converged and abs(fit.estimates["RC"] - 4) < 3 * fit.std_errors["RC"]


def test_the_fit_is_printed_saved_drawn_and_bootstrapped(tmp_path):
    (path := tmp_path / "coin.ddc").write_text(COIN + "stat split = mean(a) by s")
    ddc("simulate", path, "--agents", 300, "--periods", 4, "--out", data := tmp_path / "d.csv")
    run = ddc(
        *("estimate", path, data, "--method", "smm", "--se", "bootstrap", "--reps", 20),
        *("--out", tmp_path / "fit.json", "--plot", tmp_path / "fit.svg"),
    )
    assert run.status == 0 and "split, s = 1" in run.out and "Hansen" in run.out
    fit, plain = ddclang.load_fit(tmp_path / "fit.json"), ddclang.load(path).estimate(data, "smm")
    assert flat(fit.std_errors) == pytest.approx(flat(plain.std_errors), rel=0.4)
    assert pickle.loads(pickle.dumps(fit)).moments.equals(fit.moments) and len(fit.plot().axes) == 3
    fit.save(tmp_path / "fit.csv")
    assert list(pd.read_csv(tmp_path / "fit.csv").stat[2:]) == ["share", "same", "split", "split"]
    assert "split, s = 1" in fit.to_markdown() and fit.to_latex().count(r"\toprule") == 2
    stopped = ddclang.load(path).set(b=3).estimate(data, "smm", max_iterations=1)
    assert not stopped.converged and "NOT CONVERGED" in stopped.summary()


def test_a_table_may_hold_statistics_of_whole_lives_and_of_what_is_hidden():
    model = ddclang.parse(WORKER)
    table = model.counterfactual().to_frame()
    fit = model.set(pension=1, rho=0.4).estimate(
        table, "smm", moments="worth,linked,working", sample_agents=1000
    )
    assert fit.converged and flat(fit.estimates) == pytest.approx([0.3, 0.7], abs=1e-4)
    assert np.isfinite(flat(fit.std_errors)).all()


def test_agents_of_one_market_are_one_cluster():
    model = ddclang.parse(COIN.replace("state s", "market state s"))
    frame = model.simulate(1500, 5, seed=10, markets=300)
    fit = model.estimate(frame, "smm")
    assert "clustered by market" in " ".join(fit.details["notes"])
    assert fit.std_errors["stay"] == pytest.approx(np.sqrt(0.16 / (300 * 4)), rel=0.15)


def test_identical_types_are_moved_apart_and_put_in_order():
    model = ddclang.parse(
        "hidden trait k in {0, 1}\nparam b[k] = [-1, 1.5]\nshock eps[a] ~ gumbel()\n"
        "action a in {0, 1}\npayoff = a * b[k] + eps[a]\ndiscount 0.5\n"
        "initial k ~ bernoulli(0.5)\nstat share = mean(a)\nstat runs = mean(a * prev(a))"
    )
    frame = model.simulate(2000, 5, seed=11)
    for start in (model.set(b=[0.2, 0.2]), model.set(b=[1, -0.5])):
        assert_recovers(start.estimate(frame, "smm"), model.parameters, start.parameters)


def test_errors_that_take_empirical_frequencies_as_known_say_so():
    text = """
param cost = 2.5
param wear = 0.6
state age in 0..4
shock eps[renew] ~ gumbel()
action renew in {0, 1}
noise older ~ bernoulli(0.7)
payoff = -cost * renew - wear * age * (1 - renew) + eps[renew]
discount 0.9
stat renewals = mean(renew) by age
"""
    truth = ddclang.parse(text + "next age = min((1 - renew) * age + older, 4)")
    data = truth.simulate(200, 20, seed=1)
    counted = ddclang.parse(text + "next age ~ empirical(age, renew)")
    for model, warned in (truth, False), (counted, True):
        codes = [each.code for each in model.estimate(data, "smm").diagnostics]
        assert ("frequencies-taken-as-known" in codes) == warned
    codes = [each.code for each in counted.estimate(data, "smm", se="none").diagnostics]
    assert "frequencies-taken-as-known" not in codes
