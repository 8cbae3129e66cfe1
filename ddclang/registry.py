"""Estimation methods and the numerical engine, found through entry points."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from ddclang.errors import Error, ModelError, OptionError, SourceFault, did_you_mean, listing

if TYPE_CHECKING:
    from ddclang.estimation.task import Estimate, Task
    from ddclang.ir.structure.structure import Structure

Need = Callable[["Structure"], "SourceFault | None"]
_ORDER = ("nfxp", "mpec", "ccp", "npl", "hmss", "finite-dependence", "min-distance", "gmm", "eccp")


@dataclass(frozen=True)
class Method:
    """One of ddclang's own estimators. Other packages register a `ddclang.Estimator`.

    Each of `needs` returns None if the model has the structure that the method needs, and else
    points at the statement that stops it. `run` is `module:function`, imported on first use.
    A method with `game` is for games alone, and its `run` gets a `GameTask`. One name serves both
    kinds of model if the method for single agents holds the other in `for_games`.
    """

    name: str
    description: str
    run: str | Callable[[Task], Estimate]
    needs: tuple[Need, ...] = ()
    errors: tuple[str, ...] = ("opg", "hessian", "robust", "cluster")  # besides the bootstrap
    options: tuple[str, ...] = ()  # those of `options.OWN_OPTIONS` that it uses
    laws: bool = True  # whether it needs a law of motion for each market state
    holds: Callable[[Structure], tuple[str, ...]] | None = None  # parameters that it leaves fixed
    unless_fixed: tuple[Need, ...] = ()  # needs that `--fix` may meet: `run` has the last word
    tables: bool = False  # whether it takes a table of statistics in place of a panel
    game: bool = False
    for_games: Method | None = None
    products: bool = False  # whether it is for models with `products`, and for them alone
    for_products: Method | None = None
    hidden_actions: bool = False  # whether it can do without a column for an action
    resamples: bool = True  # whether its data have parts that a bootstrap can draw
    subsamples: int = 0  # if any, its own errors are a bootstrap on this many halves of the data
    fault: str = ""  # why its package did not load

    def bootstraps(self, se: str | None) -> bool:
        return se == "bootstrap" or (se is None and self.subsamples > 0)

    def form(self, structure: Structure) -> Method:
        """Return the method that this name stands for with this model."""
        if structure.program.products and self.for_products:
            return self.for_products
        return self.for_games if structure.program.players and self.for_games else self

    def refusal(self, structure: Structure, named: bool = False) -> SourceFault | None:
        from ddclang.ir.market import missing_law

        if (form := self.form(structure)) is not self:
            return form.refusal(structure, named)
        if (players := structure.program.players) and not self.game:
            return SourceFault(players.variable.span, "it is for single agents, not for games")
        if self.game and not players:
            return SourceFault(structure.program.payoff.span, "it is for games, with `players`")
        if (products := structure.program.products) and not self.products:
            return SourceFault(products.variable.span, "it does not choose among products")
        if self.products and not products:
            return SourceFault(structure.program.payoff.span, "it is for models with `products`")
        for action in () if self.hidden_actions else structure.program.actions:
            if action.hidden:
                hint = "remove `hidden` if the data have a column for it"
                return SourceFault(action.span, f"it needs to see the action `{action.name}`", hint)
        if self.laws and (refusal := missing_law(structure.program)):
            return refusal
        needs = self.needs if named else (*self.needs, *self.unless_fixed)
        return next(filter(None, (need(structure) for need in needs)), None)

    def load(self) -> Callable[[Any], Estimate]:
        if callable(self.run):
            return self.run
        module, _, function = self.run.partition(":")
        run: Callable[[Task], Estimate] = getattr(importlib.import_module(module), function)
        return run


@cache
def _registered() -> dict[str, EntryPoint]:
    entries = entry_points(group="ddclang.methods")
    own_last = sorted(entries, key=lambda entry: bool(entry.dist and entry.dist.name == "ddclang"))
    found = {entry.name.lower(): entry for entry in own_last}
    return {name: found[name] for name in (*_ORDER, *sorted(found)) if name in found}


def method_named(name: str) -> Method:
    known = _registered()
    if not isinstance(name, str) or name.lower() not in known:
        hint = did_you_mean(str(name), known, f"the methods are {listing(known, 30)}")
        raise OptionError(f"there is no method `{name}`; {hint}")
    return _loaded(name.lower(), known[name.lower()])


def _loaded(name: str, entry: EntryPoint) -> Method:
    """Another package's fault must not stop the rest, so it becomes a method that refuses all."""
    try:
        if isinstance(found := entry.load(), Method):
            return found
        from ddclang.plugins import Estimator, as_method

        if not isinstance(found, Estimator):
            raise Error("it is not a `ddclang.Estimator`")
        return as_method(name, found)
    except Exception as error:
        message = f"`{entry.value}` did not load: {error}"
        hint = "repair or remove its package"
        needs = (lambda s: SourceFault(s.program.payoff.span, message, hint),)
        return Method(name, "", "", needs, fault=f"{message}; {hint}")


def every_method() -> Iterator[Method]:
    return map(method_named, _registered())


def require_applicable(method: Method, structure: Structure) -> None:
    if method.fault:
        raise Error(f"`{method.name}` cannot run: {method.fault}")
    if refusal := method.refusal(structure, named=True):
        others = [other.name for other in every_method() if not other.refusal(structure)]
        able = f"Methods that can: {listing(others, 30)}" if others else "No other method can"
        message = f"`{method.name}` cannot estimate this model: {refusal.message}"
        raise ModelError(
            [SourceFault(refusal.span, message, f"{refusal.hint}. {able}".lstrip(". "))]
        )


@cache
def engine(name: str = "numpy") -> Any:
    """Return a backend's module: `numpy` solves and simulates, and `pyomo` writes programs."""
    for entry in entry_points(group="ddclang.engines", name=name):
        return entry.load()
    raise Error('ddclang is not installed. Run `pip install ".[all]"` in its folder.')
