"""Reading a long table of products: a row for each market, period and product."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.derived.plan import Wanted
from ddclang.data.derived.table import open_data
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.headers import Headers
from ddclang.data.layouts.static import supplied_keys, uses_product
from ddclang.data.numerals import as_numbers
from ddclang.data.places import place
from ddclang.data.product_data import ProductData
from ddclang.data.values import read_variable
from ddclang.data.where import chosen_rows
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain, Variable
from ddclang.options import DataOptions
from ddclang.typing import Bools, Floats

_TIME, _PRODUCT = -1, -2  # where those columns are kept, whether the table has them or not


@dataclass(frozen=True, eq=False)
class ProductRows:
    """The table's cells. `calendar_periods` reads `time`, and `read_agents` reads `market`."""

    program: Program
    source: str
    time: Column
    market: Column | None
    product: NDArray[Any]  # positions in `products`
    products: Domain
    numbers: Mapping[str, Floats]
    cluster: Column | None = None
    absent: tuple[str, ...] = ()  # which of `t` and `product` the table does without

    def product_data(self, market: NDArray[Any], period: NDArray[Any]) -> ProductData:
        """Lay out the rows, given each one's market and period, both counted from 0."""
        shape = (int(market.max()) + 1, int(period.max()) + 1, self.products.size)
        latest = place(self.source, self.time.rows[period == shape[1] - 1])
        require_room(self.program, latest, shape, len(self.numbers) + 2)  # with rows and counts
        flat = np.ravel_multi_index((market, period, self.product), shape)
        counts = np.bincount(flat, minlength=int(np.prod(shape)))
        if counts.max() > 1:
            both = np.flatnonzero(flat == np.argmax(counts > 1))[:2]
            fix = "`--market` and `--time`" if self.market else "`--time`, or add `--market`"
            raise DataError(
                f"{place(self.source, self.time.rows[both])}: both are the product "
                f"{verbatim(self.products.value_at(self.product[both[0]]))} in one period. Keep "
                f"one row for each market, period and product, or check {fix}."
            )
        values = {name: np.full(shape, np.nan) for name in self.numbers}
        for name, cells in self.numbers.items():
            values[name].flat[flat] = cells
        rows = np.zeros(shape, dtype=self.time.rows.dtype)
        rows.flat[flat] = self.time.rows
        listed = counts.reshape(shape) > 0
        return ProductData(values, listed, self.products, (self.source, rows), self.absent)


def require_room(program: Program, latest: str, shape: tuple[int, int, int], tables: int) -> None:
    """Refuse too many or too large `tables`. `latest` is the place of the last period."""
    if (size := math.prod(shape) * tables) > (limit := program.limits.max_cells):
        raise DataError(
            f"{latest}: up to here the data span {shape[0]:,} markets, {shape[1]:,} periods and "
            f"{shape[2]:,} products. That takes {size:,} numbers, past the limit of {limit:,}. "
            "Check this time, `--time` and `--period`, or raise `--max-states`: the limit is 10 "
            "times that."
        )


def read_product_rows(
    source: Any,
    program: Program,
    variables: Sequence[Variable],
    options: DataOptions,
    warnings: list[Diagnostic],
    static: bool = False,
) -> ProductRows:
    """Read `product`, the time, the market if there is one, and a number for each variable.

    For `static` demand the time and the product may be left out.
    """
    assert program.products is not None
    names = ["product", *(variable.name for variable in variables)]
    wanted = Wanted(
        names,
        variables,
        ("t", "market"),
        ("market", "product"),
        program=program,
        across=program.products.variable.domain,
    )
    opened = open_data(source, options, wanted)
    table = opened.table
    options = opened.options
    sought = {name: str(options.columns.get(name, name)) for name in names}
    reserved = [*sought.values(), str(options.time or "t")]
    headers = Headers(table, reserved)
    needs_product = not static or "product" in options.columns or uses_product(program)
    if not needs_product and headers.find("product") is None:
        del sought["product"]
    found = {n: headers.require(h, f"the name, or `--column {n}=COL`") for n, h in sought.items()}
    time = headers.find("t")
    if options.time is not None or not static:
        time = headers.require(str(options.time or "t"), "`--time`")
    market = headers.find("market") if "market" not in reserved else None
    if options.market is not None:
        market = headers.require(str(options.market), "`--market`")
    cluster = None if options.cluster is None else headers.require(options.cluster, "`--cluster`")
    positions = {*found.values(), opened.condition, time, market, cluster}
    columns = table.load(sorted(k for k in positions if k is not None), warnings)
    filled = np.logical_or.reduce([(c.index >= 0) | c.failed for c in columns.values()])
    if not filled.any():
        raise DataError(f"{table.name} has no rows of data for the model.")
    columns = _keep(columns, filled)
    home, when, which = (
        None if k is None else columns[k] for k in (market, time, found.get("product"))
    )
    in_order, numbered = supplied_keys(home, when, which, next(iter(columns.values())), warnings)
    columns |= {_TIME: in_order, _PRODUCT: numbered}
    if opened.condition is not None:
        columns = _keep(
            columns, chosen_rows(columns[opened.condition], str(options.where), warnings)
        )
    for column in columns.values():
        column.refuse_failures()

    def read(variable: Variable) -> NDArray[Any]:
        recode = options.labels.get(variable.name, {})
        return read_variable(variable, [columns[found[variable.name]]], recode, warnings)[0]

    named = columns[_PRODUCT]
    variable = program.products.variable
    if program.products.listed and "product" in found:
        product = read(variable)
        domain = variable.domain
        if (product < 0).any():
            where = named.place(np.flatnonzero(product < 0))
            raise DataError(f"{where}: the product is missing. Fill it in, or remove the row.")
    else:
        product, ids = read_agents(named, warnings, "product")
        domain = with_ids(ids)
    numbers = {v.name: read(replace(v, hidden=False)) for v in variables}
    markets = None if market is None else columns[market]
    times = as_numbers(columns[_TIME], warnings)
    clusters = None if cluster is None else columns[cluster]
    absent = tuple(n for n, k in (("t", time), ("product", found.get("product"))) if k is None)
    return ProductRows(
        program, table.name, times, markets, product, domain, numbers, clusters, absent
    )


def _keep(columns: Mapping[int, Column], kept: Bools) -> dict[int, Column]:
    return {k: column.take(kept, column.rows[kept]) for k, column in columns.items()}


def with_ids(ids: NDArray[Any]) -> Domain:
    """Return the domain of the products that the data name."""
    if ids.dtype.kind in "iuf":
        return Domain("set", ids.min(), ids.max(), len(ids), tuple(ids.astype(float).tolist()))
    codes = tuple(map(float, range(len(ids))))
    return Domain("labels", size=len(ids), listed=codes, labels=tuple(map(as_text, ids)))
