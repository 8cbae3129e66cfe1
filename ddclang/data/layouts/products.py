"""Reading a long table of products: a row for each market, period and product."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.files.formats import open_table
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.headers import Headers, header_score
from ddclang.data.numerals import as_numbers
from ddclang.data.places import place
from ddclang.data.product_data import ProductData
from ddclang.data.values import read_variable
from ddclang.data.where import RowFilter, names_in, parse_where
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain, Variable
from ddclang.options import DataOptions
from ddclang.typing import Floats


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
        return ProductData(values, counts.reshape(shape) > 0, self.products, (self.source, rows))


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
) -> ProductRows:
    """Read `product`, the time, the market if there is one, and a number for each variable."""
    assert program.products is not None
    names = ["product", *(variable.name for variable in variables)]
    wanted = {name: str(options.columns.get(name, name)) for name in names}
    reserved = [*wanted.values(), str(options.time or "t")]
    table = open_table(source, options, header_score(reserved))
    headers = Headers(table, reserved)
    found = {n: headers.require(h, f"the name, or `--column {n}=COL`") for n, h in wanted.items()}
    time = headers.require(str(options.time or "t"), "`--time`")
    market = headers.find("market") if "market" not in reserved else None
    if options.market is not None:
        market = headers.require(str(options.market), "`--market`")
    condition = None if options.where is None else parse_where(options.where)
    tested = {n: k for n in names_in(condition) if (k := found.get(n, headers.find(n))) is not None}
    positions = {*found.values(), *tested.values(), time, market}
    columns = table.load(sorted(k for k in positions if k is not None), warnings)
    kept = np.logical_or.reduce([column.index >= 0 for column in columns.values()])
    if condition is not None:
        by_word = {name: columns[k] for name, k in tested.items()}
        row_filter = RowFilter(by_word, list(table.headers), options.date_format, warnings)
        kept &= row_filter.select(condition, columns[time])
    if not kept.any():
        raise DataError(f"{table.name} has no rows of data for the model.")
    columns = {k: column.take(kept, column.rows[kept]) for k, column in columns.items()}

    def read(variable: Variable) -> NDArray[Any]:
        recode = options.labels.get(variable.name, {})
        return read_variable(variable, [columns[found[variable.name]]], recode, warnings)[0]

    named = columns[found["product"]]
    variable = program.products.variable
    if program.products.listed:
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
    times = as_numbers(columns[time], warnings)
    return ProductRows(program, table.name, times, markets, product, domain, numbers)


def with_ids(ids: NDArray[Any]) -> Domain:
    """Return the domain of the products that the data name."""
    if ids.dtype.kind in "iuf":
        return Domain("set", ids.min(), ids.max(), len(ids), tuple(ids.astype(float).tolist()))
    codes = tuple(map(float, range(len(ids))))
    return Domain("labels", size=len(ids), listed=codes, labels=tuple(map(as_text, ids)))
