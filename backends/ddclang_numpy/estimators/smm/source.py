"""The moments to be matched, whether a panel gives them or a table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.estimation.task import Task
from ddclang.ir.program import Statistic
from ddclang.results.measures import Group
from ddclang.typing import Floats
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.simulator import Simulator

PRECISION = 0.01  # of a value, relative to its size, where nothing else says
Values = Mapping[str, Mapping[Group, float]]


@dataclass(frozen=True, eq=False)
class MomentCovariance:
    """Each is (moment, moment). Weights come from `implied`, and standard errors from `found`."""

    implied: Floats  # of the data's values, if the model is right
    found: Floats  # likewise, from the data where they can say
    of_model: Floats  # of the model's values, where they are simulated or rest on estimates
    se: str
    origin: str  # of `found`, in words


class MomentSource(ABC):
    """`scale` is a rough standard error of each moment, which weighs it in the first step."""

    keys: list[tuple[Statistic, Group]]
    data: Floats
    scale: Floats
    observations: float
    agents: float | None  # the sample's independent agents or markets, if that is known
    weighting: str
    reweighs: bool  # whether there are better weights than those from `scale`
    draws: int | None = None

    def __init__(self, task: Task, simulator: Simulator) -> None:
        self.task = task
        self.simulator = simulator
        self.program = task.problem.program
        self.left_out: dict[str, str] = {}
        self.simulated: set[str] = set()
        self.warnings: list[Diagnostic] = []
        known = {statistic.name: statistic for statistic in self.program.statistics}
        for name in task.options.moments:
            if name not in known:
                hint = did_you_mean(name, known, f"those are {listing(known, 30)}")
                raise OptionError(f"`--moments` names `{name}`, which is no `stat`; {hint}")
        self.chosen = [s for name, s in known.items() if name in (task.options.moments or known)]

    def leave_out(self, statistic: Statistic, reason: str) -> None:
        if self.task.options.moments:
            message = f"`{statistic.name}` cannot be a moment: {reason}"
            raise statistic.span.error(message, "leave it out of `--moments`")
        self.left_out[statistic.name] = reason

    def model(self, solved: Solved) -> Floats:
        """Return the model's value of each moment, or NaN where it has none."""
        values = self._values(solved)
        return np.array([values[own.name].get(group, np.nan) for own, group in self.keys])

    @abstractmethod
    def _values(self, solved: Solved) -> Values: ...

    @abstractmethod
    def covariance(self, solved: Solved) -> MomentCovariance | None:
        """Return the covariances, unless nothing says how precise the data are."""

    def groups(self, name: str) -> list[Group]:
        return [group for own, group in self.keys if own.name == name]
