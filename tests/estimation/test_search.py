"""The maximizer and its doubts, on functions whose maxima are known."""

from dataclasses import dataclass

import numpy as np
import pytest

from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.doubts import doubts_about
from ddclang.numerics.least_squares import LevenbergMarquardt
from ddclang.numerics.maximize import basis, maximize
from ddclang.numerics.region import Region
from ddclang.numerics.squares import SumOfSquares
from support.numerics import as_jet, region


def rosenbrock(theta, free=None, order=0):
    x, y = as_jet(theta, free, order)
    return (y - x * x) * np.array([10.0, 0.0]) + (1 - x) * np.array([0.0, 1.0])


@dataclass
class Multinomial:
    counts: np.ndarray

    def value(self, theta):
        with np.errstate(divide="ignore"):
            return float(self.counts[self.counts > 0] @ np.log(theta[self.counts > 0]))

    def slopes(self, theta, free, second):
        safe = np.where(self.counts > 0, theta, 1.0)
        outer = np.diag(self.counts / safe**2)
        return Derivatives(self.counts / safe, outer, -outer, self.counts.sum())


@pytest.mark.parametrize("second_order", [True, False])
def test_it_climbs_a_curved_valley_with_or_without_a_hessian(second_order):
    start = np.array([-1.2, 1.0])
    objective = SumOfSquares(rosenbrock, 100, second_order)
    found = maximize(objective, region(start), start, np.arange(2))
    assert found.converged and found.theta == pytest.approx([1, 1], abs=1e-6)
    assert not doubts_about(found, found.slopes, region(start), np.arange(2))


def test_it_stops_on_a_bound_and_leaves_a_held_entry():
    start = np.array([0.0, 0.0])
    bounded = region(start, high=[0.5, np.inf])
    found = maximize(SumOfSquares(rosenbrock, 100, True), bounded, start, np.arange(2))
    assert found.converged and found.theta == pytest.approx([0.5, 0.25])
    assert doubts_about(found, found.slopes, bounded, np.arange(2)).bounded.tolist() == [0]
    held = maximize(SumOfSquares(rosenbrock, 100, True), bounded, start + 0.3, np.array([1]))
    assert held.theta == pytest.approx([0.3, 0.09])


def test_on_a_simplex_it_finds_the_frequencies():
    start, counts = np.full(4, 0.25), np.array([50.0, 30, 0, 20])
    simplex = Region(start, np.zeros(4), np.ones(4), simplexes=[np.arange(4)])
    found = maximize(Multinomial(counts), simplex, start, np.arange(4))
    assert found.converged and found.theta == pytest.approx(counts / 100, abs=1e-9)


def test_a_search_that_runs_out_of_iterations_says_so():
    start = np.array([-1.2, 1.0])
    found = maximize(SumOfSquares(rosenbrock, 100), region(start), start, np.arange(2), 2)
    assert not found.converged and "after 2 iterations" in found.message


def test_information_is_split_whatever_the_units():
    units = np.array([1e-6, 1.0, 1e6])
    scores = np.array([[1.0, 1, 0], [2, 2, 1], [0, 0, 3]]) * units
    split = basis(scores.T @ scores, 1 / units, 3)
    assert (scores @ split.informed).T @ (scores @ split.informed) == pytest.approx(np.eye(2))
    (null,) = split.null.T
    assert null * units / (null * units)[0] == pytest.approx([1, -1, 0], abs=1e-9)


def test_a_saddle_is_doubted_along_its_upward_curvature():
    def residuals(theta, free=None, order=0):
        x, y = as_jet(theta, free, order)
        return x * np.array([1.0, 0, 0]) + (y * y - 1) * np.array([0, 1.0, 0]) + y * np.eye(3)[2]

    start = np.array([2.0, 0.0])
    found = maximize(SumOfSquares(residuals, 100, True), region(start), start, np.arange(2))
    doubts = doubts_about(found, found.slopes, region(start), np.arange(2))
    assert np.abs(doubts.convex) == pytest.approx(np.array([[0, 1]]))
    assert doubts.suspects.tolist() == [1]


def test_a_sum_of_squares_has_its_gradient_and_hessian():
    found = SumOfSquares(rosenbrock, 1, True).slopes(np.array([2.0, 1.0]), np.arange(2), True)
    # Q = -50 (y - x²)² - (1 - x)² / 2
    assert found.gradient == pytest.approx([-1201, 300])
    assert found.hessian == pytest.approx(np.array([[-2201, 400], [400, -100]]))


def test_least_squares_by_differences_solves_a_curved_problem():
    start = np.array([-1.2, 1.0])
    search = LevenbergMarquardt(rosenbrock, region(start), np.arange(2), rough=False)
    found = search.minimize(start, 1e-12, 100)
    assert found.converged and found.theta == pytest.approx([1, 1], abs=1e-5)


def test_least_squares_steps_over_the_stairs_of_rough_residuals():
    def stairs(theta):
        return 30 * (np.round(theta * 500) / 500 - [2.0, -1.0])

    start = np.array([0.5, 0.5])
    search = LevenbergMarquardt(stairs, region(start), np.arange(2), rough=True)
    with np.errstate(all="ignore"):
        found = search.minimize(start, 1e-8, 100)
    assert found.converged and found.theta == pytest.approx([2, -1], abs=0.004)
