"""Checking, solving and simulating a model whose data are market shares."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ddclang.errors import OptionError
from ddclang.options import AGENTS, whole_number
from ddclang.registry import engine
from ddclang.results.solution import Solution
from ddclang.runtime import clock

if TYPE_CHECKING:
    from pandas import DataFrame

    from ddclang.model import Model


def solve(
    model: Model,
    places: Sequence[Mapping[str, Any]],
    solver: str | None,
    accuracy: int,
    max_iterations: int | None,
) -> Solution:
    if solver is not None:
        raise OptionError("`solver` has no effect on a model of market shares: leave it out")
    whole_number(accuracy, "accuracy", most=64)
    program = model._program
    backend = engine().demand(program)
    began = clock.now()
    states, policies, progress = backend.solve(program, accuracy, max_iterations)
    return Solution(
        *(model.name, model.title, progress.converged, progress.iterations, progress.residual),
        *(clock.now() - began, list(progress.warnings), states),
        *({action.name: action.domain for action in program.actions}, policies),
    ).at(*places)


def simulate(
    model: Model,
    agents: int,
    periods: int,
    seed: int,
    markets: int | None,
    latent: bool,
    accuracy: int,
) -> DataFrame:
    import pandas as pd

    if agents != AGENTS:
        raise OptionError(
            "`agents` has no effect, since market shares are exact: size the data with `periods` "
            "and `markets`"
        )
    markets = 1 if markets is None else markets
    whole_number(markets, "markets")
    whole_number(accuracy, "accuracy", most=64)
    backend = engine().demand(model._program)
    columns, doubts = backend.simulate(model._program, accuracy, markets, periods, seed, latent)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
    return pd.DataFrame(columns)
