"""What the method of moments needs of a model."""

from __future__ import annotations

import math

from ddclang.errors import SourceFault
from ddclang.ir.nodes import Condition
from ddclang.ir.program import Program, Statistic
from ddclang.ir.structure.structure import Structure
from ddclang.ir.summaries import levels
from ddclang.problem.space import ParameterSpace

MORE = "add `stat` lines, split them with `by`, or hold parameters with `--fix`"


def statistics(structure: Structure) -> SourceFault | None:
    if structure.program.statistics:
        return None
    message = "it matches `stat` lines, and the model has none"
    return SourceFault(structure.program.payoff.span, message, "add `stat x = mean(…)`, say")


def households(structure: Structure) -> SourceFault | None:
    products = structure.program.products
    assert products is not None
    if not products.from_shares:
        return None
    message = "it matches statistics of households, and this model's data are market shares"
    return SourceFault(products.variable.span, message)


def enough_moments(structure: Structure) -> SourceFault | None:
    program = structure.program
    space = ParameterSpace(structure.program)
    most = sum(_most_groups(statistic, program) for statistic in program.statistics)
    unknown = space.size - len(space.simplexes)
    if most >= unknown:
        return None
    return SourceFault(program.statistics[0].span, too_few(int(most), unknown), MORE)


def too_few(moments: int, unknown: int) -> str:
    parameters = "1 free parameter" if unknown == 1 else f"{unknown} free parameters"
    found_from = "1 moment" if moments == 1 else f"{moments} moments"
    return f"{parameters} cannot be found from {found_from}"


def _most_groups(statistic: Statistic, program: Program) -> float:
    known = (*program.states, *program.discrete_actions, *filter(None, [program.clock]))
    sizes = {variable.symbol: variable.domain.size for variable in known}
    if program.players:
        sizes[program.players.variable.symbol] = program.players.count
    groups = (
        2 if isinstance(g.expr, Condition) else sizes.get(g.expr, math.inf) for g in statistic.by
    )
    return math.prod(groups) * (len(levels(statistic)) or 1)
