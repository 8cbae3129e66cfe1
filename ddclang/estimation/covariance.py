"""Estimating equations, and the one sandwich that turns them into a covariance.

Every estimator sets some sums over the data to zero: g(θ) = Σ_i s_i(θ) = 0. An estimator in several
steps stacks one block of equations for each. With the Jacobian A = -∂g/∂θ and B = Var(g),

    Var(θ̂) = A⁻¹ B A⁻ᵀ        (free entries, free entries)

as in Newey and McFadden (1994), theorem 6.1. A later step's rows of A hold its derivatives in the
earlier steps' parameters, which carries their error forward, as in Murphy and Topel (1985).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddclang.data.panel import Panel
from ddclang.diagnostics import Diagnostic
from ddclang.estimation.identification import Identification, identify, inherited
from ddclang.estimation.likelihood.cells import Cells
from ddclang.estimation.likelihood.contributions import cluster_outer, is_finite, row_outer
from ddclang.estimation.task import Estimate
from ddclang.numerics.maximize import Objective, Optimum
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Bools, Floats, Ints

Scores = Sequence[tuple[Cells, Floats]]  # each array is by (cell, free entry)


@dataclass(frozen=True, eq=False)
class ScoreBlock:
    """One step's equations. Its matrices are (free entry, free entry), and only its rows count."""

    entries: Bools  # the free entries that this step estimates
    jacobian: Floats  # minus its equations' derivatives, in the earlier steps' entries too
    information: Floats  # never indefinite: it says which of its entries the data decide
    scores: Scores = ()  # each row's term of the equations, where rows have terms


@dataclass(frozen=True, eq=False)
class EstimatingEquations:
    """The blocks of all the steps, in order. `count` is the number of observations behind them."""

    blocks: Sequence[ScoreBlock]
    count: float

    @classmethod
    def of_least_squares(cls, jacobian: Floats, count: float = 1.0) -> EstimatingEquations:
        """Return Gᵀ r(θ) = 0, for residuals r with the Jacobian G: (residual, free entry)."""
        product = jacobian.T @ jacobian
        return cls([ScoreBlock(np.ones(len(product), dtype=bool), product, product)], count)

    @cached_property
    def jacobian(self) -> Floats:
        """A, with each step's rows from its own block."""
        return np.asarray(sum(block.entries[:, None] * block.jacobian for block in self.blocks))

    @cached_property
    def information(self) -> Floats:
        """What each step's data say of its own entries."""
        return np.asarray(
            sum(np.outer(block.entries, block.entries) * block.information for block in self.blocks)
        )

    @cached_property
    def scores(self) -> Scores:
        return [
            (cells, score * block.entries) for block in self.blocks for cells, score in block.scores
        ]

    @property
    def finite(self) -> bool:
        arrays = [self.jacobian, self.information, *(score for _, score in self.scores)]
        return all(map(is_finite, arrays))

    def within_steps(self, matrix: Floats) -> Floats:
        """Return a matrix with zeros between the entries of different steps."""
        same_step = sum(np.outer(block.entries, block.entries) for block in self.blocks)
        return np.asarray(np.where(same_step, matrix, 0.0))

    def implied_variance(self) -> Floats:
        """B for a likelihood that is right: A within a step, and no correlation between steps."""
        return self.within_steps(self.jacobian)

    def variance_by_row(self, panel: Panel) -> Floats:
        """B = Σ_rows s sᵀ, for independent rows."""
        return row_outer(self.scores, panel, len(self.jacobian))

    def variance_by_agent(self, panel: Panel) -> Floats:
        """B = Σ_agents (Σ_t s)(Σ_t s)ᵀ, for rows that may be dependent within an agent.

        With `--cluster`, its groups take the agents' place.
        """
        return cluster_outer(self.scores, panel, len(self.jacobian))


def clustered_variance(scores: Floats, cluster: Ints) -> Floats:
    """Return B = Σ_clusters (Σ s)(Σ s)ᵀ, from scores by (unit, equation) and their clusters."""
    sums = np.array([np.bincount(cluster, column) for column in scores.T])  # (equation, cluster)
    return np.asarray(sums @ sums.T)


@dataclass(frozen=True, eq=False)
class Inference:
    """A covariance of the free entries, with NaN for those that have no standard error."""

    covariance: Floats
    influence: Floats  # A⁻¹ within the directions that the data decide
    identification: Identification
    warnings: tuple[Diagnostic, ...]

    def withheld(self, warning: Diagnostic, entries: Bools | None = None) -> Inference:
        """Give no standard error for some entries, by default all, and say why."""
        covariance = self.covariance.copy()
        dropped = slice(None) if entries is None else entries
        covariance[dropped] = np.nan
        covariance[:, dropped] = np.nan
        return replace(self, covariance=covariance, warnings=(*self.warnings, warning))

    def added_to(self, estimate: Estimate) -> Estimate:
        return replace(
            estimate,
            covariance=self.covariance,
            unidentified=self.identification.unidentified,
            warnings=(*estimate.warnings, *self.warnings),
        )


def sandwich(
    equations: EstimatingEquations,
    variance: Floats,
    space: ParameterSpace,
    free: Ints,
    optimum: Optimum,
    objective: Objective | None = None,
    clustered_agents: int | None = None,
) -> Inference:
    """Return A⁻¹ B A⁻ᵀ for the `variance` B, within the directions that the data decide.

    With D a basis of those directions, A⁻¹ stands for D (Dᵀ A D)⁻¹ Dᵀ. That respects simplexes, and
    holds the entries that are on a bound. The `objective` is probed for estimates at infinity.
    If B was summed by agent, `clustered_agents` counts them.
    """
    jacobian = equations.jacobian
    information = equations.information
    found = identify(space, optimum.theta, free, information, equations.count, objective, optimum)
    directions = found.informed  # D: (free entry, direction)
    influence = directions @ np.linalg.pinv(directions.T @ jacobian @ directions) @ directions.T
    if len(equations.blocks) > 1:
        found = inherited(found, space, free, influence @ jacobian, equations.blocks[-1].entries)
    covariance = influence @ variance @ influence.T
    covariance = (covariance + covariance.T) / 2
    covariance[found.undecided] = np.nan
    covariance[:, found.undecided] = np.nan
    inference = Inference(covariance, influence, found, tuple(found.warnings))
    if (np.diag(covariance) < 0).any():
        message = "the Hessian is not negative definite, so there are no standard errors"
        inference = inference.withheld(Diagnostic("not-concave", message))
    if clustered_agents is not None and clustered_agents <= len(free):
        message = f"{clustered_agents} clusters are too few for clustered standard errors"
        inference = inference.withheld(Diagnostic("few-clusters", message))
    return inference
