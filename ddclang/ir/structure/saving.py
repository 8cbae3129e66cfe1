"""The shape of a saving problem, which the endogenous grid method solves.

One continuous action splits the cash of one grid state m between consumption c and savings a:

    c + a = cash(m),        payoff = U(c) + B(a) + H(m) + the rest,        m' = g(a, noise)

Either of c and a may be the action. Each function may also use the parameters, the period, the
other states and the discrete actions. Nothing else depends on m or on the action, but for bounds
on c and on a.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import sympy

from ddclang.ir import nodes
from ddclang.ir.inverse import affine
from ddclang.ir.nodes import ONE, ZERO, Expr, Pick, fresh_symbol, symbols
from ddclang.ir.program import Move
from ddclang.ir.search import is_smooth, is_unbroken
from ddclang.ir.structure.structure import Structure
from ddclang.ir.variables import Variable

_LEFT = fresh_symbol()
FEWEST_POINTS = 30  # a smaller grid is solved as the chain on its points that it states


@dataclass(frozen=True)
class Bound:
    """`level + slope · amount` is at least 0, or above 0 if `strict`."""

    amount: Expr  # the symbol of c or of a
    level: Expr
    slope: Expr
    strict: bool


@dataclass(frozen=True, eq=False)
class Saving:
    move: Move  # of m
    action: Variable
    c: Expr  # one of these two symbols is the action's
    a: Expr
    cash: Expr
    utility: Expr  # U
    bequest: Expr  # B
    holding: Expr  # H
    target: Expr  # g
    bounds: tuple[Bound, ...]

    @property
    def state(self) -> Variable:
        return self.move.state


def as_saving(structure: Structure) -> Saving | None:
    """Return the model as a saving problem, if it is one."""
    program = structure.program
    if len(program.continuous_actions) != 1 or program.players or program.products:
        return None
    if program.bias:  # the Euler equation then has terms in later selves' policies
        return None
    (action,) = program.continuous_actions
    moves = [move for move in program.moves if action.symbol in program.closure(move.symbol)]
    if len(moves) != 1 or program.statics or structure.shocks.swept:
        return None
    (move,) = moves
    grid = move.state.domain
    if move.expr is None or not grid.is_grid or set(program.continuous) - {move.state}:
        return None
    if grid.size < FEWEST_POINTS and not grid.continuous:
        return None
    consumes = move.state.symbol in symbols(move.expr)
    for cash in _cashes(move.expr if consumes else structure.payoff, action, move.state):
        saving = _split(structure, move, _Budget(action.symbol, move.state.symbol, cash), consumes)
        if saving and _is_all(structure, saving):
            return saving
    return None


def _cashes(expr: Expr, action: Variable, state: Variable) -> Iterator[Expr]:
    """Yield the cash of each sum in `expr` that holds a multiple of cash(m) - action."""
    for part in sympy.postorder_traversal(expr):
        both = part.is_Add and {action.symbol, state.symbol} <= symbols(part)
        if both and (form := affine(part, action.symbol)):
            terms = sympy.Add.make_args(sympy.expand_mul(form[0]))
            yield sympy.Add(*(-t / form[1] for t in terms if state.symbol in symbols(t)))


class _Budget:
    """Rewrites expressions in the action x and the state m by what is `left`: cash(m) - x."""

    def __init__(self, x: Expr, m: Expr, cash: Expr) -> None:
        self.x = x
        self.m = m
        self.cash = cash
        self.left = _LEFT

    def uses(self, expr: Expr) -> bool:
        return not symbols(expr).isdisjoint((self.x, self.m))

    def through(self, expr: Expr) -> Expr | None:
        """Return `expr` with neither x nor m, if it uses them only through what is left."""
        if not self.uses(expr):
            return expr
        if expr.is_Symbol:
            return None
        args = [self.through(arg) for arg in expr.args]
        done = [arg for arg in args if arg is not None]
        if len(done) == len(args):
            return expr.func(*done)
        others = [arg for arg, new in zip(expr.args, args, strict=True) if new is None]
        form = affine(sympy.Add(*others), self.x) if expr.is_Add else None
        if form is None or self.uses(form[1]):
            return None
        terms = sympy.Add.make_args(sympy.expand_mul(form[0] + form[1] * self.cash))
        rounding = [t for t in terms if self.uses(t) and abs(t.as_coeff_Mul()[0]) < 1e-14]
        rest = sympy.Add(*(term for term in terms if term not in rounding))
        return None if self.uses(rest) else sympy.Add(*done, rest, -form[1] * self.left)

    def separated(self, expr: Expr) -> list[Expr] | None:
        """Return the terms of `expr` in x, in what is left and in m, if it has no others."""
        if not self.uses(expr):
            return [ZERO, ZERO, ZERO]
        inside = [arg for arg in expr.args if self.uses(arg)]
        if expr.is_Add or (isinstance(expr, Pick) and expr.args[0] not in inside):
            head = () if expr.is_Add else expr.args[:1]
            parts = [part for arg in expr.args[len(head) :] if (part := self.separated(arg))]
            whole = len(head) + len(parts) == len(expr.args)
            return [expr.func(*head, *each) for each in zip(*parts, strict=True)] if whole else None
        if expr.is_Mul and len(inside) == 1:
            factor = sympy.Mul(*(arg for arg in expr.args if arg not in inside))
            terms = self.separated(inside[0])
            return terms and [factor * term for term in terms]
        if self.m not in symbols(expr):
            return [expr, ZERO, ZERO]
        if self.x not in symbols(expr):
            return [ZERO, ZERO, expr]
        left = self.through(expr)
        return None if left is None else [ZERO, left, ZERO]

    def bound(self, rule: Expr) -> Bound | None:
        """Return a comparison as a bound on x or on what is left."""
        if not isinstance(rule, nodes.Less | nodes.AtMost):
            return None
        room = rule.args[1] - rule.args[0]
        amount = self.left if self.m in symbols(room) else self.x
        written = self.through(room) if amount == self.left else room
        form = None if written is None else affine(written, amount)
        return form and Bound(amount, *form, isinstance(rule, nodes.Less))


def _split(structure: Structure, move: Move, budget: _Budget, consumes: bool) -> Saving | None:
    (action,) = structure.program.continuous_actions
    target = budget.through(move.formula) if consumes else move.formula
    terms = budget.separated(structure.payoff)
    rules = [rule for rule in _conjuncts(structure.feasible) if budget.uses(rule)]
    bounds = [bound for rule in rules if (bound := budget.bound(rule))]
    if target is None or terms is None or len(bounds) < len(rules):
        return None
    domain = action.domain
    for end, sign, closed in zip(
        (domain.low, domain.high), (ONE, -ONE), domain.closed, strict=True
    ):
        if abs(end) < float("inf"):
            bounds.append(Bound(budget.x, -sign * nodes.number(end), sign, not closed))
    c, a = (budget.x, budget.left) if consumes else (budget.left, budget.x)
    utility, bequest = terms[:2] if consumes else terms[1::-1]
    return Saving(move, action, c, a, budget.cash, utility, bequest, terms[2], target, (*bounds,))


def _conjuncts(rule: Expr) -> Iterator[Expr]:
    if isinstance(rule, nodes.And):
        for part in rule.args:
            yield from _conjuncts(part)
    else:
        yield rule


def _is_all(structure: Structure, saving: Saving) -> bool:
    """Say whether wealth and the action matter in no other way, and nothing jumps in them."""
    program = structure.program
    m = saving.state.symbol
    own = {m, saving.action.symbol, saving.move.symbol}
    shocks = {draw.symbol for draw in program.shock_draws}
    random = {draw.symbol for draw in program.noise_draws} | shocks
    random |= {move.symbol for move in program.moves}
    terminal = program.terminal.expr if program.terminal else ZERO
    certain = [saving.cash, saving.utility, saving.bequest, saving.holding]
    certain += [part for bound in saving.bounds for part in (bound.level, bound.slope)]
    others = [move.symbol for move in program.moves if move is not saving.move]
    ahead = program.closure(saving.target, structure.survival, program.discount.expr, *others)
    drawn = program.closure(*(symbols(structure.payoff) & random), *shocks)
    scales = [structure.logit.scale if structure.logit else ONE, *(x for _, x in structure.nests)]
    return (
        saving.utility != ZERO
        and all(symbols(expr).isdisjoint(random) for expr in certain)
        and ahead.isdisjoint((own - {saving.a}) | shocks)
        and saving.a not in program.closure(structure.survival, program.discount.expr)
        and all(saving.a not in draw.needs for draw in program.noise_draws)
        and own.isdisjoint(drawn.union(*map(symbols, scales)))
        and is_smooth(saving.utility, saving.c)
        and all(is_unbroken(expr, saving.a) for expr in (saving.target, saving.bequest))
        and all(is_unbroken(expr, m) for expr in (saving.cash, saving.holding, terminal))
    )
