"""The bridge on the problem that it is for: Rust's bus model as an MPEC."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from ddclang_pyomo.bridge import dot, linear, logsumexp, solve

STEPS = np.array([0.09, 0.44, 0.44, 0.02, 0.007, 0.003])
RC, THETA = 9.75, 2.4


def replacement_odds(bins, beta):
    """Return the log odds of replacing, by policy iteration."""
    s = np.arange(bins)
    targets = np.minimum(s[:, None] + np.arange(len(STEPS)), bins - 1).ravel()
    keep = sparse.csr_array((np.tile(STEPS, bins), (np.repeat(s, len(STEPS)), targets)))
    replace = keep[np.zeros(bins, int)]
    value = np.zeros(bins)
    for _ in range(15):
        relative = value - value[0]
        v = np.array([-0.175 / bins * THETA * s, np.full(bins, -RC)])
        v += beta * np.array([keep @ relative, replace @ relative])
        p = special.softmax(v, axis=0)
        moves = sparse.diags_array(p[0]) @ keep + sparse.diags_array(p[1]) @ replace
        gap = special.logsumexp(v, axis=0) + beta * value[0] - value
        value = value + spsolve(sparse.csc_array(sparse.eye_array(bins) - beta * moves), gap)
    return v[1] - v[0]


def population(bins, beta, rows=6000):
    """Return the expected counts of each choice in each bin, whose MLE is the truth."""
    odds = replacement_odds(bins, beta)
    visits = np.exp(-3 * np.arange(bins) / bins)
    return rows * visits / visits.sum() * special.expit([-odds, odds])


def bus(counts, beta, free, start=(1.0, 0.0)):
    bins = counts.shape[1]
    m = pyo.ConcreteModel()
    m.rc, m.theta = pyo.Var(initialize=start[0]), pyo.Var(initialize=start[1])
    m.gain, m.value = pyo.Var(initialize=0.0), pyo.Var(range(bins), initialize=0.0)
    m.value[0].fix()
    value = list(m.value.values())
    padded = value + value[-1:] * len(STEPS)
    ahead = [padded[s : s + len(STEPS)] for s in range(bins)]
    cost = [-0.175 / bins * s for s in range(bins)]
    if free:
        m.p = pyo.Var(range(len(STEPS)), bounds=(0, 1), initialize=1 / len(STEPS))
        p = list(m.p.values())
        m.simplex = pyo.Constraint(expr=sum(p) == 1)
        keep = [dot([cost[s], beta], [m.theta, dot(p, ahead[s])]) for s in range(bins)]
        moves = dot((counts.sum() * STEPS).tolist(), map(pyo.log, p))
    else:
        weights = (beta * STEPS).tolist()
        keep = [linear(0, [cost[s], *weights], [m.theta, *ahead[s]]) for s in range(bins)]
        moves = 0
    replace = keep[0] - m.rc
    best = [logsumexp([v, replace]) for v in keep]
    m.bellman = pyo.Constraint(
        range(bins), rule=lambda m, s: dot([1, 1, -1], [value[s], m.gain, best[s]]) == 0
    )
    weights = [*counts[0].tolist(), float(counts[1].sum()), *(-counts.sum(axis=0)).tolist()]
    m.likelihood = pyo.Objective(
        expr=dot(weights, [*keep, replace, *best]) + moves, sense=pyo.maximize
    )
    return m


@pytest.mark.parametrize("beta", [0.975, 0.9999])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("start", [(1.0, 0.0), (25.0, 10.0)])
def test_population_counts_give_the_true_parameters(beta, free, start):
    m = bus(population(175, beta), beta, free, start)
    outcome = solve(m)
    assert outcome.converged, outcome.message
    assert [m.rc.value, m.theta.value] == pytest.approx([RC, THETA], rel=1e-7)
    assert outcome.objective == pytest.approx(pyo.value(m.likelihood), rel=1e-12)
    if free:
        assert [p.value for p in m.p.values()] == pytest.approx(STEPS, rel=1e-7)
