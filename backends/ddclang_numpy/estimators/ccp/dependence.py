"""Values by finite dependence: look one period ahead, to a renewal or a terminal action.

For that action r, V = payoff(r) + scale · shortfall(r) + β · E[V' | r]. The last term is the same
whatever was chosen the period before, so it is left out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ddclang.errors import DataError
from ddclang.estimation.task import Task
from ddclang.ir.structure.renewal import Renewal, renewals
from ddclang.numerics.jets import Numbers
from ddclang.problem.stage import Stage
from ddclang.typing import Bools, Floats
from ddclang_numpy.estimators.ccp.data import CcpData
from ddclang_numpy.estimators.ccp.valuation import Trace, Valuation, Valued


def commonest_renewal(task: Task, taken: Floats) -> Renewal:
    """Of several such actions, return the one whose probability is known best."""
    renewal = max(renewals(task.problem.structure), key=lambda r: taken[r.alternative])
    if not taken[renewal.alternative]:
        raise DataError(
            f"{task.panel.source} never shows `{renewal.text}`, and this method rests on its "
            "probability. Choose another method."
        )
    return renewal


class OnePeriodAhead(Valuation):
    orthogonal = False

    def __init__(self, setting: CcpData, logs: Floats) -> None:
        super().__init__(setting, logs)
        self.renewal = commonest_renewal(setting.task, setting.counts.sum(axis=(0, 2)))
        self.action, text = self.renewal.alternative, self.renewal.text
        source = setting.task.panel.source
        if (setting.allowed.any(axis=1) & ~setting.allowed[:, self.action]).any():
            raise setting.problem.program.payoff.span.error(
                f"the payoff of `{text}` is -inf in some states, and finite dependence needs it",
                "choose another method, such as `ccp`",
            )
        if not self.used.any():
            raise DataError(
                f"finite dependence needs the choices of two periods in a row, and {source} has "
                "none. Choose another method, such as `ccp`."
            )

    @cached_property
    def used(self) -> Bools:
        seen = self.setting.seen
        return np.asarray(seen & np.append(seen[1:], True))

    def worth(self, here: Valued) -> Numbers:
        payoff = self.valued(here.t, here.stage, None).values[self.action]
        return payoff + here.scale * self.shortfalls[here.t, self.action]

    def forever(self, theta: Floats, stage: Stage) -> Numbers:
        return self.worth(self.valued(0, stage, None))

    def trace(self, theta: Floats, periods: list[Valued], pull: Floats) -> Trace:
        slopes, renewed, direct = np.zeros((3, *self.logs.shape))
        arrived = np.zeros(self.setting.problem.size)
        for here in periods:
            direct[here.t] = self.direct(here, pull)
            leaving = here.pushed(direct[here.t])
            if not self.setting.problem.program.horizon:
                arrived = leaving
            renewed[here.t, self.action] = arrived
            steepness = self.shocks.steepness(self.logs[here.t])
            slopes[here.t, self.action] = -arrived * here.scale / steepness
            arrived = leaving
        return Trace(slopes, direct + renewed, direct)
