"""The functions that build expressions give ordinary Pyomo objects."""

import io
import math

import pyomo.environ as pyo
import pytest
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy import special, stats

from ddclang_pyomo import bridge

FUNCTIONS = [
    (bridge.softplus, lambda x: special.logsumexp([0, x])),
    (bridge.sigmoid, special.expit),
    (bridge.normpdf, stats.norm.pdf),
    (bridge.normcdf, stats.norm.cdf),
    (bridge.log_normcdf, stats.norm.logcdf),
    (lambda x: bridge.logsumexp([x, x + 1, 2 * x]), lambda x: special.logsumexp([x, x + 1, 2 * x])),
]


@pytest.mark.parametrize(("function", "reference"), FUNCTIONS)
@pytest.mark.parametrize("x", [-2000.0, -0.7, 3.0, 2000.0])
def test_values_on_numbers_in_pyomo_and_compiled(function, reference, x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x)
    m.goal = pyo.Objective(expr=function(m.x))
    program = bridge.compile_model(m)
    values = [function(x), pyo.value(m.clone().goal), *program.tape.values(program.point())]
    assert values == pytest.approx([reference(x)] * 3, rel=1e-12)


def test_sums_of_nothing_or_of_numbers_are_numbers():
    assert [bridge.total([]), bridge.total([1, 2]), bridge.linear(4, [], [])] == [0, 3, 4]


def test_printing_and_the_nl_file_match_the_plain_formulas():
    def texts(formula):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var()
        m.goal = pyo.Objective(expr=formula(m.x, m.y))
        printed, written = io.StringIO(), io.StringIO()
        m.pprint(printed)
        NLWriter().write(m, written)
        return printed.getvalue(), written.getvalue()

    def built(x, y):
        best = bridge.logsumexp([bridge.linear(1, [2.0, 3.0], [x, y]), bridge.dot([x], [y])])
        return bridge.total([best, bridge.normpdf(x)])

    def plain(x, y):
        best = pyo.log(pyo.exp(2.0 * x + 3.0 * y + 1.0) + pyo.exp(x * y))
        return best + pyo.exp(-0.5 * x**2) / math.sqrt(2 * math.pi)

    assert texts(built) == texts(plain)
