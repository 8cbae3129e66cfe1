"""Running an estimation method, and putting what it finds in a `Fit`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.data.panel import DataOptions, Panel
from ddclang.errors import ModelError, OptionError, listing
from ddclang.ir.program import Program
from ddclang.likelihood.frequencies import with_frequencies
from ddclang.likelihood.lags import read_with_lags
from ddclang.likelihood.task import Estimate, Task, free_entries
from ddclang.methods import Method, engine, every_method, method_named, require_applicable
from ddclang.options import AGENTS, FitOptions, names, sort_options
from ddclang.problem.problem import Problem
from ddclang.results.comparison import Comparison
from ddclang.results.fit import Fit
from ddclang.results.result import plain

if TYPE_CHECKING:
    from ddclang.model import Model

_VERSION = version("ddclang")


def read(program: Program, data: Any, reading: DataOptions, extras: Sequence[str] = ()) -> Panel:
    own = {variable.name for variable in program.variables}
    return read_with_lags(data, program, reading, [name for name in extras if name not in own])


def estimate(model: Model, data: Any, name: str, **keywords: Any) -> Fit:
    reading, options = sort_options(keywords, DataOptions, FitOptions)
    method = method_named(name)
    require_applicable(method, model._structure)
    options.require_used([method], every_method())
    return fit_panel(
        model, read(model._program, data, reading, options.extra_columns), method, options, reading
    )


def fit_panel(
    model: Model,
    panel: Panel,
    method: Method,
    options: FitOptions,
    reading: DataOptions | None = None,
) -> Fit:
    if options.se not in (None, "none", "bootstrap", *method.errors):
        able = listing([*method.errors, "bootstrap"])
        raise OptionError(f"`{method.name}` has no `{options.se}` standard errors: use {able}")
    run, began = method.load(), time.perf_counter()
    with np.errstate(all="ignore"):
        program, notes = with_frequencies(model._program, panel)
        task = Task(Problem(program, options.accuracy, model._structure), panel, options)
        found = run(task)
    seconds = time.perf_counter() - began
    found = replace(found, warnings=(*panel.warnings, *notes, *found.warnings))
    return _as_fit(model, task, method, found, seconds, reading or DataOptions())


def _as_fit(
    model: Model, task: Task, method: Method, found: Estimate, seconds: float, reading: DataOptions
) -> Fit:
    space, free, optimum = task.problem.space, task.free, found.optimum
    covariance = np.zeros((space.size, space.size))
    covariance[np.ix_(free, free)] = np.nan if found.covariance is None else found.covariance
    changed = model._setting.values
    return Fit(
        model=model.name,
        title=model.title,
        method=method.name,
        converged=bool(optimum.converged),
        message=optimum.message,
        estimates=plain(space.unpack(optimum.theta)),
        names=space.names,
        covariance=covariance,
        se=found.se,
        fixed=[name for k, name in enumerate(space.names) if k not in free],
        loglik=plain(found.loglik),
        loglik_choices=plain(found.loglik_choices),
        observations=found.observations,
        degrees_of_freedom=len(space.directions(optimum.theta, free)[0]) - found.unidentified,
        iterations=optimum.iterations,
        seconds=seconds,
        warnings=list(dict.fromkeys(found.warnings)),
        details=plain(found.details),
        options=plain({**asdict(task.options), **asdict(reading)}),
        model_text=model.text,
        data_checksum=task.panel.checksum,
        version=_VERSION,
        constants={name: value for name, value in model.constants.items() if name in changed},
        frequencies=plain(task.problem.program.tables),
    )


def applicable(
    model: Model, wanted: str | Sequence[str] | None
) -> tuple[list[Method], dict[str, str]]:
    """Return the methods to run, and why each other does not apply. One asked for by name must."""
    asked = names(wanted, "methods") if wanted is not None else ("nfxp", "mpec")
    methods = list(every_method() if asked == ("all",) else map(method_named, dict.fromkeys(asked)))
    if not methods:
        raise OptionError("`methods` names none: give `nfxp,mpec`, say, or `all`")
    refusals = {m.name: r for m in methods if (r := m.refusal(model._structure))}
    if (wanted is not None and asked != ("all",)) or len(refusals) == len(methods):
        for method in methods:
            require_applicable(method, model._structure)
    reasons = {name: f"{r.message} (line {r.span.line})" for name, r in refusals.items()}
    return [method for method in methods if method.name not in refusals], reasons


def compare(
    model: Model,
    data: Any,
    wanted: str | Sequence[str] | None,
    agents: int | None = None,
    periods: int | None = None,
    **keywords: Any,
) -> Comparison:
    reading, options = sort_options(keywords, DataOptions, FitOptions)
    methods, skipped = applicable(model, wanted)
    options.require_used(methods, every_method())
    truth = None
    if data is None:
        size = AGENTS if agents is None else agents
        data = model.simulate(size, periods, options.seed, accuracy=options.accuracy)
        truth, model = model.parameters, started_away(model, options)
    elif agents is not None or periods is not None:
        raise OptionError("`agents` and `periods` size a simulated panel: give them or data")
    panel = read(model._program, data, reading, options.extra_columns)
    fits = [fit_panel(model, panel, method, options, reading) for method in methods]
    return Comparison(fits, skipped, truth)


def started_away(model: Model, options: FitOptions) -> Model:
    """Return the model with its free parameters moved well away from their values."""
    problem = model._problem(options.accuracy)
    space, free = problem.space, free_entries(problem.space, options.fix)
    for share in (0.4, 0.1, 0.01):
        moved = model.set(space.unpack(space.away(free, share)))
        try:
            with np.errstate(all="ignore"):
                engine().examine(moved._problem(options.accuracy))
            return moved
        except ModelError:
            continue  # the model does not exist that far away
    return model
