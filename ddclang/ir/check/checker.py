"""From a model's text to its checked program, with every error that can be found."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import PurePath
from typing import TypeVar

from ddclang.errors import ModelError, Source, SourceFault, Span, listing
from ddclang.ir import nodes
from ddclang.ir.check import laws
from ddclang.ir.check.catalogue import Catalogue, incomplete
from ddclang.ir.check.declarations import Declarations, Overrides, Reported
from ddclang.ir.check.names import NameIndex
from ddclang.ir.check.nests import nest_faults
from ddclang.ir.check.randoms import frequencies
from ddclang.ir.check.scenarios import new_values
from ddclang.ir.check.shares import implied_shares
from ddclang.ir.check.timing import Time
from ddclang.ir.check.traits import start_of_covariate
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.game import game_faults, state_count, why_apart
from ddclang.ir.market import market_faults
from ddclang.ir.nodes import ONE, Expr
from ddclang.ir.products import split_by_product
from ddclang.ir.program import (
    Grouping,
    Move,
    Observable,
    Players,
    PresentBias,
    Program,
    RandomCoefficient,
    Rule,
    Scenario,
    Statistic,
)
from ddclang.ir.reach import can_be_followed
from ddclang.ir.summaries import check_summaries
from ddclang.ir.variables import REALS, Domain, Variable
from ddclang.syntax import parse_statements, tree

T = TypeVar("T")
MOST_STATE_VARIABLES = 24  # each is an axis of an array, and NumPy allows 64
_RULES = {
    "payoff": (Time.NOISE, "the payoff"),
    "require": (Time.ACTION, "a `require`"),
    "discount": (Time.STATE, "the discount factor"),
    "terminal": (Time.STATE, "the terminal value"),
    "stop": (Time.NOISE, "`stop when`"),
}
_UNMOVED = {
    "inclusive": "beliefs about an inclusive value are fitted to its values: remove this line",
    "attribute": "its rule goes on its own line, as in `attribute x ~ normal(0.9 * prev(x), 1)`",
}


def check(source: Source, setting: Overrides) -> Program:
    statements, errors = parse_statements(source, setting.limits)
    index = NameIndex([*statements, *implied_shares(statements, setting.limits)])
    for name, value in setting.values.items():
        if isinstance(value, tree.Node):
            index.check_setting(name, value)
    checker = _Checker(source, index, setting)
    checker.errors += [*errors, *index.errors]
    if faults := list(incomplete(index)):
        raise ModelError(sorted([*checker.errors, *faults], key=lambda error: error.span.start))
    program = checker.program()
    if program.clock and not can_be_followed(program):
        offers = program.products.states if program.products else ()
        checker.check_size((*program.states, *offers), (program.clock,))
    faults = list((game_faults if program.players else market_faults)(program))
    if faults := faults or list(nest_faults(program)):
        raise ModelError(list(dict.fromkeys(faults)))
    if program.players:
        reason = why_apart(program)
        size = state_count(program, counted=reason is None) * (program.horizon or 1)
        what = "the game has {:,} states" + (
            f" (rivals are told apart, as {reason})" if reason else ""
        )
        checker.names.check_size(min(size, 10**100), program.players.variable.span, what)
    return split_by_product(program) if program.products else program


class _Checker:
    def __init__(self, source: Source, index: NameIndex, setting: Overrides) -> None:
        self.source = source
        self.index = index
        self.names = Declarations(index, setting)
        self.translator = self.names.translator
        self.errors = self.names.errors

    def each(self, build: Callable[[tree.Statement], T], *keywords: str) -> tuple[T, ...]:
        """Build every statement of a kind, and go on past the faulty ones."""
        built = []
        for statement in self.index.all(*keywords):
            try:
                if id(statement) not in self.index.faulty:
                    built.append(build(statement))
            except TooLarge:
                raise
            except (ModelError, Reported) as error:
                self.errors += getattr(error, "diagnostics", ())
        return tuple(built)

    def program(self) -> Program:
        names = self.names
        constants = self.each(lambda s: (_name(s).id, names.constant(_name(s))), "const")
        declared = self.each(lambda s: names.variable(_name(s)), "state", "trait")
        states = tuple(variable for variable in declared if variable.domain.finite)
        actions = self.each(lambda s: names.variable(_name(s)), "action")
        clock = self.each(self.clock, "horizon")
        offers = self.each(lambda s: names.variable(_name(s)), "inclusive")
        if not clock or self.unstarted(states) or len(states) > MOST_STATE_VARIABLES:
            self.check_size((*states, *offers), clock)  # or else later, once the moves are known
        catalogue = Catalogue(names)
        self.each(lambda _: catalogue.built_in("product"), "products")
        attributes = self.each(catalogue.attribute, "attribute")
        inclusives = self.each(catalogue.inclusive, "inclusive")
        parameters = self.each(lambda s: names.parameter(_name(s)), "param")
        coefficients = self.each(self.coefficient, "trait")
        self.each(lambda s: names.random(_name(s)), "shock", "noise")
        self.each(self.let, "let")
        statics = self.each(self.static, "static")
        player = self.each(self.player, "players")
        objectives = self.each(self.objective, "static") if player else ()
        rules = {keyword: self.each(self.rule, keyword) for keyword in _RULES}
        biases = self.each(self.bias, "present")
        moves = self.in_order(self.each(self.move, "next"), "next({})")
        initials = self.in_order(self.each(self.move, "initial"), "initial {}")
        outcomes = self.each(self.outcome, "observe")
        statistics = self.each(self.statistic, "stat")
        scenarios = self.each(self.scenario, "scenario")
        self.check_complete()
        if self.errors:
            own = [error for error in self.errors if error.span.source is self.source]
            unique = dict.fromkeys(own or self.errors)  # an implied line only repeats a fault
            raise ModelError(sorted(unique, key=lambda error: error.span.start)[:50])
        header = next(iter(self.index.all("model")), None)
        stops = rules["stop"]
        return Program(
            name=_name(header).id if header else PurePath(self.source.name).stem,
            title=header.value.value if header and isinstance(header.value, tree.Text) else "",
            source=self.source,
            statements=tuple(self.index.statements),
            limits=names.setting.limits,
            labels=tuple(names.labels),
            constants=dict(constants),
            axes={_name(s).id: names.axes(s) for s in self.index.all("const")},
            files=names.files,
            parameters=parameters,
            states=states,
            actions=actions,
            statics=statics,
            shocks=tuple(r for r in names.randoms if r.variable.role == "shock"),
            noises=tuple(r for r in names.randoms if r.variable.role != "shock"),
            payoff=rules["payoff"][0],
            requirements=rules["require"],
            moves=moves,
            initials=initials,
            discount=rules["discount"][0],
            bias=next(iter(biases), None),
            clock=next(iter(clock), None),
            terminal=next(iter(rules["terminal"]), None),
            stop=Rule(nodes.Or(*(s.expr for s in stops)), stops[0].span) if stops else None,
            outcomes=outcomes,
            empiricals=tuple(names.empiricals),
            statistics=statistics,
            scenarios=scenarios,
            players=self.players(player[0], objectives) if player else None,
            products=catalogue.products(attributes, inclusives) if inclusives else None,
            covariates=tuple(v for v in declared if not (v.domain.finite or v.hidden)),
            coefficients=tuple(filter(None, coefficients)),
        )

    def coefficient(self, statement: tree.Statement) -> RandomCoefficient | None:
        return self.names.coefficient(_name(statement)) if statement.value else None

    def clock(self, statement: tree.Statement) -> Variable:
        if (other := self.index.declared.get("t")) is not None:
            hint = "with a `horizon`, `t` is the period: choose another name"
            raise _name(other).span.error("`t` cannot be declared here", hint)
        return self.names.variable(tree.Name(statement.span, "t"))

    def player(self, statement: tree.Statement) -> Variable:
        if (other := self.index.declared.get("player")) is not None:
            hint = "in a game, `player` says which player this is: choose another name"
            raise _name(other).span.error("`player` cannot be declared here", hint)
        return self.names.variable(tree.Name(statement.span, "player"))

    def players(self, player: Variable, objectives: tuple[tuple[Variable, Rule], ...]) -> Players:
        firsts = tuple((draw, condition) for condition, draw in self.names.firsts.items())
        return Players(
            player, "symmetric" in self.index.all("players")[0].flags, firsts, objectives
        )

    def objective(self, statement: tree.Statement) -> tuple[Variable, Rule]:
        variable = self.names.variable(_name(statement))
        with self.names.known_by(Time.STATE, "a static choice in a game"):
            expr = self.translator.numeric(_value(statement), {})
        if not expr.has(variable.symbol):
            message = f"this does not depend on `{variable.name}`"
            raise _value(statement).span.error(message, "give the objective that it maximizes")
        return variable, Rule(expr, statement.span)

    def unstarted(self, states: tuple[Variable, ...]) -> list[str]:
        started = {_name(statement).id for statement in self.index.all("initial")}
        return [s.name for s in states if s.role == "state" and s.name not in started]

    def check_size(self, states: tuple[Variable, ...], clock: tuple[Variable, ...]) -> None:
        """Refuse what is too large for one agent. A fit solves only for the traits in its data."""
        if not self.index.all("players", "products"):
            states = tuple(state for state in states if state.role != "trait" or state.hidden)
        if variables := (*states, *clock):
            largest = max(variables, key=lambda variable: variable.domain.size)
            size = math.prod(variable.domain.size for variable in variables)
            what = "the model has {:,} states" + " over all its periods" * len(clock)
            lacking = self.unstarted(states) if clock else []
            other = ""
            if lacking and not any(state.domain.is_grid for state in states):
                other = f"add `initial` for {listing(lacking)}, to solve only what is reached, or "
            self.names.check_size(min(size, 10**100), largest.span, what, other)
        if len(states) > MOST_STATE_VARIABLES:
            message = f"the model has more than {MOST_STATE_VARIABLES} states and traits"
            raise states[-1].span.error(message, "join some of them in one variable")

    def check_complete(self) -> None:
        broken = any(statement.broken for statement in self.index.statements)
        end = len(self.source.text.rstrip())
        for keyword, example in (
            ("action", "action decision in {keep, replace}"),
            ("payoff", "payoff = …"),
            ("discount", "discount 0.95"),
        ):
            if not self.index.all(keyword) and not broken:
                message = f"the model has no `{keyword}`"
                hint = f"add a line `{example}`"
                self.errors.append(SourceFault(Span(self.source, end, end + 1), message, hint))
        moved = {_name(statement).id for statement in self.index.all("next")}
        for statement in self.index.all("state"):
            state = _name(statement)
            # A market state needs no law, unless another rule uses where it goes.
            optional = "market" in statement.flags and state.id not in self.names.followed
            if state.id not in moved and not broken and not optional:
                hint = f"add `next {state.id} = …`, or make it a `trait` if it never changes"
                self.errors.append(
                    SourceFault(state.span, f"`{state.id}` has no `next` rule", hint)
                )

    def let(self, statement: tree.Statement) -> None:
        if not statement.indices:
            self.translator.value(_name(statement), {})

    def static(self, statement: tree.Statement) -> tuple[Variable, Expr]:
        return self.names.variable(_name(statement)), self.translator.scalar(
            _name(statement), {}
        ).expr

    def rule(self, statement: tree.Statement) -> Rule:
        node = _value(statement)
        keyword = statement.keyword
        with self.names.known_by(*_RULES[keyword]):
            expr = self.translator.numeric(node, {})
        finite = bool(self.index.all("horizon"))
        if keyword == "terminal" and not finite:
            raise statement.span.error("`terminal` needs a last period", "add a `horizon`")
        if keyword == "discount" and expr.is_Number:
            value = float(expr)
            if not (0 <= value < 1 or (finite and value == 1)):
                hint = "it must be in [0, 1), or may be 1 with a `horizon`"
                raise node.span.error(f"the discount factor is {value:g}", hint)
        return Rule(nodes.truth(expr) if keyword in ("require", "stop") else expr, statement.span)

    def bias(self, statement: tree.Statement) -> PresentBias:
        for other in self.index.all("players", "products"):
            raise statement.span.error(
                f"`present bias` is for a single agent, and this model has `{other.keyword}`",
                "remove this line: such a model is solved for agents who keep to their plans",
            )
        node = _value(statement)
        with self.names.known_by(Time.STATE, "the present bias"):
            expr = self.translator.numeric(node, {})
        if expr.is_Number and not 0 <= float(expr) < math.inf:
            hint = "it must be 0 or more, and 1 is no bias"
            raise node.span.error(f"the present bias is {float(expr):g}", hint)
        return PresentBias(expr, statement.span, "naive" in statement.flags)

    def move(self, statement: tree.Statement) -> Move:
        name = _name(statement)
        node = _value(statement)
        use = statement.keyword
        declared = self.names.declaration(name.id)
        kind = declared.keyword if declared else "label"
        if kind != "state" and (kind != "trait" or use == "next"):
            hint = "a trait never changes: make it a `state`" if kind == "trait" else "name a state"
            if kind in _UNMOVED:
                raise name.span.error(f"`{name.id}` takes no `{use}`", _UNMOVED[kind])
            raise name.span.error(f"`{name.id}` is not a state", hint)
        state = self.names.variable(name)
        if not state.domain.finite:
            return start_of_covariate(self.names, state, statement)
        symbol = self.names.next_symbols[name.id] if use == "next" else state.symbol
        with self.names.known_by(Time.MOVE if use == "next" else Time.STATE, f"`{use}`"):
            if isinstance(node, tree.Law):
                counted = frequencies(self.names, state, symbol, use)
                moving = state if use == "next" else None
                target = laws.Target(name.id, symbol, state.domain, statement.span, moving, counted)
                draw = laws.draw(node, target, self.translator, {})
                expr = None
            else:
                draw = None
                expr = self.translator.within(node, {}, state.domain, f"`{name.id}`")
            if use == "initial" and name.id in self.translator.uses:
                message = f"the start of `{name.id}` uses itself"
                raise self.translator.uses[name.id].error(message, "use other states only")
        fixed = expr is not None and expr.is_Number and not state.domain.is_grid
        if fixed and state.domain.locate(float(expr)) < 0:  # type: ignore[arg-type]
            hint = f"the values of `{name.id}` are {state.domain}"
            raise node.span.error(f"this is not a value of `{name.id}`", hint)
        return Move(state, symbol, statement.span, expr, draw)

    def in_order(self, moves: Iterable[Move], form: str) -> tuple[Move, ...]:
        """Put each move after those that it uses."""
        by_symbol = {move.symbol: move for move in moves}
        graph = {s: [r for r in by_symbol if r in m.needs] for s, m in by_symbol.items()}
        try:
            return tuple(by_symbol[symbol] for symbol in TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = [by_symbol[symbol] for symbol in error.args[1][::-1]]
        chain = " uses ".join(form.format(move.state.name) for move in cycle)
        hint = "one of these rules must do without the others"
        self.errors.append(SourceFault(cycle[0].span, f"these go in a circle: {chain}", hint))
        return ()

    def outcome(self, statement: tree.Statement) -> Observable:
        name = _name(statement)
        with self.names.known_by(Time.NOISE, "an `observe`"):
            value = self.translator.scalar(name, {})
            seen = self.translator.numeric(statement.where, {}) if statement.where else ONE
        if isinstance(statement.value, tree.Law):
            random = self.names.random(name)
            return Observable(random.variable, value.expr, nodes.truth(seen), random)
        codes = tuple(float(self.names.labels.index(label)) for label in value.labels)
        domain = Domain("labels", size=len(codes), listed=codes, labels=value.labels)
        variable = Variable(name.id, "observe", domain if codes else REALS, statement.span)
        return Observable(variable, value.expr, nodes.truth(seen), None)

    def statistic(self, statement: tree.Statement) -> Statistic:
        statistic = self._statistic(statement)
        check_summaries(statistic, self.names.parameters.keys())
        if not self.index.all("noise", "observe"):
            return statistic
        with self.names.as_columns() as columns:
            twin = self._statistic(statement)
        return replace(statistic, recorded=replace(twin, columns=columns)) if columns else statistic

    def _statistic(self, statement: tree.Statement) -> Statistic:
        expr = self.translator.numeric(_value(statement), {})
        where = self.translator.numeric(statement.where, {}) if statement.where else ONE
        groups = []
        for node in statement.by:
            value = self.translator.scalar(node, {})
            groups.append(Grouping(value.expr, node.span.text, bool(value.labels)))
        name = _name(statement).id
        return Statistic(name, expr, nodes.truth(where), tuple(groups), statement.span)

    def scenario(self, statement: tree.Statement) -> Scenario:
        if _name(statement).id == "baseline":
            hint = "choose another name"
            raise _name(statement).span.error("`baseline` names the unchanged model", hint)
        return Scenario(_name(statement).id, new_values(statement, self.names), statement.span)


def _name(statement: tree.Statement) -> tree.Name:
    assert statement.name is not None
    return statement.name


def _value(statement: tree.Statement) -> tree.Node:
    assert statement.value is not None
    return statement.value
