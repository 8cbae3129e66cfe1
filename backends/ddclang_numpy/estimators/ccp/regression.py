"""Scott's regression: least squares on the Euler equations, with or without instruments."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, ModelError, OptionError, listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    ScoreBlock,
    clustered_variance,
    sandwich,
)
from ddclang.estimation.likelihood.contributions import row_outer
from ddclang.estimation.maximum_likelihood import Likelihood, first_step
from ddclang.estimation.restarts import verified
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.market import as_seen
from ddclang.numerics import jets
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.doubts import doubts_about
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import Optimum
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import late_entries, second_step
from ddclang_numpy.estimators.ccp.euler import Dates, Euler, slopes
from ddclang_numpy.estimators.ccp.instruments import instrument_columns
from ddclang_numpy.estimators.ccp.support import (
    NAMED,
    UNSUPPORTED,
    WIDENED,
    alternative_text,
    values_text,
)

_MANY_MARKETS = 20  # from this many, standard errors are clustered by default
_MOST_ROUNDS = 50
_LOPSIDED = 0.05  # of the equations
_WEAK = 10  # a first-stage F below this


class Projected:
    """Minus half the sum of squared gaps, as far as a constant and the instruments predict them.

    Each group is projected on its own, and weighs by its usual number of agents. A weight that
    followed each period's number would follow last period's hidden shock too.
    """

    def __init__(self, euler: Euler, instruments: Floats) -> None:
        self.euler = euler
        self.used: Bools = euler.valid & np.isfinite(instruments).all(axis=-1)
        if not self.used.any():
            raise DataError(
                f"no market and period of {euler.task.panel.source} has every instrument and a "
                "next period. Use shorter lags, and check `--time` and `--market`."
            )
        usual = (euler.sizes * self.used).sum(axis=1) / self.used.any(axis=0).sum()
        self.root: Floats = np.sqrt(usual / usual.max())[:, None]
        columns = np.where(self.used[..., None], instruments, 0.0)
        level = self.used[..., None] / np.sqrt(np.maximum(self.used.sum(axis=1), 1))[:, None, None]
        size = np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        columns = (columns - level * (level * columns).sum(axis=1, keepdims=True)) / size
        directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        self.basis: Floats = np.concatenate([level, directions * (lengths > 1e-10)[:, None]], -1)

    def moments(self, gaps: Numbers) -> Numbers:
        weighed = self.basis * self.root[..., None]
        return jets.linear(lambda x: np.einsum("gdk,gd...->gk...", weighed, x), gaps)

    def value(self, theta: Floats) -> float:
        return -float(np.sum(self.moments(self.euler.gaps(theta)) ** 2)) / 2

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        moments = self.moments(self.euler.gaps(theta, free, 1))
        jacobian = slopes(moments, len(free)).reshape(-1, len(free))
        gradient = -jacobian.T @ jets.value_of(moments).ravel()
        outer = jacobian.T @ jacobian
        return Derivatives(gradient, outer, -outer, float(self.used.sum()))

    def scores(self, theta: Floats, free: Ints) -> Floats:
        """Return each date's part of the gradient."""
        gaps = self.euler.gaps(theta, free, 1)
        fitted = self.basis @ self.moments(slopes(gaps, len(free)))
        return np.asarray(-np.einsum("gdk,gd->dk", fitted, self.root * jets.value_of(gaps)))

    def strength(self, theta: Floats, late: Ints) -> float | None:
        """Return the first stage's F for the mix of regressors that is predicted worst."""
        regressors = slopes(self.euler.gaps(theta, late, 1), len(late)) * self.used[..., None]
        parts = self.moments(regressors)
        whole = regressors * self.root[..., None]
        size = np.linalg.norm(whole, axis=(0, 1)) + 1e-300
        varying = (whole - self.basis[..., :1] * parts[:, :1]).reshape(-1, len(late)) / size
        _, lengths, turns = np.linalg.svd(varying, full_matrices=False)
        if not (kept := lengths > 1e-8).any():
            return None
        explained = parts[:, 1:].reshape(-1, len(late)) / size @ (turns[kept].T / lengths[kept])
        share = min(float(np.linalg.eigvalsh(explained.T @ explained)[0]), 1 - 1e-12)
        count = self.basis.shape[-1] - 1
        dates = int(self.used.any(axis=0).sum())
        return max(share, 0.0) / (1 - share) * max(dates - count - 1, 0) / max(count, 1)


def eccp(whole: Task) -> Estimate:
    program = whole.problem.program
    options = whole.options
    task = Task(Problem(as_seen(program), options.accuracy), whole.panel, options)
    first = first_step(task)
    late = late_entries(task)
    euler = Euler(task, first.theta)
    if options.instruments:
        columns = instrument_columns(
            program, task.panel, options.instruments, euler.dates.lagged_mean
        )
        objective = Projected(euler, np.transpose(columns or [np.zeros(euler.dates.size)]))
        optimum = second_step(task, objective, first, first.theta)
    else:
        objective, optimum = _least_squares(euler, first, late)
    used = objective.used
    sizes = euler.sizes
    points = used.reshape(len(euler.others), -1).any(axis=0)
    count = float(sizes.reshape(len(euler.others), -1)[0, points].sum())
    markets = len(np.unique(euler.dates.market[used.any(axis=0)]))
    form = f"IV, with {listing(options.instruments, 30)}" if options.instruments else "OLS"
    notes = [
        f"The regression is by {form}, on {used.sum():,} equations from {markets:,} "
        f"market{'s' * (markets > 1)}. Choice probabilities in each market and period are first "
        f"estimated by {euler.kernel.text}.",
        euler.renewal.sentence,
    ]
    details = {"pseudo": True, "action": euler.renewal.text, "equations": int(used.sum())}
    details |= {"markets": markets, "criterion": -2 * objective.value(optimum.theta)}
    warnings = [*task.sample.warnings, *_doubts(objective)]
    if unsupported := _unsupported(objective, optimum.theta):
        warnings.append(unsupported)
    # Without instruments this still matters: today's states stand in for next period's.
    if len(late) and (f := objective.strength(optimum.theta, late)) is not None:
        details |= {"first_stage_f": f} if options.instruments else {}
        warnings += [
            f"the instruments are weak, with a first-stage F of {f:.1f}, so the estimates may be "
            "biased and their standard errors too small"
        ] * (f < _WEAK)
    if not options.instruments and (hidden := [s.name for s in program.states if s.hidden]):
        notes.append(
            f"OLS is right only if {listing(hidden)} is unrelated to the observed market states. "
            "If it may not be, give `--instruments`."
        )
    estimate = Estimate(
        optimum,
        observations=int(count) if count.is_integer() else count,
        warnings=tuple(warnings),
        details={**details, "notes": notes},
    )
    if not len(task.free):
        return estimate
    return _with_errors(objective, estimate, late, markets, widened=bool(unsupported))


def _least_squares(euler: Euler, first: Optimum, late: Ints) -> tuple[Projected, Optimum]:
    """Let the regressors be their own instruments, less any news that next period brings.

    They move with the parameters if the payoff is not linear. Where a regressor vanishes so does
    its instrument, and no search can leave, so such a fit is tried again from ordinary values.
    """
    task = euler.task

    def flat(fit: tuple[Projected, Optimum]) -> int:
        objective, optimum = fit
        slopes = objective.slopes(optimum.theta, late, False)
        return len(doubts_about(optimum, slopes, task.problem.space, late).flat)

    found = _settled(euler, first, late, first.theta)
    if not len(late) or not flat(found):
        return found
    start = task.ordinary.draw(
        first.theta, late, np.random.default_rng(0), np.ones(len(first.theta))
    )
    try:
        other = _settled(euler, first, late, start)
    except ModelError:
        return found
    return other if other[1].converged and flat(other) < flat(found) else found


def _settled(euler: Euler, first: Optimum, late: Ints, theta: Floats) -> tuple[Projected, Optimum]:
    """Repeat the regression until its regressors stop moving."""
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        objective = Projected(euler, euler.foreseen(theta, late))
        optimum = second_step(euler.task, objective, first, theta, verify=False)
        theta = optimum.theta
        iterations = iterations + optimum.iterations
        if not (optimum.converged and optimum.iterations):
            optimum = replace(optimum, iterations=iterations)
            if first.converged:
                optimum = verified(euler.task, objective, optimum, late)
            return objective, optimum
    advice = f"the regressors still moved after {_MOST_ROUNDS} rounds. Give `--instruments`"
    return objective, Optimum(theta, False, iterations, advice)


def _doubts(objective: Projected) -> Iterator[str]:
    euler = objective.euler
    used = objective.used
    if lost := int((euler.possible & ~euler.valid).sum()):
        yield (
            f"{lost:,} of {euler.possible.sum():,} equations were left out, since no agent of the "
            "market is in a state that they lead to. `--first-stage kernel` fills such gaps"
        )
    if lost := int((euler.valid & ~used).sum()):
        yield f"{lost:,} equations were left out, since they lack an instrument or its lag"


def _unsupported(objective: Projected, theta: Floats) -> str | None:
    """Return a warning if many equations hold the log of a frequency that is zero."""
    euler = objective.euler
    weight = objective.root**2 * objective.used
    share = float((weight * euler.lopsided(theta)).sum() / weight.sum())
    if not share > _LOPSIDED:
        return None
    lacking = (euler.never_taken & euler.visited).reshape(euler.shape).sum(axis=1)
    visits = euler.visited.reshape(euler.shape[1:]).sum(axis=0)
    places = []
    for cell in np.argsort(-lacking.ravel())[: min(NAMED, np.count_nonzero(lacking))]:
        alternative, own = divmod(int(cell), lacking.shape[1])
        state = values_text(euler.own, np.unravel_index(own, euler.own_shape))
        places.append(
            f"`{alternative_text(euler.problem, alternative)}` at `{state}` "
            f"(in {lacking[alternative, own]:,} of {visits[own]:,} markets and periods)"
        )
    return (
        f"{UNSUPPORTED}: {share:.0%} of the equations need one that nobody made, above all "
        f"{'; '.join(places)}. Use larger markets, or write the market's laws and use `nfxp`"
        + WIDENED
    )


def _possible_bias(objective: Projected, theta: Floats, free: Ints) -> Floats:
    """Return the change in the conditions if the log of each zero frequency were 1 lower.

    All of those logs err the same way, so the spread of the scores does not show it.
    """
    lowered = copy(objective)
    lowered.euler = objective.euler.with_rarer_zeros()
    before = objective.slopes(theta, free, False).gradient
    return lowered.slopes(theta, free, False).gradient - before


def _with_errors(
    objective: Projected, estimate: Estimate, late: Ints, markets: int, widened: bool
) -> Estimate:
    """Stack the first step's scores and the regression's, and sum them by market and period."""
    task = objective.euler.task
    dates = objective.euler.dates
    theta = estimate.optimum.theta
    free = task.free
    is_late = np.isin(task.free, late)
    scores = objective.scores(theta, free) * is_late
    early = Likelihood(task.sample, None, separate=True).contributions(theta, free, 1).scores
    for cells, score in early:
        scores += np.transpose([dates.total(np.append(x, 0)[cells.of_row]) for x in score.T])
    outer = row_outer(early, task.panel, len(free))
    own = objective.slopes(theta, free, False)
    blocks = [ScoreBlock(~is_late, outer, outer), ScoreBlock(is_late, own.outer, own.outer)]
    equations = EstimatingEquations(blocks, own.count)
    if task.options.se == "cluster" and markets <= len(late):
        raise OptionError(
            f"`eccp` clusters by market, and {markets} are too few for {len(late)} parameters: "
            "use `--se robust`"
        )
    many = markets >= max(_MANY_MARKETS, 2 * len(late))
    if task.options.se == "cluster" or (many and not task.options.se):
        kind = "cluster-market"
        source = "the sandwich formula, clustered by market"
        meat = clustered_variance(scores, dates.market) * markets / max(markets - 1, 1)
    else:
        lags = math.ceil(math.sqrt(dates.size / (dates.market.max() + 1)))
        kind = "newey-west"
        source = f"Newey and West's formula, with {lags} lags in each market"
        meat = _newey_west(dates, scores, lags)
    if widened:
        bias = _possible_bias(objective, theta, free) * is_late
        meat = meat + np.outer(bias, bias)
    inference = sandwich(equations, meat, task.problem.space, free, estimate.optimum)
    if (periods := int(objective.used.any(axis=0).sum())) <= max(objective.basis.shape[-1], 10):
        message = f"{periods} periods in all markets are too few for standard errors"
        inference = inference.withheld(Diagnostic("few-periods", message))
    notes = [f"Standard errors, in brackets, are from {source}.", *estimate.details["notes"]]
    details = {**estimate.details, "notes": notes}
    return inference.added_to(replace(estimate, se=kind, details=details))


def _newey_west(dates: Dates, scores: Floats, lags: int) -> Floats:
    meat = scores.T @ scores
    padded = np.vstack([scores, np.zeros(scores.shape[1])])
    for lag in range(1, lags + 1):
        cross = scores.T @ padded[dates.shifted(lag)]
        meat += (1 - lag / (lags + 1)) * (cross + cross.T)
    return np.asarray(meat)
