"""The two likelihoods of a household panel: the product given the action, and the action."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.data.product_data import OCCASION, valued
from ddclang.diagnostics import Diagnostic
from ddclang.errors import counted, listing
from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.columns import ObservedColumn
from ddclang.estimation.likelihood.contributions import Contributions
from ddclang.estimation.likelihood.histories import Histories
from ddclang.estimation.likelihood.impossible import skip_note
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.maximum_likelihood import Likelihood
from ddclang.ir.nodes import Expr
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Variable
from ddclang.numerics.derivatives import Derivatives
from ddclang.numerics.jets import Numbers
from ddclang.problem.space import ParameterSpace
from ddclang.typing import Floats, Ints
from ddclang_numpy.demand.storable.consumer import Consumer, Occasions
from ddclang_numpy.demand.storable.offers import Offers
from ddclang_numpy.dp.choice import Choice
from ddclang_numpy.dp.finite import Induction
from ddclang_numpy.dp.infinite import FixedPoint
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.hidden.filter import FilterLikelihood
from ddclang_numpy.estimators.hidden.frame import Sight
from ddclang_numpy.estimators.nfxp.likelihood import SolvedLikelihood

_MOST_CELLS = 600_000  # that are differentiated at once
_NOTHING = -1  # the group of an action that buys no product
_UNKNOWN = -2  # a type or a group, where a cell is empty


def purchases(offers: Offers, panel: Panel) -> tuple[Ints, Ints]:
    """Return each row's type, and the group that it buys from."""
    program = offers.program
    consumer_type = np.zeros(len(panel), dtype=np.intp)
    group = np.full(len(panel), _NOTHING)
    for trait in offers.traits:
        codes = panel.codes[trait.name]
        unknown = (consumer_type < 0) | (codes < 0)
        consumer_type = np.where(unknown, _UNKNOWN, consumer_type * trait.domain.size + codes)
    seen = [action for action in program.discrete_actions if not action.hidden]
    scope = Scope({a.symbol: np.append(a.domain.values, np.nan)[panel.codes[a.name]] for a in seen})
    for j, each in enumerate(offers.inclusives):
        buys = np.broadcast_to(scope(each.when), group.shape)
        group[np.isnan(buys) & (group < 0)] = _UNKNOWN
        group[buys == 1] = j
    return consumer_type, group


def _why_unsold(offers: Offers, occasion: int, group: int, product: int) -> str:
    data = offers.product_data
    place = (*divmod(occasion, offers.periods), product)
    name = data.products.value_at(product)
    if group < 0:
        return f"`{name}` is bought with an action that buys nothing"
    if not data.listed[place]:
        return f"`{name}` is bought in a period for which the data give none of its attributes"
    empty = [v.name for v in valued(offers.program) if np.isnan(data.values[v.name][place])]
    if empty:
        return f"`{name}` is bought in a period in which it lacks {listing(empty)}"
    inclusive = offers.inclusives[group].state.name
    return f"`{name}` is bought with an action of `{inclusive}`, whose `where` it does not meet"


class ProductLikelihood:
    """The conditional logit of the product among those of its group.

    log P(product j | group g) = v_j - ω_g,  with the inclusive value ω_g = log Σ_{k in g} exp v_k
    """

    def __init__(self, offers: Offers, space: ParameterSpace, panel: Panel, skip: bool) -> None:
        self.offers = offers
        self.space = space
        consumer_type, group = purchases(offers, panel)
        occasion = panel.codes[OCCASION]
        product = panel.codes["product"]
        self.warnings: list[str] = []
        unnamed = (group >= 0) & (product < 0)
        if unnamed.any():
            self.warnings.append(
                f"{counted(unnamed.sum(), 'purchases', 'names', 'name')} no product "
                f"({panel.place(unnamed)}), so only the action counts"
            )
        named = (product >= 0) & (group != _UNKNOWN)
        sold = (group >= 0) & offers.sold[occasion, np.maximum(group, 0), product]
        barred = named & ~sold
        if barred.any():
            first = np.argmax(barred)
            lines = " or ".join(f"line {each.state.span.line}" for each in offers.inclusives)
            cause = _why_unsold(offers, occasion[first], group[first], product[first])
            self.warnings.append(skip_note(panel, barred, "purchases", lines, skip, cause))
        keys = [consumer_type, occasion, group, product]
        self.cells = count_cells(keys, named & sold & (consumer_type >= 0), panel.weights)
        self.places = tuple(key[self.cells.example].astype(np.intp) for key in keys)

    def contributions(
        self, theta: Floats, free: Ints | None = None, order: int = 0
    ) -> Contributions:
        values = self.offers.values(ParameterSpace.bindings(self.space, theta, free, order))
        logs = values[self.places] - self.offers.inclusive(values)[self.places[:3]]
        return Contributions([(self.cells, logs)])

    def value(self, theta: Floats) -> float:
        return self.contributions(theta).value

    def slopes(self, theta: Floats, free: Ints, second: bool) -> Derivatives:
        return self.contributions(theta, free, 1).slopes(len(free), False)


class _ActionLikelihood(SolvedLikelihood):
    """The actions' likelihood, in a sample whose problem is some `Occasions`."""

    problem: Occasions

    def __init__(self, sample: Sample, solver: str = "newton") -> None:
        super().__init__(sample, solver)
        self.second_order = False

    def _solve(self, theta: Floats) -> FixedPoint | Induction:
        self._solved = {}
        inner = self.problem.solved(theta).inner
        assert isinstance(inner, FixedPoint | Induction)
        return inner

    def choices(self, theta: Floats, free: Ints | None, order: int) -> Iterable[tuple[int, Choice]]:
        point = self.solve(theta)
        assert isinstance(point, FixedPoint)
        self._outlook = self.problem.consumer.outlook(theta, free, order)
        return [(1, self.problem.choice(self._outlook, point.choice) if order else point.choice)]

    def warnings(self, theta: Floats) -> list[Diagnostic]:
        return self.problem.consumer.clipping_warnings(theta)


class _HouseholdHistories(Histories):
    def _columns(self) -> Iterator[tuple[Variable, ObservedColumn]]:
        """A period that the data skip has its own occasion, before that of the next row."""
        shown = np.flatnonzero(self.row >= 0)
        steps = np.arange(len(self.row))
        wait = shown[np.searchsorted(shown, steps)] - steps
        for variable, column in super()._columns():
            own = variable.name == OCCASION
            yield variable, ObservedColumn(column.data - wait, column.domain) if own else column


class _FilteredActionLikelihood(FilterLikelihood, _ActionLikelihood):
    layout = _HouseholdHistories

    def start(
        self,
        solved: Solved,
        sight: Sight,
        bindings: Mapping[Expr, Any],
        choice: Choice,
    ) -> Numbers:
        own_state = np.arange(self.problem.size) // len(self.problem.occasions)
        return self._outlook.prior(sight.unknown)[own_state]


def households_by_part(consumer: Consumer, panel: Panel) -> list[Ints]:
    """Split the agents by their markets, so that no part's arrays are large."""
    periods = consumer.offers.periods
    market = np.zeros(panel.agents, dtype=np.intp)
    market[panel.agent] = panel.codes[OCCASION] // periods
    cells = math.prod(consumer.grid.period().cells) // consumer.grid.size * consumer.own_size
    part = market // max(1, _MOST_CELLS // (cells * periods))
    return [np.flatnonzero(part == number) for number in np.unique(part)]


def action_likelihoods(
    consumer: Consumer, panel: Panel, free: Ints, skip: bool
) -> list[Likelihood]:
    """Return the likelihood of all but the products, for each part of the households."""
    found = []
    for own in map(panel.take_agents, households_by_part(consumer, panel)):
        problem = Occasions(consumer, np.unique(own.codes[OCCASION] // consumer.offers.periods))
        places = np.searchsorted(problem.occasions, own.codes[OCCASION])
        sample = Sample(problem, replace(own, codes={**own.codes, OCCASION: places}), free, skip)
        choices = _FilteredActionLikelihood if problem.program.hidden else _ActionLikelihood
        found.append(Likelihood(sample, choices(sample, consumer.solver), separate=True))
    return found
