"""Traits as a batch, indices, fixed effects and random coefficients."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, log_expit

import ddclang
from ddclang.estimation import batch_parts
from ddclang.estimation.batch_likelihood import BatchLikelihood
from ddclang_numpy.dp.solved import solve_model
from support import participation
from support.gradients import assert_derivatives, likelihood_of, loglik

PARTICIPATION = Path(__file__).parents[2] / "benchmarks" / "models" / "participation.ddc"


def test_the_likelihood_is_that_of_a_separate_solver():
    data = participation.simulate(300, seed=0)
    _, objective = likelihood_of(ddclang.load(PARTICIPATION), data)
    found = objective.value(objective.sample.problem.space.start)
    assert objective.choices.solver._lattice.tables is not None
    assert found == pytest.approx(sum(participation.log_likelihood(data)), abs=1e-3)


BASE = """
param b[d] = [0, -0.3, 0.2]
param c = 0.4
param g = 0.5
param m = 0.2
param s = 0.6 in (0, inf)
param rho = 0.6
param a[region] = [0.1, -0.2, 0.3]
trait x
trait y
trait region in 1..3
state z in grid(-2, 2, 5)
state last in 0..2
shock eps[d] ~ gumbel()
action d in 0..2
next last = d
discount 0.9
"""
AR = "next z ~ normal(rho * z, 0.5)\n"
TASTE = "hidden trait u ~ normal(m, s)\n"
ONE_INDEX = (
    "payoff = (d > 0) * (c * x + g * y + a[region] + b[d] * z + {} * (last == d)) + eps[d]\n"
)
VARIANTS = {
    "one index": AR + ONE_INDEX.format("m"),
    "one index, a horizon and a random coefficient": AR
    + TASTE
    + ONE_INDEX.format("u")
    + "horizon 4",
    "an index for each action": AR
    + "payoff = b[d] * x + a[region] * d * z + m * (last == d) + eps[d]",
    "a trait that moves the state": "next z ~ normal(rho * z + c * x, s)\n" + ONE_INDEX.format("m"),
    "a law that uses traits": AR
    + "hidden trait u ~ lognormal(m * y, s)\n"
    + ONE_INDEX.format("u")
    + "horizon 4",
    "types whose shares use traits": AR
    + "hidden trait k in 0..1\ninitial k ~ bernoulli(sigmoid(m + g * y))\n"
    + ONE_INDEX.format("s * k"),
    "a start that tells of the type": AR
    + TASTE
    + "initial z ~ normal(g * u, 1)\ninitial x ~ normal(u, 2)\n"
    + ONE_INDEX.format("u")
    + "horizon 4",
    "a guarded index": AR
    + "payoff = d * (if z > 0 and x > 0 then c * log(x) else g) + eps[d]\nhorizon 4",
}


def people(count, periods=4, seed=0):
    """Any choices will do to compare two ways of computing one likelihood."""
    generator = np.random.default_rng(seed)
    rows = count * periods
    frame = pd.DataFrame({"id": np.arange(rows) // periods, "t": np.arange(rows) % periods + 1})
    for name in "xy":
        frame[name] = generator.normal(size=count)[frame.id]
    frame["region"] = generator.integers(1, 4, count)[frame.id]
    frame["z"] = generator.normal(0, 0.8, rows)
    frame["d"] = generator.integers(3, size=rows)
    return frame.assign(last=frame.groupby("id").d.shift(fill_value=0))


@pytest.mark.parametrize("name", VARIANTS)
@np.errstate(all="ignore")
def test_a_batch_in_parts_equals_the_whole(name, monkeypatch):
    model = ddclang.parse(BASE + VARIANTS[name])
    data = people(200 if name.startswith("one index") else 24)
    found = []
    for small in (np.inf, 0):
        monkeypatch.setattr(batch_parts, "_SMALL", small)
        monkeypatch.setattr(batch_parts, "_LEAST_WORK", 1)
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        task, objective = likelihood_of(model, data)
        theta = task.problem.space.start
        slopes = objective.slopes(theta, task.free, False)
        found.append([objective.value(theta), *slopes.gradient, *slopes.outer.ravel()])
        found[-1].append(objective.choices.choices_alone(theta))
    assert isinstance(objective.choices, BatchLikelihood) and len(objective.choices.parts) > 1
    lattice = objective.choices.solver._lattice
    assert (lattice is not None and lattice.tables is not None) == name.startswith("one index")
    np.testing.assert_allclose(found[1], found[0], rtol=1e-7, atol=1e-5)


@np.errstate(all="ignore")
def test_agents_with_gaps_late_starts_or_no_choices_are_solved_apart(monkeypatch):
    model = ddclang.parse(
        BASE
        + VARIANTS["one index, a horizon and a random coefficient"]
        + "\ninitial last = 0\ninitial z ~ normal(0, 1)"
    )
    data = people(12)
    data = data[~((data.id == 2) & (data.t == 2)) & ~((data.id == 5) & (data.t == 1))]
    data = data.assign(d=data.d.where(data.id != 7))
    found = []
    for small in (np.inf, 0):
        monkeypatch.setattr(batch_parts, "_SMALL", small)
        task, objective = likelihood_of(model, data)
        theta = task.problem.space.start
        found.append([objective.value(theta), *objective.slopes(theta, task.free, False).gradient])
    assert sorted(objective.choices.parts[-1][0].agents) == [2, 5, 7]
    np.testing.assert_allclose(found[1], found[0], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["a trait that moves the state", "a start that tells of the type"])
def test_derivatives_are_exact(name):
    assert_derivatives(ddclang.parse(BASE + VARIANTS[name]), people(6), 1e-5)


STATIC = """
param b = 0.5
param m = 0.3
param s = 0.8 in (0, inf)
param r = 0.4
trait x
state w in 0..2
shock eps[d] ~ gumbel()
action d in {0, 1}
next w ~ categorical([0.3, 0.3, 0.4])
discount 0
"""


def static_panel(count, coefficient, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(6 * count) // 6, "t": np.arange(6 * count) % 6})
    frame["x"] = generator.normal(size=count)[frame.id]
    frame["w"] = generator.choice(3, len(frame), p=[0.3, 0.3, 0.4])
    index = 0.5 * frame.x + coefficient(generator, count)[frame.id] * (frame.w - 1)
    return frame.assign(d=1 * (generator.random(len(frame)) < expit(index)))


@pytest.mark.parametrize(
    ("law", "density"),
    [
        ("normal(m + r * x, s)", lambda x: stats.norm(0.3 + 0.4 * x, 0.8)),
        ("lognormal(m, s / 2)", lambda x: stats.lognorm(0.4, scale=np.exp(0.3))),
        ("uniform(-m, s)", lambda x: stats.uniform(-0.3, 1.1)),
        ("exponential(s)", lambda x: stats.expon(scale=0.8)),
        ("logistic(m, s / 2)", lambda x: stats.logistic(0.3, 0.4)),
    ],
)
def test_a_random_coefficient_is_integrated_out_and_has_its_posterior(law, density):
    text = STATIC + f"hidden trait u ~ {law}\npayoff = d * (b * x + u * (w - 1)) + eps[d]"
    data = static_panel(4, lambda generator, n: generator.normal(size=n))
    fit = ddclang.parse(text).estimate(data, fix="b,m,s,r", accuracy=4)
    moments = []
    for _, rows in data.groupby("id"):
        x, w, d = rows[["x", "w", "d"]].to_numpy().T
        prior = density(x[0])
        u = np.linspace(*prior.ppf([1e-12, 1 - 1e-12]), 20001)
        logs = log_expit((2 * d - 1) * (0.5 * x + u[:, None] * (w - 1))).sum(axis=1)
        moments.append([integrate.simpson(np.exp(logs) * prior.pdf(u) * u**k, u) for k in range(3)])
    mass, first, second = np.transpose(moments)
    assert fit.loglik_choices == pytest.approx(np.log(mass).sum(), abs=1e-5)
    np.testing.assert_allclose(fit.posterior["u_mean"], first / mass, atol=1e-5)
    np.testing.assert_allclose(
        fit.posterior["u_sd"] ** 2, second / mass - (first / mass) ** 2, atol=1e-5
    )


def test_too_few_nodes_for_long_histories_are_warned_of(monkeypatch):
    model = ddclang.parse(
        STATIC + "hidden trait u ~ normal(m, s)\npayoff = d * u * (w - 1) + eps[d]"
    )
    data = static_panel(100, lambda generator, n: generator.normal(0, 2, n).repeat(10)[:n])
    data = data.assign(id=data.id // 10, t=np.arange(len(data)) % 60, x=0)
    coarse, fine = (model.estimate(data, fix="b,r", accuracy=k) for k in (1, 6))
    assert [warning.code for warning in coarse.diagnostics] == ["few-nodes"]
    assert not fine.warnings
    monkeypatch.setattr(batch_parts, "_SMALL", 1000)  # so that the rows alone call for parts
    monkeypatch.setattr(batch_parts, "_ROWS", 3000)
    in_parts = ddclang.parse(model.text.replace("trait x", "")).estimate(data, fix="b,r")
    assert in_parts.estimates == pytest.approx(coarse.estimates, abs=1e-5)


def test_two_coefficients_are_correlated_through_their_expressions():
    text = STATIC + "hidden trait u ~ normal(m, s)\nhidden trait v ~ normal(r * u, 0.5)\n"
    model = ddclang.parse(text + "payoff = d * (b * x + (u + v) * (w - 1)) + eps[d]")
    law = "hidden trait u ~ normal((1 + r) * m, sqrt(((1 + r) * s)^2 + 0.25))\n"
    summed = ddclang.parse(STATIC + law + "payoff = d * (b * x + u * (w - 1)) + eps[d]")
    data = static_panel(20, lambda generator, n: generator.normal(size=n))
    one, two = (m.estimate(data, fix="b,m,s,r", accuracy=4).loglik for m in (summed, model))
    assert two == pytest.approx(one, abs=1e-6)


def test_nfxp_mpec_and_em_reach_one_maximum_with_a_random_coefficient(monkeypatch):
    text = STATIC + "hidden trait u ~ normal(m, s)\npayoff = d * (b * x + u * (w - 1)) + eps[d]"
    model = ddclang.parse(text.replace("discount 0", "discount 0.9"))
    data = static_panel(60, lambda generator, n: generator.normal(0.3, 1.5, n)).round({"x": 0})
    fits = [model.estimate(data, method=name, fix="r") for name in ("nfxp", "mpec", "em")]
    monkeypatch.setattr(batch_parts, "_SMALL", 0)
    fits += [model.estimate(data, method=name, fix="r") for name in ("nfxp", "em")]
    for fit in fits:
        assert fit.converged
        assert fit.estimates == pytest.approx(fits[0].estimates, abs=1e-5)
        np.testing.assert_allclose(fit.covariance, fits[0].covariance, rtol=1e-3)
        np.testing.assert_allclose(fit.posterior, fits[0].posterior, atol=1e-4)


@pytest.mark.parametrize("se", ["opg", "hessian", "cluster"])
def test_fixed_effects_are_those_of_a_logit_with_dummies(se):
    firms = 70
    generator = np.random.default_rng(0)
    data = static_panel(10 * firms, lambda generator, n: np.zeros(n)).assign(
        firm=lambda f: f.id % firms
    )
    index = 0.5 * data.x + generator.normal(0, 0.5, firms)[data.firm]
    data["d"] = 1 * (generator.random(len(data)) < expit(index))
    text = (
        f"trait firm in 0..{firms - 1}\nparam a[firm] = 0\npayoff = d * (b * x + a[firm]) + eps[d]"
    )
    fit = ddclang.parse(STATIC + text).estimate(data, fix="m,s,r", se=se)

    design = np.column_stack([data.x, np.eye(firms)[data.firm]])
    theta = np.zeros(firms + 1)
    for _ in range(20):
        p = expit(design @ theta)
        information = (design.T * p * (1 - p)) @ design
        scores = design * (data.d.to_numpy() - p)[:, None]
        theta += np.linalg.solve(information, scores.sum(axis=0))
    by_agent = scores.reshape(-1, 6, firms + 1).sum(axis=1) @ np.linalg.inv(information)
    inverses = {"opg": scores.T @ scores, "hessian": information}
    covariance = np.linalg.inv(inverses[se]) if se in inverses else by_agent.T @ by_agent
    np.testing.assert_allclose([fit.estimates["b"], *fit.estimates["a"]], theta, atol=1e-5)
    errors = [fit.std_errors["b"], *fit.std_errors["a"]]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_forty_dummies_are_solved_only_for_the_combinations_in_the_data():
    names = [f"k{k}" for k in range(40)]
    lines = "".join(f"trait {name} in {{0, 1}}\n" for name in names)
    model = ddclang.parse(
        STATIC + lines + f"payoff = d * (b * x + m * ({' + '.join(names)} - 20)) + eps[d]"
    )
    data = static_panel(30, lambda generator, n: np.zeros(n))
    data[names] = np.random.default_rng(1).integers(2, size=(30, 40))[data.id]
    index = 0.5 * data.x + 0.3 * (data[names].sum(axis=1) - 20)
    moves = np.log(np.where(data.w[data.t > 0] == 2, 0.4, 0.3)).sum()
    assert loglik(model, data) == pytest.approx(log_expit((2 * data.d - 1) * index).sum() + moves)


def test_a_trait_that_varies_is_named_with_its_rows(tmp_path):
    data = static_panel(3, lambda generator, n: np.zeros(n))
    data.loc[8, "x"] += 0.001
    data.to_csv(tmp_path / "people.csv", index=False)
    for trait in ("trait x", "trait x in grid(-3, 3, 5)"):
        model = ddclang.parse(STATIC.replace("trait x", trait) + "payoff = d * b * x + eps[d]")
        with pytest.raises(ddclang.DataError, match="rows 9 and 10: the trait `x` changes"):
            model.estimate(tmp_path / "people.csv")


@pytest.mark.parametrize(("unit", "code"), [(1, -999), (1, 5000), (30_000, -999)])
def test_a_trait_far_from_the_rest_is_warned_of(unit, code):
    model = ddclang.parse(STATIC + "payoff = d * b * x + eps[d]").set(b=0)
    data = static_panel(30, lambda generator, n: np.zeros(n))
    data["x"] = unit * data.x.abs()
    assert not model.estimate(data, fix="m,s,r").warnings
    data.loc[data.id == 4, "x"] = code
    warning = model.estimate(data, fix="m,s,r").diagnostics[0]
    assert warning.code == "outlying-trait" and f"`x` is {code} at" in warning


def test_the_effect_of_a_firm_that_never_switches_takes_no_restarts():
    text = "trait firm in 0..7\nparam a[firm] = 0\npayoff = d * (b * x + a[firm]) + eps[d]"
    data = static_panel(80, lambda generator, n: np.zeros(n)).assign(firm=lambda f: f.id % 8)
    data.loc[data.firm == 3, "d"] = 0
    fit = ddclang.parse(STATIC + text).estimate(data, fix="m,s,r")
    others = ddclang.parse(STATIC + text).estimate(data[data.firm != 3], fix="m,s,r,a[3]")
    assert [(w.code, w.names) for w in fit.diagnostics] == [("no-finite-estimate", ("a[3]",))]
    assert fit.estimates["b"] == pytest.approx(others.estimates["b"], abs=1e-6)
    assert "restart" not in str(fit)


def test_many_traits_values_are_factorized_block_by_block():
    """With two moving states and over 1,500 in all, no band or dense factorization applies."""
    text = BASE.replace("2, 5)", "2, 41)") + VARIANTS["a trait that moves the state"]
    model = ddclang.parse(text)
    task, _ = likelihood_of(model, people(40))
    chain = solve_model(task.problem).inner.chain
    right = np.random.default_rng(0).normal(size=(chain.size, 4))
    assert chain.direct is None
    for transpose, move in ((False, chain.backward), (True, chain.forward)):
        x = chain.solve(right, transpose)[:, 0]
        np.testing.assert_allclose(x - move(x), right[:, 0], atol=1e-10)
    assert chain.direct is not None


def test_an_agent_who_lacks_a_trait_is_left_out_with_a_warning():
    text = STATIC + "hidden trait u ~ normal(m, s)\npayoff = d * (b * x + u * (w - 1)) + eps[d]"
    data = static_panel(10, lambda generator, n: generator.normal(size=n))
    holed = data.assign(x=data.x.where(data.id != 3))
    fit, without = (
        ddclang.parse(text).estimate(d, fix="m,s,r") for d in (holed, data[data.id != 3])
    )
    assert fit.loglik == pytest.approx(without.loglik)
    assert "1 agent was left out for empty cells of `x`" in fit.warnings[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hidden trait u", "needs a law or a domain"),
        ("trait u ~ normal(0, 1)", "takes no law here"),
        ("hidden trait u ~ bernoulli(0.5)", "no law of one continuous number"),
        ("hidden trait u ~ normal(w, 1)", "cannot use `w`"),
        ("hidden trait u ~ normal(u, 1)", "defined by itself"),
        ("hidden trait u ~ normal(0, 1)\ninitial u = 0", "takes no `initial`"),
        ("trait u\nparam a[u] = 0", "no list of values to index by"),
        ("trait u\nnext u = u", "a trait never changes"),
    ],
)
def test_a_faulty_trait_is_refused_with_its_fix(line, message):
    with pytest.raises(ddclang.ModelError, match=message):
        ddclang.parse(f"{STATIC}{line}\npayoff = d * u + eps[d]")
