"""What is on sale: the products' attributes, in each market and period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.data.places import place
from ddclang.ir.nodes import ONE, Expr, symbols
from ddclang.ir.program import Inclusive, Products, Program
from ddclang.ir.scope import Scope
from ddclang.ir.variables import Domain, Variable
from ddclang.typing import Bools, Floats, Ints

OCCASION = "market and period"  # a panel's codes for its rows' places in the product data, flat
_KEY = "attribute "
_ID = "product named "


@dataclass(frozen=True, eq=False)
class ProductData:
    """Each array has the axes (market, period, product), with NaN where there is no value."""

    values: Mapping[str, Floats]  # by name
    listed: Bools  # where the data have a row, or a cell that is not empty
    products: Domain  # the file's own, or else the data's ids
    origin: tuple[str, Ints] | None = None  # the table that listed them, and each one's row in it
    absent: tuple[str, ...] = ()  # which of `t` and `product` that table does without

    def place(self, market: Ints, period: Ints, product: Ints) -> str:
        """Say where some products are in the data, or else the first one's market and period."""
        if self.origin:
            return place(self.origin[0], self.origin[1][market, period, product])
        return f"market {market[0] + 1} of {len(self.listed)}, period {period[0] + 1}"

    def bindings(self, products: Products) -> dict[Expr, Any]:
        """Return the values of `product` and of each attribute that is here."""
        known = {a.variable for a in products.attributes if a.variable.name in self.values}
        values = {variable.symbol: self.values[variable.name] for variable in known}
        return {**values, products.variable.symbol: self.products.values}

    def on_sale(self, program: Program, inclusive: Inclusive) -> Bools:
        """Mark the products that meet `where`, and have each attribute that the model uses."""
        assert program.products is not None
        sold = self.listed
        for variable in valued(program):
            sold = sold & ~np.isnan(self.values[variable.name])
        if inclusive.where == ONE:
            return sold
        return np.asarray(sold & (Scope(self.bindings(program.products))(inclusive.where) == 1))

    def as_tables(self) -> dict[str, Floats]:
        """Return the data in the form in which a model and its saved estimates keep them."""
        tables = {_KEY + name: values for name, values in self.values.items()}
        return {**tables, "products listed": self.listed.astype(float)}

    def ids_as_tables(self) -> dict[str, Floats]:
        """Return each product's place by its id, in the same form."""
        ids = map(self.products.value_at, range(self.products.size))
        return {f"{_ID}{name}": np.array([place], dtype=float) for place, name in enumerate(ids)}

    @classmethod
    def kept_by(cls, program: Program) -> ProductData | None:
        """Return the product data that `--data` or `--estimates` gave the model, if they did."""
        tables = program.tables
        products = program.products
        assert products is not None
        if "products listed" not in tables:
            return None
        values = {k.removeprefix(_KEY): v for k, v in tables.items() if k.startswith(_KEY)}
        listed = tables["products listed"] > 0
        domain = products.variable.domain
        count = listed.shape[-1]
        if any(v.name not in values for v in valued(program)) or (
            products.listed and count != domain.size
        ):
            raise products.variable.span.error(
                "the estimates were made with other products or attributes than these",
                "estimate this model again, or give it `--data`",
            )
        return cls(values, listed, domain if products.listed else _kept_ids(tables, count))


def _kept_ids(tables: Mapping[str, Floats], count: int) -> Domain:
    places = {k.removeprefix(_ID): v[0] for k, v in tables.items() if k.startswith(_ID)}
    ids = tuple(sorted(places, key=places.__getitem__))
    if all(name == str(place) for place, name in enumerate(ids, 1)):
        return Domain("range", 1, count, count)
    return Domain("labels", size=count, listed=tuple(map(float, range(count))), labels=ids)


def column_name(attribute: Variable, products: Domain, place: int) -> str:
    """Return the header of one product's attribute: `price_tide`, or `price1`."""
    apart = bool(products.labels) or attribute.name[-1].isdigit()
    return f"{attribute.name}{'_' * apart}{products.value_at(place)}"


def valued(program: Program, where: bool = True) -> list[Variable]:
    """Return the attributes in the data that consumers care about. The rest only explain those.

    Without `where`, leave out those that only say what is on sale.
    """
    assert program.products is not None
    exprs = [each.value for each in program.products.inclusives]
    exprs += [each.where for each in program.products.inclusives if where]
    used = frozenset().union(*map(symbols, exprs), *(move.needs for move in program.moves))
    variables = [attribute.variable for attribute in program.products.attributes]
    return [variable for variable in variables if variable.symbol in used and not variable.hidden]
