"""Checking, solving, simulating and measuring agents who all differ, against separate code."""

import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import ddclang
from ddclang.editing.document import Document
from ddclang.editing.layout import formatted
from ddclang.errors import Source
from ddclang.limits import Limits
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.simulation import parts

# No continuous state, so that a few lines give every number exactly.
HABIT = """
const shift = 0
param a = -0.4
param b = 0.5
param mu = 0.8
param sigma = 0.7 in (0, inf)
trait income
hidden trait taste ~ normal(mu, sigma)
state last in {0, 1}
shock eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * (a + b * income + taste * last) + eps[work]
next last = work
initial income ~ normal(shift, 1)
initial last = 0
horizon 4
discount 0.9
stat working = mean(work)
stat rich = mean(work) where income > 0.5
stat years = mean(total(work))
scenario paid { a = 0.1 }
scenario richer { shift = 1 }
"""
DRIFT = """
param rho = 0.7
param sz = 0.5 in (0, inf)
param c = 1
state z in grid(-3, 3, 21)
state last in {0, 1}
shock eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * (c * z - 0.8 * (1 - last)) + eps[work]
next z ~ normal(rho * z, sz)
next last = work
initial last = 0
discount 0.9
"""
ENDLESS = HABIT.replace("horizon 4\n", "").replace("stat years = mean(total(work))\n", "")


def habit(income, taste, a=-0.4, periods=4):
    """Return the value and P(work), each by (t, last, agent)."""
    later = np.zeros((2, *np.broadcast(income, taste).shape))
    values, chances = [], []
    for _ in range(periods):
        work = np.array([a + 0.5 * income + taste * last + 0.9 * later[1] for last in (0, 1)])
        rest = 0.9 * later[0]
        later = np.logaddexp(work, rest) + np.euler_gamma
        values.insert(0, later)
        chances.insert(0, expit(work - rest))
    return np.array(values), np.array(chances)


def shares_working(chances, last, first=1):
    """Return each period's chance of work, for agents who begin with `last`."""
    found = []
    for p in chances[first - 1 :]:
        found.append(last := last * p[1] + (1 - last) * p[0])
    return np.array(found)


def normal_rule(mean, sd, size=40):
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return mean + sd * nodes, weights / weights.sum()


def drift(z):
    """Return the value and P(work) at `z`, by (last, z), from 1,201 points with lines between."""
    grid = np.linspace(-6, 6, 1201)
    noise, weights = normal_rule(0, 0.5, 21)

    def step(at, value):
        ahead = [np.interp(0.7 * at[:, None] + noise, grid, own) @ weights for own in value]
        work = np.array([at - 0.8 * (1 - last) + 0.9 * ahead[1] for last in (0, 1)])
        rest = 0.9 * ahead[0]
        return np.logaddexp(work, rest) + np.euler_gamma, expit(work - rest)

    value = np.zeros((2, len(grid)))
    for _ in range(160):
        value = step(grid, value)[0]
    return step(np.asarray(z), value)


def dummies(count):
    names = [f"d{k}" for k in range(count)]
    lines = [f"trait {name} in 0..1\nparam b_{name} = 0.1" for name in names]
    index = " + ".join(f"b_{name} * {name}" for name in names)
    return ddclang.parse(
        "\n".join(lines)
        + f"""
state last in {{0, 1}}
shock eps[work] ~ gumbel()
action work in {{0, 1}}
payoff = work * ({index} - 2.4 + 0.8 * last) + eps[work]
next last = work
initial last = 0
horizon 4
discount 0.9
stat working = mean(work)
"""
    )


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "_CELLS", 12_000)


@pytest.fixture(scope="module")
def panel():
    return ddclang.parse(HABIT).simulate(60, seed=3)


def test_check_counts_the_states_of_one_agent(panel):
    model = ddclang.parse(HABIT)
    overview = model.check(identification=True)
    assert (overview.states, model.states, overview.warnings) == (2, 2, [])
    assert overview.identified and {"nfxp", "em"} <= set(overview.methods)
    found = " ".join(overview.structure)
    assert "no domain, used as they are: `income`" in found and "15 nodes: `taste`" in found
    assert "from the data" in " ".join(model.check(data=panel).structure)


def test_check_finds_what_covariates_cannot_tell_apart():
    text = HABIT.replace("b * income", "(b + twin) * income") + "param twin = 0.1"
    overview = ddclang.parse(text).check(identification=True)
    assert not overview.identified
    assert set(overview.diagnostics[0].names) == {"b", "twin"}


def test_check_raises_no_false_alarm_at_a_few_traits():
    text = HABIT.replace("initial income ~ normal(shift, 1)", "").replace(
        "b * income", "b * log(income - 40 + shift)"
    )
    text += "trait region in 0..999\nrequire work == 0 or region == 617\n"
    assert ddclang.parse(text).check().warnings == []
    with pytest.raises(ddclang.ModelError, match="`last`"):
        ddclang.parse(HABIT.replace("next last = work", "next last = work + 1")).check()


def test_forty_dummies_are_never_listed():
    model = dummies(40)
    began = time.monotonic()
    assert model.check().states == 2
    frame = model.simulate(4000)
    result = model.counterfactual()
    at = {f"d{k}": int(k < 24) for k in range(40)}
    solution = model.solve({**at, "t": 1, "last": 0})
    assert time.monotonic() - began < 60
    ones = np.arange(41)
    _, chances = habit(0.2 * ones, 0.8, -2.4)
    exact = stats.binom.pmf(ones, 40, 0.5) @ shares_working(chances, 0).mean(axis=0)
    assert result.scenarios["baseline"]["working"] == pytest.approx(exact, abs=1e-3)
    assert frame["work"].mean() == pytest.approx(exact, abs=0.02)
    assert solution.to_frame()["P(work=1)"].item() == pytest.approx(chances[0, 0, 24], abs=1e-12)
    with pytest.raises(ddclang.OptionError, match="give values to more of"):
        model.solve()


def test_solve_takes_traits_and_coefficients_at_their_values(tmp_path):
    places = [{"income": 1.234, "taste": -0.3, "t": 2}, {"income": -0.5, "taste": 2.1, "t": 1}]
    solution = ddclang.parse(HABIT).solve(places)
    values, chances = habit(np.array([1.234, -0.5]), np.array([-0.3, 2.1]))
    frame = solution.to_frame()
    assert frame["value"].tolist() == pytest.approx([*values[1, :, 0], *values[0, :, 1]])
    assert frame["P(work=1)"].tolist() == pytest.approx([*chances[1, :, 0], *chances[0, :, 1]])
    row = json.loads(json.dumps(solution.at(taste=2.1, last=1).to_dict()))["rows"]
    assert [each["state"] for each in row] == [{"t": 1, "income": -0.5, "last": 1, "taste": 2.1}]
    solution.plot(tmp_path / "solution.png")
    assert (tmp_path / "solution.png").stat().st_size > 1000
    with pytest.raises(ddclang.OptionError, match="differs with `taste`"):
        ddclang.parse(HABIT).solve({"income": 1})


def test_solve_between_the_points_agrees_with_a_far_finer_grid():
    model = ddclang.parse(DRIFT)
    frame = model.solve([{"z": 0.37}, {"z": -1.11}], off_grid="exact").to_frame()
    values, chances = drift([0.37, -1.11])
    assert frame["z"].tolist() == [0.37, 0.37, -1.11, -1.11]
    assert frame["value"].tolist() == pytest.approx(values.T.ravel(), abs=2e-3)
    assert frame["P(work=1)"].tolist() == pytest.approx(chances.T.ravel(), abs=1e-4)
    assert model.solve({"z": 0.37}).to_frame()["z"].tolist() == [0.3, 0.3]
    assert model.solve({"z": 3.5}, off_grid="exact").diagnostics[0].code == "beyond-grid"


def test_simulated_agents_choose_by_their_own_traits(small_parts):
    frame = ddclang.parse(HABIT).simulate(3000, latent=True)
    first = frame[frame["t"] == 1]
    assert first["taste"].nunique() == 3000
    assert stats.kstest(first["taste"], "norm", (0.8, 0.7)).pvalue > 0.001
    assert stats.kstest(first["income"], "norm").pvalue > 0.001
    _, chances = habit(frame["income"].to_numpy(), frame["taste"].to_numpy())
    p = chances[frame["t"] - 1, frame["last"], np.arange(len(frame))]
    assert (frame["work"] == (np.log(p / (1 - p)) + frame["eps_1"] > frame["eps_0"])).all()


def test_a_covariate_with_no_initial_needs_data(panel):
    model = ddclang.parse(HABIT.replace("initial income ~ normal(shift, 1)", ""))
    for call in (model.simulate, model.counterfactual):
        with pytest.raises(ddclang.ModelError, match="nothing says what values of `income`"):
            call()
    again = model.simulate(start="first", data=panel)
    assert again[["id", "t", "income"]].equals(panel[["id", "t", "income"]])


def test_continuous_paths_move_and_choose_at_their_own_values():
    frame = ddclang.parse(DRIFT).simulate(400, 10, latent=True, off_grid="exact")
    z = frame["z"].to_numpy().reshape(400, 10)
    assert len(np.unique(z)) == z.size and "next z" not in frame
    assert stats.kstest(((z[:, 1:] - 0.7 * z[:, :-1]) / 0.5).ravel(), "norm").pvalue > 0.001
    assert stats.kstest(z[:, 0], "norm", (0, 0.5 / np.sqrt(0.51))).pvalue > 0.001
    p = drift(z.ravel())[1][frame["last"], np.arange(z.size)]
    margin = np.log(p / (1 - p)) + frame["eps_1"] - frame["eps_0"]
    assert (frame["work"] == (margin > 0))[abs(margin) > 0.005].all()


def test_the_agents_of_a_market_share_its_states_across_parts(small_parts):
    text = HABIT.replace("(a + ", "(a + boom + ") + (
        "market state boom in {0, 1}\nnext boom ~ bernoulli(0.2 + 0.6 * boom)\n"
    )
    frame = ddclang.parse(text).simulate(1500, markets=30)
    assert frame.groupby(["market", "t"])["boom"].nunique().max() == 1
    assert frame.groupby("t")["boom"].nunique().min() == 2


def test_a_start_with_no_initial_tells_nothing_of_a_coefficient():
    model = ddclang.parse(ENDLESS.replace("initial last = 0", ""))
    frame = model.simulate(3000, 1, latent=True)
    settled = model.simulate(3000, 1, latent=True, start="long-run")
    assert (
        abs(frame["last"].corr(frame["taste"]))
        < 0.06
        < 0.2
        < settled["last"].corr(settled["taste"])
    )
    income, by_income = normal_rule(0, 1, 20)
    taste, by_taste = normal_rule(0.8, 0.7, 20)
    values, chances = (x[0] for x in habit(income[:, None], taste, periods=250))
    working = chances[0] / (1 - chances[1] + chances[0])
    assert frame["last"].mean() == pytest.approx(by_income @ working @ by_taste, abs=0.03)
    for start, last in (("initial", (working @ by_taste)[:, None]), ("long-run", working)):
        result = model.counterfactual(scenario="baseline", start=start)
        value = by_income @ (last * values[1] + (1 - last) * values[0]) @ by_taste
        assert result.values["baseline"] == pytest.approx(value, rel=1e-3 / 2)
        assert result.scenarios["baseline"]["working"] == pytest.approx(
            by_income @ working @ by_taste, abs=1e-3
        )
        gap = (
            by_income
            @ ((working - (working @ by_taste)[:, None]) * (values[1] - values[0]))
            @ by_taste
        )
        assert gap > 5e-3 * value / 2  # so the two starts are told apart


def test_statistics_over_the_initial_lines(small_parts):
    result = ddclang.parse(HABIT).counterfactual()
    taste, by_taste = normal_rule(0.8, 0.7)
    for name, a, shift in (("baseline", -0.4, 0), ("paid", 0.1, 0), ("richer", -0.4, 1)):

        def working(income, a=a, shift=shift):
            share = shares_working(habit(income, taste, a)[1], 0).mean(axis=0) @ by_taste
            return share * stats.norm.pdf(income, shift)

        found = result.scenarios[name]
        everyone = integrate.quad(working, -8, 9)[0]
        rich = integrate.quad(working, 0.5, 9)[0] / stats.norm.sf(0.5, shift)
        assert (found["working"], found["rich"]) == pytest.approx((everyone, rich), abs=1e-3)
        assert found["years"] == pytest.approx(4 * found["working"])
        income, by_income = normal_rule(0, 1)  # the baseline's agents, in every scenario
        value = by_income @ habit(income[:, None], taste, a)[0][0, 0] @ by_taste
        assert result.values[name] == pytest.approx(value, rel=1e-3)
    assert not result.simulated and "2,048 quasi-random" in result.to_dict()["population"]


def test_a_coefficient_alone_takes_quadrature_unless_a_statistic_jumps():
    text = HABIT.replace("trait income", "const income = 0.3").replace("initial income", "#")
    text = text.replace("stat rich", "# ")
    taste, by_taste = normal_rule(0.8, 0.7)
    exact = shares_working(habit(0.3, taste)[1], 0).mean(axis=0) @ by_taste
    result = ddclang.parse(text).counterfactual(scenario="baseline")
    assert result.scenarios["baseline"]["working"] == pytest.approx(exact, abs=1e-6)
    assert "Gauss" in result.population
    result = ddclang.parse(text + "stat keen = mean(taste > 1)").counterfactual(scenario="baseline")
    assert result.scenarios["baseline"]["keen"] == pytest.approx(
        stats.norm.sf(1, 0.8, 0.7), abs=1e-3
    )


def posterior(panel, taste, by_taste, a=-0.4):
    """Return each agent's last row, and the chance of each taste given its history."""
    _, chances = habit(panel["income"].to_numpy()[:, None], taste, a)
    p = chances[panel["t"] - 1, panel["last"], np.arange(len(panel))]
    logs = pd.DataFrame(np.log(np.where(panel[["work"]] == 1, p, 1 - p)))
    logs = logs.groupby(panel["id"].to_numpy()).sum().to_numpy() + np.log(by_taste)
    return panel.groupby("id").tail(1), np.exp(logs - logsumexp(logs, axis=1, keepdims=True))


def test_statistics_from_the_last_rows_weigh_each_posterior(panel, monkeypatch):
    monkeypatch.setattr(parts, "_CELLS", 5000)
    ragged = panel[panel["t"] <= 2 + panel["id"] % 2]
    model = ddclang.parse(HABIT)
    result = model.counterfactual(start="last", data=ragged)
    taste, by_taste = normal_rule(0.8, 0.7)
    rows, weights = posterior(ragged, taste, by_taste)
    for name, a in (("baseline", -0.4), ("paid", 0.1), ("richer", -0.4)):
        years = value = 0
        for row, own in zip(rows.itertuples(), weights, strict=True):
            values, chances = habit(row.income, taste, a)
            years += shares_working(chances, row.last, row.t).sum(axis=0) @ own
            value += values[row.t - 1, row.last] @ own
        found = result.scenarios[name]
        assert found["years"] == pytest.approx(years / 60, rel=1e-6)
        assert found["working"] == pytest.approx(years / (5 - rows["t"]).sum(), rel=1e-6)
        assert result.values[name] == pytest.approx(value / 60, rel=1e-6)
    drawn = model.counterfactual(start="last", data=ragged, simulate=True, scenario="baseline")
    for name, exact in result.scenarios["baseline"].items():
        assert drawn.scenarios["baseline"][name] == pytest.approx(exact, rel=0.02)


def test_simulation_from_the_last_rows_draws_from_each_posterior(panel):
    early = panel[(panel["t"] <= 3) & (panel["id"] <= 6)].assign(n=500)
    frame = ddclang.parse(HABIT).simulate(start="last", data=early, weights="n", latent=True)
    taste, by_taste = normal_rule(0.8, 0.7)
    rows, weights = posterior(early, taste, by_taste)
    first = frame.groupby("id").head(1)
    assert set(frame["t"]) == {3, 4} and len(first) == 3000
    means = first.groupby("income", sort=False)[["taste", "last"]].mean()
    assert means["last"].tolist() == rows["last"].tolist()
    assert means["taste"].tolist() == pytest.approx(weights @ taste, abs=4 * 0.7 / 500**0.5)


def test_intervals_follow_the_posterior_as_the_estimates_move(panel):
    model = ddclang.parse(HABIT)
    fit = model.estimate(panel, fix=["b", "mu", "sigma"])
    result = model.counterfactual(fit, start="first", data=panel, scenario="baseline")
    taste, by_taste = normal_rule(0.8, 0.7)

    def working(a):
        rows, weights = posterior(panel, taste, by_taste, a)
        chances = habit(rows["income"].to_numpy()[:, None], taste, a)[1]
        return (shares_working(chances, 0).mean(axis=0) * weights).sum(axis=1).mean()

    a = fit.estimates["a"]
    error = (working(a + 1e-4) - working(a - 1e-4)) / 2e-4 * fit.std_errors["a"]
    row = result.to_frame().set_index("statistic").loc["working"]
    assert (row["value"], row["std_error"]) == pytest.approx((working(a), error), rel=1e-3)


def test_a_start_between_the_points_keeps_its_mean():
    text = DRIFT + "initial z = 0\nhorizon 1\nstat mean_z = mean(z)"
    data = pd.DataFrame({"id": [1, 2, 3], "t": 1, "z": [0.37, -1.11, None], "last": 0, "work": 0})
    model = ddclang.parse(text)
    result = model.counterfactual(start="first", data=data)
    assert result.scenarios["baseline"]["mean_z"] == pytest.approx(-0.37)
    assert [doubt.code for doubt in result.diagnostics] == ["no-starting-row"]
    with pytest.warns(UserWarning, match="1 agent is left out") as caught:
        exact = model.simulate(start="first", data=data, off_grid="exact")
    assert caught[0].filename == __file__
    assert exact["z"].tolist() == [0.37, -1.11]
    assert model.simulate(start="first", data=data[:2])["z"].tolist() == [0.3, -1.2]


def test_studies_simulate_off_the_grid():
    model = ddclang.parse(DRIFT)
    with warnings.catch_warnings(action="error"):
        (fit,) = model.compare(methods="nfxp", agents=100, periods=10, off_grid="exact")
    assert "between the grid's points" in " ".join(fit.details["notes"])
    assert all(
        abs(fit.estimates[n] - x) < 4 * fit.std_errors[n] for n, x in model.parameters.items()
    )
    study = ddclang.parse(HABIT).montecarlo(2, 300, fix=["mu", "sigma"], off_grid="exact")
    assert study.to_frame()["bias"].abs().max() < 0.15


@pytest.mark.parametrize(
    "model, options, message",
    [
        (HABIT, {"start": "first"}, "takes the agents from data"),
        (HABIT, {"start": "long-run"}, "there is a `horizon`"),
        (HABIT, {"where": "t > 1"}, "says how to read data"),
        (HABIT, {"start": "middle"}, "use one of"),
        ("aguirregabiria_mira2007", {"start": "long-run"}, "for single agents"),
    ],
    ids=range(5),
)
def test_a_start_that_cannot_be_is_refused(model, options, message):
    model = ddclang.parse(model) if "\n" in model else ddclang.load(model)
    for call in (model.simulate, model.counterfactual):
        with pytest.raises(ddclang.OptionError, match=message):
            call(**options)


def test_a_fit_s_picture_predicts_each_row_at_its_own_values(panel, tmp_path):
    fit = ddclang.parse(HABIT).estimate(panel, fix=["b", "mu", "sigma"])
    fit.plot(tmp_path / "fit.png")
    curves = {curve.state: curve for curve in fit._picture(patient=True)}
    taste, by_taste = normal_rule(0.8, 0.7)
    weights = posterior(panel, taste, by_taste, fit.estimates["a"])[1][panel["id"] - 1]
    chances = habit(panel["income"].to_numpy()[:, None], taste, fit.estimates["a"])[1]
    p = (chances[panel["t"] - 1, panel["last"], np.arange(len(panel))] * weights).sum(axis=1)
    means = panel.assign(p=p).groupby("t")[["work", "p"]].mean()
    assert list(curves) == ["t", "last", "income"] and len(curves["income"].points) == 15
    assert curves["t"].observed == pytest.approx(means["work"].tolist())
    assert curves["t"].predicted == pytest.approx(means["p"].tolist(), abs=1e-6)


def test_smm_matches_moments_of_covariates_in_a_panel_and_in_a_table(panel):
    model = ddclang.parse(HABIT)
    fit = model.estimate(panel, "smm", fix=["b", "mu", "sigma"], moments=["rich"])
    taste, by_taste = normal_rule(0.8, 0.7)
    rich = panel[panel["income"] > 0.5]
    chances = habit(rich["income"].to_numpy()[:, None], taste, fit.estimates["a"])[1]
    implied = (shares_working(chances, 0).mean(axis=0) @ by_taste).mean()
    assert implied == pytest.approx(rich["work"].mean(), abs=1e-5)

    income, by_income = normal_rule(0, 1)
    chances = habit(income[:, None], taste, 0.2)[1]
    working = by_income @ shares_working(chances, 0).mean(axis=0) @ by_taste
    table = pd.DataFrame({"stat": ["working"], "value": [working], "std_error": [0.01]})
    fit = model.estimate(table, "smm", fix=["b", "mu", "sigma"])
    assert fit.estimates["a"] == pytest.approx(0.2, abs=2e-3)


def test_smm_uses_unrounded_states_and_draws_types_given_them():
    text = DRIFT.replace("-3, 3, 21", "-3, 3, 5").replace("(c * z", "(c * z + 2 * k - 1") + (
        "hidden trait k in 0..1\ninitial k ~ bernoulli(0.5)\ninitial z ~ normal(0.6 * k, 0.3)\n"
        "horizon 3\nstat shocks = sd(z - 0.7 * prev(z))\nstat early = cov(work, z) where t == 1\n"
    )
    model = ddclang.parse(text)
    data = model.simulate(1500, off_grid="exact")
    fit = model.set(sz=0.8, c=0.5).estimate(data, "smm", fix=["rho"])
    z = data["z"].to_numpy().reshape(-1, 3)
    assert fit.estimates["sz"] == pytest.approx((z[:, 1:] - 0.7 * z[:, :-1]).std(), abs=0.01)
    assert abs(fit.estimates["c"] - 1) < 3 * fit.std_errors["c"] < 1.5
    late = data[(data["t"] + data["id"] > 2) & (data["id"] < 300)]
    with pytest.raises(ddclang.OptionError, match=r"rules out.*first seen late"):
        model.estimate(late, "smm", fix=["rho"], off_grid="exact")
    own, rounded = (model.estimate(late, "smm", fix=["rho"], off_grid=x) for x in (None, "nearest"))
    assert own.estimates == rounded.estimates
    assert "rounding-loses" in [warning.code for warning in own.diagnostics]
    assert any("first seen late" in note for note in own.details["notes"])
    assert "continuous" not in own.details


def test_another_package_sees_the_data_as_they_are():
    model = ddclang.parse(
        HABIT.replace("(a + ", "(a + z + ") + "state z in grid(-2, 2, 5)\nnext z ~ normal(0, 1)"
    )
    data = model.simulate(20, off_grid="exact")
    method = ddclang.Estimator(lambda job: ddclang.Answer(job.start, True))._as_method("other")
    assert method.refusal(model.kind) is None
    panel = model.kind.read(data, DataOptions())
    job = ddclang.Job(model.kind.task(panel, FitOptions(), unrounded=method.unrounded)[0])
    assert list(job.data) == ["id", "t", "weight", "income", "last", "z", "work"]
    assert job.data[["income", "z"]].equals(data[["income", "z"]])


def test_the_new_statements_are_shown_and_formatted():
    model = ddclang.parse(HABIT)
    text = model.show()
    assert "\n  income\n" in text and "taste ~ normal(mu, sigma), not in the data" in text
    assert r"\sim" in next(x for x in model.show("latex").splitlines() if "not in the data" in x)
    messy = Source("m.ddc", HABIT.replace("taste ~ normal(mu, sigma)", "taste~normal( mu,sigma )"))
    assert "taste ~ normal(mu, sigma)\n" in formatted(messy, Limits())
    document = Document(Source("m.ddc", HABIT), Path())
    assert document.faults(compute=True) == ([], [])
    assert document.definition(HABIT.index("taste * last"))[1].span.text.startswith("hidden trait")


@pytest.mark.parametrize("line", ["trait income", "hidden trait income ~ normal(0, 1)"])
@pytest.mark.parametrize("name", ["hendel_nevo2006", "gowrisankaran_rysman2012"])
def test_a_model_of_products_needs_domains(name, line):
    with pytest.raises(ddclang.ModelError, match="`income` needs a domain"):
        ddclang.parse(f"{ddclang.load(name).text}\n{line}\n")


def test_one_row_for_each_agent_weighs_its_types():
    text = HABIT.replace("hidden trait taste ~ normal(mu, sigma)", "hidden trait k in 0..1")
    text = text.replace("taste * last", "mu * k * last + sigma * k").replace(
        "horizon 4", "horizon 1"
    )
    model = ddclang.parse(text + "initial k ~ bernoulli(0.3)\nstat keen = mean(k)")
    data = pd.DataFrame({"id": [1, 2], "t": 1, "income": [0.2, 1.4], "last": 0, "work": 1})
    joint = expit(-0.4 + 0.5 * data[["income"]].to_numpy() + [0, 0.7]) * [0.7, 0.3]
    result = model.counterfactual(start="first", data=data, scenario="baseline")
    assert result.scenarios["baseline"]["keen"] == pytest.approx(
        (joint[:, 1] / joint.sum(1)).mean()
    )


def test_agents_who_stopped_are_not_restarted_in_silence():
    model = ddclang.parse("""
        param cost = 1
        trait size
        state age in 0..3
        action quit in {0, 1}
        shock eps[quit] ~ gumbel()
        payoff = (1 - quit) * (size - cost * age) + eps[quit]
        next age = min(age + 1, 3)
        stop when quit == 1
        discount 0.9
        initial age = 0
        stat leaving = mean(quit)
    """)
    frame = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3],
            "t": [1, 2, 1, 2, 1],
            "size": [0.5, 0.5, 1.5, 1.5, 0.2],
            "age": [0, 1, 0, 1, 0],
            "quit": [0, 1, 0, 0, 1],
        }
    )
    (doubt,) = model.counterfactual(start="last", data=frame).diagnostics
    assert doubt.code == "stopped-agents-restart" and "2 agents stopped" in doubt.message
    assert not model.counterfactual(start="last", data=frame[frame["id"] == 2]).diagnostics
    assert not model.counterfactual(start="first", data=frame).diagnostics
