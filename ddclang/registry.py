"""Estimation methods, found through entry points by their name and the kind of model."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Protocol, runtime_checkable

from ddclang.errors import Error, ModelError, OptionError, SourceFault, did_you_mean, listing
from ddclang.estimation.task import Estimate, Task
from ddclang.flags import flag
from ddclang.ir.market import missing_law
from ddclang.ir.reach import must_be_followed, needs_every_state
from ddclang.ir.structure.structure import Structure
from ddclang.kinds import Kind, ModelKind
from ddclang.options import OWN_OPTIONS, FitOptions

Need = Callable[[Structure], SourceFault | None]
_ORDER = ("nfxp", "mpec", "ccp", "npl", "hmss", "finite-dependence", "min-distance", "gmm", "eccp")


@dataclass(frozen=True)
class Method:
    """One of ddclang's own estimators. Other packages register a `ddclang.Estimator`.

    An entry point of the group `ddclang.methods` names a `Method`, or a tuple of them that share
    a name and serve different `kinds`. The `run` of one for games gets a `GameTask`.

    Each of `needs` returns None if the model has the structure that the method needs, and else
    points at the statement that stops it. `run` is `module:function`, imported on first use.
    """

    name: str
    description: str
    run: str | Callable[[Task], Estimate]
    needs: tuple[Need, ...] = ()
    kinds: tuple[Kind, ...] = (Kind.AGENT,)
    errors: tuple[str, ...] = ("opg", "hessian", "robust", "cluster")  # besides the bootstrap
    options: tuple[str, ...] = ()  # those of `options.OWN_OPTIONS` that it uses
    laws: bool = True  # whether it needs a law of motion for each market state
    holds: Callable[[Structure], tuple[str, ...]] | None = None  # parameters that it leaves fixed
    unless_fixed: tuple[Need, ...] = ()  # needs that `--fix` may meet: `run` has the last word
    tables: bool = False  # whether it takes a table of statistics in place of a panel
    hidden_actions: bool = False  # whether it can do without a column for an action
    unrounded: bool = False  # whether it takes states between grid points, and traits as a batch
    never_solves: bool = False  # whether it promises that, even for the warnings of its fit
    resamples: bool = True  # whether its data have parts that a bootstrap can draw
    subsamples: int = 0  # if any, its own errors are a bootstrap on this many halves of the data
    fault: str = ""  # why its package did not load

    def bootstraps(self, se: str | None) -> bool:
        return se == "bootstrap" or (se is None and self.subsamples > 0)

    def held(self, model: ModelKind) -> tuple[str, ...]:
        """Return the parameters that it leaves at their starting values."""
        return self.holds(model.structure) if self.holds else ()

    def refusal(self, model: ModelKind, named: bool = False) -> SourceFault | None:
        """Say why it cannot estimate the model. If it was `named`, `--fix` may yet help."""
        if model.key not in self.kinds:
            return model.unsuited(self.kinds)
        if must_be_followed(model.program):
            return needs_every_state(model.program, "it")
        for action in model.program.actions:
            if action.hidden and not self.hidden_actions:
                hint = "remove `hidden` if the data have a column for it"
                return SourceFault(action.span, f"it needs to see the action `{action.name}`", hint)
        for trait in () if self.unrounded else model.program.covariates:
            hint = f"give it a domain, as in `trait {trait.name} in grid(0, 10, 5)`"
            return SourceFault(trait.span, f"it needs a list of values of `{trait.name}`", hint)
        needs = self.needs if named else (*self.needs, *self.unless_fixed)
        without_law = missing_law(model.program) if self.laws else None
        return without_law or next(filter(None, (need(model.structure) for need in needs)), None)

    def load(self) -> Callable[[Any], Estimate]:
        if callable(self.run):
            return self.run
        module, _, function = self.run.partition(":")
        run: Callable[[Task], Estimate] = getattr(importlib.import_module(module), function)
        return run


@runtime_checkable
class _Plugin(Protocol):
    """A `ddclang.Estimator`."""

    def _as_method(self, name: str) -> Method: ...


@cache
def _registered() -> dict[str, EntryPoint]:
    entries = entry_points(group="ddclang.methods")
    own_last = sorted(entries, key=lambda entry: bool(entry.dist and entry.dist.name == "ddclang"))
    found = {entry.name.lower(): entry for entry in own_last}
    return {name: found[name] for name in (*_ORDER, *sorted(found)) if name in found}


def method_names() -> list[str]:
    return list(_registered())


def method_for(model: ModelKind, name: str | None = None) -> Method:
    """Return the method that `name` stands for with this kind of model: by default its own.

    If the name has none for the kind, this is one for another kind, whose `refusal` says so.
    """
    known = _registered()
    name = model.default_methods[0] if name is None else name
    if not isinstance(name, str) or name.lower() not in known:
        hint = did_you_mean(str(name), known, f"the methods are {listing(known, 30)}")
        raise OptionError(f"there is no method `{name}`; {hint}")
    forms = _loaded(name.lower(), known[name.lower()])
    return form_for(model, forms)


def form_for(model: ModelKind, forms: tuple[Method, ...]) -> Method:
    """Return the one of a name's methods that serves this kind of model, or else the first."""
    return next((form for form in forms if model.key in form.kinds), forms[0])


def every_method(model: ModelKind) -> list[Method]:
    """Return `method_for` each name, whether it applies or not."""
    return [method_for(model, name) for name in _registered()]


def _loaded(name: str, entry: EntryPoint) -> tuple[Method, ...]:
    """Another package's fault must not stop the rest, so it becomes a method that refuses all."""
    try:
        found = entry.load()
        if isinstance(found, _Plugin):
            return (found._as_method(name),)
        forms = found if isinstance(found, tuple) else (found,)
        if not forms or not all(isinstance(form, Method) for form in forms):
            raise Error("it is not a `ddclang.Estimator`")
        return forms
    except Exception as error:
        message = f"`{entry.value}` did not load: {error}"
        hint = "repair or remove its package"
        needs = (lambda structure: SourceFault(structure.program.payoff.span, message, hint),)
        return (Method(name, "", "", needs, fault=f"{message}; {hint}"),)


def refusals(model: ModelKind, methods: Iterable[Method], named: bool = False) -> dict[str, str]:
    """Return, for each of the methods that cannot estimate the model, the reason in one line."""
    faults = {method.name: method.refusal(model, named) for method in methods}
    return {name: f"{f.message} (line {f.span.line})" for name, f in faults.items() if f}


def require_applicable(method: Method, model: ModelKind) -> None:
    if method.fault:
        raise Error(f"`{method.name}` cannot run: {method.fault}")
    refusal = method.refusal(model, named=True)
    if refusal:
        others = [other.name for other in every_method(model) if not other.refusal(model)]
        able = f"Methods that can: {listing(others, 30)}" if others else "No other method can"
        message = f"`{method.name}` cannot estimate this model: {refusal.message}"
        hint = f"{refusal.hint}. {able}".lstrip(". ")
        raise ModelError([SourceFault(refusal.span, message, hint)])


def require_used(options: FitOptions, chosen: Iterable[Method], model: ModelKind) -> None:
    """Refuse an option that was given and that none of the `chosen` methods uses."""
    chosen = list(chosen)
    used = {option for method in chosen for option in method.options}
    for field in fields(options):
        name = field.name
        if name in OWN_OPTIONS and name not in used and getattr(options, name) != field.default:
            users = [method.name for method in every_method(model) if name in method.options]
            raise OptionError(
                f"`{flag(name)}` has no effect on {listing(method.name for method in chosen)}: "
                f"leave it out, or choose a method that uses it ({listing(users, 30)})"
            )
