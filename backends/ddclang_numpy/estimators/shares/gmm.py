"""Two-step GMM for market shares (Berry, Levinsohn and Pakes 1995; Gowrisankaran and Rysman 2012).

The hidden attribute ξ(θ) that matches the shares is unrelated to the instruments Z:

    g(θ) = Zᵀ ξ(θ)        Z: (row, moment)

The first step has the weights of two-stage least squares, W ∝ (Zᵀ Z)⁻¹. With W = R Rᵀ, the
residuals r = Rᵀ g, their Jacobian G and their covariance S, which sums over rows or over products,

    Var(θ̂) = (Gᵀ G)⁻¹ Gᵀ S G (Gᵀ G)⁻¹        (free entries, free entries)
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.data.product_data import valued
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, NotSolved, OptionError, counted, listing
from ddclang.estimation.covariance import EstimatingEquations, sandwich
from ddclang.estimation.gmm import GmmFit, HansenTest, two_step_gmm
from ddclang.estimation.task import Estimate, Task
from ddclang.flags import flag
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.shares.history import open_markets, prepared
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.estimators.shares import instruments
from ddclang_numpy.estimators.shares.linear import LinearParameters
from ddclang_numpy.estimators.shares.moments import HiddenAttribute, WeightedMoments

# The gain in the criterion that is left when a step ends.
_FIRST_STEP_GAIN = 1e-2
_SECOND_STEP_GAIN = 1e-4
_STATIC_GAIN = 1e-10  # in either step, where no grid puts kinks in the fit

_MULTIPLES = (1, 2, 0.5, 4, 8)  # of the start, which are tried in turn
_LEAST_SPREAD = 1e-8  # of the hidden attribute
_SINGULAR = 1e-12  # an eigenvalue of the moments' covariance, relative to the largest or to 1
_REJECTED = 0.001  # the p-value of Hansen's test
_OFF_GRID = 0.25  # of purchases
_KINKS = 0.1  # standard errors: how far apart searches may end, where grids put kinks in the fit


@dataclass(frozen=True, eq=False)
class ShareMoments:
    """The `MomentConditions` g(θ) = Zᵀ ξ(θ). Its weights come as the moments that they weigh."""

    task: Task
    names: list[str]  # of the instruments
    unscaled: WeightedMoments  # with W = (Zᵀ Z)⁻¹
    clusters: Ints | None  # each row's cluster, if the errors are clustered

    @property
    def static(self) -> bool:
        return bool(self.unscaled.hidden.demand.unchanging)

    def first_step(self) -> tuple[Optimum, WeightedMoments]:
        """Take W = (σ² Zᵀ Z)⁻¹, with σ the spread of ξ at the start, so that r is near unit scale.

        Off a holding's grid the fit is flat and has false minima, and shares are hard to match. A
        search that ends there, or cannot begin, is made again from the next start.
        """
        task = self.task
        unscaled = self.unscaled
        hidden = unscaled.hidden
        gain = _STATIC_GAIN if self.static else _FIRST_STEP_GAIN
        tried = []
        for theta in _starts(unscaled, unscaled.space.inside(unscaled.space.start, task.free)):
            if not np.isfinite(hidden(theta)).all():
                continue
            spread = max(float(hidden(unscaled.completed(theta)).std()), _LEAST_SPREAD)
            moments = unscaled.with_instruments(unscaled.instruments / spread)
            optimum = moments.minimize(task, theta, gain)
            tried.append((optimum, moments))
            if max(hidden.history(optimum.theta).clipped().values(), default=0) < _OFF_GRID:
                break
        if not tried:
            error = hidden.demand.products.hidden[0].span.error(
                "at and around the starting values, no value of this gives the data's shares",
                "try other starting values, or wider grids, and check that shares are of all "
                "consumers",
            )
            raise NotSolved(error.diagnostics)
        return min(tried, key=lambda fit: unscaled.criterion(fit[0].theta))

    def efficient_weights(self, first: Optimum, weights: WeightedMoments) -> WeightedMoments | None:
        """With S = U Λ Uᵀ at the first step's estimate, R becomes R U Λ^(-1/2)."""
        eigenvalues, eigenvectors = np.linalg.eigh(weights.variance(first.theta, self.clusters))
        if not (first.converged and eigenvalues[0] > _SINGULAR * max(eigenvalues[-1], 1)):
            return None
        return weights.with_instruments(weights.instruments @ eigenvectors / np.sqrt(eigenvalues))

    def second_step(
        self, start: Floats, weights: WeightedMoments
    ) -> tuple[Optimum, WeightedMoments]:
        gain = _STATIC_GAIN if self.static else _SECOND_STEP_GAIN
        return weights.minimize(self.task, start, gain), weights


def estimate(task: Task) -> Estimate:
    for name in ("two_step", "skip_impossible"):
        if getattr(task.options, name):
            raise OptionError(
                f"`{flag(name)}` has no effect on market shares, which have no likelihood"
            )
    conditions = _conditions(task)
    return _conclude(conditions, two_step_gmm(conditions))


def _conditions(task: Task) -> ShareMoments:
    space = task.problem.space
    product_data = task.panel.product_data
    assert product_data is not None
    demand = Demand(task.problem.program, task.options.accuracy)
    prepared(demand, product_data)
    consumers = demand.consumers(demand.bindings(space.inside(space.start, task.free)))
    markets = open_markets(demand, product_data, consumers.look_ahead)
    linear = LinearParameters(demand, markets, task.free)
    names, used, basis = _instruments(task, markets, linear)
    clusters = _clusters(task, markets)[used] if task.options.se == "cluster" else None
    _require_enough(task, len(names), int(used.sum()), clusters)
    unscaled = WeightedMoments(HiddenAttribute(demand, markets, linear), used, basis, task.free)
    return ShareMoments(task, names, unscaled, clusters)


def _clusters(task: Task, markets: Sequence[MarketData]) -> Ints:
    """Return each row's cluster, which is its product unless `--cluster` names a column."""
    panel = task.panel
    assert panel.product_data is not None
    market, period, product = np.concatenate([each.places for each in markets]).T
    if panel.cluster is None:
        if "product" in panel.product_data.absent:
            raise OptionError(
                f"`--se cluster` goes by product, and {panel.source} has no column for that: name "
                "it with `--column product=COL`, or another with `--cluster`"
            )
        return np.asarray(product)
    table = np.zeros(panel.product_data.listed.shape, dtype=np.intp)
    table[panel.market, panel.period, panel.agent] = panel.cluster
    return np.asarray(table[market, period, product])


def _starts(moments: WeightedMoments, given: Floats) -> list[Floats]:
    """Return multiples of the start in the attributes' units, and last the start as it was given.

    If some entries had to be rescaled, only their size is in doubt, and the best fit goes first.
    """
    space = moments.space
    scalable = moments.scalable
    start = moments.in_scale(given)
    rescaled = scalable[start[scalable] != given[scalable]]
    doubted = rescaled if len(rescaled) else scalable

    def multiple(factor: float) -> Floats:
        theta = start.copy()
        theta[doubted] = np.clip(factor * start, space.low, space.high)[doubted]
        return space.inside(theta, moments.free)

    def misfit(theta: Floats) -> float:
        return float(np.nan_to_num(np.linalg.norm(moments(moments.completed(theta))), nan=np.inf))

    starts = [multiple(factor) for factor in (_MULTIPLES if len(doubted) else _MULTIPLES[:1])]
    return [*sorted(starts, key=misfit), given] if len(rescaled) else starts


def _instruments(
    task: Task, markets: Sequence[MarketData], linear: LinearParameters
) -> tuple[list[str], Bools, Floats]:
    """Return their names, the rows that have them all, and an orthonormal basis on those rows."""
    products = markets[0].demand.products
    constant = {"1": np.ones(len(linear.regressors))}
    if texts := task.options.instruments:
        regressors = linear.free_of(attribute.variable for attribute in products.attributes)
        columns = instruments.listed(markets, texts)
    else:
        regressors = linear.free_of(instruments.endogenous(products))
        columns = instruments.implied(markets, {**constant, **regressors})
    columns = {**constant, **columns, **regressors}
    used = np.logical_and.reduce([np.isfinite(column) for column in columns.values()])
    if not used.any():
        raise DataError(
            f"no row of {task.panel.source} has every instrument. A lag is the same product's, "
            "that many periods before: use shorter ones, or check `--time` and `--period`."
        )
    names, basis = instruments.independent({name: x[used] for name, x in columns.items()})
    return names, used, basis


def _require_enough(task: Task, moments: int, rows: int, clusters: Ints | None) -> None:
    space = task.problem.space
    unknown = len(space.directions(space.start, task.free)[0])
    if moments < unknown:
        raise OptionError(
            f"the instruments give {moments} distinct moments, too few for {unknown} parameters: "
            "name more with `--instruments`, or hold some parameters with `--fix`"
        )
    units = "products" if task.panel.cluster is None else "clusters"
    count, what = (rows, "rows") if clusters is None else (len(np.unique(clusters)), units)
    if count <= moments:
        remedy = "" if clusters is None else ", or use `--se robust`"
        raise OptionError(
            f"{count} {what} are too few to weight {moments} moments: give fewer "
            f"`--instruments`{remedy}"
        )


def _conclude(conditions: ShareMoments, fit: GmmFit[WeightedMoments]) -> Estimate:
    task = conditions.task
    space = task.problem.space
    moments = fit.weights
    hidden = moments.hidden
    theta = fit.optimum.theta
    history = hidden.history(theta)
    found = Estimate(fit.optimum, int(moments.used.sum()))
    warnings = [*history.warnings(), *_doubts(task, hidden.demand, moments.used)]
    if fit.optimum.converged and not fit.efficient:
        message = "the moments' covariance is singular, so these are the first step's estimates"
        warnings.append(Diagnostic("singular-weights", message))
    fitted = 0
    if len(space.directions(theta, task.free)[0]):
        jacobian = moments.jacobian(theta)
        variance = jacobian.T @ moments.variance(theta, conditions.clusters) @ jacobian
        equations = EstimatingEquations.of_least_squares(jacobian)
        objective = moments.objective()
        inference = sandwich(equations, variance, space, task.free, fit.optimum, objective)
        fitted = inference.identification.informed.shape[1]
        warnings += inference.warnings
        found = replace(inference.added_to(found), se=task.options.se or "robust")
    test = HansenTest(moments.criterion(theta), len(conditions.names), fitted)
    p_value = test.p_value if fit.efficient else None
    notes = [f"The instruments are {listing(conditions.names, 20)}."]
    if p_value is not None:
        notes.append(test.sentence)
        if p_value < _REJECTED and len(moments.linear) < len(task.free):
            message = (
                "Hansen's test rejects the model. Before you blame it or the instruments, rule out "
                "a local minimum with `--starts`"
            )
            warnings.append(Diagnostic("hansen-rejects", message))
    notes.append(
        f"The shares were matched {hidden.count:,} times, in {hidden.sweeps:,} sweeps, and "
        f"at the estimates to within {history.residual:.0e}."
    )
    if task.options.instruments:
        warnings += _endogenous_by_oversight(task, conditions.unscaled)
    details: dict[str, Any] = {
        "moments": len(conditions.names),
        "instruments": conditions.names,
        "hansen": None if p_value is None else test.to_dict(),
        "linear": [space.names[k] for k in moments.linear],
        "inversion": {"count": hidden.count, "sweeps": hidden.sweeps, "residual": history.residual},
        "unit": "product",
        "notes": notes,
        # Only the first step's weights are the same from every start, so its criterion ranks them.
        "criterion": conditions.unscaled.criterion(fit.first.theta),
    }
    if not conditions.static:
        details["precision"] = _KINKS
    return replace(found, warnings=tuple(warnings), details=details)


def _endogenous_by_oversight(task: Task, unscaled: WeightedMoments) -> Iterator[Diagnostic]:
    """Warn of the attributes that `--instruments` leaves out, unless that is plainly meant.

    It is meant for one whose rule uses the hidden attribute, and for a sole one with no rule.
    """
    hidden = unscaled.hidden
    products = hidden.demand.products
    left_out = instruments.left_out(
        hidden.markets, hidden.linear, unscaled.used, unscaled.instruments
    )
    meant = instruments.endogenous(products)
    if len(left_out) == 1:
        meant += [each.variable for each in products.attributes if each.expr is None]
    names = [variable.name for variable in left_out if variable not in meant]
    if names:
        verb, which = ("is", "it is") if len(names) == 1 else ("are", "any of them is")
        longer = ", ".join([names[0], *(task.options.instruments or ())])
        message = (
            f"{listing(names)} {verb} not among the instruments, and so {verb} treated as "
            f"endogenous, at a cost in precision. If {which} unrelated to "
            f'`{products.hidden[0].name}`, include it, as in `--instruments "{longer}"`'
        )
        yield Diagnostic("treated-as-endogenous", message, names)


def _doubts(task: Task, demand: Demand, used: Bools) -> Iterator[Diagnostic]:
    products = demand.products
    if not used.all():
        rows = counted((~used).sum(), "rows", "lacks", "lack")
        message = f"{rows} an instrument or its lag, and can give no moment"
        yield Diagnostic("rows-left-out", message)
    without_rule = [each.variable for each in products.attributes if each.expr is None]
    trusted = [v.name for v in valued(demand.program, where=False) if v in without_rule]
    if trusted and not task.options.instruments and not instruments.endogenous(products):
        message = (
            f"no attribute's rule uses `{products.hidden[0].name}`, so {listing(trusted)} served "
            "as exogenous. If a price responds to it, write a rule that says so, or give "
            "`--instruments`"
        )
        yield Diagnostic("treated-as-exogenous", message, trusted)
