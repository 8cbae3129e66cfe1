"""Two-step GMM: the hidden attribute that matches the shares is unrelated to the instruments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ddclang.data.product_data import valued
from ddclang.errors import DataError, NotSolved, OptionError, counted, listing
from ddclang.estimation.covariance import (
    EstimatingEquations,
    sandwich,
)
from ddclang.estimation.task import Estimate, Task
from ddclang.ir.variables import Variable
from ddclang.numerics.least_squares import MOST_ITERATIONS
from ddclang.numerics.maximize import Optimum
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.demand.shares.history import open_stalls, prepared
from ddclang_numpy.demand.shares.primitives import Demand, MarketData
from ddclang_numpy.estimators.shares import instruments
from ddclang_numpy.estimators.shares.linear import Linear
from ddclang_numpy.estimators.shares.moments import Inversion, Moments

_LOOSE, _TIGHT, _STATIC = 1e-2, 1e-4, 1e-10  # the gain left when a step ends
_MULTIPLES = (1, 2, 0.5, 4, 8)
_REJECTED = 0.001
_OFF_GRID = 0.25  # of purchases
_KINKS = 0.1  # standard errors: how far apart searches may end, where grids put kinks in the fit


def estimate(task: Task) -> Estimate:
    options = task.options
    table = task.panel
    space = task.problem.space
    free = task.free
    assert table.shelf is not None
    for name in ("two_step", "skip_impossible"):
        if getattr(options, name):
            raise OptionError(f"`{name}` has no effect on market shares, which have no likelihood")
    demand = Demand(task.problem.program, options.accuracy)
    theta = space.inside(space.start, free)
    prepared(demand, table.shelf)
    stalls = open_stalls(demand, table.shelf, demand.consumers(demand.bindings(theta)).look_ahead)
    linear = Linear(demand, stalls, free)
    rough = not demand.unchanging
    names, used, basis = _instruments(task, stalls, linear)
    product = np.concatenate([stall.places[:, 2] for stall in stalls])
    clusters = product[used] if options.se == "cluster" else None
    _require_enough(task, len(names), int(used.sum()), clusters)
    inversion = Inversion(demand, stalls, linear)
    limit = options.max_iterations or MOST_ITERATIONS
    moments = Moments(inversion, used, basis, free)
    optimum, spread = _first_step(task, moments, theta, _LOOSE if rough else _STATIC, limit)
    moments = Moments(inversion, used, basis / spread, free)
    once = optimum
    sizes, turn = np.linalg.eigh(moments.variance(once.theta, clusters))
    if second := once.converged and sizes[0] > 1e-12 * max(sizes[-1], 1):
        moments = Moments(inversion, used, moments.weighted @ turn / np.sqrt(sizes), free)
        optimum = moments.minimize(task, once.theta, _TIGHT if rough else _STATIC, limit)
        optimum = replace(optimum, iterations=once.iterations + optimum.iterations)
        optimum = replace(optimum, notes=tuple(dict.fromkeys([*once.notes, *optimum.notes])))
    found = _conclude(task, moments, optimum, names, clusters, bool(second))
    # Only the first step's weights are the same from every start, so its criterion ranks them.
    own = {"criterion": float(np.sum((inversion(once.theta)[used] @ basis) ** 2))}
    own |= {"precision": _KINKS} if rough else {}
    left_out = instruments.left_out(stalls, linear, used, basis) if options.instruments else []
    warnings = (*found.warnings, *_endogenous_by_oversight(task, demand, left_out))
    return replace(found, warnings=warnings, details={**found.details, **own})


def _first_step(
    task: Task, moments: Moments, start: Floats, gain: float, limit: int
) -> tuple[Optimum, float]:
    """Return the fit with two-stage least squares' weights, and the hidden attribute's spread.

    Off a holding's grid the fit is flat and has false minima, and shares are hard to match. A
    search that ends there, or cannot begin, is made again from the next start.
    """
    inversion = moments.inversion
    tried = []
    for theta in _starts(moments, start):
        if not np.isfinite(inversion(theta)).all():
            continue
        spread = max(float(inversion(moments.completed(theta)).std()), 1e-8)
        own = Moments(inversion, moments.used, moments.weighted / spread, moments.free)
        tried.append((found := own.minimize(task, theta, gain, limit), spread))
        if max(inversion.history(found.theta).clipped().values(), default=0) < _OFF_GRID:
            break
    if not tried:
        error = inversion.demand.products.hidden[0].span.error(
            "at and around the starting values, no value of this gives the data's shares",
            "try other starting values, or wider grids, and check that shares are of all consumers",
        )
        raise NotSolved(error.diagnostics)
    return min(tried, key=lambda pair: float(np.linalg.norm(moments(pair[0].theta))))


def _starts(moments: Moments, given: Floats) -> list[Floats]:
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
    task: Task, stalls: Sequence[MarketData], linear: Linear
) -> tuple[list[str], Bools, Floats]:
    """Return their names, the rows that have them all, and an orthonormal basis on those rows."""
    products = stalls[0].demand.products
    constant = {"1": np.ones(len(linear.regressors))}
    if texts := task.options.instruments:
        regressors = linear.free_of(attribute.variable for attribute in products.attributes)
        columns = instruments.listed(stalls, texts)
    else:
        regressors = linear.free_of(instruments.endogenous(products))
        columns = instruments.implied(stalls, {**constant, **regressors})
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
    if moments < (unknown := len(space.directions(space.start, task.free)[0])):
        raise OptionError(
            f"the instruments give {moments} distinct moments, too few for {unknown} parameters: "
            "name more with `--instruments`, or hold some parameters with `--fix`"
        )
    count, what = (rows, "rows") if clusters is None else (len(np.unique(clusters)), "products")
    if count <= moments:
        remedy = "" if clusters is None else ", or use `--se robust`"
        raise OptionError(
            f"{count} {what} are too few to weight {moments} moments: give fewer "
            f"`instruments`{remedy}"
        )


def _conclude(
    task: Task,
    moments: Moments,
    optimum: Optimum,
    names: list[str],
    clusters: Ints | None,
    second: bool,
) -> Estimate:
    theta = optimum.theta
    space = task.problem.space
    free = task.free
    inversion = moments.inversion
    demand = inversion.demand
    found = inversion.history(theta)
    warnings = [*found.warnings(), *_doubts(task, demand, moments.used)]
    if optimum.converged and not second:
        warnings.append(
            "the moments' covariance is singular, so these are the first step's estimates"
        )
    covariance = None
    fitted = 0
    unidentified = 0
    if len(space.directions(theta, free)[0]):
        slopes = moments.jacobian(theta)
        variance = slopes.T @ moments.variance(theta, clusters) @ slopes
        equations = EstimatingEquations.of_least_squares(slopes)
        inference = sandwich(equations, variance, space, free, optimum, moments.objective())
        fitted = inference.identification.informed.shape[1]
        unidentified = inference.identification.unidentified
        warnings += inference.warnings
        covariance = inference.covariance
    criterion = float(moments(theta) @ moments(theta))
    spare = len(names) - fitted
    notes = [f"The instruments are {listing(names, 20)}."]
    hansen = None
    if second and spare > 0:
        p_value = float(chdtrc(spare, criterion))
        hansen = {"statistic": criterion, "degrees_of_freedom": spare, "p_value": p_value}
        notes.append(
            f"Hansen's test of the {len(names)} moments: J = {criterion:.3f} on {spare} degrees of "
            f"freedom, p = {p_value:.3f}."
        )
        if p_value < _REJECTED and len(moments.linear) < len(free):
            warnings.append(
                "Hansen's test rejects the model. Before you blame it or the instruments, rule out "
                "a local minimum with `--starts`"
            )
    notes.append(
        f"The shares were matched {inversion.count:,} times, in {inversion.sweeps:,} sweeps, and "
        f"at the estimates to within {found.residual:.0e}."
    )
    details: dict[str, Any] = {
        "moments": len(names),
        "instruments": names,
        "hansen": hansen,
        "linear": [space.names[k] for k in moments.linear],
        "inversion": {
            "count": inversion.count,
            "sweeps": inversion.sweeps,
            "residual": found.residual,
        },
        "unit": "product",
        "notes": notes,
    }
    se = "none" if covariance is None else task.options.se or "robust"
    return Estimate(
        optimum,
        int(moments.used.sum()),
        covariance,
        se,
        unidentified=unidentified,
        warnings=tuple(warnings),
        details=details,
    )


def _endogenous_by_oversight(
    task: Task, demand: Demand, left_out: Sequence[Variable]
) -> Iterator[str]:
    """Warn of the attributes that `--instruments` leaves out, unless that is plainly meant.

    It is meant for one whose rule uses the hidden attribute, and for a sole one with no rule.
    """
    products = demand.products
    meant = instruments.endogenous(products)
    if len(left_out) == 1:
        meant += [each.variable for each in products.attributes if each.expr is None]
    if names := [variable.name for variable in left_out if variable not in meant]:
        verb, which = ("is", "it is") if len(names) == 1 else ("are", "any of them is")
        longer = ", ".join([names[0], *(task.options.instruments or ())])
        yield (
            f"{listing(names)} {verb} not among the instruments, and so {verb} treated as "
            f"endogenous, at a cost in precision. If {which} unrelated to "
            f'`{products.hidden[0].name}`, include it, as in `--instruments "{longer}"`'
        )


def _doubts(task: Task, demand: Demand, used: Bools) -> list[str]:
    doubts = []
    if not used.all():
        rows = counted((~used).sum(), "rows", "lacks", "lack")
        doubts.append(f"{rows} an instrument or its lag, and can give no moment")
    without_transition = [a.variable for a in demand.products.attributes if a.expr is None]
    trusted = [
        variable.name
        for variable in valued(demand.program, where=False)
        if variable in without_transition
    ]
    if trusted and not task.options.instruments and not instruments.endogenous(demand.products):
        hidden = demand.products.hidden[0].name
        doubts.append(
            f"no attribute's rule uses `{hidden}`, so {listing(trusted)} served as exogenous. "
            "If a price responds to it, write a rule that says so, or give `--instruments`"
        )
    return doubts
