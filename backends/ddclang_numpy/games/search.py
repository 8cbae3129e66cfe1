"""Looking for a game's other equilibria, from random starts."""

from __future__ import annotations

import numpy as np

from ddclang.numerics import jets
from ddclang.typing import Floats
from ddclang_numpy.games.equations import Equations, has_equations
from ddclang_numpy.games.equilibrium import MOST_SWEEPS, Equilibrium, settled, verified
from ddclang_numpy.games.iterate import PeriodGame, Sweep, pakes_mcguire
from ddclang_numpy.games.newton import from_values, newton

_DISTINCT = 1e-5


def equilibria(first: Equilibrium, starts: int, seed: int = 0) -> list[Equilibrium]:
    """Return the distinct equilibria of a game with no horizon: `first`, and then by their values.

    Each start is followed by best responses, which reach stable equilibria, and by Newton's method.
    """
    game = first.game
    theta = first.theta
    found = [first] * first.converged
    bindings = game.bindings(theta)
    for start in range(1, starts):
        period = PeriodGame(game, bindings)
        random = np.random.default_rng([seed, start])
        for sweep in _attempts(period, first.at(), random):
            if settled(game, sweep) and not any(_same(sweep, old.at()) for old in found):
                new = verified(game, theta, [period], [sweep])
                found += [new] * new.converged
    others = sorted(found[first.converged :], key=_standing)
    return [*found[: first.converged], *others]


def _standing(equilibrium: Equilibrium) -> list[float]:
    game = equilibrium.game
    values = equilibrium.at().choice.value.reshape(
        1 if game.view.players.symmetric else game.count, -1
    )
    return [-float(f"{x:.7g}") for x in values.mean(axis=1)]


def _same(a: Sweep, b: Sweep) -> bool:
    return bool(np.allclose(a.reply.flat(), b.reply.flat(), rtol=_DISTINCT, atol=_DISTINCT))


def _attempts(period: PeriodGame, known: Sweep, random: np.random.Generator) -> list[Sweep]:
    game = period.game
    choice = known.choice
    players = 1 if game.view.players.symmetric else game.count
    count = game.problem.alternative_count
    size = game.problem.size
    # Some of the noise is a lasting taste of each player, as in equilibria where one dominates.
    taste = np.repeat(random.normal(size=(count, players)), size // players, axis=1)
    noise = random.uniform(0, 2) * taste + random.uniform(0, 1.5) * random.normal(
        size=(count, size)
    )
    noise = noise[:, _alike(period)]
    if has_equations(game) and (game.problem.structure.logit or game.problem.structure.inner_draws):
        equations = Equations(game, period.bindings)
        values = (
            np.broadcast_to(choice.values, equations.shape)
            + _shock_size(equations, choice.values) * noise
        )
        guess = equations.choice(values)
        sweep = period.sweep(guess.value, equations.strategy(guess))
        return [
            from_values(period, equations, values),
            pakes_mcguire(period, sweep, MOST_SWEEPS // 5),
        ]
    allowed = np.isfinite(choice.values)
    weights = jets.logsumexp(np.where(allowed, 2 * noise, -np.inf), allowed.ndim - 2)[1]
    strategy = game.strategy(choice.stage, weights * choice.weights.sum(axis=-2, keepdims=True))
    values = np.mean(choice.value) + (choice.value - np.mean(choice.value)) * random.uniform(0, 3)
    values = values + np.std(choice.value) * noise[0] / 2
    sweep = period.sweep(values, strategy)
    smooth = bool(game.problem.program.continuous_actions or game.problem.structure.shocks.swept)
    best = pakes_mcguire(period, sweep, MOST_SWEEPS // 5, smooth)
    return [best if settled(game, best) or not smooth else newton(period, best)]


def _alike(period: PeriodGame) -> np.ndarray:
    """Return for each state one that differs at most in the order of symmetric rivals."""
    game = period.game
    states = np.arange(game.problem.size)
    if not game.view.players.symmetric:
        return states
    market, levels, _ = game.lineup(states)
    return game.locate(market, np.column_stack([levels[:, 0], np.sort(levels[:, 1:])]))[:, 0]


def _shock_size(equations: Equations, values: Floats) -> float:
    """Return about the size of the shocks: what they add to a choice between equal values."""
    level = np.where(np.isfinite(np.broadcast_to(values, equations.shape)), 0.0, -np.inf)
    return float(np.abs(equations.choice(level).value).max()) or 1.0
