"""The two kinds of model with `products`: storable goods and market shares."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ddclang.data.panel import Panel
from ddclang.data.product_data import ProductData, valued
from ddclang.engines import DemandEngine, SimulatedColumns, engine
from ddclang.errors import OptionError, SourceFault, did_you_mean, listing
from ddclang.flags import flag
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.program import Program
from ddclang.ir.structure.structure import Structure
from ddclang.kinds.base import (
    Kind,
    ModelKind,
    Notation,
    PanelRequest,
    SolveRequest,
    refuse_product_table,
    warn_in_python,
)
from ddclang.options import (
    AGENTS,
    DataOptions,
    ElasticityOptions,
    FitOptions,
    market_count,
)
from ddclang.problem.problem import Problem
from ddclang.results.elasticities import Elasticities
from ddclang.results.measures import Measures, Sampling, Start
from ddclang.results.overview import Survey
from ddclang.results.solution import Solution
from ddclang.runtime import clock
from ddclang.typing import Floats, Ints


class _ProductChoice(ModelKind):
    """What storable goods and market shares have in common: a choice among products."""

    notation = Notation(actions=("product",))
    no_picture = "this fit has no picture: the data do not show the model's states"
    no_likelihood = "a model of products is fitted in steps"

    def __init__(self, program: Program, overrides: Overrides) -> None:
        super().__init__(program, overrides)
        assert program.products
        self._products = program.products
        for trait in (*program.covariates, *(each.variable for each in program.coefficients)):
            raise trait.span.error(
                f"in a model with `products` the trait `{trait.name}` needs a domain, since "
                "beliefs and inclusive values are found for each of its values",
                "list a few, as in `in grid(-2, 2, 5)`, with an `initial` line for their shares",
            )

    @abstractmethod
    def _engine(self) -> DemandEngine: ...

    @property
    def states(self) -> int:
        return super().states * math.prod(state.domain.size for state in self._products.states)

    def examine(self, accuracy: int) -> None:
        self._engine().examine(self.program)

    def survey(self, panel: Panel | None = None) -> tuple[Problem, Survey]:
        problem, found, doubts = self._engine().examine(self.program)
        return problem, Survey(found, doubts)

    def unsuited(self, kinds: Collection[Kind]) -> SourceFault:
        if set(kinds) == {Kind.GAME}:
            return super().unsuited(kinds)
        return SourceFault(self._products.variable.span, "it does not choose among products")

    def require_same_tables(self, changed: ModelKind) -> None:
        program = self.program
        causes = self._products.causes if ProductData.kept_by(program) else ()
        for name in sorted(causes):
            if not np.array_equal(program.constants[name], changed.program.constants[name]):
                line = next(s for s in program.statements if s.name and s.name.id == name)
                raise line.span.error(
                    f"`{name}` changes how attributes are simulated, and here they are the data's",
                    "make the change in the payoff, as in `alpha * (1 + tax) * price`",
                )
        super().require_same_tables(changed)

    def elasticities(
        self, question: ElasticityOptions, data: Any, reading: DataOptions
    ) -> Elasticities:
        known = [variable.name for variable in valued(self.program, where=False)]
        if question.attribute not in known:
            listed = f"`--attribute` can be {listing(known)}" if known else "the payoff uses none"
            hint = did_you_mean(str(question.attribute), known, listed)
            raise OptionError(
                f"`{question.attribute}` is no attribute that consumers value; {hint}"
            )
        if data is not None:
            return self._engine().elasticities(self.with_data(data, reading).program, question)
        for name, given in vars(reading).items():
            if given not in (None, {}) and given is not False:
                raise OptionError(
                    f"`{flag(name)}` says how to read data, and there are none: leave it out"
                )
        return self._engine().elasticities(self.program, question)


class StorableGoods(_ProductChoice):
    """Households whose choice of a product is static, with a panel of purchases for data."""

    key = Kind.STORABLE

    def _engine(self) -> DemandEngine:
        return engine().storable_engine()

    def problem(self, accuracy: int = 1) -> Problem:
        return engine().storable_engine().reduced(self.program, accuracy)

    def _read(self, data: Any, reading: DataOptions, extras: Sequence[str]) -> Panel:
        from ddclang.data.layouts.households import read_households

        return read_households(data, self.program, reading, extras)

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        return engine().storable_engine().information(self.program, panel, free), len(panel)

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        storable = engine().storable_engine()
        return storable.simulate(
            self.program,
            request.accuracy,
            request.agents,
            request.periods,
            market_count(request.markets, request.agents, has_markets=True),
            request.seed,
            request.latent,
        )


class MarketShares(_ProductChoice):
    """Countless consumers, of whom the data show only each product's share."""

    key = Kind.SHARES
    default_methods = ("gmm",)
    no_likelihood = "market shares have none"

    def _engine(self) -> DemandEngine:
        return engine().shares_engine()

    def problem(self, accuracy: int = 1) -> Problem:
        hint = "use `counterfactual` or `elasticities`"
        raise self._products.variable.span.error("this does not apply to market shares", hint)

    def _read(self, data: Any, reading: DataOptions, extras: Sequence[str]) -> Panel:
        from ddclang.data.layouts.shares import read_shares

        refuse_product_table(reading, "put the attributes beside the shares")
        return read_shares(data, self.program, reading, extras)

    def _periods_lived(self, structure: Structure, panel: Panel, options: FitOptions) -> Panel:
        return panel  # its rows are of products, which do not stop

    def information(self, panel: Panel, options: FitOptions, free: Ints) -> tuple[Floats, float]:
        raise self._products.variable.span.error("market shares have no likelihood", "use `gmm`")

    def _solve(self, request: SolveRequest) -> Solution:
        if request.solver is not None:
            raise OptionError("`--solver` has no effect on a model of market shares: leave it out")
        solve = engine().shares_engine().solve
        began = clock.now()
        found = solve(self.program, request.accuracy, request.max_iterations)
        return self._solution(*found, clock.now() - began).at(*request.places)

    def sample_size(self, agents: int) -> int | None:
        return None

    def _simulate(self, request: PanelRequest) -> SimulatedColumns:
        if request.agents != AGENTS:
            raise OptionError(
                "`--agents` has no effect, since market shares are exact: size the data with "
                "`--periods` and `--markets`"
            )
        markets = 1 if request.markets is None else request.markets
        simulate = engine().shares_engine().simulate
        columns, doubts = simulate(
            self.program, request.accuracy, markets, request.periods, request.seed, request.latent
        )
        warn_in_python(doubts)
        return columns

    def measure(
        self, names: Collection[str], sampling: Sampling, start: Start | None, accuracy: int
    ) -> Measures:
        return engine().shares_engine().measure(self.program, accuracy, names, sampling, start)
