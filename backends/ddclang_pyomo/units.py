"""Units in which the program is well scaled, whatever the units of the model file.

Values are measured in shocks, and a parameter by the change that moves a payoff by one shock.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.estimation.likelihood.sample import Sample
from ddclang.ir.nodes import Expr, symbols
from ddclang.numerics.jets import Jet, Numbers, value_of
from ddclang.problem.problem import Stage
from ddclang.typing import Floats, Ints
from ddclang_pyomo.parameters import Parameters

_OBSERVATIONS = 100  # the objective is scaled to be the log-likelihood of this many


def add_scaling(model: Any, sample: Sample, parameters: Parameters) -> None:
    problem = sample.problem
    start = parameters.start
    free = parameters.free
    bindings = problem.space.bindings(start, free, 1)
    count = float(sample.observations)
    stage = _middle(sample, bindings)
    slopes = np.abs(_payoff_slopes(stage, len(free))).max(axis=0)
    outer = sample.separate_likelihood(bindings).slopes(len(free), False).outer
    slopes = np.fmax(slopes, np.sqrt(np.diag(outer) / count))
    factors = np.where(np.isfinite(slopes) & (slopes > 0), slopes, 1 / (1 + np.abs(start[free])))
    model.scaling_factor = suffix = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    suffix[model.loglik] = _OBSERVATIONS / count
    for entry, factor in zip(free.tolist(), factors.tolist(), strict=True):
        suffix[parameters.variables[entry]] = factor
    shock = _typical(value_of(_spread(stage)))
    for family in (model.value, model.flow, model.expected, model.bellman, model.expectation):
        suffix.set_value(family, 1 / shock, expand=False)


def units_of(model: Any, parameters: Parameters) -> Floats:
    """Return the unit of each entry of the parameter vector."""
    units = np.ones(parameters.space.size)
    for entry, variable in parameters.variables.items():
        units[entry] = 1 / model.scaling_factor.get(variable, 1.0)
    return units


def redundant_scale(sample: Sample, start: Floats, free: Ints) -> int | None:
    """Return an entry of the shock's scale whose effect other parameters seem able to undo.

    Shrinking the scale and all payoffs together then shrinks the Bellman residuals at no cost in
    likelihood, and IPOPT would follow that ray to zero.
    """
    problem = sample.problem
    space = sample.problem.space
    shocks = problem.structure.shocks
    sizes = (
        shocks.indexed.slopes if shocks.indexed else [shocks.logit.scale] if shocks.logit else []
    )
    elsewhere = problem.structure.beyond_payoff.union(*(term.needs for term in sample.terms))
    elsewhere = elsewhere.union(*map(sample.evidence.needs, sample.evidence.entangled))
    free = np.setdiff1d(free, space.entries(elsewhere))
    candidates = np.intersect1d(space.entries(frozenset().union(*map(symbols, sizes))), free)
    if not len(candidates):
        return None
    slopes = _payoff_slopes(_middle(sample, space.bindings(start, free, 1)), len(free))
    slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    for entry in candidates.tolist():
        own = slopes[:, free == entry]
        others = slopes[:, free != entry]
        if np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]) < 1e-9:
            return int(entry)
    return None


def _middle(sample: Sample, bindings: dict[Expr, Any]) -> Stage:
    return sample.problem.stage(bindings, (1 + (sample.problem.program.horizon or 1)) // 2)


def _payoff_slopes(stage: Stage, count: int) -> Floats:
    """Return the gradient of the payoff in shocks, with a row for each cell."""
    payoff = stage.flat(stage.raw_payoff) / _spread(stage)
    if not isinstance(payoff, Jet):
        return np.zeros((1, count))
    grad = payoff.full().grad.reshape(-1, count)
    return np.where(np.isfinite(grad), grad, 0.0)


def _spread(stage: Stage) -> Numbers:
    """Return the size of the shock in the choice, by node and state."""
    shocks = stage.problem.structure.shocks
    if shocks.logit:
        return stage.flat(stage.scope(shocks.logit.scale))
    assert shocks.indexed is not None
    loadings = [stage.flat(stage.expect(slope)) for slope in shocks.indexed.slopes]
    gaps = [loading[:, -1:] - loading[:, :1] for loading in loadings]
    variance: Numbers = sum(gap * gap for gap in gaps)
    return variance**0.5


def _typical(sizes: Any) -> float:
    sizes = np.ravel(sizes)
    usable = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(usable)) if len(usable) else 1.0
