"""Solving a game, and keeping to one of its equilibria while the model changes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.ir.program import Program
from ddclang.ir.variables import REALS
from ddclang.options import EquilibriumSelection
from ddclang.registry import engine
from ddclang.results.game_solution import GameSolution
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.situations import Situations
from ddclang.results.solution import Policies, Progress
from ddclang.runtime import clock

if TYPE_CHECKING:
    from ddclang.model import Model


def solve(
    model: Model,
    places: Sequence[Mapping[str, Any]],
    search: EquilibriumSelection,
    solver: str | None,
    accuracy: int,
    max_iterations: int | None,
) -> GameSolution:
    program = model._program
    situations = Situations.of(model._program)
    for place in places:  # refuse a bad one before the work
        situations.select(place)
    games = engine().games()
    began = clock.now()
    chosen, found = games.search(program, accuracy, search, solver, max_iterations)
    described = [games.describe(each, situations) for each in found or [chosen]]
    seconds = clock.now() - began
    states = {**situations.common, **situations.own, "player": situations.players}
    shown = {action.name: action.domain for action in program.actions}
    shown |= {v.name: v.domain if v.domain.labels else REALS for v, _ in program.statics}

    def solution(policies: Policies, progress: Progress, gain: float) -> GameSolution:
        return GameSolution(
            *(model.name, model.title, progress.converged, progress.iterations, progress.residual),
            *(seconds, list(progress.warnings), states),
            *(shown, policies),
            gain=gain,
            _situations=situations,
            _count=model.states * (program.horizon or 1),
        )

    every = [solution(*each) for each in described]
    if not found:
        return replace(every[0], equilibria=[] if search.tries else None).at(*places)
    every = [replace(each, equilibrium=k) for k, each in enumerate(every, 1)]
    listed = None if search.equilibrium else every
    number: int = found.index(chosen)
    return replace(every[number], equilibria=listed).at(*places)


@dataclass(frozen=True, eq=False)
class Point:
    """A model with an equilibrium. `lost` says why that is not known to be the baseline's."""

    model: Model
    equilibrium: Any  # the engine's own
    lost: str | None = None

    def follow(self, goal: Model) -> Point:
        """Move each constant and parameter that `goal` sets along a straight line."""
        ends = {}
        for name in goal._setting.values:
            old, new = (np.array({**m.constants, **m.parameters}[name]) for m in (self.model, goal))
            if old.shape == new.shape and (old != new).any():
                ends[name] = old, new

        def between(share: float) -> Program:
            values = {name: old + share * (new - old) for name, (old, new) in ends.items()}
            return (goal if share == 1 else goal.set(values))._program

        followed = engine().games().follow(self.equilibrium, between)
        return Point(goal, followed.equilibrium, self.lost or followed.lost)

    def measure(self, names: Collection[str], sampling: Sampling, start: Start | None) -> Measures:
        found: Measures = engine().games().measure(self.equilibrium, names, sampling, start)
        return replace(found, warnings=[*filter(None, [self.lost]), *found.warnings])


class Branch:
    """The first model's equilibrium, and its continuation to each case of a counterfactual."""

    def __init__(self, search: EquilibriumSelection, accuracy: int) -> None:
        self.search = search
        self.accuracy = accuracy
        self._points: dict[str, Point] = {}

    def reach(self, model: Model, swept: bool, scenario: bool) -> Point:
        """Cases come in order: a baseline and each point of its sweep, each with its scenarios."""
        points = self._points
        if not points:
            found, _ = engine().games().search(model._program, self.accuracy, self.search)
            points["first"] = Point(model, found)
            point = points["first"]
        elif scenario:
            return points["latest"].follow(model)
        elif swept:
            near = points["latest"]
            usable = near.equilibrium.converged and not near.lost
            point = (near if usable else points["baseline"]).follow(model)
        else:  # at other estimates, for an interval
            point = points["first"].follow(model)
        points.update(dict.fromkeys(["latest"] if swept else ["latest", "baseline"], point))
        return point
