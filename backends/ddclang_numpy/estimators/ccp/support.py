"""How far an estimate rests on the probabilities of choices that the data hardly show.

A first stage gives a probability to every choice, and where the data hold none, that comes from
its functional form. The usual standard errors take the form as true, and are then far too small.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import listing
from ddclang.estimation.covariance import Inference
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Problem
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage

# A study counts the panels by a warning's words before the colon.
UNSUPPORTED = (
    "the fit rests on the probabilities of choices that the data hardly show, which is apt to bias "
    "the estimates"
)
_FEW = 2  # choices
_LARGEST_ERROR = 5.0  # the standard deviation of a log probability of which the data say nothing
_MUCH = 0.5  # of an estimate's variance by the usual formula
NAMED = 4  # states, in a warning


WIDENED = ". Any standard errors by formula are widened for this, but remain rough"


@dataclass(frozen=True, eq=False)
class Reliance:
    """The `slopes` of an estimator's equations in the log probabilities of its `first` stage.

    They come as a table for each equation, and are read once. If the equations hold the choices
    too, and not only their smoothed probabilities, then the estimator `sees_choices`.
    """

    first: FirstStage
    slopes: Iterable[Floats]
    sees_choices: bool


def thin_cells(data: CcpData) -> Bools:
    """Mark the alternatives that are open to choice, and that the data show twice at most.

    A cell holds the choices nearest to a point of the grid, summed as in `over_traits`.
    """
    chosen_among = data.allowed & (data.allowed.sum(axis=1, keepdims=True) > 1)
    open_to_choice = data.over_traits(chosen_among & data.seen[:, None, None]) > 0
    return np.asarray(open_to_choice & (data.over_traits(data.counts) <= _FEW * data.one_choice))


def thin_cell_errors(data: CcpData, reliance: Reliance, influence: Floats) -> Floats:
    """Return the error that each thin cell would give each estimate, with no smoothing.

    Among a state's n choices, the log count of an alternative has the variance 1 / (n P). So by the
    delta method, with g the equations' slopes in log P and s = `_LARGEST_ERROR`,

        error = influence · (g - P Σ g - n P m) / √(n P + 1 / s²)      (free entries, thin cells)

    The sum is over the state's alternatives, whose probabilities must still add up to one. Here m
    is what one more such choice adds to the equations through the smoothed first stage, which the
    usual formula has counted. It is left out for an estimator that never sees the choices, since
    nothing then checks the smoothing.
    """
    thin = thin_cells(data)
    probability = np.exp(reliance.first.logs)
    expected = data.counts.sum(axis=1, keepdims=True) * probability
    sharing = data.as_table(np.ones(data.observed_counts.shape))  # observed states at each point
    slopes = []
    for on_logs in reliance.slopes:
        smoothed = np.zeros(data.shape)
        if reliance.sees_choices:
            of_choice = data.as_table(reliance.first.influence(on_logs))
            smoothed = of_choice / np.maximum(sharing, 1)
        on_log_counts = on_logs - probability * on_logs.sum(axis=1, keepdims=True)
        slopes.append(data.over_traits(on_log_counts - expected * smoothed)[thin])
    precision = data.over_traits(expected)[thin] + _LARGEST_ERROR**-2
    return np.asarray(influence @ slopes / np.sqrt(precision))


def with_thin_cells(data: CcpData, reliance: Reliance, inference: Inference) -> Inference:
    """Add the thin cells' variance to the covariance, with a warning, if there is much of it."""
    in_second_step = np.isin(data.task.free, data.second_step)
    errors = thin_cell_errors(data, reliance, np.where(in_second_step, inference.influence, 0.0))
    usual = np.diag(inference.covariance)[:, None]
    shares = np.where(usual > 0, errors**2 / usual, 0.0)
    leaning = shares.sum(axis=1) > _MUCH
    if not leaning.any():
        return inference
    names = [data.problem.space.names[k] for k in data.task.free[leaning]]
    ranked = np.argwhere(thin_cells(data))[np.argsort(-shares.max(axis=0))]
    places = "; ".join(_described(data, *map(int, cell)) for cell in _in_distinct_states(ranked))
    others = "`epl` and `nfxp`" if data.problem.program.players else "`npl` and `nfxp`"
    message = f"{UNSUPPORTED}: for {listing(names)}, above all {places}. {others} do not need them"
    return replace(
        inference,
        covariance=inference.covariance + errors @ errors.T,
        warnings=(*inference.warnings, Diagnostic("rare-choices", message + WIDENED, names)),
    )


def _in_distinct_states(cells: Ints) -> Ints:
    """Return the first few rows of (period, alternative, *states), with no state twice."""
    _, firsts = np.unique(np.delete(cells, 1, axis=1), axis=0, return_index=True)
    return cells[np.sort(firsts)[:NAMED]]


def _described(data: CcpData, period: int, alternative: int, *places: int) -> str:
    problem = data.problem
    batch = problem.program.batch
    parts = []
    for state, place in zip(problem.program.states, places, strict=False):
        if not batch or state != batch.variable:
            parts.append(values_text([state], [place]))
        elif not data.between_points:
            nearest = [trait.domain.nearest(x[place]) for trait, x in batch.values.items()]
            parts.append(values_text(list(batch.values), nearest))
    where = ", ".join(filter(None, parts))
    if problem.program.horizon:
        where = ", ".join(filter(None, [f"t = {period + 1}", where]))
    counts = np.moveaxis(data.over_traits(data.counts)[period], 0, -1)[places]
    return (
        f"`{alternative_text(problem, alternative)}` at `{where}` "
        f"({counts[alternative]:,.0f} of {counts.sum():,.0f} choices)"
    )


def alternative_text(problem: Problem, alternative: int) -> str:
    positions = [each[alternative] for each in problem.alternatives]
    return values_text(problem.program.discrete_actions, positions)


def values_text(variables: Sequence[Variable], positions: Sequence[Ints | int]) -> str:
    pairs = zip(variables, positions, strict=True)
    return ", ".join(f"{v.name} = {v.domain.value_at(int(k))}" for v, k in pairs if v.name)
