"""Which market each row is in, and what its agents share there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.layouts.headers import Headers
from ddclang.data.panel import Panel
from ddclang.errors import DataError, OptionError
from ddclang.flags import verbatim
from ddclang.ir.variables import Variable
from ddclang.options import DataOptions


def find_market(
    headers: Headers, variables: Sequence[Variable], options: DataOptions
) -> int | None:
    """Return the position of the column that names the market, if the model and data have one."""
    if not any(variable.market for variable in variables):
        if options.market is not None:
            raise OptionError(
                "`--market` has no effect, since the model has no `market state`: leave it out"
            )
        return None
    if options.market is not None:
        return headers.require(str(options.market), "`--market`")
    taken = {options.columns.get(variable.name, variable.name) for variable in variables}
    return None if "market" in taken else headers.find("market")


def check_markets(panel: Panel, variables: Sequence[Variable], named: bool) -> None:
    """Refuse an agent in two markets, and a market with two values of what it shares."""
    if panel.market is None:
        return
    moved = (np.diff(panel.agent) == 0) & (np.diff(panel.market) != 0)
    if moved.any():
        first = int(np.argmax(moved))
        raise DataError(
            f"{panel.place([first, first + 1])}: id {verbatim(panel.ids[panel.agent[first]])} is "
            "in two markets. Give each agent an id of its own, or check `--market`."
        )
    for variable in variables:
        name = variable.name
        trait = variable.role == "trait"
        if not variable.market or (name not in panel.codes and name not in panel.numbers):
            continue
        values = panel.numbers.get(name)
        values = (
            np.where(panel.codes[name] < 0, np.nan, panel.codes[name]) if values is None else values
        )
        if pair := _disagreeing(panel.market if trait else panel.market_period, values):
            fix = "Correct the data" if named else "Name the markets' column with `--market`"
            raise DataError(
                f"{panel.place(pair)}: `{name}` has two values in one market"
                f"{'' if trait else ' and period'}. {fix}, or declare it without `market`."
            )


def _disagreeing(group: NDArray[Any], values: NDArray[Any]) -> list[int]:
    """Return two entries of one group that differ by more than a file's rounding, if any do."""
    known = np.flatnonzero(~np.isnan(values))
    example = np.zeros(int(group.max()) + 1, dtype=np.intp)
    example[group[known]] = known
    other = example[group[known]]
    differs = np.flatnonzero(~np.isclose(values[known], values[other], rtol=1e-6, atol=0))
    return [int(known[differs[0]]), int(other[differs[0]])] if len(differs) else []
