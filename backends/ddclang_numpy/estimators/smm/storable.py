"""The method of moments for storable goods.

A panel's households are copied in their own markets and periods, so they meet the data's own
attributes. Given those, households are independent. What the attributes' randomness adds is the
error of the beliefs that are fitted to them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddclang.data.product_data import OCCASION
from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.nodes import symbols
from ddclang.ir.program import Statistic
from ddclang.numerics.jets import value_of
from ddclang.typing import Floats
from ddclang_numpy.demand.storable.consumer import Consumer, Occasions, reduced
from ddclang_numpy.demand.storable.offers import Offers
from ddclang_numpy.dp.solved import Solved, solve_model
from ddclang_numpy.estimators.smm.design import Spells
from ddclang_numpy.estimators.smm.simulator import Simulator
from ddclang_numpy.estimators.smm.smm import match_moments
from ddclang_numpy.simulation.statistics.query import Query

_NO_ERROR = 1e-12  # a variance, relative to the largest


class PanelOfHouseholds(Simulator):
    """The solved problem has one more state, the market and period, which moves to the next."""

    orders_types = False
    estimated_inputs = "the fitted beliefs"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert task.panel.product_data is not None
        self.offers = Offers(self.program, task.panel.product_data)
        self.consumer = Consumer(self.offers, task.options.accuracy, task.options.solver)
        self.occasions = Occasions(self.consumer, np.arange(self.offers.markets), moving=True)

    def solve(self, theta: Floats) -> Solved:
        return self.occasions.solved(np.append(theta, np.zeros(len(self.consumer.errors))))

    def warnings(self, solved: Solved) -> Sequence[Diagnostic]:
        return [*self.consumer.clipping_warnings(solved.theta), *self.offers.warnings()]

    def spells(self) -> Spells:
        panel = self.task.panel
        moves = {**panel.moves, OCCASION: np.full(len(panel), -1)}  # which no statistic can use
        return Spells(self.occasions.program, replace(panel, moves=moves))

    def unshown(self, statistic: Statistic) -> str | None:
        used = frozenset().union(*map(symbols, statistic.exprs))
        names = [each.state.name for each in self.offers.inclusives if each.state.symbol in used]
        return f"the data do not show {listing(names)}" if names else super().unshown(statistic)

    def hidden_prior(self, solved: Solved) -> Floats:
        hidden = [state for state in self.program.states if state.hidden]
        prior = self.consumer.outlook(solved.theta).prior(hidden)
        return np.repeat(value_of(prior), self.offers.size)

    def perturbed(self, solved: Solved) -> Iterator[Solved]:
        """With Var(beliefs) = Σ_k λ_k u_k u_kᵀ, the k-th has √λ_k u_k added to its beliefs."""
        influence = self.consumer.belief_influence(solved.theta)
        eigenvalues, eigenvectors = np.linalg.eigh(influence.T @ influence)
        for k in np.flatnonzero(eigenvalues > _NO_ERROR * eigenvalues.max()):
            theta = solved.theta.copy()
            theta[self.consumer.errors] = np.sqrt(eigenvalues[k]) * eigenvectors[:, k]
            yield self.occasions.solved(theta)


class PopulationOfHouseholds(Simulator):
    """For a table: the inclusive values are states, which move as the consumers believe."""

    orders_types = False

    def solve(self, theta: Floats) -> Solved:
        options = self.task.options
        problem = reduced(self.program_at(theta), options.accuracy)
        solved = solve_model(problem, solver=options.solver)
        solved.require_converged()
        return solved

    def why_no_sample(self, queries: Sequence[Query]) -> str | None:
        return "the households share their markets' attributes, which the table does not give"


def estimate(task: Task) -> Estimate:
    simulator = PanelOfHouseholds(task) if task.panel.product_data else PopulationOfHouseholds(task)
    return match_moments(task, simulator)
