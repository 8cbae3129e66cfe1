"""The agent's best choice in one period, given next period's values."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.runtime.caching import cached_property
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.dp.controls import best_controls
from ddclang_numpy.dp.nested import logit_index, nests_of
from ddclang_numpy.dp.transition import Lookahead

TIE = 1e-12  # values this close, relative to their size, are tied


@dataclass(frozen=True, eq=False)
class Choice:
    """The outcome of one period's choice. The last axis of each array is the flat state."""

    stage: Stage  # with continuous actions, and any shocks that the moves use, bound
    ahead: Lookahead
    value: Numbers  # the expected value before shocks are seen
    weights: Floats  # (…, node, alternative, state): the probability of each cell, given its state
    values: Numbers  # the same axes: each cell's value, less the shocks integrated in closed form
    log_weights: Callable[[], Numbers]
    thresholds: list[Any] = field(default_factory=list)  # where a swept shock switches the choice
    best: Ints | None = None  # the alternative that is taken for certain, if no formula applies

    @property
    def _single(self) -> Ints | None:
        """`best`, if each state has just one chosen cell."""
        if self.best is None or self.weights.size != self.best.size * self.weights.shape[-2]:
            return None
        return self.best

    @property
    def cells(self) -> tuple[Ints, ...] | None:
        """The cells that are chosen, where each state has just one."""
        if (best := self._single) is None:
            return None
        *front, _, state = np.unravel_index(np.arange(best.size), best.shape)
        return (*front, best.ravel(), state)

    @cached_property
    def probability(self) -> Floats:
        """P(alternative | state)."""
        return np.asarray(self.weights.sum(axis=tuple(range(self.weights.ndim - 2))))

    def shares(self, action: Variable) -> Floats:
        """P(a discrete action's value | state)."""
        problem = self.stage.problem
        shape = problem.action_shape
        own = problem.program.discrete_actions.index(action)
        if (best := self._single) is not None:
            taken = np.unravel_index(np.arange(problem.alternative_count), shape)[own]
            return np.asarray(np.arange(shape[own])[:, None] == taken[best.ravel()], float)
        others = tuple(k for k in range(len(shape)) if k != own)
        return np.asarray(self.probability.reshape(*shape, -1).sum(axis=others))

    def mean(self, expr: Expr) -> Floats:
        """Return the mean in each state of what each cell has one value of, such as an action."""
        flow = self.weights * self.stage.flat(self.stage.scope(expr))
        return np.asarray(flow.reshape(-1, flow.shape[-1]).sum(axis=0))

    @cached_property
    def log_probability(self) -> Numbers:
        joint = self.log_weights()
        nodes = jets.reshape(joint, (-1, *joint.shape[-2:]))
        return (nodes if nodes.shape[0] == 1 else jets.logsumexp(nodes, 0)[0])[0]


# The best value given the nodes, each alternative's share, and a function for its log.
Chosen = tuple[Numbers, Floats, Callable[[], Numbers]]


def cell_values(stage: Stage, ahead: Lookahead, like: Stage | None) -> tuple[Stage, Numbers]:
    """Return the stage at the best continuous actions, and each cell's value there.

    `like` is the same stage without derivatives, whose continuous actions are then reused.
    """
    if stage.problem.program.continuous_actions:
        stage, values = best_controls(stage, ahead, like)
    else:
        values = ahead.total(stage)
    count = stage.problem.alternative_count
    if values.shape[-2] < count:
        values = jets.broadcast_to(values, (*values.shape[:-2], count, values.shape[-1]))
    return stage, values


def by_state(stage: Stage, mask: Any) -> Bools:
    """Mark the flat states in which some cell is marked."""
    mask = jets.pad(mask, max(stage.period.rank, np.ndim(mask)))
    mask = mask.any(axis=tuple(range(mask.ndim - len(stage.period.shape))))
    return np.broadcast_to(mask, stage.period.shape).ravel()


def choose_plainly(stage: Stage, values: Numbers, axis: int) -> Chosen:
    """Choose by the logit formula if there is a Gumbel shock, and otherwise by the maximum."""
    return (_logit if stage.problem.structure.logit else _maximum)(stage, values, axis)


def averaged(
    stage: Stage, ahead: Lookahead, values: Numbers, chosen: Chosen, swept: Numbers | None
) -> Choice:
    """Average over the outer shocks' nodes, and over a `swept` shock's, given their probabilities.

    (T V)(x) = Σ_η w(η | x) · best(x, η),        weights(η, a, x) = w(η | x) P(a | x, η)
    """
    best, shares, log_shares = chosen
    front = tuple(range(stage.period.extra + 2))  # the axes of the nodes and the alternatives
    if swept is None and (not stage.problem.structure.outer_draws or stage.period.drawn):
        return Choice(stage, ahead, best[(0,) * len(front)], shares, values, log_shares)
    node_weight = stage.flat(stage.node_weight if swept is None else stage.node_weight * swept)
    # A node that cannot occur may have no feasible action, and 0 · -inf must count as 0.
    matters = (value_of(node_weight) > 0) | np.isfinite(value_of(best))
    value = jets.total(node_weight * jets.where(matters, best, 0.0), front)
    weights = value_of(node_weight) * shares
    return Choice(
        stage, ahead, value, weights, values, lambda: jets.log(node_weight) + log_shares()
    )


def tabulated(choice: Choice, state: Ints, node: Ints | None = None) -> Lookahead:
    """Return what lies ahead of a list of states, read from the grid wherever that is the same.

    Each state may come with a `node` that has its discrete outer shocks.
    """
    program = choice.stage.problem.program
    structure = choice.stage.problem.structure
    moved = program.closure(structure.survival, *(move.symbol for move in program.moves))
    listed = [d for d in structure.outer_draws if not d.law and node is not None]
    varying = {draw.symbol for draw in program.shock_draws if draw not in listed}
    varying |= {action.symbol for action in program.continuous_actions}
    if moved & varying:
        return from_any_state(choice)
    table = continuation(choice)
    if node is None or table.shape[0] == 1:
        return Tabulated(table[:, :, state])
    return Tabulated(table[node, :, state].T[None])


class LooksAhead(Protocol):
    """A period with next period's values, such as a `Choice`."""

    @property
    def stage(self) -> Stage: ...

    @property
    def ahead(self) -> Lookahead: ...


def continuation(choice: LooksAhead) -> Numbers:
    """Return E V' by (node, alternative, flat state)."""
    table = choice.stage.flat(choice.ahead.expect(choice.stage))
    return jets.reshape(table, table.shape[-3:])


def from_any_state(choice: LooksAhead) -> Lookahead:
    """Return next period's values, with nothing kept from the search on the grid."""
    ahead = copy(choice.ahead)
    ahead.earlier = None
    ahead.local = False
    return ahead


class Tabulated(Lookahead):
    """Holds E V' itself, for each of a period's cells."""

    def expect(self, stage: Stage) -> Numbers:
        return self.values


def _logit(stage: Stage, values: Numbers, axis: int) -> Chosen:
    """With independent Gumbel shocks of scale σ, and Euler's constant γ (McFadden 1974):

    E max_a [v_a + σ ε_a] = σ (log Σ_a exp(v_a / σ) + γ)
    P(a) = exp(v_a / σ) / Σ_b exp(v_b / σ)

    With nests, the same holds of the index that `nested.py` puts in place of v / σ.
    """
    logit = stage.problem.structure.logit
    assert logit is not None
    scale = 1.0 if logit.scale == 1 else stage.flat(stage.scope(logit.scale))
    if len(logit.shock.draws) < stage.problem.alternative_count:
        values = jets.where(_best_of_each_draw(stage, value_of(values), axis), values, -np.inf)
    scaled = values
    if logit.scale != 1:
        allowed = value_of(values) > -np.inf  # -inf / σ would have no derivative in σ
        scaled = jets.where(allowed, jets.where(allowed, values, 0.0) / scale, -np.inf)
    scaled = logit_index(scaled, nests_of(stage), axis)
    inclusive, shares = jets.logsumexp(scaled, axis)
    best = inclusive + np.euler_gamma
    if logit.scale != 1:
        best = best * scale
    return best, shares, lambda: scaled - inclusive


def _best_of_each_draw(stage: Stage, values: Floats, axis: int) -> Any:
    """Mark the best of the alternatives that share a draw: only it can be chosen."""
    draw = stage.problem.draw_of_alternative
    members = np.argsort(draw, kind="stable").reshape(draw.max() + 1, -1)
    marked = last_best(values.take(members, axis=axis), axis + 1)
    return marked.reshape(values.shape).take(np.argsort(members.ravel()), axis=axis)


def certain(stage: Stage, ahead: Lookahead, values: Floats) -> Choice:
    """Return the choice with no shock at all, in few passes over the cells."""
    table = values[0]
    top = table.max(axis=0)
    enough = top - TIE * np.abs(top)
    best = np.zeros(len(top), dtype=np.intp)
    for alternative in range(1, len(table)):  # a tie goes to the last
        best[table[alternative] >= enough] = alternative
    weights = np.zeros(values.shape)
    weights[0, best, np.arange(len(top))] = 1
    return Choice(
        stage, ahead, top, weights, values, lambda: np.log(weights), best=best[None, None]
    )


def _maximum(stage: Stage, values: Numbers, axis: int) -> Chosen:
    """With no shock ε, the best alternative is taken for certain."""
    chosen = last_best(value_of(values), axis)
    best = jets.take_along(values, chosen.argmax(axis=axis, keepdims=True), axis)
    return best, chosen.astype(float), lambda: np.where(chosen, 0.0, -np.inf)


def last_best(values: Floats, axis: int) -> Any:
    """Mark the largest value along an axis. A tie goes to the last."""
    top = values.max(axis=axis, keepdims=True)
    near = np.flip(values >= top - TIE * np.abs(top), axis)
    last = values.shape[axis] - 1 - near.argmax(axis=axis, keepdims=True)
    return jets.in_front(np.arange(values.shape[axis]), values.ndim - axis - 1) == last
