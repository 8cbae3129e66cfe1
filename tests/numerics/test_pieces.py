"""Jets, differences, fixed points, quadrature and regions, each against a closed form."""

import math

import numpy as np
import pytest

from ddclang.numerics import jets
from ddclang.numerics.differences import central_difference, directional_jacobian
from ddclang.numerics.fixed_points import Anderson, damped_newton
from ddclang.numerics.quadrature import antithetic_sobol, gauss_hermite, gauss_legendre
from ddclang.numerics.region import Region
from support.numerics import as_jet


def test_a_jet_carries_exact_first_and_second_derivatives():
    x, y = as_jet(np.array([2.0, 3.0]), np.arange(2), 2)
    found = (jets.exp(x * y) + jets.log(y) / x).full()
    e, log = math.exp(6), math.log(3)
    assert found.grad == pytest.approx([3 * e - log / 4, 2 * e + 1 / 6])
    cross = 7 * e - 1 / 12
    assert found.hess == pytest.approx(
        np.array([[9 * e + log / 4, cross], [cross, 4 * e - 1 / 18]])
    )


def test_the_log_sum_of_huge_values_has_the_logits_derivatives():
    (x,) = as_jet(np.array([0.5]), np.arange(1), 2)
    total, shares = jets.logsumexp(x * np.array([0.0, 1.0]) + 1e6, 0)
    p = 1 / (1 + math.exp(-0.5))
    assert np.ravel(shares) == pytest.approx([1 - p, p])
    assert total.full().grad.item() == pytest.approx(p)
    assert total.full().hess.item() == pytest.approx(p * (1 - p))


def test_a_central_difference_is_exact_for_a_parabola_and_respects_a_bound():
    assert central_difference(np.square, 3.0, 1.0, 0.5) == 6
    assert central_difference(np.square, 3.0, 1.0, 0.5, back=0.0) == 6.5
    assert np.isnan(central_difference(np.square, 3.0, 1.0, 0.0))


def test_a_jacobian_skips_a_direction_with_no_step():
    matrix, directions = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([[1.0, 1], [-1, 0]])
    found = directional_jacobian(matrix.dot, np.ones(2), directions, np.array([0.1, 0]), 3)
    assert found == pytest.approx(np.array([[-1, 0], [-1, 0], [-1, 0]]))


def test_andersons_mixing_solves_a_slow_linear_map_in_a_few_steps():
    slope = np.diag([0.9999, 0.99, -0.95, 0.5])
    mixer, x = Anderson(4), np.zeros(4)
    for _ in range(15):
        target = 1 + slope @ x
        x = mixer(target, target - x)
    assert x == pytest.approx(1 / (1 - np.diag(slope)), rel=1e-6)


def test_damped_newton_converges_where_whole_steps_diverge_and_admits_failure():
    def step(x, gap):
        return -gap * (1 + x**2)

    root = damped_newton(np.arctan, step, np.array([10.0]), lambda x: 1e-12, 50)
    assert root.converged and root.x == pytest.approx([0], abs=1e-12)
    assert not damped_newton(np.arctan, step, np.array([10.0]), lambda x: 1e-12, 1).converged
    rootless = damped_newton(lambda x: np.arctan(x) + 2, step, np.ones(1), lambda x: 1e-12, 5)
    assert not rootless.converged


def test_gauss_rules_are_exact_to_their_degree():
    nodes, weights = gauss_hermite(4)
    assert [weights @ nodes**k for k in range(8)] == pytest.approx([1, 0, 1, 0, 3, 0, 15, 0])
    nodes, weights = gauss_legendre(4)
    assert [weights @ nodes**k for k in range(8)] == pytest.approx(1 / np.arange(1, 9))


def test_sobol_points_are_exact_for_a_linear_function_and_close_for_a_product():
    nodes, weights = antithetic_sobol(5, 10)
    assert nodes @ weights == pytest.approx(np.full(5, 0.5), abs=1e-12)
    assert nodes.prod(axis=0) @ weights == pytest.approx(1 / 32, rel=0.01)


def test_a_regions_directions_keep_a_simplexs_sum_and_its_steps_stay_off_open_bounds():
    theta = np.array([1.0, 0.2, 0.5, 0.3])
    margins = np.array([[1e-12, 0, 0, 0], [0, 0, 0, 0]])
    space = Region(theta, margins[0], np.array([np.inf, 1, 1, 1]), margins, [np.arange(1, 4)])
    entries, moves = space.directions(theta, np.arange(4))
    assert entries.tolist() == [0, 1, 3] and not moves[1:].sum(axis=0).any()
    assert space.room(theta)[0] == pytest.approx([-0.9, -0.2, -0.5, -0.3])
    inside = space.inside(np.array([1e-12, 0, 0, 1]), np.arange(4))
    assert not space.on_bound(inside).any() and inside[1:].sum() == pytest.approx(1)
