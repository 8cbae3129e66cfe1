"""Newton's method, which also reaches equilibria that best responses run away from."""

from __future__ import annotations

import numpy as np

from ddclang.numerics.fixed_points import damped_newton
from ddclang.typing import Floats
from ddclang_numpy.games.equations import Equations, has_equations
from ddclang_numpy.games.iterate import TOLERANCE, PeriodGame, Sweep

MOST_STEPS = 60
_ROUNDING = 1e-14  # relative to the largest value
_MOST_CELLS = 20_000  # for an assembled Jacobian


def newton(period: PeriodGame, sweep: Sweep, limit: int = MOST_STEPS) -> Sweep:
    game = period.game
    if not has_equations(game) or sweep.choice.weights.size > _MOST_CELLS:
        return _without_jacobian(period, sweep, limit)
    equations = Equations(game, period.bindings, period.t, period.later)
    values = np.broadcast_to(sweep.choice.values, equations.shape)
    return from_values(period, equations, values, limit)


def from_values(
    period: PeriodGame, equations: Equations, values: Floats, limit: int = MOST_STEPS
) -> Sweep:
    values, steps = solve_equations(equations, values, limit)
    period.sweeps += steps
    choice = equations.choice(values)
    return period.sweep(choice.value, equations.strategy(choice))


def solve_equations(
    equations: Equations, values: Floats, limit: int = MOST_STEPS
) -> tuple[Floats, int]:
    """Solve v = Φ(v) for the values of the cells, and return them with the number of steps.

    Callers judge the point by its residual: one that stops just short of rounding error will do.
    """
    allowed = np.isfinite(values)

    def residual(trial: Floats) -> Floats:
        return np.where(allowed, equations(trial) - trial, 0.0)

    def newton_step(trial: Floats, gap: Floats) -> Floats:
        return np.asarray(equations.solver(trial)(gap))  # (I - ∂Φ/∂v)⁻¹ (Φ(v) - v)

    def rounding(trial: Floats) -> float:
        return _ROUNDING * float(np.abs(trial[allowed]).max(initial=0))

    root = damped_newton(residual, newton_step, values, rounding, limit)
    return root.x, root.steps


def _without_jacobian(period: PeriodGame, sweep: Sweep, limit: int) -> Sweep:
    """Take Newton steps by Krylov's method, on differences of whole sweeps."""
    from scipy.optimize import NoConvergence, newton_krylov

    unit = float(np.abs(sweep.choice.value).max()) or 1.0
    best = sweep

    def residual(x: Floats) -> Floats:
        nonlocal best
        trial = period.sweep(*period.unpacked(x, sweep, unit), best.choice)
        best = trial if trial.residual < best.residual else best
        return period.packed(period.next_values(trial), trial.reply, unit) - x

    try:
        start = period.packed(sweep.values, sweep.strategy, unit)
        newton_krylov(residual, start, rdiff=1e-6, f_tol=TOLERANCE, maxiter=min(limit, 20))
    except (NoConvergence, ValueError):
        return best
    return best
