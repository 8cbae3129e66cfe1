"""Reading a panel of purchases, with the attributes beside it or in a table of their own."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.derived.table import open_data
from ddclang.data.layouts.agents import read_agents
from ddclang.data.layouts.headers import Headers
from ddclang.data.layouts.periods import calendar_periods
from ddclang.data.layouts.products import ProductRows, read_product_rows, require_room, with_ids
from ddclang.data.layouts.reader import read_panel, wanted_in_panel
from ddclang.data.layouts.static import is_static
from ddclang.data.numerals import as_numbers
from ddclang.data.panel import Panel
from ddclang.data.places import place
from ddclang.data.product_data import OCCASION, ProductData, column_name, valued
from ddclang.diagnostics import Diagnostic, with_codes
from ddclang.errors import DataError
from ddclang.flags import verbatim
from ddclang.ir.program import Program
from ddclang.ir.variables import REALS, Domain, Variable
from ddclang.options import DataOptions, Names
from ddclang.text.spelling import fold
from ddclang.typing import Floats

Codes = NDArray[Any]

_OF_DYNAMICS = ("no-time-column", "attributes-differ", "gaps", "no-moves")


def read_households(
    source: Any, program: Program, options: DataOptions, extras: Sequence[str] = ()
) -> Panel:
    """Return the panel with its `product_data`, and with codes for the product and the occasion."""
    assert program.products is not None
    attributes = valued(program)
    product = program.products.variable
    reading = options
    beside = attributes if options.products is None else []
    wanted = wanted_in_panel([*program.variables, *beside], None, extras, program)
    names = [*wanted.names, "product", *(attribute.name for attribute in beside)]
    opened = open_data(
        source,
        options,
        replace(wanted, names=names, keys=("id", "t", "market"), across=product.domain),
    )
    options = opened.options
    reserved = [*(str(options.columns.get(name, name)) for name in names), str(options.time or "t")]
    headers = Headers(opened.table, reserved)
    warnings: list[Diagnostic] = []

    def read(domain: Domain, more: Sequence[Variable], columns: dict[str, str]) -> Panel:
        variables = [*program.variables, replace(product, role="observe", domain=domain), *more]
        shared = {a.name for a in attributes}
        columns = {n: c for n, c in options.columns.items() if n not in shared} | columns
        labels = {n: codes for n, codes in options.labels.items() if n not in shared}
        market = options.market if program.has_markets else None
        own = replace(options, columns=columns, labels=labels, market=market)
        return read_panel(opened, variables, None, own, extras)

    if options.products is None:
        domain, columns = _wide_columns(headers, program, options, reading.columns)
        cells = [Variable(name, "static", REALS, product.span) for name in columns]
        labels = {
            column_name(a, domain, k): options.labels[a.name]
            for a in attributes
            for k in range(domain.size * (a.name in options.labels))
        }
        options = replace(options, labels={**options.labels, **labels})
        panel = read(domain, cells, columns)
        product_data, occasion = _beside(
            panel, program, domain, _keys(headers, panel, options), warnings
        )
        panel = replace(panel, numbers={n: x for n, x in panel.numbers.items() if n not in columns})
    else:
        table = replace(reading, id=None, where=None, sheet=None, weights=None, cluster=None)
        rows = read_product_rows(options.products, program, attributes, table, warnings)
        panel = read(rows.products, (), {})
        time, market = _keys(headers, panel, options)
        if time is None or (market is None and rows.market and _several(rows.market)):
            name, flag = ("t", "--time") if time is None else ("market", "--market")
            raise headers.absent([name], f"It links a row to {rows.source}: name it with `{flag}`.")
        count = len(panel)
        time = as_numbers(time, [])  # reading the panel has warned of it
        period = _shared_periods(panel, time, rows, options)
        markets = np.zeros(len(period), dtype=np.intp)
        if market and rows.market:
            markets = _shared_markets(market, rows.market, warnings)
        warnings += _empty_cells(rows)
        product_data = rows.product_data(markets[count:], period[count:])
        at = (markets[:count], period[:count])
        size = product_data.listed.shape[:2]
        occasion = np.ravel_multi_index(at, size, mode="clip")
        _require_offers(panel, program, (at[0] >= size[0]) | (at[1] >= size[1]), rows.source)
    empty = ~product_data.listed.any(axis=2).ravel()[occasion]
    _require_offers(panel, program, empty, "the file" if options.products is None else rows.source)
    codes = {**panel.codes, OCCASION: occasion}
    notes = [*panel.warnings, *warnings]
    if is_static(program):  # no period follows from another, so their order plays no part
        notes = [note for note in notes if note not in with_codes(notes, *_OF_DYNAMICS)]
    return replace(panel, codes=codes, product_data=product_data, warnings=tuple(notes))


def _shared_periods(panel: Panel, time: Column, rows: ProductRows, options: DataOptions) -> Codes:
    """Return the periods of the panel's rows and then the table's, from 0 on one scale."""
    agent = np.append(panel.agent, panel.agents + rows.product.astype(int))
    try:
        return np.asarray(calendar_periods(_joined(time, rows.time), agent, options, [])[0] - 1)
    except DataError:
        calendar_periods(rows.time, rows.product, options, [])  # names a fault of the table's own
        first, second = (
            f"{verbatim(c.words[c.index[0]])} in {c.origin.name}" for c in (time, rows.time)
        )
        raise DataError(
            f"times such as {first} and {second} cannot be put on one scale. Write them the same "
            "way in both files, and check `--period`."
        ) from None


def _shared_markets(own: Column, listed: Column, warnings: list[Diagnostic]) -> Codes:
    """Return the markets of the panel's rows and then the table's."""
    for column in (own, listed):
        read_agents(column, warnings, "market")
    markets, ids = read_agents(_joined(own, listed), [], "market")
    panel, table = np.split(markets, [len(own.index)])
    if (unvisited := np.flatnonzero(~np.isin(table, panel))).size:
        message = (
            f"{listed.place(unvisited)}: no agent is in markets such as "
            f"{verbatim(as_text(ids[table[unvisited[0]]]))}, so those rows serve only to fit the "
            "beliefs. If a name is misspelt, correct it."
        )
        warnings.append(Diagnostic("unvisited-markets", message, listed.headers[:1]))
    return markets


def _empty_cells(rows: ProductRows) -> list[Diagnostic]:
    """Warn of rows that list a product and yet take it off sale."""
    warnings = []
    for name, cells in rows.numbers.items():
        if (empty := np.isnan(cells)).all():
            raise DataError(f"{rows.source} has no value of `{name}`. Check `--column {name}=COL`.")
        if empty.any():
            message = (
                f"{place(rows.source, rows.time.rows[empty])}: `{name}` is missing, so the product "
                "is taken as not on sale then. If it was on sale, fill the cell in."
            )
            warnings.append(Diagnostic("missing-attribute", message, [name]))
    return warnings


def _several(markets: Column) -> bool:
    return len(read_agents(markets, [], "market")[1]) > 1


def _require_offers(panel: Panel, program: Program, lacking: Codes, table: str) -> None:
    seen = [panel.codes[a.name] >= 0 for a in program.discrete_actions if not a.hidden]
    if (lacking := lacking & np.logical_or.reduce(seen)).any():
        raise DataError(
            f"{panel.place(lacking)}: {table} has no product's attributes for this market and "
            "period. Add them, leave the rows out with `--where`, or check `--time` and `--market`."
        )


def _wide_columns(
    headers: Headers, program: Program, options: DataOptions, given: Collection[str]
) -> tuple[Domain, dict[str, str]]:
    """Return the products, and the header of each attribute of each, which may be `given`."""
    assert program.products is not None
    domain = program.products.variable.domain
    attributes = valued(program)
    found = {}
    prefixes = {a: str(options.columns.get(a.name, a.name)) for a in attributes}
    numbered = {a: {} if domain.labels else headers.by_period(p) for a, p in prefixes.items()}
    ids = sorted({number for columns in numbered.values() for number in columns})
    if ids and not program.products.listed:
        domain = with_ids(np.array(ids))
    for attribute, prefix in prefixes.items():
        for k in range(domain.size):
            name = column_name(attribute, domain, k)
            value = domain.value_at(k)
            header = (
                name if name in given else column_name(replace(attribute, name=prefix), domain, k)
            )
            at = headers.find(str(header))
            at = _find_loosely(headers, str(header)) if at is None else at
            at = numbered[attribute].get(value) if at is None else at  # type: ignore[arg-type]
            if at is None:
                raise headers.absent(
                    [str(header)],
                    f"Give `{attribute.name}` a column for each product, or give a table with a "
                    "row for each period and product as `--products FILE`.",
                )
            found[name] = headers.table.headers[at]
    return domain, found


def _find_loosely(headers: Headers, name: str) -> int | None:
    """Find the one column that has spaces, points or hyphens for the name's underscores."""
    found = [k for k, text in enumerate(headers.folded) if re.sub("[ .-]", "_", text) == fold(name)]
    return found[0] if len(found) == 1 else None


def _keys(
    headers: Headers, panel: Panel, options: DataOptions
) -> tuple[Column | None, Column | None]:
    """Return the time and the market of each of the panel's entries, as the file spells them."""

    def column(chosen: Names | None, default: str, flag: str) -> Column | None:
        at = headers.find(default) if chosen is None else headers.require(str(chosen), flag)
        if at is None or (chosen is None and default in panel.codes):
            return None
        whole = headers.table.load([at], [])[at]
        order = np.argsort(whole.rows)
        return whole.take(order[np.searchsorted(whole.rows[order], panel.rows)], panel.rows)

    return column(options.time, "t", "`--time`"), column(options.market, "market", "`--market`")


def _joined(first: Column, second: Column) -> Column:
    """Lay two files' columns end to end, so that they are read on one scale."""
    for column in (first, second):
        column.refuse_empty(column.missing, "cell")
    values = [first.values, second.values]
    if len({each.dtype.kind in "iuf" or each.dtype.kind for each in values}) > 1:
        values = [np.array([as_text(x) for x in each], dtype=object) for each in values]
    index = np.append(first.index, second.index.astype(np.int64) + len(first.values))
    rows = np.append(first.rows, second.rows)
    return replace(
        first, rows=rows, index=index, values=np.concatenate(values), failures=None, is_key=False
    )


def _beside(
    panel: Panel,
    program: Program,
    domain: Domain,
    keys: tuple[Column | None, Column | None],
    warnings: list[Diagnostic],
) -> tuple[ProductData, Codes]:
    """Return the product data in the rows' own attributes, and each row's occasion."""
    attributes = valued(program)
    period = panel.period - panel.period.min()
    cells = np.zeros((len(panel), len(attributes), domain.size))
    for j, attribute in enumerate(attributes):
        for k in range(domain.size):
            cells[:, j, k] = panel.numbers[column_name(attribute, domain, k)]
    market = np.zeros(len(panel), dtype=np.intp)
    if keys[1] is not None:
        market = read_agents(keys[1], warnings, "market")[0]
    laid = _laid_out(panel, program, cells, market, period)
    given = ~np.isnan(cells).all(axis=(1, 2))
    alike = np.isclose(laid[market, period], cells, 1e-6, 0, equal_nan=True).all(axis=(1, 2))
    if (differing := given & ~alike).any():
        k = int(np.argmax(differing))
        both = np.flatnonzero(given & (market == market[k]) & (period == period[k]))[-1], k
        market = panel.agent
        laid = _laid_out(panel, program, cells, market, period)
        message = (
            "the attributes differ between agents in one market and period (as in "
            f"{place(panel.source, panel.rows[list(both)])}), so each agent's are "
            "taken as a series of their own. If agents share stores, name that column with "
            "`--market`: the fit is then quicker, and its standard errors allow for it"
        )
        warnings.append(Diagnostic("attributes-differ", message))
    listed = ~np.isnan(laid).all(axis=2) if attributes else np.ones(laid.shape[:2], bool)[..., None]
    values = {attribute.name: laid[:, :, j] for j, attribute in enumerate(attributes)}
    product_data = ProductData(
        values, np.broadcast_to(listed, (*laid.shape[:2], domain.size)), domain
    )
    return product_data, np.ravel_multi_index((market, period), laid.shape[:2])


def _laid_out(
    panel: Panel, program: Program, cells: Floats, market: Codes, period: Codes
) -> Floats:
    shape = (int(market.max()) + 1, int(period.max()) + 1)
    latest = place(panel.source, panel.rows[period == shape[1] - 1])
    require_room(program, latest, (*shape, cells.shape[2]), max(cells.shape[1], 1))
    laid = np.full(shape + cells.shape[1:], np.nan)
    given = ~np.isnan(cells).all(axis=(1, 2))
    laid[market[given], period[given]] = cells[given]
    return laid
