"""The language's operations, as SymPy expressions.

Sums and products are SymPy's own. The rest are defined here, because SymPy's versions rewrite
their arguments in exact arithmetic, which is slow and can run without end on `10^10^10`. Each
one computes itself on arrays, knows its derivative, and folds to a number when it can.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np
import sympy

from ddclang.ir.families import NORMAL, special
from ddclang.ir.variables import ROUNDING

Expr: TypeAlias = sympy.Expr
ZERO = sympy.S.Zero
ONE = sympy.S.One
_serial = itertools.count()


def number(value: float) -> Expr:
    value = float(value)
    return sympy.Integer(int(value)) if abs(value) < 1e9 and value % 1 == 0 else sympy.Float(value)


def present(expr: Expr | None) -> Expr:
    """Return a part that only some rules have, such as a draw's `mass`, where this one must."""
    assert expr is not None
    return expr


def is_number(expr: Expr) -> bool:
    return bool(expr.is_Number)


@lru_cache(maxsize=8192)
def symbols(expr: Expr) -> frozenset[Expr]:
    """Return the symbols that `expr` depends on."""
    if expr.is_Symbol:
        return frozenset([expr])
    found: frozenset[Expr] = frozenset().union(*map(symbols, expr.args))
    return found - {expr.args[1]} if isinstance(expr, ArgMax) else found


def fresh_symbol() -> Expr:
    """Return a new symbol. Its name is generated, so no user's text reaches SymPy."""
    return sympy.Symbol(f"v{next(_serial):012d}")


class Given(sympy.AtomicExpr):
    """A table, a domain or a family, carried in an expression as the argument of a node."""

    is_commutative = True
    is_number = False
    item: Any
    key: str

    def __new__(cls, item: Any) -> Given:
        self = super().__new__(cls)
        self.item = item
        self.key = f"table{next(_serial):012d}" if isinstance(item, np.ndarray) else repr(item)
        return self

    def _hashable_content(self) -> tuple[str]:
        return (self.key,)

    def _sympystr(self, printer: Any) -> str:
        return self.key


class Primitive(sympy.Expr):
    is_commutative = True
    is_number = False

    def __new__(cls, *args: Any) -> Expr:  # type: ignore[misc]  # it may fold to another class
        args = tuple(arg if isinstance(arg, sympy.Basic) else number(arg) for arg in args)
        if all(is_number(arg) or isinstance(arg, Given) for arg in args):
            known = [arg.item if isinstance(arg, Given) else np.float64(arg) for arg in args]
            with np.errstate(all="ignore"):
                return number(cls.compute(*known))
        simpler = cls.simplify(*args)
        return super().__new__(cls, *args) if simpler is None else simpler

    @staticmethod
    def compute(*args: Any) -> Any:
        raise NotImplementedError

    @staticmethod
    def simplify(*args: Any) -> Expr | None:
        return None

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        """Return the derivative, where `by(argument)` is an argument's. Steps have none."""
        return ZERO


def derivative(expr: Expr, symbol: Expr) -> Expr:
    if symbol not in symbols(expr):
        return ZERO
    if isinstance(expr, Primitive):
        return expr.slope(lambda arg: derivative(arg, symbol))
    if expr.is_Symbol:
        return ONE
    if expr.is_Pow:
        return expr.exp * expr.base ** (expr.exp - 1) * derivative(expr.base, symbol)
    slopes = [derivative(arg, symbol) for arg in expr.args]
    if expr.is_Add:
        return sympy.Add(*slopes)
    args = expr.args
    return sympy.Add(*(sympy.Mul(*args[:k], d, *args[k + 1 :]) for k, d in enumerate(slopes) if d))


def reciprocal(expr: Expr) -> Expr:
    return Power(expr, -1) if is_number(expr) else expr**-1


class Condition(Primitive):
    """Is 1 or 0, or not a number if it cannot be decided."""


def _gap(a: Any, b: Any) -> Any:
    """Return a - b, as 0 if they differ by rounding error alone."""
    gap = a - b
    same = (np.abs(gap) <= 1e-13 + 1e-12 * np.minimum(np.abs(a), np.abs(b))) | (a == b)
    return np.where(same, 0.0, gap)


class Less(Condition):
    @staticmethod
    def compute(a: Any, b: Any) -> Any:
        return np.heaviside(_gap(b, a), 0.0)


class AtMost(Condition):
    @staticmethod
    def compute(a: Any, b: Any) -> Any:
        return np.heaviside(_gap(b, a), 1.0)


class Equal(Condition):
    @staticmethod
    def compute(a: Any, b: Any) -> Any:
        return 1.0 - np.sign(np.abs(_gap(a, b)))


class Not(Condition):
    @staticmethod
    def compute(a: Any) -> Any:
        return Equal.compute(a, 0.0)


class And(Condition):
    @staticmethod
    def compute(*args: Any) -> Any:
        truths = [1.0 - Not.compute(arg) for arg in args]
        return np.where(reduce(np.fmin, truths) == 0, 0.0, reduce(np.minimum, truths))

    @staticmethod
    def simplify(*args: Any) -> Expr | None:
        kept = [arg for arg in args if arg != ONE]
        if ZERO in kept:
            return ZERO
        return kept[0] if len(kept) == 1 and isinstance(kept[0], Condition) else None


class Or(Condition):
    @staticmethod
    def compute(*args: Any) -> Any:
        return 1.0 - And.compute(*map(Not.compute, args))

    @staticmethod
    def simplify(*args: Any) -> Expr | None:
        return ONE if ONE in args else None


class Pick(Primitive):
    """The option at a position. Only that option has to be finite."""

    @staticmethod
    def compute(position: Any, *options: Any) -> Any:
        if len(options) == 2:
            return np.where(position == 0, options[0], np.where(position == 1, options[1], np.nan))
        return np.select([position == k for k in range(len(options))], options, np.nan)

    @staticmethod
    def simplify(position: Any, *options: Any) -> Expr | None:
        if is_number(position):
            return position if position is sympy.nan else options[int(position)]
        return options[0] if len(set(options)) == 1 else None

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return Pick(self.args[0], *map(by, self.args[1:]))


def truth(expr: Expr) -> Expr:
    return expr if isinstance(expr, Condition) else Not(Not(expr))


def choose(condition: Expr, then: Any, otherwise: Any) -> Expr:
    return Pick(truth(condition), otherwise, then)


class Position(Primitive):
    """The place of a value in a domain, from 0. It is not a number for a value outside it."""

    @staticmethod
    def compute(domain: Any, value: Any) -> Any:
        position = domain.locate(value)
        return np.where(position < 0, np.nan, position)


class Lookup(Primitive):
    """An entry of a table, which is a `Given` array or a parameter."""

    @staticmethod
    def compute(table: Any, *positions: Any) -> Any:
        missing = np.isnan(sum(positions))
        entry = table[tuple(np.fmax(position, 0).astype(np.intp) for position in positions)]
        return np.where(missing, np.nan, entry) if missing.any() else entry


class Max(Primitive):
    @staticmethod
    def compute(a: Any, b: Any) -> Any:
        return np.maximum(a, b)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return choose(Less(*self.args), by(self.args[1]), by(self.args[0]))


class Min(Primitive):
    @staticmethod
    def compute(a: Any, b: Any) -> Any:
        return np.minimum(a, b)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return choose(Less(*self.args), by(self.args[0]), by(self.args[1]))


class Floor(Primitive):
    @staticmethod
    def compute(a: Any) -> Any:
        return np.floor(a + ROUNDING)


class Exp(Primitive):
    @staticmethod
    def compute(a: Any) -> Any:
        return np.exp(a)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return self * by(self.args[0])


def _at_least_zero(a: Any) -> Any:
    """Forgive a difference that rounding pushed just under 0, as `a >= 0` does."""
    return np.where((a < 0) & (a > -1e-12), 0.0, a)


class Log(Primitive):
    @staticmethod
    def compute(a: Any) -> Any:
        return np.log(_at_least_zero(a))

    @staticmethod
    def simplify(a: Any) -> Expr | None:
        if isinstance(a, Mass):
            return LogMass(*a.args)
        return a.args[0] if isinstance(a, Exp) else None

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        x: Expr = self.args[0]
        return by(x) / x


class Power(Primitive):
    @staticmethod
    def compute(base: Any, exponent: Any) -> Any:
        return np.power(_at_least_zero(base), exponent)

    @staticmethod
    def simplify(base: Any, exponent: Any) -> Expr | None:
        return base if exponent == ONE else ONE if exponent == ZERO else None

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        base, exponent = self.args
        result = exponent * Power(base, exponent - 1) * by(base) if by(base) else ZERO
        return result + self * Log(base) * by(exponent) if by(exponent) else result


class Sigmoid(Primitive):
    @staticmethod
    def compute(a: Any) -> Any:
        return 1 / (1 + np.exp(-a))

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return self * Sigmoid(-self.args[0]) * by(self.args[0])


class LogDensity(Primitive):
    """The log density of a standard family."""

    @staticmethod
    def compute(family: Any, u: Any) -> Any:
        return family.log_pdf(u)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        family, u = self.args
        scores: dict[str, Expr] = {
            "normal": -u,
            "gumbel": Exp(-u) - 1,
            "logistic": 1 - 2 * Sigmoid(u),
            "exponential": -ONE,
            "uniform": ZERO,
        }
        return scores[family.item.name] * by(u)


class Mass(Primitive):
    """The probability that a standard family gives to the interval (low, high]."""

    @staticmethod
    def compute(family: Any, low: Any, high: Any) -> Any:
        mass = np.exp(family.log_mass(low, high))
        return np.where(mass < 1e-150, 0.0, mass)  # products of smaller ones are slow subnormals

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        family, low, high = self.args
        return Exp(LogDensity(family, high)) * by(high) - Exp(LogDensity(family, low)) * by(low)


class LogMass(Primitive):
    @staticmethod
    def compute(family: Any, low: Any, high: Any) -> Any:
        return family.log_mass(low, high)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        mass = Mass(*self.args)
        assert isinstance(mass, Primitive)  # it depends on a symbol, so it has not folded
        return mass.slope(by) / mass


class NormCdf(Primitive):
    @staticmethod
    def compute(a: Any) -> Any:
        return special().ndtr(a)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        return Exp(LogDensity(Given(NORMAL), self.args[0])) * by(self.args[0])


class PoissonMass(Primitive):
    """The probability that a Poisson count lies from `first` to `last`, both whole numbers."""

    @staticmethod
    def compute(first: Any, last: Any, mean: Any) -> Any:
        def above(count: Any) -> Any:
            return np.where(count < 0, 1.0, special().pdtrc(np.clip(count, 0, 1e15), mean))

        def upto(count: Any) -> Any:
            return np.where(count < 0, 0.0, special().pdtr(np.clip(count, 0, 1e15), mean))

        return np.where(first > mean, above(first - 1) - above(last), upto(last) - upto(first - 1))

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        first, last, mean = self.args
        return (PoissonMass(first - 1, first - 1, mean) - PoissonMass(last, last, mean)) * by(mean)


class ArgMax(Primitive):
    """`ArgMax(domain, symbol, objective)` is the value of a `static` choice."""

    def __new__(cls, *args: Any) -> ArgMax:
        return sympy.Expr.__new__(cls, *args)

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        domain, symbol, objective = self.args
        if domain.item.finite:
            return ZERO
        first = derivative(objective, symbol)
        inside = And(Less(domain.item.low, self), Less(self, domain.item.high))
        return choose(inside, (-by(first) / derivative(first, symbol)).xreplace({symbol: self}), 0)


class Summary(Primitive):
    """`Summary(Given(name), *arguments)` is `mean`, `prev`, `lifetime`… in a statistic."""

    def __new__(cls, *args: Any) -> Summary:
        return sympy.Expr.__new__(cls, *args)

    @property
    def kind(self) -> str:
        return str(self.args[0].item)


class Across(Primitive):
    """`Across(Given((kind, group)), body)` is `sum(body over rivals)` or the like, in a game.

    Within `body` the file's symbols stand for each member's own.
    """

    def __new__(cls, *args: Any) -> Across:
        return sympy.Expr.__new__(cls, *args)

    @property
    def kind(self) -> str:
        return str(self.args[0].item[0])

    @property
    def group(self) -> str:
        return str(self.args[0].item[1])


class Own(Primitive):
    """`Own(n, e)` is `e` for the player whose expression this is, outside the last n `Across`."""

    @staticmethod
    def compute(depth: Any, value: Any) -> Any:
        return value


class Cell(Primitive):
    """The position of the grid point at or below a value. Every cell has a point above it."""

    @staticmethod
    def compute(grid: Any, x: Any) -> Any:
        below = np.searchsorted(grid.values[1:-1], x + ROUNDING * np.abs(x), side="right")
        return np.where(np.isnan(x), np.nan, below)


class Fraction(Primitive):
    """`Fraction(x, low, high)` is how far `x` lies from `low` to `high`, clipped to [0, 1]."""

    @staticmethod
    def compute(x: Any, low: Any, high: Any) -> Any:
        share = (x - low) / (high - low)
        return np.where(share < ROUNDING, 0.0, np.where(share > 1 - ROUNDING, 1.0, share))

    def slope(self, by: Callable[[Expr], Expr]) -> Expr:
        x, low, high = self.args
        width: Expr = high - low
        return And(AtMost(low, x), AtMost(x, high)) * by(x) / width
