"""Stationary models, against dense solvers and published values."""

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from ddclang_numpy.dp import linear
from ddclang_numpy.dp.solved import solve_model
from ddclang_numpy.simulation.distributions import limit
from support import dense


def zoo(name):
    return ddclang.load(ROOT / "tests" / "zoo" / f"{name}.ddc")


@pytest.mark.parametrize("solver", ["newton", "policy", "value", "hybrid"])
def test_the_bus_model_has_its_known_values(solver):
    solution = ddclang.load("rust1987").solve(solver=solver)
    frame = solution.to_frame()
    assert solution.converged
    assert frame["value"][0] == pytest.approx(4493.675, abs=5e-4)
    replace = frame["P(decision=replace)"][[0, 30, 89]]
    np.testing.assert_allclose(replace, [0.0000421, 0.0043484, 0.0727050], atol=5e-8)


@pytest.mark.parametrize("name", dense.MODELS)
@pytest.mark.parametrize("route", ["dense", "krylov"])
def test_values_and_policies_match_a_dense_solver(name, route, monkeypatch):
    if route == "krylov":
        monkeypatch.setattr(linear, "_MOST_ASSEMBLED", 0)
    model = zoo(name)
    _, actions, *tables = dense.MODELS[name][0](**model.parameters)
    value, policy = dense.solve_logit(*tables)
    frame = model.solve().to_frame()
    np.testing.assert_allclose(frame["value"], value, rtol=1e-10)
    for k, column in enumerate(dense.MODELS[name][2]):
        for label in {action[k] for action in actions}:
            own = policy[:, [action[k] == label for action in actions]].sum(axis=1)
            np.testing.assert_allclose(frame[f"P({column}={label})"], own, atol=1e-10)


@pytest.mark.parametrize("name", [*dense.MODELS, "rust1987"])
@pytest.mark.parametrize("route", ["direct", "sparse", "krylov"])
@pytest.mark.parametrize("transpose", [False, True])
@np.errstate(all="ignore")
def test_each_linear_solver_inverts_the_operator(name, route, transpose, monkeypatch):
    model = zoo(name) if name in dense.MODELS else ddclang.load(name)
    chain = solve_model(model.kind.problem()).chain().discounted(0.95)
    if route == "sparse":
        chain.direct = linear._sparse(*chain.entries(), chain.size)
    elif route == "krylov":
        monkeypatch.setattr(linear, "_MOST_ASSEMBLED", 0)
    matrix = np.array([chain.backward(unit) for unit in np.eye(chain.size)]).T
    right = np.random.default_rng(0).normal(size=(chain.size, 2))
    np.testing.assert_allclose(chain.forward(right[:, 0]), right[:, 0] @ matrix, atol=1e-13)
    expected = np.linalg.solve(np.eye(chain.size) - (matrix.T if transpose else matrix), right)
    np.testing.assert_allclose(chain.solve(right, transpose, 0.95), expected, atol=1e-8)


@pytest.mark.parametrize("assembled", [0, 10**7])
@np.errstate(all="ignore")
def test_the_long_run_keeps_each_traits_share(assembled, monkeypatch):
    solved = solve_model(zoo("shop").kind.problem())
    monkeypatch.setattr(linear, "_MOST_ASSEMBLED", assembled)
    mass = start = np.eye(36)[0] * 0.3 + np.eye(36)[20] * 0.7
    for _ in range(500):
        mass = solved.chain().forward(mass)
    np.testing.assert_allclose(limit(solved.chain(), start), mass, atol=1e-9)


def test_a_solver_that_runs_out_of_iterations_says_so():
    solution = ddclang.load("rust1987").solve(solver="value", max_iterations=5)
    assert not solution.converged
    assert "NOT CONVERGED" in solution.summary()


def test_a_stop_by_chance_acts_as_a_lower_discount_factor():
    text = (ROOT / "tests" / "zoo" / "machine.ddc").read_text()
    dying = ddclang.parse(text + "noise dies ~ bernoulli(0.1)\nstop when dies").solve().to_frame()
    impatient = ddclang.parse(text.replace("discount 0.9", "discount 0.81")).solve().to_frame()
    np.testing.assert_allclose(dying["value"], impatient["value"], rtol=1e-11)


def test_a_tie_goes_to_the_action_listed_last():
    text = (
        "action a in {left, right, stay}\n"
        "payoff = if a == stay then 0 else 0.1 + 0.2 * (a == left) + (a == right) / 5\n"
        "discount 0.5"
    )
    assert ddclang.parse(text).solve().to_dict()["rows"][0]["policy"]["a"] == {
        "left": 0,
        "right": 1,
        "stay": 0,
    }


def test_a_shock_on_one_of_two_actions_leaves_the_other_to_a_maximum():
    row = (
        ddclang.parse("""
        shock e[a] ~ gumbel()
        action b in 0..2
        action a in {0, 1}
        payoff = a * (1 - (b - 1)^2) + (1 - a) * 0.1 * b + e[a]
        discount 0
    """)
        .solve()
        .to_dict()["rows"][0]
    )
    share = np.e / (np.e + np.exp(0.2))
    assert row["policy"]["b"] == pytest.approx({"0": 0, "1": share, "2": 1 - share})


def test_next_of_another_state_is_the_point_that_it_reaches():
    frame = (
        ddclang.parse("""
        state z in grid(0, 1, 3)
        state y in 0..2
        action a in {0}
        payoff = y + z
        next y = 2 * next(z)
        next z = 0.25
        discount 0.5
    """)
        .solve()
        .to_frame()
    )
    np.testing.assert_allclose(frame["value"], frame["y"] + frame["z"] + 0.75)
