"""Continuous actions: the best value of each, for every cell.

    v(x, a) = max_c  u(x, a, c) + β E[V(x') | x, a, c]

At an interior optimum, ∂v/∂θ is the derivative with c held, by the envelope theorem. Where a bound
or a requirement pins c, it moves with θ (`_follow`). Kinks are left to `_across_kinks`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ddclang.ir.nodes import Expr
from ddclang.ir.search import maximize
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.problem.switches import Switches
from ddclang.typing import Floats
from ddclang_numpy.dp.egm.envelope import Saved
from ddclang_numpy.dp.separable import separable_control
from ddclang_numpy.dp.transition import Lookahead

_NUDGE = 1e-6  # relative: well beyond the search's own error, and well within any grid cell


def best_controls(stage: Stage, ahead: Lookahead, like: Stage | None) -> tuple[Stage, Numbers]:
    """Return the stage with its continuous actions bound to their best values, and those values.

    With `like`, the actions are taken from that stage, and only their derivatives are added.
    """
    actions = stage.problem.program.continuous_actions
    if isinstance(ahead, Saved):
        with np.errstate(all="ignore"):
            split = ahead.split(stage)
        return split.stage, split.values
    if like is None and (control := separable_control(stage)):
        return control.best(stage, ahead)
    if like is None:
        found = _search(stage, ahead, actions, _shape(stage))
        if ahead.earlier:  # a search can miss a peak, and steps that lose ground can cycle
            new, old = (stage.unflat(ahead.total(stage.bind(x))) for x in (found, ahead.earlier))
            lost = old > new + 1e-12 * np.abs(old)
            found = {s: np.where(lost, ahead.earlier[s], x) for s, x in found.items()}
        bound = stage.bind(found)
        return bound, ahead.total(bound)
    found = {action.symbol: value_of(like.scope(action.symbol)) for action in actions}
    pinned = {a.symbol: _follow(stage, a, found) for a in actions}
    bound = stage.bind({s: found[s] if x is None else x[1] for s, x in pinned.items()})
    values = ahead.total(bound)
    for action in actions:
        if isinstance(values, Jet):
            held = pinned[action.symbol]
            free = np.True_ if held is None else ~held[0]
            values = _across_kinks(bound, ahead, action, values, stage.flat(free))
            if stage.problem.program.hidden and len(actions) == 1:  # the filter uses the action
                bound = stage.bind({action.symbol: _moving(bound, ahead, action, free)})
    return bound, values


def _shape(stage: Stage) -> tuple[int, ...]:
    shapes = [np.shape(value_of(x)) for layer in stage.layers[1:] for x in layer.values()]
    return np.broadcast_shapes((1,) * stage.period.rank, stage.period.cells, *shapes)


def _search(
    stage: Stage, ahead: Lookahead, actions: Sequence[Variable], shape: tuple[int, ...]
) -> dict[Expr, Floats]:
    """Maximize over the first action, with the others at their best for each value of it."""
    first, *rest = actions

    def given(x: Floats) -> dict[Expr, Floats]:
        own = {first.symbol: np.broadcast_to(x, shape)}
        return {**own, **_search(stage.bind(own), ahead, rest, shape)} if rest else own

    def objective(x: Floats) -> Any:
        bound = stage.bind(given(x))
        # Past a `require` no cell is allowed, and the expectation is the costly part.
        return stage.unflat(ahead.total(bound)) if bound.allowed.any() else -np.inf

    cuts = [row for points in _switches(stage, first) for row in points]
    points = stage.problem.node_budget.accuracy * (
        33 if len(stage.problem.program.continuous_actions) == 1 else 9
    )
    return given(maximize(objective, first.domain, shape, switches=cuts, points=points))


def _switches(stage: Stage, action: Variable) -> list[Numbers]:
    """Return the action's values at which a comparison in the model switches."""
    problem = stage.problem
    domain = action.domain
    program = problem.program
    structure = problem.structure
    reach = np.concatenate([[0], np.logspace(-6, 9, 31)])
    if np.isfinite([domain.low, domain.high]).all():
        probes = np.linspace(domain.low, domain.high, 33)
    elif np.isfinite([domain.low, domain.high]).any():
        probes = domain.low + reach if np.isfinite(domain.low) else domain.high - reach[::-1]
    else:
        probes = np.concatenate([-reach[:0:-1], reach])
    what = "searching over this action"
    afford = partial(problem.node_budget.check_together, at=action.span, what=what)
    switches = Switches(action.symbol, stage.scope, stage.period.rank, probes, afford)
    rules = [move.expr for move in program.moves if move.expr is not None]
    for expr in (structure.feasible, structure.payoff, structure.survival, *rules):
        switches.visit(expr, kinks=False)
    return switches.points


def _follow(stage: Stage, action: Variable, found: dict[Expr, Floats]) -> tuple[Any, Jet] | None:
    """Where the best value sits on a switch that the parameters move, let it move along."""
    x = found[action.symbol]
    others = stage.bind({s: value for s, value in found.items() if s != action.symbol})
    held = np.zeros(x.shape, dtype=bool)
    result = x
    for points in _switches(others, action):
        for k in range(points.shape[0] if isinstance(points, Jet) else 0):
            on = np.abs(points.value[k] - x) <= 1e-8 * (1 + np.abs(x))
            held = held | on
            result = jets.where(on, points[k] - points.value[k] + x, result)
    return (held, result) if isinstance(result, Jet) else None


def _moving(bound: Stage, ahead: Lookahead, action: Variable, free: Any) -> Numbers:
    """Return the best action with its first derivatives, from the values on either side of it.

        dc/dθ = -(v_θ(c + δ) - v_θ(c - δ)) / (v_c(c + δ) - v_c(c - δ))

    At a smooth peak that is the implicit function theorem, and at a kink the kink's own move.
    """
    x = bound.scope(action.symbol)
    point = value_of(x)
    step = 100 * _NUDGE * (1e-3 + np.abs(point))
    far_left, left, right, far_right = (
        bound.unflat(ahead.total(bound.bind({action.symbol: point + k * step})))
        for k in (-2, -1, 1, 2)
    )
    tilt = (right + far_right - left - far_left) / 2
    bend = value_of(far_right - right - left + far_left) / step
    inside = (point - 2 * step > action.domain.low) & (point + 2 * step < action.domain.high)
    peak = free & inside & (bend < 0) & np.isfinite(bend)
    return jets.where(peak, point - (tilt - value_of(tilt)) / bend, x)


def _across_kinks(bound: Stage, ahead: Lookahead, action: Variable, values: Jet, free: Any) -> Jet:
    """Apply the envelope theorem where the maximum is at a kink, as it often is on a grid.

    The derivative there is the mix of those on either side in which the slopes cancel.
    """
    x = bound.scope(action.symbol)
    step = _NUDGE * (1e-3 + np.abs(value_of(x)))
    far_left, left, right, far_right = (
        ahead.total(bound.bind({action.symbol: x + k * step})) for k in (-2, -1, 1, 2)
    )
    rise = value_of(left) - value_of(far_left)
    fall = value_of(right) - value_of(far_right)
    inside = bound.flat(
        (value_of(x) - 2 * step > action.domain.low) & (value_of(x) + 2 * step < action.domain.high)
    )
    size = 1 + np.abs(values.value)
    kink = (
        free
        & inside
        & (np.minimum(rise, fall) >= 0)
        & (rise + fall > 1e-11 * size)
        & (rise + fall < 1e-4 * size)
    )
    share = np.where(kink, fall / (rise + fall), 0.0)
    mixed = left * share + right * (1 - share)
    result: Jet = jets.where(kink, mixed - value_of(mixed) + values.value, values)
    return result
