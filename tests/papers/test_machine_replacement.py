import numpy as np
import pytest
from scipy import special, stats

import ddclang
from support.checks import assert_recovers

START = {
    **{"theta0": 0.2, "theta1": 0.3, "upkeep1": 0.1, "upkeep2": 0.0, "cost": 1.5},
    **{"sigma": 1.0, "rho": 0.3, "sigma_w": 0.4, "sigma_e": 0.3},
}


@pytest.fixture(scope="module")
def model():
    return ddclang.load("machine_replacement")


def test_nfxp_and_mpec_recover_the_values(model):
    panel = model.simulate(500, 20, seed=1)
    nfxp, mpec = (model.set(START).estimate(panel, method) for method in ("nfxp", "mpec"))
    for fit in (nfxp, mpec):
        assert_recovers(fit, model.parameters, START)
    assert mpec.loglik == pytest.approx(nfxp.loglik, abs=1e-5)


def by_value_iteration(cost, price_moves):
    """Return the value, the chance of replacing and the long run, over (age, price and omega)."""
    age, omega = np.arange(16)[:, None], np.linspace(-0.6, 0.6, 5)
    edges = np.array([-np.inf, -0.45, -0.15, 0.15, 0.45, np.inf])
    moves = np.kron(price_moves, np.diff(stats.norm.cdf(edges, 0.7 * omega[:, None], 0.2)))
    revenue = np.kron([0.8, 1, 1.2], np.exp(0.5 + omega)) * 0.88 ** (0.6 * age)
    profit, older = revenue - 0.04 * age - 0.004 * age**2, np.minimum(np.arange(16), 14)
    value = np.zeros((15, 15))
    for _ in range(600):
        worth = profit + 0.95 * value[older] @ moves.T
        keep, replace = worth[1:] / 0.5, (worth[0] - cost) / 0.5
        value = 0.5 * (np.logaddexp(keep, replace) + np.euler_gamma)
    chance, mass = special.expit(replace - keep), np.full((15, 15), 1 / 225)
    for _ in range(600):
        kept, mass = mass * (1 - chance), np.eye(15, 1) * (mass * chance).sum(axis=0)
        np.add.at(mass, older[1:], kept)
        mass = mass @ moves
    return value, chance, mass


def test_the_subsidy_matches_a_plain_solver(model):
    result, moves = model.counterfactual(scenario="subsidy"), model.constants["price_moves"]
    (before, _, start), (after, chance, mass) = (by_value_iteration(c, moves) for c in (3, 2.4))
    assert result.scenarios["subsidy"]["replacements"] == pytest.approx((mass * chance).sum())
    assert result.value_changes["subsidy"] == pytest.approx((start * (after - before)).sum())
