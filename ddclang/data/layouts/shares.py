"""Reading market shares: a row for each market, period and product."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddclang.data.derived.plan import used_columns
from ddclang.data.layouts.agents import read_agents, read_clusters
from ddclang.data.layouts.periods import calendar_periods
from ddclang.data.layouts.products import read_product_rows
from ddclang.data.layouts.static import is_static
from ddclang.data.panel import Panel
from ddclang.data.places import place
from ddclang.data.product_data import valued
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError, did_you_mean, listing
from ddclang.flags import flag
from ddclang.ir.program import Program
from ddclang.ir.variables import REALS, Variable
from ddclang.options import DataOptions
from ddclang.typing import Bools

SHARE = "share"
_OF_PANELS = ("id", "player", "weights", "first_period")


def read_shares(
    source: Any, program: Program, options: DataOptions, instruments: Sequence[str] = ()
) -> Panel:
    """Return a panel whose agents are the products, with the shares in its product data.

    If `instruments` are named, an attribute that consumers do not value needs no column.
    """
    products = program.products
    assert products is not None
    attributes = [each.variable for each in products.attributes if not each.variable.hidden]
    known = [SHARE, "product", *(variable.name for variable in attributes), *instruments]
    _require_used(options, known)
    spare = {"t", "product", *(variable.name for variable in products.hidden)}
    names = [v.name for v in (valued(program) if instruments else attributes)]
    names = list(dict.fromkeys([SHARE, *names, *(n for n in instruments if n not in spare)]))
    variables = [Variable(name, "attribute", REALS, products.variable.span) for name in names]
    warnings: list[Diagnostic] = []
    rows = read_product_rows(source, program, variables, options, warnings, is_static(program))
    market = np.zeros(len(rows.product), dtype=np.intp)
    if rows.market is not None:
        market = read_agents(rows.market, warnings, "market")[0].astype(np.intp)
    period = calendar_periods(rows.time, market, options, warnings)[0].astype(np.intp)
    period -= period.min()
    product_data = rows.product_data(market, period)
    share = rows.numbers[SHARE]

    def where(marked: Bools) -> str:
        return place(rows.source, rows.time.rows[marked])

    sold = product_data.on_sale(program, products.inclusives[0])[market, period, rows.product]
    if (bad := ~sold & (share > 0)).any():
        needed = listing(variable.name for variable in valued(program))
        raise DataError(
            f"{where(bad)}: the product has a share, and the model does not have it on sale. Fill "
            f"in {needed}, check the `where` of the `inclusive` line, or remove the row."
        )
    if (bad := sold & ~(share > 0)).any():
        raise DataError(
            f"{where(bad)}: the share is missing, or not above 0, and a product on sale always has "
            "buyers in this model. Correct it, or remove the row: the product is then not on sale."
        )
    totals = np.nansum(product_data.values[SHARE], axis=2)[market, period]
    if (bad := totals >= 1 - 1e-9).any():
        first = (market == market[bad][0]) & (period == period[bad][0])
        apart = " If they are of several periods or markets, name that column with `--time`."
        raise DataError(
            f"{where(first)}: the period's shares sum to {totals[bad][0]:.6g}. Divide sales by the "
            "number of all consumers, so that those who buy nothing are left over."
            + (apart if "t" in rows.absent else "")
        )
    order = np.lexsort((period, market, rows.product))
    order = order[sold[order]]
    return Panel(
        source=rows.source,
        rows=rows.time.rows[order],
        agent=rows.product[order],
        ids=rows.products.column(np.arange(rows.products.size)),
        period=period[order],
        codes={},
        numbers={name: cells[order] for name, cells in rows.numbers.items()},
        moves={},
        has_move=np.zeros(len(order), dtype=bool),
        warnings=tuple(warnings),
        market=market[order],
        cluster=None if rows.cluster is None else read_clusters(rows.cluster, order, warnings),
        product_data=replace(
            product_data, listed=product_data.on_sale(program, products.inclusives[0])
        ),
    )


def _require_used(options: DataOptions, known: Sequence[str]) -> None:
    for name in _OF_PANELS:
        if getattr(options, name) is not None:
            other = (
                ". The product's column is named by `--column product=COL`" if name == "id" else ""
            )
            raise OptionError(f"`{flag(name)}` has no effect on market shares: leave it out{other}")
    unused = {*options.columns} - {*used_columns(options, [*known, "t", "market"])}
    for name in {*unused, *options.labels} - {*known}:
        hint = did_you_mean(name, known, f"those are {listing(known, 30)}")
        raise OptionError(f"`{name}` is nothing that the table of shares holds; {hint}")
