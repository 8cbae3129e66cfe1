"""Scott's (2013) regression: least squares on the Euler equations, with or without instruments.

`euler.py` gives a gap for each group g and date d. Let Z_g be an orthonormal basis for a constant
and the instruments, over the dates of one group, and w_g its weight. The estimate minimizes

    Σ_g w_g |Z_gᵀ gap_g(θ)|²

which is two-stage least squares. With no instruments given, the regressors are their own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, ModelError, OptionError, listing
from ddclang.estimation.clusters import cluster_of_each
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
from ddclang.numerics.doubts import doubts_about
from ddclang.numerics.jets import Numbers
from ddclang.numerics.maximize import Optimum
from ddclang.numerics.squares import SumOfSquares
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import (
    maximize_second_step,
    second_step_entries,
    whole_if_possible,
)
from ddclang_numpy.estimators.ccp.euler import EulerEquations, MarketPeriods
from ddclang_numpy.estimators.ccp.instruments import instrument_columns
from ddclang_numpy.estimators.ccp.own_states import with_own_traits
from ddclang_numpy.estimators.ccp.support import (
    NAMED,
    UNSUPPORTED,
    WIDENED,
    alternative_text,
)
from ddclang_numpy.estimators.ccp.valuation import gradient_of

_MANY_MARKETS = 20  # from this many, standard errors are clustered by default
_FEW_PERIODS = 10  # in all markets together; up to this many give no standard errors
_MOST_ROUNDS = 50
_LOPSIDED = 0.05  # of the equations
_WEAK = 10  # a first-stage F below this
_COLLINEAR_INSTRUMENTS = 1e-10  # a singular value of columns of length 1
_COLLINEAR_REGRESSORS = 1e-8  # likewise
_PERFECT_FIT = 1 - 1e-12  # the highest R², so that F is finite
_TINY = 1e-300


class EulerRegression:
    """The gaps, as far as a constant and the `instruments`, by ([group,] date, column), predict.

    Each group is projected on its own, and weighs by its usual number of agents. A weight that
    followed each period's number would follow last period's hidden shock too. With logits for a
    first stage, it also weighs by its usual `information`.
    """

    def __init__(self, euler: EulerEquations, instruments: Floats) -> None:
        self.euler = euler
        self.used: Bools = euler.valid & np.isfinite(instruments).all(axis=-1)  # (group, date)
        if not self.used.any():
            raise DataError(
                f"no market and period of {euler.task.panel.source} has every instrument and a "
                "next period. Use shorter lags, and check `--time` and `--market`."
            )
        self.date_count = int(self.used.any(axis=0).sum())
        usual = np.where(self.used, euler.sizes, 0.0).sum(axis=1) / self.date_count
        dates = np.maximum(self.used.sum(axis=1), 1)
        weight = usual * (np.where(self.used, euler.information, 0.0).sum(axis=1) / dates)
        self.root: Floats = np.sqrt(weight / weight.max())[:, None]  # √w
        columns = np.where(self.used[..., None], instruments, 0.0)
        constant = self.used[..., None] / np.sqrt(dates)[:, None, None]
        size = np.linalg.norm(columns, axis=1, keepdims=True) + _TINY
        centred = columns - constant * (constant * columns).sum(axis=1, keepdims=True)
        directions, lengths, _ = np.linalg.svd(centred / size, full_matrices=False)
        directions = np.where((lengths > _COLLINEAR_INSTRUMENTS)[:, None], directions, 0.0)
        self.basis: Floats = np.concatenate([constant, directions], -1)  # Z: (group, date, column)

    def moments(self, gaps: Numbers) -> Numbers:
        """Return √w Zᵀ gap, by (group, column)."""
        weighed = self.basis * self.root[..., None]
        return jets.linear(lambda x: np.einsum("gdk,gd...->gk...", weighed, x), gaps)

    @property
    def objective(self) -> SumOfSquares:
        """The search takes Gauss–Newton steps, as if the gaps were linear."""

        def residuals(theta: Floats, free: Ints | None, order: int) -> Numbers:
            return self.moments(self.euler.gaps(theta, free, order))

        return SumOfSquares(residuals, float(self.used.sum()), linear=True)

    def scores(self, theta: Floats, free: Ints) -> Floats:
        """Return each date's part of the gradient: -Σ_g w_g gap · (Z Zᵀ ∂gap/∂θ)."""
        gaps = self.euler.gaps(theta, free, 1)
        fitted = self.basis @ self.moments(gradient_of(gaps, len(free)))
        return np.asarray(-np.einsum("gdk,gd->dk", fitted, self.root * jets.value_of(gaps)))

    def strength(self, theta: Floats, entries: Ints) -> float | None:
        """Return the first stage's F for the mix of regressors that is predicted worst.

        With that mix's R² and k instruments, F = R² / (1 - R²) · (dates - k - 1) / k.
        """
        size = len(entries)
        slopes = gradient_of(self.euler.gaps(theta, entries, 1), size)
        regressors = np.where(self.used[..., None], slopes, 0.0)
        projections = self.moments(regressors)
        weighed = regressors * self.root[..., None]
        norms = np.linalg.norm(weighed, axis=(0, 1)) + _TINY
        centred = (weighed - self.basis[..., :1] * projections[:, :1]).reshape(-1, size) / norms
        _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
        kept = lengths > _COLLINEAR_REGRESSORS
        if not kept.any():
            return None
        whitening = axes[kept].T / lengths[kept]
        explained = projections[:, 1:].reshape(-1, size) / norms @ whitening
        r_squared = float(np.clip(np.linalg.eigvalsh(explained.T @ explained)[0], 0, _PERFECT_FIT))
        count = self.basis.shape[-1] - 1
        return r_squared / (1 - r_squared) * max(self.date_count - count - 1, 0) / max(count, 1)


def eccp(whole: Task) -> Estimate:
    program, panel = with_own_traits(whole)
    options = whole.options
    task = Task(Problem(as_seen(program), options.accuracy), panel, options)
    first = first_step(task)
    entries = second_step_entries(task)
    euler = EulerEquations(task, first.theta)
    if options.instruments:
        columns = instrument_columns(
            program, task.panel, options.instruments, euler.dates.lagged_mean
        )
        regression = EulerRegression(euler, np.transpose(columns or [np.zeros(euler.dates.size)]))
        optimum = maximize_second_step(task, regression.objective, first, first.theta, entries)
    else:
        regression, optimum = _least_squares(euler, first, entries)
    theta = optimum.theta
    used = regression.used
    points = used.reshape(len(euler.others), -1).any(axis=0)
    count = float(euler.sizes.reshape(len(euler.others), -1)[0, points].sum())
    markets = len(np.unique(euler.dates.market[used.any(axis=0)]))
    form = f"IV, with {listing(options.instruments, 30)}" if options.instruments else "OLS"
    notes = [
        f"The regression is by {form}, on {used.sum():,} equations from {markets:,} "
        f"{'markets' if markets > 1 else 'market'}. Choice probabilities in each market and period "
        f"are first estimated by {euler.first_stage_text}.",
        euler.renewal.sentence,
    ]
    details = {"pseudo": True, "action": euler.renewal.text, "equations": int(used.sum())}
    details |= {"markets": markets, "criterion": -2 * regression.objective.value(theta)}
    unsupported = _unsupported(regression, theta)
    warnings = [*task.sample.warnings, *_left_out(regression), *unsupported]
    # Without instruments this still matters: today's states stand in for next period's.
    strength = regression.strength(theta, entries) if len(entries) else None
    if strength is not None and options.instruments:
        details["first_stage_f"] = strength
    if strength is not None and strength < _WEAK:
        message = (
            f"the instruments are weak, with a first-stage F of {strength:.1f}, so the estimates "
            "may be biased and their standard errors too small"
        )
        warnings.append(Diagnostic("weak-instruments", message, options.instruments))
    hidden = [state.name for state in program.states if state.hidden]
    if hidden and not options.instruments:
        notes.append(
            f"OLS is right only if {listing(hidden)} is unrelated to the observed market states. "
            "If it may not be, give `--instruments`."
        )
    estimate = Estimate(
        optimum,
        observations=whole_if_possible(count),
        warnings=tuple(warnings),
        details={**details, "notes": notes},
    )
    if not len(task.free):
        return estimate
    return _with_errors(regression, estimate, entries, markets, widened=bool(unsupported))


def _least_squares(
    euler: EulerEquations, first: Optimum, entries: Ints
) -> tuple[EulerRegression, Optimum]:
    """Let the regressors be their own instruments, less any news that next period brings.

    They move with the parameters if the payoff is not linear. Where a regressor vanishes so does
    its instrument, and no search can leave, so such a fit is tried again from ordinary values.
    """
    task = euler.task

    def flat(fit: tuple[EulerRegression, Optimum]) -> int:
        regression, optimum = fit
        slopes = regression.objective.slopes(optimum.theta, entries, False)
        return len(doubts_about(optimum, slopes, task.problem.space, entries).flat)

    found = _settled(euler, first, entries, first.theta)
    if not len(entries) or not flat(found):
        return found
    start = task.ordinary.draw(
        first.theta, entries, np.random.default_rng(0), np.ones(len(first.theta))
    )
    try:
        other = _settled(euler, first, entries, start)
    except ModelError:
        return found
    return other if other[1].converged and flat(other) < flat(found) else found


def _settled(
    euler: EulerEquations, first: Optimum, entries: Ints, theta: Floats
) -> tuple[EulerRegression, Optimum]:
    """Repeat the regression until its regressors stop moving."""
    iterations = 0
    for _ in range(_MOST_ROUNDS):
        regression = EulerRegression(euler, euler.foreseen(theta, entries))
        optimum = maximize_second_step(
            euler.task, regression.objective, first, theta, entries, verify=False
        )
        theta = optimum.theta
        iterations += optimum.iterations
        if not (optimum.converged and optimum.iterations):
            optimum = replace(optimum, iterations=iterations)
            if first.converged:
                optimum = verified(euler.task, regression.objective, optimum, entries)
            return regression, optimum
    advice = f"the regressors still moved after {_MOST_ROUNDS} rounds. Give `--instruments`"
    return regression, Optimum(theta, False, iterations, advice)


def _left_out(regression: EulerRegression) -> Iterator[Diagnostic]:
    euler = regression.euler
    lost = int((euler.possible & ~euler.valid).sum())
    if lost:
        message = (
            f"{lost:,} of {euler.possible.sum():,} equations were left out, since no agent of the "
            "market is in a state that they lead to"
        )
        if not euler.own.unlisted:
            message += ". `--first-stage kernel` fills such gaps"
        yield Diagnostic("unseen-states", message)
    lost = int((euler.valid & ~regression.used).sum())
    if lost:
        message = f"{lost:,} equations were left out, since they lack an instrument or its lag"
        yield Diagnostic("missing-instruments", message)


def _unsupported(regression: EulerRegression, theta: Floats) -> list[Diagnostic]:
    """Warn if many equations hold the log of a frequency that is zero."""
    euler = regression.euler
    weight = np.where(regression.used, regression.root**2, 0.0)
    share = float((weight * euler.lopsided(theta)).sum() / weight.sum())
    if not share > _LOPSIDED:
        return []
    lacking = (euler.never_taken & euler.visited).reshape(euler.shape).sum(axis=1)
    visits = euler.visited.reshape(euler.shape[1:]).sum(axis=0)
    places: dict[str, str] = {}
    for cell in np.argsort(-lacking.ravel())[: np.count_nonzero(lacking)]:
        alternative, own = divmod(int(cell), lacking.shape[1])
        state = euler.own.text(own)
        place = f"`{alternative_text(euler.problem, alternative)}`" + (
            f" at `{state}`" if state else ""
        )
        how_often = f"(in {lacking[alternative, own]:,} of {visits[own]:,} markets and periods)"
        places.setdefault(place, f"{place} {how_often}")
        if len(places) == NAMED:
            break
    message = (
        f"{UNSUPPORTED}: {share:.0%} of the equations need one that nobody made, above all "
        f"{'; '.join(places.values())}. Use larger markets, or write the market's laws and use "
        "`nfxp`"
    )
    return [Diagnostic("rare-choices", message + WIDENED)]


def _possible_bias(regression: EulerRegression, theta: Floats, free: Ints) -> Floats:
    """Return the change in the equations if the log of each zero frequency were 1 lower.

    All of those logs err the same way, so the spread of the scores does not show it.
    """
    lowered = copy(regression)
    lowered.euler = regression.euler.with_rarer_zeros()
    before = regression.objective.slopes(theta, free, False).gradient
    return lowered.objective.slopes(theta, free, False).gradient - before


def _with_errors(
    regression: EulerRegression, estimate: Estimate, entries: Ints, markets: int, widened: bool
) -> Estimate:
    """Stack the first step's scores and the regression's, and sum them by market and period.

    With those sums s, the sandwich's B is Σ (Σ_t s)(Σ_t s)ᵀ · M / (M - 1) over M markets, if they
    are many. Otherwise it is Newey and West's.
    """
    task = regression.euler.task
    dates = regression.euler.dates
    theta = estimate.optimum.theta
    free = task.free
    in_second_step = np.isin(task.free, entries)
    scores = np.where(in_second_step, regression.scores(theta, free), 0.0)
    of_moves = Likelihood(task.sample, None, separate=True).contributions(theta, free, 1).scores
    for cells, score in of_moves:
        for k, column in enumerate(score.T):
            by_row = np.append(column, 0.0)[cells.of_row]  # a row in no cell has the score 0
            scores[:, k] += dates.total(by_row)
    outer = row_outer(of_moves, task.panel, len(free))
    own = regression.objective.slopes(theta, free, False)
    blocks = [
        ScoreBlock(~in_second_step, outer, outer),
        ScoreBlock(in_second_step, own.outer, own.outer),
    ]
    equations = EstimatingEquations(blocks, own.count)
    unit, cluster = "market", dates.market
    if task.panel.cluster is not None and task.options.se == "cluster":
        why = "`eccp` has one equation for all of them"
        unit = "the column in `--cluster`"
        cluster = cluster_of_each(task.panel, dates.of_row, "market and period", why)
        markets = task.panel.clusters
    if task.options.se == "cluster" and markets <= len(entries):
        raise OptionError(
            f"`eccp` clusters by {unit}, and {markets} are too few for {len(entries)} parameters: "
            "use `--se robust`"
        )
    many = markets >= max(_MANY_MARKETS, 2 * len(entries))
    if task.options.se == "cluster" or (many and not task.options.se):
        kind = "cluster-market"
        source = f"the sandwich formula, clustered by {unit}"
        variance = clustered_variance(scores, cluster) * markets / max(markets - 1, 1)
    else:
        lags = math.ceil(math.sqrt(dates.size / (dates.market.max() + 1)))
        kind = "newey-west"
        source = f"Newey and West's formula, with {lags} lags in each market"
        variance = _newey_west(dates, scores, lags)
    if widened:
        bias = np.where(in_second_step, _possible_bias(regression, theta, free), 0.0)
        variance = variance + np.outer(bias, bias)
    inference = sandwich(equations, variance, task.problem.space, free, estimate.optimum)
    if regression.date_count <= max(regression.basis.shape[-1], _FEW_PERIODS):
        message = f"{regression.date_count} periods in all markets are too few for standard errors"
        inference = inference.withheld(Diagnostic("few-periods", message))
    note = f"Standard errors, in brackets, are from {source}."
    return inference.added_to(replace(estimate, se=kind, error_notes=(note,)))


def _newey_west(dates: MarketPeriods, scores: Floats, lags: int) -> Floats:
    """Return Γ_0 + Σ_l (1 - l / (lags + 1)) (Γ_l + Γ_lᵀ), with Γ_l = Σ s_t s_{t+l}ᵀ by market."""
    variance = scores.T @ scores
    padded = np.vstack([scores, np.zeros(scores.shape[1])])
    for lag in range(1, lags + 1):
        cross = scores.T @ padded[dates.shifted(lag)]
        variance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return np.asarray(variance)
