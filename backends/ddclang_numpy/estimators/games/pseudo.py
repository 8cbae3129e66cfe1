"""Pseudo-likelihood for games, once or repeatedly (Aguirregabiria and Mira 2007)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.estimation.games import GameTask
from ddclang.estimation.task import Estimate
from ddclang.numerics import jets
from ddclang.numerics.fixed_points import Anderson
from ddclang.numerics.jets import Jet
from ddclang.numerics.maximize import Optimum, safe_value
from ddclang.typing import Floats
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.estimators.ccp.first_stage import FirstStage, first_stage
from ddclang_numpy.estimators.ccp.inversion import MOST_ROUNDING, rounding_error
from ddclang_numpy.estimators.games.data import GameCcpData
from ddclang_numpy.estimators.games.inference import Linearized, Moments, bare_estimate
from ddclang_numpy.estimators.games.squares import Distance
from ddclang_numpy.estimators.games.valuation import FromProbabilities, PseudoLikelihood, Valuation
from ddclang_numpy.games.equations import factorized

MOST_STEPS = 100
SETTLED = 1e-8  # the largest change in a probability
_NEAR = 0.02
_SLOW = 0.7  # a plain step that leaves more than this share of the residual is given up


@dataclass(frozen=True, eq=False)
class TwoSteps:
    """The estimate from the first stage's probabilities, which also starts the other methods."""

    setting: GameCcpData
    first: FirstStage
    valuation: FromProbabilities
    optimum: Optimum

    @classmethod
    def of(cls, task: GameTask) -> TwoSteps:
        setting = GameCcpData(task)
        first = first_stage(setting)
        valuation = FromProbabilities(setting, first.logs)
        objective = PseudoLikelihood(valuation).objective
        start = setting.first.theta
        if safe_value(objective, start) == -np.inf:  # squares do not mind a probability of zero
            start = setting.search(Distance(valuation, np.ones(setting.shape)), verify=False).theta
            start = objective.finite_near(start, setting.late)
        return cls(setting, first, valuation, setting.search(objective, start))


def ccp(task: GameTask) -> Estimate:
    return _iterate(task, 1)


def npl(task: GameTask) -> Estimate:
    return _iterate(task, task.options.steps)


class _Spectral:
    """Steps along the residual: whole ones while they do well, and then Barzilai and Borwein's.

    These reach fixed points that whole steps run away from (Aguirregabiria and Marcoux 2021).
    Near one, Anderson's mixing of several such steps gets there sooner. A `local` search mixes
    short steps from the outset, and so keeps near the start.
    """

    def __init__(self, local: bool = False) -> None:
        self.last: tuple[Floats, Floats] | None = None
        self.mixer: Anderson | None = None
        self.local = local
        self.used = False
        self.count = 0

    def __call__(self, held: Floats, values: Floats, change: float) -> Floats:
        point = _centred(held)
        residual = _centred(values) - _centred(held)
        last, self.last, self.count = self.last, (point, residual), self.count + 1
        if self.local:
            self.mixer = self.mixer or Anderson(len(point))
            return _like(values, self.mixer(point + residual / 10, residual))
        if last and self.count > 2 and np.linalg.norm(residual) > _SLOW * np.linalg.norm(last[1]):
            self.used = True
        if last is None or not self.used:
            return values
        if change < _NEAR:
            self.mixer = self.mixer or Anderson(len(point))
            point = self.mixer(point + residual / 2, residual)
        else:
            move = point - last[0]
            fall = last[1] - residual
            self.mixer = None
            length = float(move @ fall / (fall @ fall + 1e-300))
            point = point + np.copysign(np.clip(abs(length), 0.05, 20), length) * residual
        return _like(values, point)


def _like(values: Floats, point: Floats) -> Floats:
    return np.where(np.isfinite(values), point.reshape(values.shape), values)


def _centred(values: Floats) -> Floats:
    """Return what matters to a choice: each value less the mean over the alternatives on offer."""
    live = np.isfinite(values)
    finite = np.where(live, values, 0.0)
    mean = finite.sum(axis=2, keepdims=True) / np.maximum(live.sum(axis=2, keepdims=True), 1)
    return np.asarray(np.where(live, finite - mean, 0.0).ravel())


@dataclass(frozen=True, eq=False)
class _Path:
    """Where the steps ended."""

    valuation: Valuation
    optimum: Optimum
    steps: int
    settled: bool
    value: float  # the pseudo log-likelihood


def largest_change(before: Sequence[Choice], after: Sequence[Choice]) -> float:
    """Return the largest change in a probability, among those that rounding does not explain."""
    changes = []
    for old, new in zip(before, after, strict=True):
        moved = np.abs(new.weights - old.weights)
        shift = _centred(new.values[None]) - _centred(old.values[None])
        shift = np.abs(shift).reshape(new.values.shape).max(axis=1, keepdims=True)
        rounded = (shift < rounding_error(new.values, axis=1)) & (moved < MOST_ROUNDING)
        changes.append(np.where(rounded, 0.0, moved).max())
    return float(np.max(changes))


def _follow(start: TwoSteps, steps: int | None, spectral: _Spectral) -> _Path:
    setting = start.setting
    optimum = start.optimum
    iterations = start.optimum.iterations
    valuation: Valuation = start.valuation
    limit = steps or setting.task.options.max_iterations or MOST_STEPS
    for step in range(1, limit + 1):
        play = valuation(optimum.theta)
        held = np.array(valuation.held)
        pairs = zip(play.equations, held, strict=True)
        change = largest_change([equations.choice(x) for equations, x in pairs], play.choices)
        settled = bool(change < SETTLED)
        if step > 1 and (settled or step == steps):
            before = optimum.iterations
            optimum, stands = setting.confirmed(PseudoLikelihood(valuation).objective, optimum)
            iterations += optimum.iterations - before
            settled = settled and stands
        if settled or step == limit:
            break
        values = np.array(play.values)
        trial = Valuation(setting, list(values if steps else spectral(held, values, change)))
        objective = PseudoLikelihood(trial).objective
        if safe_value(objective, optimum.theta) == -np.inf:
            break
        valuation = trial
        optimum = setting.search(objective, optimum.theta, verify=False)
        iterations += optimum.iterations
    notes = tuple(dict.fromkeys([*start.optimum.notes, *optimum.notes]))
    optimum = replace(optimum, iterations=iterations, notes=notes)
    optimum = verdict(optimum, steps, step, settled, change, "epl")
    value = PseudoLikelihood(valuation).choices_alone(optimum.theta)
    return _Path(valuation, optimum, step, settled, value)


def _iterate(task: GameTask, steps: int | None) -> Estimate:
    """Of several fixed points, the estimate is the one with the highest pseudo-likelihood.

    One that fits much worse than the first step is doubtful: sampling error lets that step gain
    only about a half for each probability that it estimates.
    """
    start = TwoSteps.of(task)
    spectral = _Spectral()
    setting = start.setting
    warnings = list[str]()
    if steps:
        setting.require_one_policy()
        warnings += [*start.first.warnings, *start.valuation.warnings]
    probabilities = len(setting.site_state) * (setting.shape[1] - 1)
    floor = PseudoLikelihood(start.valuation).choices_alone(start.optimum.theta) - probabilities - 2
    path = _follow(start, steps, spectral)
    if not steps and spectral.used and not (path.settled and path.value > floor):
        other = _follow(start, None, _Spectral(local=True))
        path = max(path, other, key=lambda each: (each.settled, each.value))
    if steps != 1 and path.optimum.converged and path.value < floor:
        warnings.append(
            "the steps ended at a much worse fit than that of the first, so the estimates may be "
            "biased: they may have run off to another fixed point. Compare with `epl`"
        )
    notes = [pseudo_note(path.value)]
    notes += ["Plain steps did not settle quickly, so spectral ones were taken."] * spectral.used
    details = {"steps": path.steps, "spectral": spectral.used, "pseudo_loglik": path.value}
    estimate = bare_estimate(setting, start.first, path.optimum, warnings, details, notes)
    if not len(task.free) or not (steps or path.settled):
        return estimate
    taken = None if path.settled else path.steps
    moments = _moments(start, path.valuation, path.optimum.theta, taken)
    return moments.conclude(estimate, PseudoLikelihood(path.valuation).objective)


def pseudo_note(value: float | None) -> str:
    return f"The pseudo log-likelihood of the choices is {value:,.3f}. It gives no AIC or LR test."


def verdict(
    optimum: Optimum, asked: int | None, steps: int, settled: bool, change: float, other: str
) -> Optimum:
    """Judge an iteration. One of a number of steps that was `asked` for need not settle."""
    if not optimum.converged or steps == asked:
        return optimum
    evidence = f"after {steps} steps the choice probabilities change by {change:.0e}"
    advice = "" if settled else f". Raise `--max-iterations`, or use `{other}`"
    return replace(optimum, converged=settled, message=evidence + advice)


def _moments(start: TwoSteps, valuation: Valuation, theta: Floats, steps: int | None) -> Moments:
    """Return the conditions after some steps, or at the fixed point."""
    setting = start.setting
    free = start.setting.task.free
    linear = Linearized(valuation, theta)
    play = valuation(theta, free, 1)
    moments = Moments(setting, jets.exp(play.logs))
    values = jets.concatenate([x[None] for x in play.values])
    direct = np.zeros((linear.rivals.shape[0], len(free)))  # ∂Ψ/∂θ
    if isinstance(values, Jet):
        direct = (
            jets.where(np.isfinite(values.value), values, 0.0).full().grad.reshape(direct.shape)
        )
    pulls = linear.chances.T @ moments.pulls
    if steps is None:  # the policies move with θ as the equilibrium does
        moments.bread += pulls.T @ factorized(linear.kept - linear.rivals)(linear.rivals @ direct)
        return moments
    # Follow the last step's error back: to each step's own conditions, and the first stage.
    late = np.isin(free, setting.late)
    moves = setting.problem.space.directions(theta, setting.late)[1]
    bread = moments.bread[late]
    pulls = linear.pulled_back(pulls[:, late])
    inverse = moves @ np.linalg.pinv(moves.T @ bread[:, late] @ moves) @ moves.T
    own = inverse
    early = -inverse @ bread[:, ~late]
    held = -pulls @ inverse
    for _ in range(steps - 1):
        through = held.T @ direct[:, late] @ inverse
        early = early + held.T @ direct[:, ~late] - through @ bread[:, ~late]
        own = own + through
        held = linear.pulled_back(held) - pulls @ through.T
    slopes = np.zeros(direct.shape)
    back = np.linalg.pinv(own)
    slopes[:, late] = held @ back.T
    moments.bread[np.ix_(late, late)], moments.bread[np.ix_(late, ~late)] = back, -back @ early
    moments.add_first_stage(start.valuation, start.first, slopes.reshape(*linear.shape, -1))
    return moments
