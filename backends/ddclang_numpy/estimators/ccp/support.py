"""How far an estimate rests on the probabilities of choices that the data hardly show.

A first stage gives a probability to every choice, and where the data hold none, that comes from
its functional form. The usual standard errors take the form as true, and are then far too small.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddclang.errors import listing
from ddclang.ir.variables import Variable
from ddclang.problem.problem import Problem
from ddclang.results.run import BIASED
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage

# A study counts the panels by a warning's words before the colon.
UNSUPPORTED = (
    "the fit rests on the probabilities of choices that the data hardly show, which is apt "
    + BIASED
)
_FEW = 2  # choices
_LARGEST_ERROR = 5.0  # the standard deviation of a log probability of which the data say nothing
_MUCH = 0.5  # of an estimate's variance by the usual formula
NAMED = 4  # states, in a warning


WIDENED = ". Any standard errors by formula are widened for this, but remain rough"


@dataclass(frozen=True, eq=False)
class Reliance:
    """The `slopes` of an estimator's conditions in the log probabilities of its `first` stage.

    They are by (condition, period, alternative, state). If the conditions hold the choices too, and
    not only their smoothed probabilities, then the estimator `sees_choices`.
    """

    first: FirstStage
    slopes: Floats
    sees_choices: bool


def thin_cells(setting: CcpData) -> Bools:
    """Mark the alternatives that are open to choice, and that the data show twice at most."""
    unit = min(1.0, float(setting.sample.choices.cells.counts.min()))
    chosen_among = setting.allowed & (setting.allowed.sum(axis=1, keepdims=True) > 1)
    return np.asarray(chosen_among & setting.seen[:, None, None] & (setting.counts <= _FEW * unit))


def thin_cell_errors(setting: CcpData, reliance: Reliance, influence: Floats) -> Floats:
    """Return the error that each thin cell would give each estimate, with no smoothing.

    Among a state's n choices, the log count of an alternative has the variance 1 / (n P). So by the
    delta method, with g the conditions' slopes in log P and s = `_LARGEST_ERROR`,

        error = influence · (g - P Σ g - n P m) / √(n P + 1 / s²)      (free entries, thin cells)

    The sum is over the state's alternatives, whose probabilities must still add up to one. Here m
    is what one more such choice adds to the conditions through the smoothed first stage, which the
    usual formula has counted. It is left out for an estimator that never sees the choices, since
    nothing then checks the smoothing.
    """
    thin = thin_cells(setting)
    probability = np.exp(reliance.first.logs)
    expected = setting.counts.sum(axis=1, keepdims=True) * probability
    slopes = []
    for on_logs in reliance.slopes:
        smoothed = np.zeros(setting.shape)
        if reliance.sees_choices:
            at_sites = reliance.first.influence(on_logs)
            smoothed[setting.site_period, :, setting.site_state] = at_sites.T
        on_log_counts = on_logs - probability * on_logs.sum(axis=1, keepdims=True)
        slopes.append((on_log_counts - expected * smoothed)[thin])
    return np.asarray(influence @ slopes / np.sqrt(expected[thin] + _LARGEST_ERROR**-2))


def with_thin_cells(
    setting: CcpData, reliance: Reliance, influence: Floats, covariance: Floats
) -> tuple[Floats, list[str]]:
    """Add the thin cells' variance to the covariance, with a warning, if there is much of it.

    `influence` holds the free entries' slopes in the conditions.
    """
    errors = thin_cell_errors(setting, reliance, influence)
    usual = np.diag(covariance)[:, None]
    shares = np.where(usual > 0, errors**2 / usual, 0.0)
    if not (leaning := shares.sum(axis=1) > _MUCH).any():
        return covariance, []
    names = listing(setting.problem.space.names[k] for k in setting.task.free[leaning])
    ranked = np.argwhere(thin_cells(setting))[np.argsort(-shares.max(axis=0))]
    places = "; ".join(_described(setting, *cell) for cell in _in_distinct_states(ranked))
    others = "`epl` and `nfxp`" if setting.problem.program.players else "`npl` and `nfxp`"
    warning = f"{UNSUPPORTED}: for {names}, above all {places}. {others} do not need them"
    return covariance + errors @ errors.T, [warning + WIDENED]


def _in_distinct_states(cells: Ints) -> Ints:
    """Return the first few rows of (period, alternative, state), with no state twice."""
    _, firsts = np.unique(cells[:, [0, 2]], axis=0, return_index=True)
    return cells[np.sort(firsts)[:NAMED]]


def _described(setting: CcpData, period: int, alternative: int, state: int) -> str:
    problem = setting.problem
    where = values_text(problem.program.states, problem.positions(np.array(state)))
    if problem.program.horizon:
        where = ", ".join(filter(None, [f"t = {period + 1}", where]))
    counts = setting.counts[period, :, state]
    return (
        f"`{alternative_text(problem, alternative)}` at `{where}` "
        f"({counts[alternative]:,.0f} of {counts.sum():,.0f} choices)"
    )


def alternative_text(problem: Problem, alternative: int) -> str:
    positions = [each[alternative] for each in problem.alternatives]
    return values_text(problem.program.discrete_actions, positions)


def values_text(variables: Sequence[Variable], positions: Sequence[Ints]) -> str:
    pairs = zip(variables, positions, strict=True)
    return ", ".join(f"{v.name} = {v.domain.value_at(int(k))}" for v, k in pairs if v.name)
