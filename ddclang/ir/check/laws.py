"""The distributions: from what follows a `~` to draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from ddclang.errors import Span
from ddclang.ir import families, nodes
from ddclang.ir.check.translate import Locals, Translator, check_count
from ddclang.ir.check.values import Vector, describe, normalized
from ddclang.ir.families import FAR
from ddclang.ir.nodes import AtMost, Expr, Given, Less, Lookup, Position, is_number, number
from ddclang.ir.program import Continuous, Draw, Guard
from ddclang.ir.rouwenhorst import MOST_POINTS, RouwenhorstMass
from ddclang.ir.variables import REALS, Domain, Variable, integers
from ddclang.syntax import tree
from ddclang.typing import Floats

# Each continuous distribution has its family, its arguments' names, and their defaults.
_CONTINUOUS = {
    "gumbel": (families.GUMBEL, ("loc", "scale"), (0, 1)),
    "normal": (families.NORMAL, ("mean", "sd"), (0, 1)),
    "logistic": (families.LOGISTIC, ("loc", "scale"), (0, 1)),
    "lognormal": (families.NORMAL, ("mu", "sigma"), (0, 1)),
    "uniform": (families.UNIFORM, ("lo", "hi"), (0, 1)),
    "exponential": (families.EXPONENTIAL, ("mean",), (1,)),
}
COUNTED = ("empirical", "kernel")
DISTRIBUTIONS = (
    *_CONTINUOUS,
    *("bernoulli", "poisson", "categorical", "markov", "rouwenhorst", *COUNTED),
    *("mvnormal", "nested_gumbel"),
)
SUM_SLACK = 1e-5  # constant probabilities this near to summing to one were rounded in print
MOST_CORRELATED = 10
MOST_POISSON = 100_000  # the mean of a draw with no domain, each of whose counts is listed
_NO_SPREAD = 1e-50  # stands for 0, so that a mean halfway between two points is shared by them


@dataclass(frozen=True)
class Target:
    """What is being drawn."""

    name: str
    symbol: Expr
    domain: Domain | None
    span: Span
    state: Variable | None = None  # in a `next` rule, the state that moves
    frequencies: Callable[[tree.Call], Expr] | None = None  # the mass of an `empirical`


def draw(call: tree.Call, target: Target, translator: Translator, local: Locals) -> Draw:
    name = call.function.id
    domain = target.domain
    if name in _CONTINUOUS:
        return _continuous(call, target, translator, local)
    if name == "mvnormal":
        raise call.span.error(
            "`mvnormal` is for an indexed shock with no domain",
            "write `shock e[action] ~ mvnormal(means, covariance)`",
        )
    if name == "nested_gumbel":
        raise call.span.error(
            "`nested_gumbel` is for an indexed shock with no domain",
            "write `shock eps[action] ~ nested_gumbel([1, 1, 2], [lambda, 1])`",
        )
    if name in COUNTED:
        if target.frequencies is None or domain is None:
            raise call.span.error(
                f"`{name}` needs something that the data show",
                "use it in `next`, in `initial`, or for a noise that has a domain",
            )
        return Draw(target.name, target.symbol, domain, target.span, target.frequencies(call))
    check_count(call, 1, 1)
    argument = call.arguments[0]
    if name in ("categorical", "markov"):
        return _listed(call, translator.vector(argument, local), target)
    value = translator.numeric(argument, local)
    if name == "rouwenhorst":
        return _rouwenhorst(call, value, target)
    if name == "bernoulli":
        domain = domain or integers(0, 1)
        no, yes = (0, 1) if (domain.locate(np.arange(2)) >= 0).all() else domain.values[[0, -1]]
        if domain.labels:
            no, yes = domain.values[[0, -1]]
        if domain.size != 2 and (domain.labels or (no, yes) != (0, 1)):
            raise call.span.error(f"`bernoulli` gives 0 or 1, not {domain}", "use `categorical`")
        mass = value * nodes.Equal(target.symbol, yes) + (1 - value) * nodes.Equal(
            target.symbol, no
        )
        inside = nodes.And(AtMost(0, value), AtMost(value, 1))
        guards = guard(inside, value, "this probability must be from 0 to 1", argument.span)
        return Draw(target.name, target.symbol, domain, target.span, mass, guards=guards)
    guards = guard(AtMost(0, value), value, "this mean must be 0 or more", argument.span)
    if domain is None:
        message = f"this mean must be at most {MOST_POISSON:,} (use `normal` for a larger one)"
        guards += guard(AtMost(value, MOST_POISSON), value, message, argument.span)
        mass = nodes.PoissonMass(target.symbol, target.symbol, value)
        counts = Domain("counts", 0)
        return Draw(target.name, target.symbol, counts, target.span, mass, None, value, guards)
    low, high = _cells(call, domain)
    place = Position(Given(domain), target.symbol)
    first = Lookup(Given(np.floor(low) + 1), place)
    last = Lookup(Given(np.floor(high)), place)
    mass = nodes.PoissonMass(first, last, value)
    return Draw(target.name, target.symbol, domain, target.span, mass, guards=guards)


def _continuous(call: tree.Call, target: Target, translator: Translator, local: Locals) -> Draw:
    name = call.function.id
    family, names, defaults = _CONTINUOUS[name]
    check_count(call, 0, len(names))
    given = [translator.numeric(argument, local) for argument in call.arguments]
    values = [*given, *map(number, defaults[len(given) :])]
    location, scale = (nodes.ZERO, values[0]) if name == "exponential" else values
    what = f"`{name}` needs its {names[-1]} above 0"
    if name == "uniform":
        scale = scale - location
        what = "`uniform` needs hi - lo above 0"
    # A spread that varies with the state or the action may vanish for some of them.
    guards = guard((Less if is_number(scale) else AtMost)(0, scale), scale, what, call.span)
    law = Continuous(family, location, scale, logged=name == "lognormal")
    if target.domain is None:
        return Draw(target.name, target.symbol, REALS, target.span, law=law, guards=guards)
    place = Position(Given(target.domain), target.symbol)
    ends = []
    spread = scale if is_number(scale) else scale + _NO_SPREAD
    for edges in _cells(call, target.domain):
        if law.logged:
            edges = np.where(
                edges == FAR, FAR, np.where(edges > 0, np.log(abs(edges) + 1e-300), -FAR)
            )
        ends.append((Lookup(Given(edges), place) - location) * nodes.reciprocal(spread))
    mass = nodes.Mass(Given(family), *ends)
    domain = target.domain
    return Draw(target.name, target.symbol, domain, target.span, mass, guards=guards, unrounded=law)


def is_continuous(call: tree.Call) -> bool:
    return call.function.id in _CONTINUOUS


def _cells(call: tree.Call, domain: Domain) -> tuple[Floats, Floats]:
    """Return the ends of the stretch of numbers that is nearest to each point."""
    if domain.labels:
        raise call.span.error(
            f"`{call.function.id}` gives numbers, not labels", "use `categorical`"
        )
    order = np.argsort(domain.values)
    points = domain.values[order]
    rank = np.argsort(order)
    edges = np.concatenate([[-FAR], (points[1:] + points[:-1]) / 2, [FAR]])
    return edges[:-1][rank], edges[1:][rank]


def _listed(call: tree.Call, table: Vector, target: Target) -> Draw:
    span = call.arguments[0].span
    domain = target.domain or integers(0, table.shape[-1] - 1)
    places = [Position(Given(domain), target.symbol)]
    if call.function.id == "markov":
        if target.state is None:
            raise call.span.error("`markov` is for a `next` rule", "use `categorical(P[x])` here")
        places.insert(0, Position(Given(domain), target.state.symbol))
    wanted = (domain.size,) * len(places)
    if table.shape != wanted:
        raise span.error(
            f"this is {describe(table.shape)}, and `{target.name}` needs {describe(wanted)}",
            f"give one probability for each of its values, {domain}",
        )
    if table.known is not None:
        totals = np.atleast_1d(table.known.sum(axis=-1))
        worst = int(np.argmax(np.nan_to_num(np.abs(totals - 1), nan=np.inf)))
        if (table.known < 0).any():
            raise span.error("these probabilities include a negative one", "make each 0 or more")
        if not abs(totals[worst] - 1) <= SUM_SLACK:
            which = f"row {worst + 1} sums" if len(places) == 2 else "they sum"
            raise span.error(
                f"these probabilities do not sum to one: {which} to {totals[worst]:.8g}",
                "correct them, or scale them with `normalize(…)`",
            )
        table = normalized(table, span)
    return Draw(target.name, target.symbol, domain, target.span, table.entry(*places))


def _rouwenhorst(call: tree.Call, rho: Expr, target: Target) -> Draw:
    """Return the chain, with the normal AR(1) that it stands for between the points."""
    if target.state is None:
        hint = "write `next z ~ rouwenhorst(rho)`. With no `initial`, `z` starts from its long run"
        raise call.span.error("`rouwenhorst` is for a `next` rule", hint)
    domain = target.state.domain
    if not 2 <= domain.size <= MOST_POINTS:
        raise call.span.error(
            f"`rouwenhorst` needs from 2 to {MOST_POINTS} points, and `{target.name}` has "
            f"{domain.size:,}",
            "5 to 25 usually serve, since its mean and variance are exact with any number",
        )
    steps = np.diff(domain.values)
    if domain.labels or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        raise call.span.error(
            f"`rouwenhorst` needs evenly spaced numbers, and `{target.name}` is in {domain}",
            "use `grid(lo, hi, n)`. For a process in logs, let the state be the log",
        )
    inside = nodes.And(Less(-1, rho), Less(rho, 1))
    message = "this autocorrelation must be above -1 and below 1"
    guards = guard(inside, rho, message, call.arguments[0].span)
    switches = domain.size - 1
    origin, reached = (Position(Given(domain), x) for x in (target.state.symbol, target.symbol))
    mass = RouwenhorstMass(switches, origin, reached, rho, 0)
    middle = number(domain.values[[0, -1]].mean())
    long_run_sd = number(np.ptp(domain.values) / 2 / np.sqrt(switches))
    mean = middle + rho * (target.state.symbol - middle)
    law = Continuous(families.NORMAL, mean, long_run_sd * nodes.Power(1 - rho * rho, 0.5))
    return Draw(target.name, target.symbol, domain, target.span, mass, guards=guards, unrounded=law)


def correlated(
    call: tree.Call, standard: list[Expr], translator: Translator
) -> tuple[list[Expr], tuple[Guard, ...]]:
    """Return an `mvnormal`'s values as its means plus the Cholesky factor times `standard`."""
    check_count(call, 2, 2)
    size = len(standard)
    if size > MOST_CORRELATED:
        raise call.span.error(
            f"this has {size} correlated draws, past the limit of {MOST_CORRELATED}",
            "write them as a few common shocks plus an independent one for each action",
        )
    means = translator.value(call.arguments[0], {})
    covariance = call.arguments[1]
    table = translator.vector(covariance, {})
    for node, value, shape in (
        (call.arguments[0], means, (size,)),
        (covariance, table, (size,) * 2),
    ):
        if isinstance(value, Vector) and value.shape != shape:
            message = f"this is {describe(value.shape)}, and {describe(shape)} is needed"
            raise node.span.error(message, "give one entry for each value of the shock's index")
    factor: dict[tuple[int, int], Expr] = {}
    guards: tuple[Guard, ...] = ()
    values = []
    for i in range(size):
        for j in range(i + 1):
            entry = table.entry(number(i), number(j))
            mirror = table.entry(number(j), number(i))
            rest = entry - sympy.Add(*(factor[i, k] * factor[j, k] for k in range(j)))
            if j < i:
                message = (
                    f"a covariance must be symmetric: entry ({i + 1}, {j + 1}) less its mirror"
                )
                gap = entry - mirror
                guards += guard(nodes.Equal(gap, 0), gap, message + " must be 0", covariance.span)
                pivot = factor[j, j]
                factor[i, j] = nodes.choose(pivot, rest * nodes.reciprocal(pivot), 0)
            else:
                message = (
                    f"a covariance must be positive semidefinite, so pivot {i + 1} must be ≥ 0"
                )
                guards += guard(AtMost(0, rest), rest, message, covariance.span)
                factor[i, i] = nodes.Power(rest, 0.5)
        mean = means.entry(number(i)) if isinstance(means, Vector) else means.expr
        values.append(mean + sympy.Add(*(factor[i, k] * standard[k] for k in range(i + 1))))
    return values, guards


def guard(condition: Expr, shown: Expr, message: str, span: Span) -> tuple[Guard, ...]:
    if not is_number(condition):
        return (Guard(condition, shown, message, span),)
    if condition != 1:
        raise span.error(f"{message}, and it is {float(shown):g}", "correct the value")
    return ()
