"""Known optima, failures reported as failures, and refusals."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from ddclang.errors import Error, OptionError
from ddclang_pyomo.bridge import compile_model, logsumexp, solve
from support.programs import hs71

pytestmark = pytest.mark.usefixtures("route")


def scalar(objective, start=0.0, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, **options)
    m.goal = pyo.Objective(expr=objective(m.x))
    return m


def test_hs71_is_solved_in_silence(capfd):
    m = hs71()
    outcome = solve(m)
    assert outcome.converged and outcome.iterations > 0 and not outcome.remedy
    assert outcome.objective == pytest.approx(17.0140173, abs=1e-7)
    assert outcome.violation < 1e-8
    solution = [x.value for x in m.x.values()]
    assert solution == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_verbose_prints_the_log(capfd):
    solve(hs71(), verbose=True)
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_each_solve_sees_the_model_as_it_stands():
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=3, mutable=True)
    m.part = pyo.Block()
    m.part.x, m.y, m.unused = pyo.Var(), pyo.Var(), pyo.Var(initialize=7)
    m.part.link = pyo.Constraint(expr=m.y == 2 * m.part.x)
    m.goal = pyo.Objective(expr=5 - (m.part.x - m.target) ** 2, sense=pyo.maximize)

    def solution():
        outcome = solve(m)
        assert outcome.converged
        return pytest.approx([m.y.value, outcome.objective], abs=1e-7)

    assert solution() == [6, 5]
    m.target = 4
    assert solution() == [8, 5]
    m.mine = pyo.Constraint(expr=pyo.inequality(1, m.y, m.target))
    assert solution() == [4, 1]
    m.y.fix(2)
    assert solution() == [2, -4]
    m.part.deactivate()
    assert solution() == [2, 5]
    assert m.unused.value == 7


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_make_the_lagrangian_stationary(sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=-0.5)
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 25)
    m.goal = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=sense)
    outcome = solve(m)
    program = compile_model(m)
    assert outcome.objective == pytest.approx(25 if sense == pyo.maximize else -25)
    slopes = np.append(outcome.multipliers, 1) @ program.jacobian(program.point())
    assert slopes == pytest.approx([0, 0], abs=1e-8)


def test_a_system_with_no_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.root = pyo.Constraint(expr=m.x**2 == 2)
    assert solve(m).converged
    assert m.x.value == pytest.approx(math.sqrt(2), rel=1e-8)


def test_logsumexp_of_large_arguments():
    m = scalar(lambda x: logsumexp([5000 + x, 5002 - x]), start=30)
    outcome = solve(m)
    assert outcome.converged
    assert [m.x.value, outcome.objective] == pytest.approx([1, 5001 + math.log(2)], rel=1e-8)


@pytest.mark.parametrize(
    ("objective", "start", "best"),
    [(lambda x: x - pyo.log(x), 10, 1), (lambda x: pyo.exp(x) - x, -10, 0)],
)
def test_a_step_to_nan_or_infinity_is_cut(objective, start, best):
    m = scalar(objective, start)
    assert solve(m).converged
    assert m.x.value == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize(("function", "start"), [(pyo.log, -1), (pyo.sqrt, 0)])
def test_an_undefined_start_names_the_component(function, start):
    m = scalar(lambda x: x**2, start)
    m.bad = pyo.Constraint(expr=function(m.x) >= 1)
    outcome = solve(m)
    assert not outcome.converged
    assert "not finite" in outcome.status and "`bad`" in outcome.status


def test_an_infeasible_model():
    m = scalar(lambda x: x, start=1)
    m.impossible = pyo.Constraint(expr=m.x**2 <= -1)
    outcome = solve(m)
    assert not outcome.converged
    assert outcome.violation == pytest.approx(1)
    assert "no point" in outcome.status and "`impossible`" in outcome.status


def test_an_unbounded_model():
    assert not solve(scalar(lambda x: x)).converged


def test_the_iteration_limit():
    outcome = solve(hs71(), max_iterations=2)
    assert not outcome.converged and outcome.iterations == 2
    assert "iteration limit" in outcome.status and "more iterations" in outcome.remedy


def test_a_merely_acceptable_point_has_not_converged():
    options = {"acceptable_iter": 1, "acceptable_tol": 1e-3}
    outcome = solve(scalar(lambda x: x**4, start=1), ipopt_options=options)
    assert outcome.code == 1 and not outcome.converged


@pytest.mark.parametrize(("value", "holds"), [(2, True), (3, False)])
def test_a_model_with_every_variable_fixed(value, holds):
    m = scalar(lambda x: x**3)
    m.x.fix(value)
    m.rule = pyo.Constraint(expr=m.x**2 == 4)
    outcome = solve(m)
    assert (outcome.converged, outcome.objective) == (holds, value**3)


def nested(m):
    expr = m.x
    for _ in range(2000):
        expr = pyo.sin(expr)
    return pyo.Constraint(expr=expr <= 1)


@pytest.mark.parametrize(
    ("component", "words"),
    [
        (lambda m: pyo.Constraint(expr=m.x <= m.whole), "`whole` is discrete"),
        (lambda m: pyo.Constraint(expr=m.external(m.x) <= 1), "`external`"),
        (lambda m: pyo.Constraint(expr=m.empty * m.x <= 1), "`empty` has no real value"),
        (lambda m: pyo.Constraint(expr=(2, m.x, m.one)), "at least 2 and at most 1"),
        (lambda m: pyo.Objective(expr=m.x), "several active objectives"),
        (lambda m: pyo.LogicalConstraint(expr=m.flag), "LogicalConstraint"),
        (nested, "nested too deeply"),
    ],
)
def test_refusals_name_the_component(component, words):
    m = scalar(lambda x: x**2)
    m.whole, m.flag = pyo.Var(domain=pyo.Integers), pyo.BooleanVar()
    m.external = pyo.ExternalFunction(math.erf)
    m.empty, m.one = pyo.Param(mutable=True), pyo.Param(mutable=True, initialize=1)
    m.culprit = component(m)
    with pytest.raises(Error, match="`culprit`") as caught:
        solve(m)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"max_iterations": -1}, {"ipopt_options": {"colour": 1}}]
)
def test_bad_options(options):
    with pytest.raises(OptionError):
        solve(hs71(), **options)


def test_shares_with_an_empty_cell_end_on_their_bound():
    counts = [2000, 3000, 5, 0]
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(4), bounds=(0, 1), initialize=0.25)
    m.simplex = pyo.Constraint(expr=sum(m.p.values()) == 1)
    m.goal = pyo.Objective(expr=-sum(n * pyo.log(m.p[i]) for i, n in enumerate(counts)))
    assert solve(m).converged
    assert [p.value for p in m.p.values()] == pytest.approx(np.divide(counts, 5005), abs=1e-9)
    assert m.p[3].value >= 0
