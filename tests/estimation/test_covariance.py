"""The sandwich and Hansen's test, against the closed forms of linear models."""

import numpy as np
import pytest
from scipy import stats

from ddclang.errors import Source
from ddclang.estimation.covariance import (
    EstimatingEquations,
    ScoreBlock,
    clustered_variance,
    sandwich,
)
from ddclang.estimation.gmm import HansenTest
from ddclang.ir.check.checker import check
from ddclang.ir.check.declarations import Overrides
from ddclang.numerics.maximize import Optimum
from ddclang.problem.space import ParameterSpace

TEXT = "param a = 0\nparam b = 0\naction d in {0, 1}\npayoff = d * (a + b)\ndiscount 0"
SPACE = ParameterSpace(check(Source("two", TEXT), Overrides()))
FREE, AT = np.arange(2), Optimum(np.zeros(2), True, 0, "")
DRAWS = np.random.default_rng(0).normal(size=(2, 500))


def test_least_squares_gets_whites_covariance_and_its_clustered_form():
    x = np.column_stack([np.ones(500), DRAWS[0]])
    scores = x * (DRAWS[1] * (1 + DRAWS[0] ** 2))[:, None]
    inverse, equations = np.linalg.inv(x.T @ x), EstimatingEquations.of_least_squares(x, 500)
    found = sandwich(equations, clustered_variance(scores, np.arange(500)), SPACE, FREE, AT)
    assert found.covariance == pytest.approx(inverse @ scores.T @ scores @ inverse)
    sums = scores.reshape(50, 10, 2).sum(axis=1)
    assert clustered_variance(scores, np.arange(500) // 10) == pytest.approx(sums.T @ sums)


def test_a_second_step_carries_the_firsts_error():
    """a is the mean of x, and then b the mean of y - 2a. So b is also the mean of y - 2x."""
    x, y = DRAWS - DRAWS.mean(axis=1, keepdims=True)
    first = ScoreBlock(np.array([True, False]), 500 * np.eye(2), 500 * np.eye(2))
    second = ScoreBlock(~first.entries, 500 * np.array([[0, 0], [2.0, 1]]), 500 * np.eye(2))
    variance = np.array([x, y]) @ np.array([x, y]).T
    found = sandwich(EstimatingEquations([first, second], 500), variance, SPACE, FREE, AT)
    assert np.diag(found.covariance) == pytest.approx([x.var() / 500, (y - 2 * x).var() / 500])


def test_errors_are_withheld_for_collinear_entries_and_for_too_few_clusters():
    alike = EstimatingEquations.of_least_squares(np.ones((9, 2)))
    found = sandwich(alike, np.ones((2, 2)), SPACE, FREE, AT)
    assert [(w.code, w.names) for w in found.warnings] == [("not-identified", ("a", "b"))]
    apart = EstimatingEquations.of_least_squares(np.eye(2))
    few = sandwich(apart, np.eye(2), SPACE, FREE, AT, clustered_agents=2)
    assert [w.code for w in few.warnings] == ["few-clusters"]
    assert np.isnan(found.covariance).all() and np.isnan(few.covariance).all()


def test_hansens_test_has_a_degree_of_freedom_for_each_spare_moment():
    assert HansenTest(7.0, 5, 2).p_value == pytest.approx(stats.chi2.sf(7, 3))
    assert HansenTest(0.0, 2, 2).p_value is None
