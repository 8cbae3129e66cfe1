"""The labels of hidden types: telling types apart at the start, and listing them in one order.

A model is symmetric in two types if some other parameter values give each the other's payoffs,
moves, outcomes and shares. Those values are found by solving for them on the model's expressions,
so they need not be a permutation: `a + b * type` has such a twin too.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np

from ddclang.estimation.ordinary import domains_of, random_points
from ddclang.ir.nodes import present, symbols
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.numerics.maximize import Objective, safe_value
from ddclang.problem.calculus import JetScope
from ddclang.problem.problem import Problem
from ddclang.typing import Floats, Ints

_POINTS = 400  # at which the expressions are compared
_MOST_PAIRED = 6  # values of a trait; with more, only neighbours are compared
_APART = 0.25  # how far identical types are moved, relative to a parameter's size


def hidden_traits(problem: Problem) -> list[Variable]:
    """Return the hidden traits whose values are types, and not a random coefficient's nodes."""
    nodes = [coefficient.variable for coefficient in problem.program.coefficients]
    return [
        state for state in problem.program.hidden if state.role == "trait" and state not in nodes
    ]


class TypePrimitives:
    """All that the model says of each value of one trait, at random values of everything else."""

    def __init__(self, problem: Problem, trait: Variable, shares: bool) -> None:
        self.space = problem.space
        self.trait = trait
        program = problem.program
        draws = [*program.shock_draws, *program.noise_draws]
        rules = (program.payoff, *program.discounting, program.terminal, program.stop)
        exprs = [rule.expr for rule in (*rules, *program.requirements) if rule]
        exprs += [draw.mass for draw in draws if draw.mass is not None]
        exprs += [value for noise in program.noises for value in noise.values]
        exprs += [outcome.expr for outcome in program.outcomes]
        starts = [move for move in program.initials if shares or move.state is not trait]
        exprs += [move.formula for move in program.moves]
        exprs += [landing(m) if m.draw or m.state is trait else present(m.expr) for m in starts]
        self.exprs = [expr for expr in exprs if trait.symbol in symbols(expr)]
        self.entries = self.space.entries(frozenset().union(*map(symbols, self.exprs)))
        values = random_points(domains_of(program), np.random.default_rng(0), _POINTS)
        values[trait.symbol] = trait.domain.values[:, None]
        self.scope = JetScope({**problem.tables, **values})

    def __call__(self, theta: Floats, free: Ints | None = None) -> Numbers:
        """Return them by (value of the trait, point), as a jet in `free`. NaN and ∞ count as 0."""
        scope = self.scope.bind(self.space.bindings(theta, free, 1))
        size = self.trait.domain.size
        found = [jets.broadcast_to(scope(expr), (size, _POINTS)) for expr in self.exprs]
        found = [jets.where(np.isfinite(value_of(x)), x, 0.0) for x in found]
        table = jets.concatenate([np.zeros((1, size)), *(jets.linear(_turned, x) for x in found)])
        return jets.linear(_turned, table)

    def slopes(self, theta: Floats, free: Ints) -> Floats:
        found = self(theta, free)
        if not isinstance(found, Jet):
            return np.zeros((*found.shape, len(free)))
        return np.asarray(np.nan_to_num(found.full().grad, posinf=0, neginf=0))

    def twin(self, theta: Floats, free: Ints, order: Ints) -> Floats | None:
        """Return the values at which type k is what type `order[k]` is at `theta`, if any."""
        space = self.space
        free = np.intersect1d(free, self.entries)
        goal = self(theta)[order]
        if not len(free):
            return None
        scale = 1 + np.abs(goal)
        permuted = theta.copy()
        permuted[free] = self._permuted(theta, order)[free]
        for point in (permuted, theta.copy()):
            before = np.inf
            for _ in range(30):  # Gauss-Newton
                miss = ((goal - self(point)) / scale).ravel()
                if np.abs(miss).max() < 1e-11:
                    whole = all(abs(point[row].sum() - 1) < 1e-9 for row in space.simplexes)
                    return point if whole else None
                if abs(before - (before := float(miss @ miss))) < 1e-6 * before:
                    break
                slopes = (self.slopes(point, free) / scale[..., None]).reshape(-1, len(free))
                units = np.maximum(np.linalg.norm(slopes, axis=0), 1e-150)
                step = np.linalg.lstsq(slopes / units, miss, rcond=1e-10)[0] / units
                point[free] = np.clip(point[free] + step, space.low[free], space.high[free])
        return None

    def _permuted(self, theta: Floats, order: Ints) -> Floats:
        theta = theta.copy()
        for parameter, value in zip(
            self.space.parameters, self.space.unpack(theta).values(), strict=True
        ):
            for axis, domain in enumerate(parameter.axes):
                if domain == self.trait.domain:
                    value[...] = value.take(order, axis)
        return theta


def _turned(array: Floats) -> Floats:
    return array.swapaxes(0, 1)


def _pairs(size: int) -> Iterator[tuple[int, int]]:
    return combinations(range(size), 2) if size <= _MOST_PAIRED else pairwise(range(size))


def _orders(size: int) -> Iterator[Ints]:
    """Yield each swap of two values, and their reversal."""
    for pair in _pairs(size):
        order = np.arange(size)
        order[list(pair)] = pair[::-1]
        yield order
    if size > 3:
        yield np.arange(size)[::-1]


def told_apart(
    problem: Problem, objective: Objective, theta: Floats, free: Ints
) -> tuple[Floats, list[str]]:
    """Return a start at which no two types are identical, since no search could leave one."""
    space = problem.space
    notes = []
    for trait in hidden_traits(problem):
        primitives = TypePrimitives(problem, trait, shares=False)
        own = np.intersect1d(free, primitives.entries)
        values = primitives(theta)
        slopes = primitives.slopes(theta, own)
        direction = np.zeros(space.size)
        steepest = np.zeros(space.size)
        for a, b in _pairs(trait.domain.size):
            if np.allclose(values[a], values[b], rtol=1e-7, atol=1e-10):
                gap = slopes[b] - slopes[a]
                direction[own] += np.sign(gap[np.abs(gap).argmax(axis=0), np.arange(len(own))])
                steepest[own] = np.maximum(steepest[own], np.abs(gap).max(axis=0))
                direction[own] += (
                    0.5 * b * np.sign(direction[own]) * (trait.domain.size > _MOST_PAIRED)
                )
        if not direction.any():
            continue
        size = np.where(np.abs(theta) * steepest < 1e-3, 1 / (steepest + 1e-12), np.abs(theta))
        for reach in _APART * 0.2 ** np.arange(4):
            moved = _moved(problem, theta, reach * direction / np.abs(direction).max(), size, own)
            if np.isfinite(safe_value(objective, moved)):
                theta = moved
                notes.append(
                    f"Types of `{trait.name}` were identical at the start, and were moved apart."
                )
                break
    return theta, notes


def _moved(problem: Problem, theta: Floats, share: Floats, size: Floats, free: Ints) -> Floats:
    space = problem.space
    step = np.clip(share * size, (space.low - theta) / 2, (space.high - theta) / 2)
    for row in space.simplexes:  # a row of probabilities is tilted
        if len(own := np.intersect1d(row, free)):
            tilted = theta[own] * np.exp(
                np.abs(share[own]).max() * np.sign(share[own[0]]) * np.linspace(-2, 2, len(own))
            )
            step[own] = tilted * theta[own].sum() / max(tilted.sum(), 1e-300) - theta[own]
    return np.asarray(theta + step)


def in_order(
    problem: Problem, objective: Objective, theta: Floats, free: Ints, like: Floats | None
) -> tuple[Floats, list[str]]:
    """Return the twin of `theta` that is least, entry by entry, or else the nearest to `like`."""
    space = problem.space
    value = safe_value(objective, theta)
    notes = []
    if not np.isfinite(value):
        return theta, []
    for trait in hidden_traits(problem):
        primitives = TypePrimitives(problem, trait, shares=True)
        behaviour = np.isin(np.arange(space.size), TypePrimitives(problem, trait, False).entries)
        ranked = np.argsort(~behaviour, kind="stable")  # shares decide only a tie
        best = theta
        deciding = set()
        changed = True
        weight: Floats | None = None
        while changed:
            changed = False
            for order in _orders(trait.domain.size):
                if (twin := primitives.twin(best, free, order)) is None:
                    continue
                differ = ranked[(np.abs(twin - best) > 1e-7 * (1 + np.abs(best)))[ranked]]
                if not len(differ):
                    continue
                if like is None:
                    deciding.add(int(differ[0]))
                    better = twin[differ[0]] < best[differ[0]]
                else:
                    weight = _information(objective, like, free) if weight is None else weight
                    better = weight @ (twin - like) ** 2 < (1 - 1e-9) * weight @ (best - like) ** 2
                if better:
                    best = twin
                    changed = True
        # The points might have missed a difference, so the likelihood has the last word.
        if abs(safe_value(objective, best) - value) <= 1e-9 * (1 + abs(value)):
            theta = best
            if deciding:
                notes.append(
                    f"The values of `{trait.name}` can trade places with no change in fit. They "
                    f"are in the order that makes `{space.names[min(deciding)]}` least."
                )
    return theta, notes


def _information(objective: Objective, theta: Floats, free: Ints) -> Floats:
    weight = np.zeros(len(theta))
    finite = np.isfinite(safe_value(objective, theta))
    weight[free] = np.diag(objective.slopes(theta, free, False).outer) if finite else 1.0
    return np.nan_to_num(weight, nan=1.0)
