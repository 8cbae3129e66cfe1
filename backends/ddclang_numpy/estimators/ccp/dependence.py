"""Values by finite dependence (Arcidiacono and Miller 2011): look one period ahead.

For any action r, and so for a renewal or a terminal action,

    V(x) = payoff(r, x) + σ ψ(r, x) + β E[V' | r, x]

For such an action the last term is the same whatever was chosen the period before. It cancels from
every difference in value, and so is left out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ddclang.errors import DataError
from ddclang.estimation.task import Task
from ddclang.ir.structure.renewal import Renewal, renewals
from ddclang.numerics.jets import Numbers
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats
from ddclang_numpy.dp import nested
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from ddclang_numpy.estimators.ccp.period import Adjoint, PeriodValues


def commonest_renewal(task: Task, taken: Floats) -> Renewal:
    """Of several such actions, return the one whose probability is known best."""
    renewal = max(renewals(task.problem.structure), key=lambda r: taken[r.alternative])
    if not taken[renewal.alternative]:
        raise DataError(
            f"{task.panel.source} never shows `{renewal.text}`, and this method rests on its "
            "probability. Choose another method."
        )
    return renewal


class OnePeriodAhead(AgentValuation):
    orthogonal = False

    def __init__(self, data: CcpData, logs: Floats) -> None:
        super().__init__(data, logs)
        self.renewal = commonest_renewal(data.task, data.counts.sum(axis=(0, 2)))
        self.action = self.renewal.alternative  # r
        if (data.allowed.any(axis=1) & ~data.allowed[:, self.action]).any():
            raise data.problem.program.payoff.span.error(
                f"the payoff of `{self.renewal.text}` is -inf in some states, and finite "
                "dependence needs it",
                "choose another method, such as `ccp`",
            )
        if not self.used.any():
            raise DataError(
                "finite dependence needs the choices of two periods in a row, and "
                f"{data.task.panel.source} has none. Choose another method, such as `ccp`."
            )

    @cached_property
    def used(self) -> Bools:
        seen = self.data.seen
        return np.asarray(seen & np.append(seen[1:], True))

    def state_value(self, period: PeriodValues) -> Numbers:
        payoff = self.period_values(period.t, period.stage, None).values[self.action]
        return payoff + period.scale * self.shortfall(period)[self.action]

    def stationary_value(self, theta: Floats, stage: Stage) -> Numbers:
        return self.state_value(self.period_values(0, stage, None))

    def adjoint(self, theta: Floats, periods: list[PeriodValues], on_index: Floats) -> Adjoint:
        """V holds only r's payoff and shortfall, and dψ(r) = -d log P(r) / κ, but for nests."""
        on_logs = np.zeros(self.logs.shape)
        on_renewal = np.zeros(self.logs.shape)
        on_values = np.zeros(self.logs.shape)
        on_state = np.zeros(self.data.problem.size)  # ∂S/∂V
        on_rows = {}
        for observed in periods:
            t = observed.t
            period = observed.on_grid
            direct = self.slopes_in_values(observed, on_index)
            if observed is period:
                on_values[t] = direct
            else:
                on_rows[t] = direct
            on_next_state = observed.pushed(direct)
            if not self.data.problem.program.horizon:
                on_state = on_next_state
            on_renewal[t, self.action] = on_state
            on_logs[t, self.action] = -on_state * period.scale / self.shocks.steepness(self.logs[t])
            if period.nests:
                on_shortfall = on_renewal[t] * period.scale
                on_logs[t] += nested.slopes_in_logs(on_shortfall, self.logs[t], period.nests)
            on_state = on_next_state
        return Adjoint(on_logs, on_values + on_renewal, on_values, on_rows)
