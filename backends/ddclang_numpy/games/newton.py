"""Newton's method, which also reaches equilibria that best responses run away from."""

from __future__ import annotations

import numpy as np

from ddclang.typing import Floats
from ddclang_numpy.games.equations import Equations, has_equations
from ddclang_numpy.games.iterate import TOLERANCE, Period, Sweep

MOST_STEPS = 60
_MOST_CELLS = 20_000  # for an assembled Jacobian


def newton(period: Period, sweep: Sweep, limit: int = MOST_STEPS) -> Sweep:
    game = period.game
    if not has_equations(game) or sweep.choice.weights.size > _MOST_CELLS:
        return _without_jacobian(period, sweep, limit)
    equations = Equations(game, period.bindings, period.t, period.later)
    values = np.broadcast_to(sweep.choice.values, equations.shape)
    return from_values(period, equations, values, limit)


def from_values(
    period: Period, equations: Equations, values: Floats, limit: int = MOST_STEPS
) -> Sweep:
    values, steps = solve_equations(equations, values, limit)
    period.sweeps += steps
    choice = equations.choice(values)
    return period.sweep(choice.value, equations.strategy(choice))


def solve_equations(
    equations: Equations, values: Floats, limit: int = MOST_STEPS
) -> tuple[Floats, int]:
    """Return the values, and the number of Newton steps. Each is cut until the residual falls."""
    allowed = np.isfinite(values)

    def miss(trial: Floats) -> Floats:
        return np.where(allowed, equations(trial) - trial, 0.0)

    gap = miss(values)
    for count in range(limit):
        size = np.linalg.norm(gap)
        if not np.abs(gap).max() > 1e-14 * np.abs(values[allowed]).max(initial=0):
            return values, count
        try:
            step = equations.solver(values)(gap)
        except RuntimeError:  # exactly singular
            return values, count
        for length in 0.5 ** np.arange(12):
            if np.linalg.norm(trial := miss(values + length * step)) < (1 - length / 100) * size:
                break
        else:
            return values, count
        values = values + length * step
        gap = trial
    return values, limit


def _without_jacobian(period: Period, sweep: Sweep, limit: int) -> Sweep:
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
