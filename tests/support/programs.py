"""A small nonlinear program whose optimum is known."""

import pyomo.environ as pyo


def hs71():
    """Problem 71 of Hock and Schittkowski."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    a, b, c, d = m.x.values()
    m.product = pyo.Constraint(expr=a * b * c * d >= 25)
    m.sphere = pyo.Constraint(expr=a**2 + b**2 + c**2 + d**2 == 40)
    m.goal = pyo.Objective(expr=a * d * (a + b + c) + c)
    return m
