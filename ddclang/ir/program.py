"""The checked model: every name resolved, every `let` written out, every constant folded."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ddclang.errors import Source, Span
from ddclang.ir.families import Family
from ddclang.ir.nodes import ZERO, Exp, Expr, Given, Less, Log, LogDensity, choose, present, symbols
from ddclang.ir.variables import Domain, Variable
from ddclang.limits import Limits
from ddclang.syntax.tree import Statement
from ddclang.typing import Floats

COMBINATION = "combination of traits"  # the name of a batch's variable, which no model can use


@dataclass(frozen=True)
class Rule:
    """An expression, and the statement that errors in computing it point at."""

    expr: Expr
    span: Span


@dataclass(frozen=True)
class PresentBias(Rule):
    """The factor b by which today's self weighs the future, besides the discount factor."""

    naive: bool  # whether the agent expects later selves to have b = 1


@dataclass(frozen=True)
class Guard:
    """A condition that must hold wherever the statement is used, such as a positive scale."""

    condition: Expr
    shown: Expr  # the value that the message quotes
    message: str
    span: Span


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    symbol: Expr  # stands for the whole array
    value: Floats
    bounds: Domain
    simplex: bool
    axes: tuple[Domain, ...]  # empty if it was declared with no index
    span: Span

    def entry_names(self) -> list[str]:
        """Name each entry by its indices' values, or by its position from 0 if it has none."""
        names = []
        for place in np.ndindex(self.value.shape):
            keys = [a.value_at(k) for a, k in zip(self.axes, place, strict=False)] or list(place)
            names.append(f"{self.name}[{','.join(map(str, keys))}]" if keys else self.name)
        return names


@dataclass(frozen=True)
class Continuous:
    """`location + scale * u` for a draw `u` of a standard family, or its `exp` if `logged`."""

    family: Family
    location: Expr
    scale: Expr
    logged: bool = False

    def value(self, u: Expr) -> Expr:
        linear = self.location + self.scale * u
        return Exp(linear) if self.logged else linear

    def standardize(self, x: Expr) -> Expr:
        return ((Log(x) if self.logged else x) - self.location) / self.scale

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Continuous:
        return replace(self, location=rewrite(self.location), scale=rewrite(self.scale))

    def log_density(self, x: Expr) -> Expr:
        plain = LogDensity(Given(self.family), self.standardize(x)) - Log(self.scale)
        return choose(Less(0, x), plain - Log(x), -np.inf) if self.logged else plain


@dataclass(frozen=True)
class Nest:
    """Gumbel draws of one shock that are correlated, the more so the lower the dissimilarity."""

    number: int
    dissimilarity: Expr  # in the parameters alone


@dataclass(frozen=True, eq=False)
class Draw:
    """One random number.

    A discrete draw has a `mass`, an expression in `symbol`, which takes the values of `domain`.
    For a continuous one `symbol` is the standard draw of `law.family`. Expressions hold the shift
    and scale around it, so continuous symbols are independent and free of parameters, but for
    those that share a `nest`.
    """

    name: str
    symbol: Expr
    domain: Domain
    span: Span
    mass: Expr | None = None
    law: Continuous | None = None
    mean: Expr | None = None  # of a count with no upper end, which sets where its sum is cut
    guards: tuple[Guard, ...] = ()
    unrounded: Continuous | None = None  # the law whose mass a finite domain's points share
    nest: Nest | None = None

    @cached_property
    def needs(self) -> frozenset[Expr]:
        """The other symbols that its distribution depends on."""
        if self.nest:
            return symbols(self.nest.dissimilarity)
        return frozenset() if self.mass is None else symbols(self.mass) - {self.symbol}

    def replacing(self, changes: Mapping[Expr, Expr]) -> Draw:
        """Return the draw with symbols replaced by expressions."""
        changed = self.rewritten(lambda expr: expr.xreplace(changes))
        return replace(changed, symbol=self.symbol.xreplace(changes))

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Draw:
        guards = tuple(
            replace(guard, condition=rewrite(guard.condition), shown=rewrite(guard.shown))
            for guard in self.guards
        )
        return replace(
            self,
            mass=None if self.mass is None else rewrite(self.mass),
            law=self.law and self.law.rewritten(rewrite),
            mean=None if self.mean is None else rewrite(self.mean),
            guards=guards,
            unrounded=self.unrounded and self.unrounded.rewritten(rewrite),
            nest=self.nest and Nest(self.nest.number, rewrite(self.nest.dissimilarity)),
        )


@dataclass(frozen=True, eq=False)
class Random:
    """A `shock`, a `noise` or an `observe ~`, with one draw for each value of its indices."""

    variable: Variable
    draws: tuple[Draw, ...]
    values: tuple[Expr, ...]  # what the model calls each draw, after its shift and scale
    over: tuple[Variable, ...] = ()

    @cached_property
    def nests(self) -> tuple[tuple[tuple[int, ...], Expr], ...]:
        """Each nest's places among the draws, with its dissimilarity."""
        places: dict[Nest, list[int]] = {}
        for place, draw in enumerate(self.draws):
            if draw.nest:
                places.setdefault(draw.nest, []).append(place)
        return tuple((tuple(own), nest.dissimilarity) for nest, own in places.items())


@dataclass(frozen=True, eq=False)
class Move:
    """A `next` or an `initial` rule. `symbol` is the point reached: by `expr`, or by `draw`.

    A trait with no domain may start from a continuous law. Then `expr` uses the standard `draw`.
    """

    state: Variable
    symbol: Expr
    span: Span
    expr: Expr | None = None
    draw: Draw | None = None

    @property
    def formula(self) -> Expr:
        """The draw's probability of reaching `symbol`, or else the point that is reached."""
        return present(self.draw.mass if self.expr is None and self.draw else self.expr)

    @cached_property
    def needs(self) -> frozenset[Expr]:
        return symbols(self.formula) - ({self.draw.symbol} if self.draw else set())


@dataclass(frozen=True, eq=False)
class RandomCoefficient:
    """A `hidden trait x ~ law`. The variable's symbol is the standard `draw` of the law.

    The variable is among the states once `problem.coefficients` has given it quadrature nodes.
    """

    variable: Variable
    draw: Draw

    @property
    def value(self) -> Expr:
        """What the model calls the trait."""
        assert self.draw.law is not None
        return self.draw.law.value(self.variable.symbol)


@dataclass(frozen=True, eq=False)
class TraitBatch:
    """The combinations of observed traits that a program is for: see `reductions.traits`."""

    variable: Variable  # the trait that says which combination an agent has
    values: Mapping[Variable, Floats]  # of each trait, by combination
    exprs: Mapping[Variable, Expr]  # the same, in terms of `variable`


@dataclass(frozen=True, eq=False)
class Observable:
    """An `observe`. It has a `random` if it was declared with `~`."""

    variable: Variable
    expr: Expr
    seen: Expr
    random: Random | None


@dataclass(frozen=True, eq=False)
class Empirical:
    """A table of the frequencies of `target` given `given`, which the data fill."""

    symbol: Expr
    target: Variable
    given: tuple[Variable, ...]
    use: str  # `next`, `initial` or `noise`
    span: Span
    word: str = "empirical"  # or `kernel`
    stated: Floats | None = None  # the table to use until there are data

    @property
    def key(self) -> str:
        return f"{self.use} {self.target.name}"


@dataclass(frozen=True)
class Grouping:
    """One `by` of a statistic."""

    expr: Expr
    text: str
    labelled: bool


@dataclass(frozen=True, eq=False)
class Statistic:
    name: str
    expr: Expr  # arithmetic on `Summary` nodes
    where: Expr
    by: tuple[Grouping, ...]
    span: Span
    recorded: Statistic | None = None  # its twin, if it names a noise or an outcome
    columns: Mapping[str, Expr] = field(default_factory=dict)  # in a twin, a symbol for each such

    @property
    def exprs(self) -> tuple[Expr, ...]:
        return (self.expr, self.where, *(group.expr for group in self.by))

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Statistic:
        by = tuple(replace(group, expr=rewrite(group.expr)) for group in self.by)
        return replace(self, expr=rewrite(self.expr), where=rewrite(self.where), by=by)


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    changes: Mapping[str, Floats]
    span: Span


@dataclass(frozen=True, eq=False)
class Players:
    variable: Variable  # `player`
    symmetric: bool
    firsts: tuple[tuple[Draw, Expr], ...]  # each `first(…)` as a shock, with its condition
    objectives: tuple[tuple[Variable, Rule], ...]  # of the static choices
    rivals: tuple[tuple[Variable, Expr], ...] = ()  # in a player's view, their states, for messages

    @property
    def count(self) -> int:
        return self.variable.domain.size


@dataclass(frozen=True, eq=False)
class Attribute:
    """A number for each product, market and period. `expr` simulates it, and may use `draw`."""

    variable: Variable
    expr: Expr | None = None
    draw: Draw | None = None

    @cached_property
    def needs(self) -> frozenset[Expr]:
        own = frozenset() if self.expr is None else symbols(self.expr)
        return own | self.draw.needs if self.draw else own


@dataclass(frozen=True, eq=False)
class Inclusive:
    """The log-sum over the products that meet `where`, which the actions that meet `when` buy."""

    state: Variable  # unless the grid is `fixed`, only its size means anything
    fixed: bool
    when: Expr
    where: Expr
    value: Expr = ZERO  # the terms of the payoff that use the product, over the shock's scale
    cases: tuple[Mapping[Expr, Expr], ...] = ()  # the actions' values that meet `when`


@dataclass(frozen=True, eq=False)
class Products:
    variable: Variable  # `product`
    time: Variable  # `t`, for the attributes' rules
    attributes: tuple[Attribute, ...]  # each after those that its rule uses
    previous: Mapping[Expr, Expr]  # the symbol of `prev(a)`, by that of `a`
    inclusives: tuple[Inclusive, ...]
    listed: bool  # whether the file says which products there are, and not the data
    causes: frozenset[str]  # the constants that the attributes' rules use
    rest: Expr = ZERO  # the payoff less its Gumbel shock and the terms that use the product
    lasting: bool = False  # whether a `next` uses the product

    @property
    def states(self) -> tuple[Variable, ...]:
        """The inclusive values, which are not among the program's own states."""
        return tuple(inclusive.state for inclusive in self.inclusives)

    @property
    def hidden(self) -> tuple[Variable, ...]:
        return tuple(each.variable for each in self.attributes if each.variable.hidden)

    @property
    def from_shares(self) -> bool:
        """Whether the model's data are market shares, and not a panel of households."""
        return self.lasting or bool(self.hidden)

    @cached_property
    def symbols(self) -> frozenset[Expr]:
        return frozenset([self.variable.symbol, *(a.variable.symbol for a in self.attributes)])


@dataclass(frozen=True, eq=False)
class Program:
    name: str
    title: str
    source: Source
    statements: tuple[Statement, ...]
    limits: Limits
    labels: tuple[str, ...]  # a label's code is its place here
    constants: Mapping[str, Floats]
    files: Mapping[str, str]  # the text of each table that `load` read
    parameters: tuple[Parameter, ...]
    states: tuple[Variable, ...]  # traits too
    actions: tuple[Variable, ...]
    statics: tuple[tuple[Variable, Expr], ...]
    shocks: tuple[Random, ...]  # each after those that its distribution uses
    noises: tuple[Random, ...]  # likewise, with each `observe ~`
    payoff: Rule
    requirements: tuple[Rule, ...]
    moves: tuple[Move, ...]  # each after those whose `next(…)` it uses
    initials: tuple[Move, ...]  # likewise
    discount: Rule
    clock: Variable | None  # `t`, with a horizon
    terminal: Rule | None
    stop: Rule | None
    outcomes: tuple[Observable, ...]
    empiricals: tuple[Empirical, ...]
    statistics: tuple[Statistic, ...]
    scenarios: tuple[Scenario, ...]
    tables: Mapping[str, Floats] = field(default_factory=dict)  # by `Empirical.key`, once filled
    players: Players | None = None
    products: Products | None = None
    covariates: tuple[Variable, ...] = ()  # traits with no domain, until a batch lists their values
    coefficients: tuple[RandomCoefficient, ...] = ()
    batch: TraitBatch | None = None
    axes: Mapping[str, tuple[Domain, ...]] = field(default_factory=dict)  # of each `const` table
    bias: PresentBias | None = None

    @property
    def horizon(self) -> int | None:
        return self.clock.domain.size if self.clock else None

    @property
    def discounting(self) -> tuple[Rule, ...]:
        """The rules that weigh the future: the discount factor, and any present bias."""
        return (self.discount, self.bias) if self.bias else (self.discount,)

    @property
    def rivals(self) -> tuple[tuple[Variable, Expr], ...]:
        """In a player's view of a game, the rivals' states, for messages."""
        return self.players.rivals if self.players else ()

    @property
    def uncounted(self) -> tuple[Empirical, ...]:
        """The tables that neither data nor a stated law fill."""
        return tuple(e for e in self.empiricals if e.stated is None and e.key not in self.tables)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(state.domain.size for state in self.states)

    @property
    def states_of_one_agent(self) -> int:
        """The states in a period, for one value of each observed trait and each coefficient."""
        given = {*self.observed_traits, *(each.variable for each in self.coefficients)}
        return math.prod(state.domain.size for state in self.states if state not in given)

    @cached_property
    def discrete_actions(self) -> tuple[Variable, ...]:
        return tuple(action for action in self.actions if action.domain.finite)

    @cached_property
    def continuous_actions(self) -> tuple[Variable, ...]:
        return tuple(action for action in self.actions if not action.domain.finite)

    @cached_property
    def shock_draws(self) -> tuple[Draw, ...]:
        return tuple(draw for shock in self.shocks for draw in shock.draws)

    @cached_property
    def noise_draws(self) -> tuple[Draw, ...]:
        return tuple(draw for noise in self.noises for draw in noise.draws)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """What a data file may have a column for."""
        noises = [n.variable for n in self.noises if n.variable.role == "noise"]
        outcomes = [outcome.variable for outcome in self.outcomes]
        return (*self.covariates, *self.states, *self.actions, *noises, *outcomes)

    @cached_property
    def observed_traits(self) -> tuple[Variable, ...]:
        """The traits that the data show, with a domain or without."""
        listed = [state for state in self.states if state.role == "trait" and not state.hidden]
        return (*self.covariates, *listed)

    @cached_property
    def continuous(self) -> tuple[Variable, ...]:
        """The states that may lie between their grids' points: see `reductions.continuous`."""
        return tuple(state for state in self.states if state.domain.continuous)

    @cached_property
    def hidden(self) -> tuple[Variable, ...]:
        """The states, traits and actions that the data lack."""
        return tuple(each for each in (*self.states, *self.actions) if each.hidden)

    @cached_property
    def measured(self) -> tuple[Variable, ...]:
        """The hidden continuous actions that some `observe` tells of."""
        shown = self.closure(*(outcome.expr for outcome in self.outcomes))
        return tuple(a for a in self.continuous_actions if a.hidden and a.symbol in shown)

    @cached_property
    def has_markets(self) -> bool:
        return any(variable.market for variable in self.variables)

    @cached_property
    def without_transition(self) -> tuple[Variable, ...]:
        """The market states that have no `next`."""
        moved = {move.state for move in self.moves}
        return tuple(s for s in self.states if s.role == "state" and s not in moved)

    @cached_property
    def used(self) -> frozenset[Expr]:
        """The symbols that some rule, outcome or statistic depends on."""
        rules = [self.payoff, *self.discounting, self.terminal, self.stop, *self.requirements]
        rules += [rule for _, rule in self.players.objectives] if self.players else []
        exprs = [rule.expr for rule in rules if rule] + [expr for _, expr in self.statics]
        exprs += [expr for outcome in self.outcomes for expr in (outcome.expr, outcome.seen)]
        exprs += [expr for noise in self.noises for expr in noise.values]
        exprs += [expr for statistic in self.statistics for expr in statistic.exprs]
        exprs += [condition for _, condition in self.players.firsts] if self.players else []
        return self.closure(*exprs, *(s for m in (*self.moves, *self.initials) for s in m.needs))

    def closure(self, *exprs: Expr) -> frozenset[Expr]:
        """Return the symbols in `exprs`, with all that their draws and moves depend on."""
        found = set().union(*map(symbols, exprs))
        steps: tuple[Draw | Move, ...] = (*self.shock_draws, *self.noise_draws, *self.moves)
        for step in reversed(steps):
            if step.symbol in found:
                found |= step.needs
        return frozenset(found)
