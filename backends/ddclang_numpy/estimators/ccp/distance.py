"""Minimum distance between the values that the choices reveal and those that the model gives.

The first stage's P̂ reveals each index as -ψ̂(a, x), up to a constant in each state. With the model's
index u and the n(x) choices in a state, the residuals are

    r(a, x) = w(a, x) · (d(a, x) - Σ_b P̂(b | x) d(b, x)),        d = u + ψ̂,        w = κ √(n P̂)

For logit shocks these are the gaps in the log odds. The weight w is the information in a state's
choices, which is efficient. `min-distance` minimizes Σ r² with exact values, and `hmss` with
simulated ones (Hotz, Miller, Sanders and Smith 1994).
"""

from __future__ import annotations

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.estimation.identification import identify
from ddclang.estimation.task import Estimate, Task
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers
from ddclang.numerics.squares import SumOfSquares
from ddclang.typing import Floats, Ints
from ddclang_numpy.estimators.ccp.agent import (
    agent_estimate,
    coverage_warnings,
    first_stages,
    solved_notes,
)
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.first_stage import FirstStage
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.inference import SecondStep, warned, with_errors
from ddclang_numpy.estimators.ccp.paths import LONGEST, SimulatedValuation, path_length
from ddclang_numpy.estimators.ccp.support import Reliance
from ddclang_numpy.estimators.ccp.valuation import PseudoLikelihood, gradient_of

_NOISY = 0.25  # the share of an estimate's variance that simulation may make
_FAR = 1.0  # standard errors


class IndexDistance:
    """The residuals r. Arrays are by (alternative, observed state)."""

    def __init__(self, data: CcpData, first: FirstStage) -> None:
        self.data = data
        self.first = first
        logs = first.observed_logs
        self.allowed = logs > -np.inf
        self.probability = np.exp(logs)
        self.shortfall = data.shocks.shortfall(logs)
        self.steepness = data.shocks.steepness(logs)
        self.weight = np.sqrt(data.visits * self.probability) * self.steepness

    def residuals(self, index: Numbers) -> Numbers:
        gap = jets.where(self.allowed, index, 0.0) + self.shortfall
        return (gap - jets.total(gap * self.probability)) * self.weight

    def objective(self, valuation: AgentValuation) -> SumOfSquares:
        def residuals(theta: Floats, free: Ints | None, order: int) -> Numbers:
            return self.residuals(valuation.index(theta, free, order))

        count = float(self.data.counts.sum())
        return SumOfSquares(residuals, count, valuation.second_order, valuation.linear)

    def equations(
        self, exact: AgentValuation, theta: Floats, simulated: SimulatedValuation | None
    ) -> SecondStep:
        """Return g = -Gᵀ r = 0, with G = ∂r/∂θ. The choices move it only through P̂.

        ∂g/∂u = -G w,        ∂g/∂log P̂ = G w / κ  besides its effect on u
        """
        free = self.data.task.free
        slopes = gradient_of(self.residuals(exact.index(theta, free, 1)), len(free))
        slopes = np.moveaxis(slopes, -1, 0)  # G: (free entry, alternative, observed state)
        information = np.tensordot(slopes, slopes, ((1, 2), (1, 2)))
        on_index = -slopes * self.weight
        on_first_stage = -on_index / self.steepness
        effect = exact.effect_through_index(self.first, theta, on_index, on_first_stage)
        on_logs = map(self.data.as_table, on_first_stage)
        return SecondStep(
            effect.scores(self.data),
            information,
            information,
            Reliance(self.first, on_logs, sees_choices=False),
            simulated.variance(theta, on_index) if simulated else None,
        )


def min_distance(task: Task) -> Estimate:
    data, first = first_stages(task, fitted_to=True)
    exact = AgentValuation(data, first.logs)
    distance = IndexDistance(data, first)
    optimum = data.search(distance.objective(exact))
    estimate = agent_estimate(exact, first, optimum, "robust", solved_notes(data))
    return _conclude(exact, distance, estimate, None)


def hmss(task: Task) -> Estimate:
    data, first = first_stages(task, fitted_to=True)
    program = task.problem.program
    exact = AgentValuation(data, first.logs)
    distance = IndexDistance(data, first)
    theta = data.first_step.theta
    length = 0
    needed = path_length(exact, theta)
    while needed > length:  # an estimated discount factor may call for longer paths
        length = min(LONGEST, max(needed, 2 * length)) if length else needed
        simulated = SimulatedValuation(data, first.logs, length)
        optimum = data.search(distance.objective(simulated), theta)
        theta = optimum.theta
        if data.second_step_among(program.closure(program.discount.expr)):
            needed = path_length(exact, theta)
    notes = [
        f"Values are from {simulated.draws:,} paths of up to {length:,} periods from each state.",
        *solved_notes(data),
    ]
    details = {"draws": simulated.draws, "path_length": length}
    estimate = agent_estimate(exact, first, optimum, "robust", notes, details)
    if needed == LONGEST and not program.horizon:
        message = (
            f"paths end after {LONGEST:,} periods, when a choice still matters, so the estimates "
            "may be biased. `min-distance` uses exact values"
        )
        estimate = warned(estimate, Diagnostic("short-paths", message))
    return _conclude(exact, distance, estimate, simulated)


def _conclude(
    exact: AgentValuation,
    distance: IndexDistance,
    estimate: Estimate,
    simulated: SimulatedValuation | None,
) -> Estimate:
    data = exact.data
    theta = estimate.optimum.theta
    estimate = warned(estimate, *coverage_warnings(exact, theta))
    if not len(data.task.free):
        return estimate
    equations = distance.equations(exact, theta, simulated)
    estimate = with_errors(data, estimate, distance.objective(simulated or exact), equations)
    share = _simulated_share(data, estimate, equations)
    if simulated and share > _NOISY:
        message = (
            f"simulation makes up to {share:.0%} of an estimate's variance, and biases it too: "
            f"raise `--draws` from {simulated.draws:,}, or use `min-distance`, which has none"
        )
        return warned(estimate, Diagnostic("simulation-noise", message))
    return warned(estimate, *_smoothing_bias(exact, estimate))


def _smoothing_bias(exact: AgentValuation, estimate: Estimate) -> list[Diagnostic]:
    """Warn if the choices themselves, by one scoring step, lead away from the estimate."""
    data = exact.data
    theta = estimate.optimum.theta
    space = data.problem.space
    entries = data.second_step
    if estimate.covariance is None or not estimate.optimum.converged or not len(entries):
        return []
    slopes = PseudoLikelihood(exact).objective.slopes(theta, entries, False)
    if not np.isfinite(slopes.outer).all():
        return []
    informed = identify(space, theta, entries, slopes.outer, slopes.count, None).informed
    scoring_step = informed @ informed.T @ slopes.gradient
    errors = np.sqrt(np.diag(estimate.covariance))[np.isin(data.task.free, entries)]
    shifts = np.nan_to_num(np.abs(scoring_step) / errors)
    if not shifts.max() > _FAR:
        return []
    name = space.names[entries[shifts.argmax()]]
    message = (
        f"the first stage seems to bias the estimates: the choices themselves put `{name}` about "
        f"{shifts.max():.1f} standard errors away. This method takes the first stage's smoothing "
        "for fact. Smooth less (`--bandwidth`, `--degree`), or use `ccp` or `npl`"
    )
    return [Diagnostic("first-stage-bias", message, [name])]


def _simulated_share(data: CcpData, estimate: Estimate, equations: SecondStep) -> float:
    """Return the largest share of a second step's estimate's variance that simulation makes."""
    if estimate.covariance is None or equations.simulation_variance is None:
        return 0.0
    in_second_step = np.isin(data.task.free, data.second_step)
    within = np.ix_(in_second_step, in_second_step)
    influence = np.linalg.pinv(equations.jacobian[within])
    added = np.diag(influence @ equations.simulation_variance[within] @ influence)
    return float(np.nan_to_num(added / np.diag(estimate.covariance)[in_second_step]).max(initial=0))
