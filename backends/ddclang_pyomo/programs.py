"""Building a model's Pyomo program, and solving it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ddclang.data.panel import DataOptions
from ddclang.errors import OptionError
from ddclang.estimation.games import GameTask
from ddclang.estimation.maximum_likelihood import Likelihood, first_step
from ddclang.model import Model
from ddclang.options import FitOptions, sort_options
from ddclang.registry import form_for, require_applicable
from ddclang_pyomo import bridge
from ddclang_pyomo.formulation import formulate, solved_likelihood
from ddclang_pyomo.methods import MPEC_PROGRAM

if TYPE_CHECKING:
    from ddclang.model import Data

# IPOPT's own 0.01 would move a discount factor of 0.9999, or a rare step's probability, far.
_NEAR_START: dict[str, str | float] = {"bound_push": 1e-4, "bound_frac": 1e-4}


@np.errstate(all="ignore")
def build(model: Model, data: Data, **options: Any) -> Any:
    """Return the `ConcreteModel` that `mpec` solves. The options are those of `model.estimate`.

    Each parameter is a component with its own name, and is in the dictionary `parameters` too.
    """
    if not isinstance(model, Model):
        raise OptionError(f"`build` takes a model from `ddclang.load`, not {model!r}")
    reading, fit = sort_options(options, DataOptions, FitOptions)
    kind = model.kind
    require_applicable(form_for(kind, MPEC_PROGRAM), kind)
    task, doubts = kind.task(kind.read(data, reading, fit.extra_columns), fit)
    notes = [*task.panel.warnings, *doubts]
    sample = task.sample
    space = task.problem.space
    first = first_step(task)
    if fit.two_step and not first.converged:
        notes.append(f"the first step did not converge: {first.message}")
    for note in (*notes, *sample.warnings):
        warnings.warn(note, stacklevel=3)
    free = np.setdiff1d(task.free, sample.first_step) if fit.two_step else task.free
    start = first.theta if fit.two_step or first.converged else space.inside(space.start, free)
    if isinstance(task, GameTask):
        from ddclang_pyomo.games import GameFormulation

        return GameFormulation(task, start, free, not fit.two_step).model
    objective = Likelihood(sample, solved_likelihood(task), separate=not fit.two_step)
    return formulate(objective, start, free).model


def solve(
    program: Any,
    *,
    tolerance: float = 1e-9,
    max_iterations: int = 500,
    verbose: bool = False,
    ipopt_options: Mapping[str, str | float] | None = None,
) -> bridge.Outcome:
    """Solve a smooth `ConcreteModel` with IPOPT, and leave the last point in its variables.

    The outcome says whether it `converged`, with a `message`, the `objective` and `iterations`.
    """
    if not isinstance(program, pyo.Block):
        raise OptionError("`solve` takes a Pyomo model, such as `build(model, data)` returns")
    named = getattr(program, "parameters", None)
    components = named.values() if isinstance(named, dict) else ()
    return bridge.solve(
        program,
        tolerance=tolerance,
        max_iterations=max_iterations,
        verbose=verbose,
        damped=[v for c in components if isinstance(c, pyo.Var) for v in c.values()],
        ipopt_options={**_NEAR_START, **(ipopt_options or {})},
    )
