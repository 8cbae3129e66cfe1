"""The iteration of NPL, on its own."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from ddclang.numerics.maximize import Optimum
from ddclang_numpy.estimators.ccp.npl import iterate_npl, largest_change
from ddclang_numpy.estimators.ccp.valuation import ChoicePolicy


def policy(log_odds, level=0.0):
    values = np.array([[[0.0], [log_odds]]])
    return ChoicePolicy(values + level, np.exp(values) / np.exp(values).sum())


@dataclass(frozen=True)
class Scaling:
    """Each step's estimate is the log odds that it holds, and it responds with a multiple."""

    log_odds: float
    factor: float = 0.1
    least: float = 0.0  # no step can hold log odds nearer to 0

    def maximize(self, start):
        return Optimum(np.array([self.log_odds]), True, 2, "found")

    def policies(self, theta):
        return policy(self.log_odds), policy(self.factor * theta[0])

    def confirm(self, optimum):
        return optimum, True

    def following(self, held, response, theta):
        log_odds = response.values[0, 1, 0]
        return replace(self, log_odds=log_odds) if abs(log_odds) >= self.least else None


def path_of(step, asked=None, limit=None):
    return iterate_npl(step, step.maximize(None), asked, limit)


def test_it_ends_when_the_probabilities_settle():
    path = path_of(Scaling(1.0))  # step k moves √P by about 0.16 * 0.1 ** (k - 1)
    assert (path.steps, path.settled, path.optimum.iterations) == (9, True, 18)
    assert path.judged("nfxp").converged


def test_steps_that_were_asked_for_need_not_settle():
    path = path_of(Scaling(1.0), asked=3)
    assert path.optimum.theta == pytest.approx([0.01])
    assert not path.settled and path.judged("nfxp").converged


@pytest.mark.parametrize(
    ("step", "steps"), [(Scaling(1.0, -1.0), 5), (Scaling(1.0, least=0.05), 2)]
)
def test_a_cycle_or_a_dead_end_has_not_converged(step, steps):
    optimum = path_of(step, limit=5).judged("nfxp")
    assert not optimum.converged
    assert optimum.message.startswith(f"after {steps} steps")


def test_rounding_excuses_only_a_small_change_at_a_high_level():
    assert largest_change(policy(0.0), policy(1e-6)) == pytest.approx(1e-6 / 32**0.5, rel=1e-3)
    assert largest_change(policy(0.0, 1e9), policy(1e-6, 1e9)) == 0
    assert largest_change(policy(0.0, 1e15), policy(1.0, 1e15)) > 0.1
