"""`ddc simulate`: a panel of agents who start as `initial` says, or as some data show them."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddclang.analysis.origins import data_agents, starting_data
from ddclang.errors import OptionError
from ddclang.flags import spelled
from ddclang.kinds import ModelKind
from ddclang.options import AGENTS, DataOptions, SimulateOptions, sort_options
from ddclang.problem.agents import Agents

if TYPE_CHECKING:
    from pandas import DataFrame


@np.errstate(all="ignore")
def simulate(model: ModelKind, data: Any, **keywords: Any) -> DataFrame:
    options, reading = sort_options(keywords, SimulateOptions, DataOptions)
    reading = replace(reading, off_grid=None)  # the option is for the paths
    panel = starting_data(model, options.start, data, reading)
    if panel is None:
        model = model if data is None else model.with_data(data, reading)
        return model.simulate(**vars(options))
    if options.agents != AGENTS or options.markets is not None:
        raise OptionError(
            f"with `--start {options.start}` the agents and their markets are the data's: leave "
            "out `--agents` and `--markets`"
        )
    model = model.counted_from(panel) if model.program.uncounted else model
    agents, doubts = data_agents(model, panel, options.start, options.accuracy)
    for doubt in doubts:
        warnings.warn(spelled(doubt), stacklevel=5)  # at the call of `Model.simulate`
    if options.off_grid != "exact":
        states = [state for state in model.program.states if state.role == "state"]
        points = {
            state.name: state.domain.values[state.domain.nearest(agents.values[state.name])]
            for state in states
            if not state.hidden
        }
        agents = replace(agents, values={**agents.values, **points})
    limit = model.program.limits.max_cells
    if not (agents.weights % 1 == 0).all() or agents.weights.sum() > limit:
        raise OptionError(
            "each agent is simulated as often as its weight says, so the weights must be whole "
            f"numbers with a sum of at most {limit:,}: leave out `--weights`"
        )
    agents = _one_by_one(agents)
    return model.simulate(**{**vars(options), "agents": len(agents)}, listed=agents)


def _one_by_one(agents: Agents) -> Agents:
    """Repeat each agent as often as its weight says. Those that are repeated get new ids."""
    if (agents.weights == 1).all():
        return agents
    repeated = agents.take(np.repeat(np.arange(len(agents)), agents.weights.astype(np.intp)))
    return replace(repeated, weights=np.ones(len(repeated)), ids=None)
