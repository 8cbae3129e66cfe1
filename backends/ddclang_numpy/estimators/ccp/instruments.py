"""The instruments' values in each row of a panel."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import OptionError
from ddclang.ir.program import Program
from ddclang.text.instruments import Factor, parse_instrument
from ddclang.typing import Floats


def instrument_columns(
    program: Program, panel: Panel, texts: Sequence[str], lagged: Callable[[Floats, int], Floats]
) -> list[Floats]:
    """Return a column for each instrument, or several if it has labels. NaN is missing.

    `lagged` takes one of the panel's columns, and a number of periods.
    """
    columns = []
    for text in texts:
        products = [lagged(np.ones(len(panel)), 0)]
        for factor in parse_instrument(text):
            values = [lagged(x, factor.lag) for x in _columns(program, panel, factor)]
            products = [product * x**factor.power for product in products for x in values]
        columns += products
    return columns


def _columns(program: Program, panel: Panel, factor: Factor) -> list[Floats]:
    name = factor.name
    if program.clock and name == program.clock.name:
        return [panel.period.astype(float)]
    traits = tuple(program.batch.values) if program.batch else ()
    variable = next((v for v in (*program.variables, *traits) if v.name == name), None)
    if variable is None:
        return [panel.extras[name]]
    if variable.hidden:
        raise OptionError(f"`{name}` is hidden, so it is no instrument: name a column of the data")
    if variable not in (*program.states, *traits) and not factor.lag:
        raise OptionError(
            f"`{name}` is not known before the choice, so it is no instrument: use `lag({name})`"
        )
    if name in panel.numbers:
        return [panel.numbers[name]]
    if name in panel.exact:
        return [panel.exact[name]]
    if name not in panel.codes:
        raise OptionError(f"the instrument `{name}` needs a column in {panel.source}")
    codes = panel.codes[name]
    domain = variable.domain
    values = (
        [codes == k for k in range(1, domain.size)] if domain.labels else [domain.values[codes]]
    )
    return [np.where(codes >= 0, value, np.nan) for value in values]


def agent_lagged(panel: Panel, column: Floats, lag: int) -> Floats:
    """Return the same agent's value `lag` periods before, or NaN if the data lack that period."""
    if not lag:
        return column
    period = panel.period.astype(np.int64) - int(panel.period.min())
    key = panel.agent.astype(np.int64) * (int(period.max()) + lag + 1) + period
    before = np.searchsorted(key, key - lag)
    return np.where(key[before] == key - lag, column[before], np.nan)
