"""The likelihood of a small stationary logit model, with its derivatives written out.

On a few thousand cells the general path spends its time in Python, not in arithmetic. This one
keeps plain (alternative, state) arrays. In units of the shock's scale, with v = u + β F V:

    ∂V = (I - βP)⁻¹ Σ_a p_a ∂v_a|V held             (state, entry)
    s_a = ∂ log p_a = ∂v_a - Σ_b p_b ∂v_b           (alternative, state, entry)

The Hessian needs ∂²V only in one weighted sum, which one transposed solve gives. With the counts
n_a, their total N in each state, and the adjoint λ that solves (I - βP)ᵀ λ = β Fᵀ (n - N p),

    ∂² log L = Σ_cells (n - m) ∂²v|∂²V held - Σ_cells m s sᵀ,        where m = (N - λ) p.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.sample import Sample
from ddclang.ir.nodes import symbols
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers
from ddclang.problem.problem import Problem, Stage
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.infinite import TOLERANCE
from ddclang_numpy.dp.linear import (
    MOST_DENSE,
    Solver,
    SparsityPattern,
    flat_branches,
    worth_assembling,
)
from ddclang_numpy.estimators.nfxp.adjoint import AdjointLikelihood
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood

_MOST_BRANCHES = 400_000  # over all cells
_CLOSE = 1e-9
_MOST_CANCELLED = 1e3  # how many times larger a tabulated value may be than one found from it


def visible_likelihood(sample: Sample, solver: str = "newton") -> SolvedLikelihood:
    """Return the quickest likelihood for a sample that shows every state."""
    problem = sample.problem
    structure = sample.problem.structure
    program = problem.program
    logit = structure.logit
    plain = logit and logit.scale.is_Number and len(logit.shock.draws) == problem.alternative_count
    extras = structure.outer_draws or structure.inner_draws or program.continuous_actions
    if (
        plain
        and program.bias is None
        and not structure.nests
        and not (extras or program.horizon or sample.joints or program.continuous)
        and solver in ("newton", "policy")
    ):
        if problem.size > MOST_DENSE and not worth_assembling(
            problem.stage(problem.space.bindings(problem.space.start))
        ):
            return AdjointLikelihood(sample, solver)
        return LogitLikelihood(sample)
    return SolvedLikelihood(sample, solver)


@dataclass(frozen=True, eq=False)
class Moves:
    """Each branch's next state, and its probability times the discount factor."""

    index: Ints  # (branch, alternative, state)
    weight: Floats
    pattern: SparsityPattern

    def expect(self, values: Floats) -> Floats:
        return np.asarray(
            np.einsum("bas,bas...->as...", self.weight, values.take(self.index, axis=0))
        )

    def push(self, mass: Floats) -> Floats:
        return np.bincount(self.index.ravel(), (self.weight * mass).ravel(), mass.shape[1])  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Point:
    """The solution at one parameter value, in units of the shock's scale."""

    moves: Moves
    relative: Floats  # the values, less the reference state's if a common level cancels
    log_policy: Floats

    @cached_property
    def policy(self) -> Floats:
        return np.exp(self.log_policy)

    @cached_property
    def solve(self) -> Solver:
        """Solves systems in I - βP."""
        return self.moves.pattern.factorize(self.moves.weight * self.policy)


class LogitLikelihood(SolvedLikelihood):
    """Falls back on the general path where it finds no cheap factorization or no convergence."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        problem = self.problem
        choices = sample.choices
        program = problem.program
        structure = problem.structure
        assert structure.logit is not None
        self._scale = float(structure.logit.scale)
        self._shape = (problem.alternative_count, problem.size)
        self._cell = choices.alternative * problem.size + choices.state
        # These entries change more than the payoff, or change it other than linearly.
        deep = structure.beyond_payoff | symbols(program.discount.expr)
        self._moving = problem.space.entries(deep)
        self._deep = problem.space.entries(deep if structure.linear_payoff else structure.in_choice)
        self._base: tuple[Floats, Floats, Moves | None] | None = None
        self._slopes: Floats | None = None
        self._points: dict[bytes, Point | None] = {}
        self._start = (
            np.zeros(problem.size),
            problem.space.start,
            np.arange(0),
            np.zeros((problem.size, 0)),
        )
        self._reference: int | None = None

    def _cells(self, stage: Stage, array: Numbers) -> Numbers:
        return jets.broadcast_to(stage.flat(array)[0], self._shape)

    def _primitives(self, theta: Floats) -> tuple[Floats, Moves | None]:
        """Return the payoffs and moves. A linear payoff is tabulated once, with its slopes."""
        if self._base and self._is_linear_step(self._base[0], theta):
            before, payoff, moves = self._base
            return payoff + self._payoff_slopes(before) @ (theta - before), moves
        stage = self.problem.stage(self.problem.space.bindings(theta))
        stage.check()
        moves = None
        if self._base and (theta[self._moving] == self._base[0][self._moving]).all():
            moves = self._base[2]
        elif stage.joint_size <= _MOST_BRANCHES:
            moves = _moves(self.problem, stage)
        self._base = theta, self._cells(stage, stage.payoff) / self._scale, moves
        self._slopes = self._slopes if self._is_design_fixed else None
        return self._base[1:]

    def _is_linear_step(self, before: Floats, theta: Floats) -> bool:
        """Whether the payoff changes only linearly, and not from values that would swamp it."""
        swamped = np.abs(before) > _MOST_CANCELLED * (1 + np.abs(theta))
        return bool((theta[self._deep] == before[self._deep]).all() and not swamped.any())

    @cached_property
    def _is_design_fixed(self) -> bool:
        """Whether the payoff's slopes are the same at all parameter values."""
        structure = self.problem.structure
        unknown = {parameter.symbol for parameter in self.problem.program.parameters}
        return structure.linear_payoff and unknown.isdisjoint(symbols(structure.feasible))

    def _payoff_slopes(self, theta: Floats) -> Floats:
        if self._slopes is None:
            space = self.problem.space
            stage = self.problem.stage(space.bindings(theta, np.arange(space.size), 1))
            payoff = self._cells(stage, stage.payoff)
            self._slopes = (
                payoff.grad / self._scale
                if isinstance(payoff, Jet)
                else np.zeros((*self._shape, space.size))
            )
        return self._slopes

    def _point(self, theta: Floats) -> Point | None:
        if (key := theta.tobytes()) not in self._points:
            self._points = dict(list(self._points.items())[-1:])
            payoff, moves = self._primitives(theta)
            self._points[key] = self._newton(theta, payoff, moves) if moves else None
        return self._points[key]

    def _newton(self, theta: Floats, payoff: Floats, moves: Moves) -> Point | None:
        relative, before, free, slopes = self._start
        relative = relative + slopes @ (theta - before)[free]
        if self._reference is None and self.problem.structure.constant_discount:
            self._reference = int(np.argsort(payoff.max(axis=0))[self.problem.size // 2])
        solve: Solver | None = None
        for _ in range(60):
            values = payoff + moves.expect(relative)
            inclusive = _log_sum(values)
            gap = inclusive - relative
            gap += np.euler_gamma if self._reference is None else -gap[self._reference]
            if ((miss := np.abs(gap)) <= TOLERANCE * (np.abs(inclusive) + 10)).all():
                return Point(moves, relative, values - inclusive)
            # So near the solution the policy has all but stopped changing: keep the factorization.
            if solve is None or not miss.max() < _CLOSE:
                solve = Point(moves, relative, values - inclusive).solve
            relative = relative + self._levelled(solve(gap[:, None], False)[:, 0])
        return None

    def _levelled(self, change: Floats) -> Floats:
        return change if self._reference is None else change - change[self._reference]

    def __call__(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Contributions:
        if (point := self._point(theta)) is None:
            return super().__call__(theta, free, order)
        cells = self.sample.choices.cells
        logs = point.log_policy.take(self._cell)
        if not order or free is None:
            return Contributions([(cells, logs)])
        payoff, weight = self._direct(theta, free, order)
        direct = payoff.grad
        if isinstance(weight, Jet):
            reached = point.relative[point.moves.index]
            direct = direct + np.einsum("bask,bas->ask", weight.grad, reached)
        average = np.einsum("as,ask->sk", point.policy, direct)
        slopes = self._levelled(point.solve(self._levelled(average), False))
        self._start = point.relative, theta, free, slopes
        scores = direct + point.moves.expect(slopes)
        scores -= np.einsum("as,ask->sk", point.policy, scores)
        part = cells, Jet(logs, scores.reshape(-1, len(free))[self._cell], None, order)
        if order == 1:
            return Contributions([part])
        # How much each state's value, and then each cell's, matters to the whole likelihood.
        counts = np.bincount(self._cell, cells.counts, point.policy.size).reshape(self._shape)
        visits = counts.sum(axis=0)
        adjoint = point.solve(point.moves.push(counts - visits * point.policy)[:, None], True)[:, 0]
        spread = (visits - adjoint) * point.policy
        mass = counts - spread
        flat = scores.reshape(-1, len(free))
        hessian = -(flat.T * spread.ravel()) @ flat
        if payoff.hess is not None:
            hessian += np.tensordot(mass, payoff.hess, 2)
        if isinstance(weight, Jet):
            cross = np.tensordot(
                weight.grad * mass[..., None], slopes[point.moves.index], ([0, 1, 2],) * 2
            )
            hessian += cross + cross.T
            if weight.hess is not None:
                hessian += np.tensordot(mass * reached, weight.hess, 3)
        return Contributions([part], hessian)

    def _direct(self, theta: Floats, free: Ints, order: int) -> tuple[Jet, Numbers]:
        """Return the payoffs as a jet, and the moves' weights too if the free entries move them."""
        zero = Jet(np.zeros(self._shape), np.zeros(len(free)), None, order)
        moving = not set(free.tolist()).isdisjoint(self._moving.tolist())
        if self._is_design_fixed:
            payoff = Jet(zero.value, self._payoff_slopes(theta)[..., free], None, order)
            if not moving:
                return payoff, None
        stage = self.problem.stage(self.problem.space.bindings(theta, free, order))
        if not self._is_design_fixed:
            payoff = (zero.full() + self._cells(stage, stage.payoff) / self._scale).full()
        return payoff, _weights(self.problem, stage)[1] if moving else None

    def choice_logs(self, theta: Floats) -> Floats:
        return np.asarray(self(theta).parts[0][1])


def _log_sum(values: Floats) -> Floats:
    if len(values) == 2:
        return np.asarray(np.logaddexp(*values))
    top = values.max(axis=0)
    return np.asarray(top + np.log(np.exp(values - top).sum(axis=0)))


def _weights(problem: Problem, stage: Stage) -> tuple[Ints, Numbers]:
    index, weight = stage.joint
    shape = (len(index), problem.alternative_count, problem.size)
    index, weight = (
        jets.broadcast_to(flat_branches(stage, x)[:, 0], shape)
        for x in (index, weight * stage.discount)
    )
    return index, weight


def _moves(problem: Problem, stage: Stage) -> Moves | None:
    index, weight = _weights(problem, stage)
    key = [factor.to for factor in stage.factors]
    plans = stage.period.plans
    if Moves not in plans or plans[Moves][0] != key:
        plans[Moves] = (
            key,
            np.ascontiguousarray(index),
            SparsityPattern(np.arange(problem.size), index, problem.size),
        )
    _, index, pattern = plans[Moves]
    return None if pattern.slots is None else Moves(index, np.ascontiguousarray(weight), pattern)
