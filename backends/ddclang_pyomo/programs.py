"""Building the Pyomo program of a model and its data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from ddclang.errors import OptionError
from ddclang.estimation.games import GameTask
from ddclang.estimation.maximum_likelihood import Likelihood, first_step
from ddclang.flags import spelled
from ddclang.keywords import passed, takes
from ddclang.model import Model
from ddclang.options import DataOptions, FilePath, FitOptions, Names, sort_options
from ddclang.registry import form_for, require_applicable
from ddclang.runtime.lazy import pd
from ddclang_pyomo.formulation import formulate, solved_likelihood
from ddclang_pyomo.methods import MPEC_PROGRAM


@takes(FitOptions, DataOptions)
@np.errstate(all="ignore")
def build(
    model: Model,
    data: FilePath | pd.DataFrame,
    *,
    fix: Names = (),
    two_step: bool = False,
    se: str | None = None,
    skip_impossible: bool = False,
    max_iterations: int | None = None,
    solver: str = "newton",
    accuracy: int = 1,
    seed: int = 0,
    steps: int | None = None,
    first_stage: str | None = None,
    degree: int | None = None,
    bandwidth: float | None = None,
    selection: str | None = None,
    goodness_of_fit: bool = False,
    draws: int | None = None,
    instruments: Names = (),
    moments: Names = (),
    weighting: str | None = None,
    sample_agents: int | None = None,
    sample_periods: int | None = None,
    id: Names | None = None,
    time: str | None = None,
    market: Names | None = None,
    player: str | None = None,
    columns: Mapping[str, str] | None = None,
    labels: Mapping[str, Mapping[Any, Any]] | None = None,
    weights: str | None = None,
    where: str | None = None,
    period: str | float | None = None,
    first_period: float | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    products: FilePath | pd.DataFrame | None = None,
    off_grid: str | None = None,
    no_header: bool = False,
    cluster: str | None = None,
) -> pyo.ConcreteModel:
    """Return the Pyomo program that `mpec` solves, to change before solving it.

    Parameters
    ----------
    model : Model
        From `ddclang.load` or `ddclang.parse`.
    data : path or DataFrame
        The panel.

    Returns
    -------
    ConcreteModel
        Each parameter is a component with its own name, and is in the dictionary `parameters` too.

    Examples
    --------
    >>> import ddclang, ddclang_pyomo
    >>> model = ddclang.load("rust1987")
    >>> program = ddclang_pyomo.build(model, model.simulate(), fix=["theta3"])
    >>> program.RC.value
    10.075
    """
    options = passed(locals(), "model", "data")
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
        warnings.warn(spelled(note), stacklevel=4)  # past the two decorators
    free = np.setdiff1d(task.free, sample.first_step) if fit.two_step else task.free
    start = first.theta if fit.two_step or first.converged else space.inside(space.start, free)
    if isinstance(task, GameTask):
        from ddclang_pyomo.games import GameFormulation

        return GameFormulation(task, start, free, not fit.two_step).model
    objective = Likelihood(sample, solved_likelihood(task), separate=not fit.two_step)
    return formulate(objective, start, free).model
