"""The paths for large models, held equal to the direct ones on models of middling size."""

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from ddclang.ir.variables import unravel
from ddclang_numpy.dp import factored as follower
from ddclang_numpy.dp import linear
from ddclang_numpy.dp.compiled import policy_iteration as fused
from ddclang_numpy.dp.solved import solve_model
from ddclang_numpy.estimators.nfxp import logit
from ddclang_numpy.estimators.nfxp.adjoint import AdjointLikelihood
from ddclang_numpy.simulation.distributions import limit
from ddclang_numpy.survey.resources import traced
from support.checks import flat
from support.gradients import assert_derivatives, likelihood_of

PLANT = """
param cost = 3
param wear = 0.3
param rho = 0.8 in (-1, 1)
param slip = 0.7 in (0, 1)
param beta = 0.9
state z in grid(-2, 2, 7)
trait kind in {1, 2}
state age in 0..9
state y in grid(-1, 1, 5)
shock eps[a] ~ gumbel(0, 0.7)
action a in {keep, renew}
noise older ~ bernoulli(slip)
payoff = (if a == keep then z * kind + y - wear * age else -cost) + eps[a]
next age = if a == keep then min(age + older, 9) else 0
next z ~ normal(rho * z, 0.5)
next y ~ normal(0.5 * y, 0.5)
discount beta
stat renewals = mean(a == renew)
"""
STOCKS = """
state x in 0..29
state y in 0..19
action a in 0..3
action b in 0..1
payoff = sqrt(x) + sqrt(y + 0.1 * x) - 0.1 * (a + b)^2
next x = min(max(x - 2 + a, 0), 29)
discount 0.95
"""
MODELS = {
    "logit": PLANT,
    "patient": PLANT.replace("beta = 0.9", "beta = 0.9999"),
    "stopping": PLANT + "stop when a == renew and age > 7\ninitial age = 0",
    "certain": STOCKS + "next y = min(max(y - 1 + 2 * b, 0), 19)",
    "exogenous": STOCKS + "next y ~ normal(0.9 * y + 1, 2)\nrequire x > 1 or a > 0",
    "noisy": STOCKS + "noise u ~ bernoulli(0.6)\nnext y = min(max(y - u + b, 0), 19)",
}


def as_if_large(monkeypatch):
    for module in (linear, logit):
        monkeypatch.setattr(module, "MOST_DENSE", 10)
    monkeypatch.setattr(linear, "_FEW_ENTRIES", 10)


@pytest.mark.parametrize("name", MODELS)
def test_solving_without_a_matrix(name, monkeypatch):
    model = ddclang.parse(MODELS[name])
    direct = model.solve().to_frame().select_dtypes("number")
    as_if_large(monkeypatch)
    built, build = [], follower.FactoredTransition.__init__
    monkeypatch.setattr(follower.FactoredTransition, "__init__", lambda *a: built.append(build(*a)))
    solution = model.solve()
    assert solution.converged and built
    np.testing.assert_allclose(solution.to_frame().select_dtypes("number"), direct, 1e-9, 1e-9)


@pytest.mark.parametrize("name", ["logit", "stopping"])
def test_the_adjoint_gradient_and_its_estimates(name, monkeypatch):
    model = ddclang.parse(MODELS[name])
    frame, start = model.simulate(300, 10), model.set(cost=2, wear=0.1, beta=0.7)
    direct, rate = start.estimate(frame), model.counterfactual().scenarios["baseline"]
    as_if_large(monkeypatch)
    with np.errstate(all="ignore"):
        assert isinstance(likelihood_of(model, frame)[1].choices, AdjointLikelihood)
    assert_derivatives(model, frame)
    fit = start.estimate(frame)
    assert fit.converged
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-8)
    np.testing.assert_allclose(flat(fit.estimates), flat(direct.estimates), rtol=1e-5)
    np.testing.assert_allclose(flat(fit.std_errors), flat(direct.std_errors), rtol=1e-5)
    assert model.counterfactual().scenarios["baseline"] == pytest.approx(rate, rel=1e-7)


SHOCK_FREE = {
    **{name: MODELS[name] for name in ("certain", "exogenous", "noisy")},
    "patient": MODELS["certain"].replace("0.95", "0.9999"),
    "stopping": MODELS["noisy"] + "\nstop when a == 3 and x > 20",
    "cycles": MODELS["certain"].replace("min(max(y - 1 + 2 * b, 0), 19)", "(y + 1 + b) % 20"),
    "ties": MODELS["certain"].replace("sqrt(y + 0.1 * x) - 0.1 * (a + b)^2", "-0.1 * a^2"),
    "varying": MODELS["certain"].replace("0.95", "0.9 + 0.003 * x") + "\ntrait kind in 1..2",
    "stopping for certain": MODELS["certain"] + "\nstop when a == 3 and x > 20",
    "barred": MODELS["certain"].replace("min(max(x - 2 + a, 0), 29)", "x - 2 + a")
    + "\nrequire x - 2 + a in 0..29",
}


@pytest.mark.parametrize("name", SHOCK_FREE)
def test_the_compiled_kernels_solve_as_the_general_path_does(name, monkeypatch):
    from ddclang_numpy.dp.compiled import compiler

    model = ddclang.parse(SHOCK_FREE[name])
    direct = model.solve().to_frame().select_dtypes("number")
    as_if_large(monkeypatch)
    for module, limit_ in (
        (fused, "LEAST_CELLS"),
        (follower, "LEAST_SHARED"),
        (compiler, "_LEAST_WORK"),
    ):
        monkeypatch.setattr(module, limit_, 1)
    steps, approach = [], fused.approach
    monkeypatch.setattr(fused, "approach", lambda *a: steps.append(r := approach(*a)) or r)
    solution = model.solve()
    assert solution.converged and solution.iterations <= steps[0][1] + 3
    np.testing.assert_allclose(solution.to_frame().select_dtypes("number"), direct, 1e-9, 1e-9)
    assert not model.solve(max_iterations=2).converged


def test_a_long_run_stays_as_it_is_with_each_types_share(monkeypatch):
    as_if_large(monkeypatch)
    chain = solve_model(ddclang.parse(PLANT).kind.problem()).chain()
    mass = np.broadcast_to(np.array([0.3, 0.7])[:, None, None], (7, 2, 10, 5)).ravel() / 350
    for noise in (0, 0, 1e-13, 1e-11, 1e-9):
        mass = limit(chain, mass * np.random.default_rng(0).normal(1, noise, len(mass)))
        np.testing.assert_allclose(mass.reshape(7, 2, -1).sum(axis=(0, 2)), [0.3, 0.7], 1e-8)


def test_unravelling_a_tall_array():
    flat_index = np.arange(20_000)[:, None]
    rows, columns = unravel(flat_index, (200, 100))
    np.testing.assert_array_equal(100 * rows + columns, flat_index)


@pytest.mark.parametrize(
    ("name", "sizes", "solver"),
    [
        ("plant", {"points": 16}, "Krylov"),
        ("stocks", {}, "compiled"),
        ("rust1987", {"bins": 20_000}, "factorization"),
    ],
)
def test_check_forecasts_the_solver_and_its_memory(name, sizes, solver):
    model = ddclang.load(
        name if name == "rust1987" else ROOT / "benchmarks" / "models" / f"{name}.ddc"
    ).set(sizes)
    model.solve(max_iterations=2)  # loads all that it needs
    report = model.check().to_dict()
    assert solver in report["solver"]
    assert 0.6 < report["memory"] / traced(model.solve)[2] < 1.7
