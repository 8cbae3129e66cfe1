"""All that users' programs may rely on, a line for each name. Run it to print the list."""

import inspect
from dataclasses import fields, is_dataclass

import typer

import ddclang
import ddclang_pyomo
from ddclang.cli import app
from ddclang.limits import Limits
from ddclang.options import (
    CounterfactualOptions,
    DataOptions,
    ElasticityOptions,
    FitOptions,
    InferenceOptions,
    MonteCarloOptions,
    Placement,
    Repeats,
)
from ddclang.registry import method_names
from ddclang.results.elasticities import Elasticity
from ddclang.results.game_solution import GameSolution
from ddclang.results.inference import ChiSquare, Delta
from ddclang.results.moments import MomentFit
from ddclang.results.overview import Overview

RETURNED = [ChiSquare, Delta, Elasticity, GameSolution, MomentFit, Overview]  # and not exported
KEYWORDS = {
    "load": [Limits],
    "estimate": [DataOptions, FitOptions, Repeats, Placement, InferenceOptions],
    "montecarlo": [MonteCarloOptions],
    "counterfactual": [CounterfactualOptions],
    "elasticities": [ElasticityOptions],
}


def surface():
    yield from (f"model {name}" for name in ddclang.shipped_models())
    yield from (f"method {name}" for name in method_names())
    for name, command in typer.main.get_command(app).commands.items():
        yield f"ddc {name}"
        for option in command.params:
            yield from (f"ddc {name} {flag}" for flag in option.opts if flag.startswith("-"))
    for package in (ddclang, ddclang_pyomo):
        for name in package.__all__:
            yield from _described(f"{package.__name__}.{name}", getattr(package, name))
    for kind in RETURNED:
        yield from list(_described(kind.__name__, kind))[1:]  # its members, and not its name
    for use, kinds in KEYWORDS.items():
        yield from (f"keyword of {use}: {field.name}" for kind in kinds for field in fields(kind))


def public():
    """Return every public function, class and method, by name."""
    found = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (ddclang, ddclang_pyomo)
        for name in package.__all__
    }
    found |= {kind.__name__: kind for kind in RETURNED}
    for name, kind in list(found.items()):
        methods = inspect.getmembers(kind, inspect.isfunction) if inspect.isclass(kind) else ()
        found |= {f"{name}.{own}": method for own, method in methods if not own.startswith("_")}
    return found


def _described(name, thing):
    yield name
    if inspect.isfunction(thing):
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            if parameter.name != "self":
                named = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
                bare = parameter.replace(annotation=parameter.empty)
                yield f"{name}({bare})" + f" at {place}" * (not named)
    elif inspect.isclass(thing):
        own = {field.name for field in fields(thing)} if is_dataclass(thing) else set()
        for member in sorted({*own, *dir(thing)} - {*dir(Exception)}):
            if not member.startswith("_"):
                yield from _described(f"{name}.{member}", getattr(thing, member, None))


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
