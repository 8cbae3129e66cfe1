"""Static demand, which needs to know only which rows were on sale together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ddclang.data.column import Column
from ddclang.data.derived.history import joint_key
from ddclang.data.places import place
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.ir.program import Program
from ddclang.typing import Ints


def is_static(program: Program) -> bool:
    """Say whether no period's shares depend on another period."""
    carries_over = program.moves or program.stop
    return program.discount.expr.is_zero is True and not carries_over


def uses_product(program: Program) -> bool:
    """Say whether consumers care which product is which, beyond its attributes."""
    products = program.products
    assert products is not None
    exprs = [expr for each in products.inclusives for expr in (each.value, each.where)]
    return products.variable.symbol in program.closure(*exprs)


def supplied_keys(
    market: Column | None,
    time: Column | None,
    product: Column | None,
    sample: Column,
    warnings: list[Diagnostic],
) -> tuple[Column, Column]:
    """Return the time and the product, from the order of the rows where the table has none."""

    def numbered(header: str, numbers: Ints) -> Column:
        values = np.arange(1, numbers.max() + 2)
        return Column(sample.origin, (header,), sample.rows, numbers, values)

    if time is None:
        period = np.zeros(len(sample.rows), dtype=np.intp)
        if product is not None:
            period = _periods_in_order(market, product, warnings)
        time = numbered("t", period)
    if product is None:
        product = numbered("product", _count_within(_groups(market, time)))
    return time, product


def _groups(market: Column | None, column: Column) -> Ints:
    return joint_key([column] if market is None else [market, column], "", []).index


def _count_within(groups: Ints) -> Ints:
    return np.asarray(pd.Series(groups).groupby(groups).cumcount())


def _periods_in_order(market: Column | None, product: Column, warnings: list[Diagnostic]) -> Ints:
    """A product's k-th row in a market is in period k, if the rows are laid out regularly."""
    series = _groups(market, product)
    period = np.where(series < 0, 0, _count_within(series))
    if not period.any():
        return period
    source = product.origin.name
    home = np.zeros(len(series), dtype=np.intp) if market is None else _groups(None, market)
    rows = pd.DataFrame({"home": home, "series": series, "period": period})[series >= 0]
    for _, own in rows.groupby("home"):
        counts = own["series"].value_counts()
        by_period = own["period"].is_monotonic_increasing
        by_product = np.count_nonzero(np.diff(own["series"])) < len(counts)
        if counts.nunique() > 1 or not (by_period or by_product):
            both = np.flatnonzero(series == counts.index[0])[:2]
            raise DataError(
                f"{place(source, product.rows[both])}: both are one product, and nothing says "
                "which rows were on sale together. Name the column that does with `--time` or "
                "`--market`."
            )
    message = (
        f"{source} has no time column, so each product's rows are taken as its periods, in the "
        "order of the file. If a column says which rows were on sale together, name it with "
        "`--time` or `--market`."
    )
    warnings.append(Diagnostic("no-time-column", message))
    return period
