"""Compiled values against Pyomo's own, and derivatives against finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression

from ddclang_pyomo import bridge

INTRINSICS = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh ceil floor"
HELPERS = "softplus sigmoid normcdf log_normcdf normpdf"
UNARY = {
    **{name: getattr(pyo, name) for name in INTRINSICS.split()},
    **{name: getattr(bridge, name) for name in HELPERS.split()},
    "acosh": lambda u: pyo.acosh(1 + u),
    "abs": lambda u: abs(u) + 2 * abs(-u),
}
CASES = {
    **{name: lambda m, a, b, c, f=f: c * f(a * b + 0.1 * c) for name, f in UNARY.items()},
    "linear": lambda m, a, b, c: bridge.linear(2, np.array([1, -2, 3.5]), [a, b, a]) - c / 4,
    "dot": lambda m, a, b, c: bridge.dot([a, 2, b + c, 0, 3], [b, c, a - c, a, 4]),
    "square": lambda m, a, b, c: a * a + (a + b) * (a - b + c),
    "quotient": lambda m, a, b, c: (a + b) / (b * c) + 2 / a,
    "powers": lambda m, a, b, c: (a + c) ** (b * c) + 2**a + (a - 5) ** 3 + b**-0.5,
    "trivial powers": lambda m, a, b, c: a ** (m.p - 2) + (a * b) ** (m.p - 1) + c**m.p,
    "parameters": lambda m, a, b, c: pyo.exp(m.p) * a * m.fixed + b / m.p + pyo.log(m.fixed) * c,
    "named": lambda m, a, b, c: m.shared * pyo.exp(m.shared - a) + m.shared,
    "extrema": lambda m, a, b, c: MaxExpression((a * b, c**2, 0.1)) * MinExpression((a * c, b)),
    "logsumexp": lambda m, a, b, c: bridge.logsumexp([a * b, c, 0.3, bridge.logsumexp([a, b])]),
    "plain logsumexp": lambda m, a, b, c: pyo.log(2 + pyo.exp(a) + pyo.exp(b * c)),
    "other log": lambda m, a, b, c: pyo.log(pyo.exp(a) + pyo.exp(b) - 1),
    "if": lambda m, a, b, c: pyo.Expr_if(a <= b, a * c, b**3) * pyo.Expr_if(a < c, b, c * c),
    "if in range": lambda m, a, b, c: pyo.Expr_if(pyo.inequality(a, b, c), a * c, b**3),
    "if equal": lambda m, a, b, c: pyo.Expr_if(a == b, a * c, b**3),
    "if unequal": lambda m, a, b, c: pyo.Expr_if(NotEqualExpression((a, b)), a * c, b**3),
    "if constant": lambda m, a, b, c: pyo.Expr_if(m.p >= 1, a * c, b**3),
}


def model_of(case):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate([0.3, 0.55, 0.7, 0.45])))
    m.fixed = pyo.Var(initialize=1.5)
    m.fixed.fix()
    m.p = pyo.Param(initialize=2.0, mutable=True)
    m.shared = pyo.Expression(expr=m.x[0] * m.x[1] + m.x[3] + 1)
    m.rows = pyo.Constraint(
        range(4), rule=lambda m, i: case(m, *(m.x[(i + k) % 4] for k in range(3))) <= 9
    )
    m.goal = pyo.Objective(expr=case(m, m.x[2], m.x[0], m.x[3]) ** 2)
    return m


def differences(function, x, step=1e-6):
    steps = step * np.eye(len(x))
    return np.transpose([(function(x + h) - function(x - h)) / (2 * step) for h in steps])


def check_derivatives(program):
    x = program.point()
    weights = np.linspace(-1.1, 2, len(program.constraints) + 1)
    jacobian = differences(program.tape.values, x)
    hessian = differences(lambda x: weights @ program.jacobian(x), x)
    exact = program.hessian(x, weights[:-1], weights[-1])
    assert program.jacobian(x).toarray() == pytest.approx(jacobian, rel=1e-6, abs=1e-7)
    assert exact.toarray() == pytest.approx(hessian, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name):
    m = model_of(CASES[name])
    program = bridge.compile_model(m)
    expected = [pyo.value(row.body) for row in m.rows.values()] + [pyo.value(m.goal)]
    assert program.tape.values(program.point()) == pytest.approx(expected, rel=1e-13)
    check_derivatives(program)


def test_every_operation_in_one_model():
    m = model_of(lambda *args: sum(case(*args) for case in CASES.values()) / len(CASES))
    check_derivatives(bridge.compile_model(m))


def test_derivatives_where_entries_vanish():
    m = model_of(lambda m, a, b, c: a * b * c + a**2)
    m.x[0].value = m.x[1].value = 0.0
    check_derivatives(bridge.compile_model(m))


def test_an_undefined_branch_that_is_not_taken_does_no_harm():
    m = model_of(lambda m, a, b, c: pyo.Expr_if(a >= b, c * pyo.exp(pyo.sqrt(a - b)), a * c))
    check_derivatives(bridge.compile_model(m))


def test_derivatives_far_in_the_tails():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-50.0), pyo.Var(initialize=-49.0)
    m.goal = pyo.Objective(expr=bridge.log_normcdf(m.x) + bridge.logsumexp([20 * m.x, 20 * m.y]))
    program = bridge.compile_model(m)
    x = program.point()
    assert program.tape.values(x) == pytest.approx([pyo.value(m.goal)], rel=1e-13)
    slopes = differences(program.tape.values, x, 1e-4)
    assert program.jacobian(x).toarray() == pytest.approx(slopes, abs=1e-7)


def test_the_hessian_of_a_separable_sum_is_diagonal():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50))
    m.goal = pyo.Objective(expr=sum(pyo.exp(x) + 2 * x for x in m.x.values()))
    pattern = bridge.compile_model(m).tape.hessian_pattern
    assert pattern.rows.tolist() == pattern.columns.tolist() == list(range(50))
