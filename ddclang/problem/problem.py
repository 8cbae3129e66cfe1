"""A program as arrays: its states, alternatives, shock nodes and periods."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ddclang.ir.families import NORMAL
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Draw, Program
from ddclang.ir.structure.structure import Structure
from ddclang.problem.integrate import QuadratureBudget, gauss
from ddclang.problem.space import ParameterSpace
from ddclang.problem.stage import Period, Stage
from ddclang.typing import Floats, Ints


@dataclass(frozen=True)
class ShockNodes:
    """The outer shocks' joint nodes. A node's probability is its `weight` times `mass`."""

    values: dict[Expr, Floats]
    weight: Floats
    mass: Expr


class Problem:
    def __init__(
        self, program: Program, accuracy: int = 1, structure: Structure | None = None
    ) -> None:
        self.program = program
        self.structure = structure or Structure(program)
        self.space = ParameterSpace(program)
        self.effort = QuadratureBudget(accuracy, program.limits.max_cells)
        self.size = math.prod(program.shape)
        self.action_shape = tuple(action.domain.size for action in program.discrete_actions)
        self.alternative_count = math.prod(self.action_shape)
        self._periods: dict[int | None, Period] = {}
        what = "listing every action in every state"
        self.effort.check(self.size * self.alternative_count, program.actions[-1].span, what)

    @cached_property
    def alternatives(self) -> tuple[Ints, ...]:
        """Each discrete action's position in each alternative."""
        if not self.action_shape:
            return ()
        return np.unravel_index(np.arange(self.alternative_count), self.action_shape)

    @cached_property
    def draw_of_alternative(self) -> Ints:
        """Which of the logit shock's draws each alternative gets."""
        assert self.structure.logit is not None
        actions = self.program.discrete_actions
        over = self.structure.logit.shock.over
        places = [self.alternatives[actions.index(action)] for action in over]
        return np.asarray(np.ravel_multi_index(places, [action.domain.size for action in over]))

    @cached_property
    def tables(self) -> dict[Expr, Any]:
        """The frequencies that stand for each `empirical`."""
        program = self.program
        for table in program.uncounted:
            raise table.span.error(
                f"`{table.word}` takes its frequencies from data, and there are none here",
                "add `--data FILE` or `--estimates FILE`, or use `model.with_data(data)`",
            )
        return {e.symbol: program.tables.get(e.key, e.stated) for e in program.empiricals}

    @cached_property
    def nodes(self) -> ShockNodes:
        draws = self.structure.outer_draws
        smooth = [draw for draw in draws if draw.law]
        blocks = [self._listed(draw) for draw in draws if not draw.law]
        if len(smooth) <= 3:
            size = self.effort.accuracy * {1: 40, 2: 20}.get(len(smooth), 12)
            rules = [(d.symbol, gauss(d.law.family, size)) for d in smooth if d.law]
            blocks += [({symbol: points}, weights) for symbol, (points, weights) in rules]
        else:
            blocks.append(_sobol(smooth, 2048 * self.effort.accuracy))
        sizes = [len(weights) for _, weights in blocks]
        if draws:
            cells = math.prod(sizes) * self.size * self.alternative_count
            self.effort.check(cells, draws[-1].span, "summing over the shocks")
        values = {}
        weight = np.ones(math.prod(sizes))
        places = np.unravel_index(np.arange(len(weight)), sizes) if sizes else ()
        for (points, weights), place in zip(blocks, places, strict=True):
            values.update({symbol: x[place] for symbol, x in points.items()})
            weight = weight * weights[place]
        return ShockNodes(values, weight, sympy.Mul(*(d.mass for d in draws if not d.law)))

    def _listed(self, draw: Draw) -> tuple[dict[Expr, Floats], Floats]:
        if draw.domain.finite:
            return {draw.symbol: draw.domain.values}, np.ones(draw.domain.size)
        raise draw.span.error(
            "a shock that is a count needs a largest value",
            "give it a domain, as in `in 0..20`: the last point takes the tail",
        )

    def period(self, t: int | None = None) -> Period:
        """Return period `t`. Periods are one object if nothing depends on `t`."""
        key = None if self.structure.stationary else t
        if key not in self._periods:
            shape = self.program.shape or (1,)
            states = np.ix_(*(np.arange(size) for size in self.program.shape))
            self._periods[key] = Period(self, t or 1, tuple(states), shape)
        return self._periods[key]

    def stage(self, bindings: dict[Expr, Any], t: int | None = None) -> Stage:
        """Return period `t` at the parameter values from `space.bindings`."""
        return Stage(self.period(t), bindings)

    def positions(self, flat: Ints) -> tuple[Ints, ...]:
        """Return each state variable's position in the states with these flat indices."""
        return np.unravel_index(flat, self.program.shape) if self.program.shape else ()


def _sobol(draws: list[Draw], size: int) -> tuple[dict[Expr, Floats], Floats]:
    from scipy.stats import qmc

    points = qmc.Sobol(len(draws), rng=0).random_base2(math.ceil(math.log2(size)) - 1)
    scores = NORMAL.quantile(np.concatenate([points, 1 - points]))
    values = {
        d.symbol: d.law.family.from_normal(z) for d, z in zip(draws, scores.T, strict=True) if d.law
    }
    return values, np.full(len(scores), 1 / len(scores))
