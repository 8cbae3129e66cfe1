"""The instruments for a table of market shares: the user's, or those that the model implies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddclang.data.product_data import valued
from ddclang.errors import DataError, OptionError
from ddclang.ir.program import Products
from ddclang.ir.variables import Variable
from ddclang.text.instruments import parse_instrument
from ddclang.typing import Bools, Floats
from ddclang_numpy.demand.shares.market import Calendar
from ddclang_numpy.demand.shares.primitives import MarketData
from ddclang_numpy.estimators.shares.linear import LinearParameters

Columns = dict[str, Floats]
_REDUNDANT = 1e-8  # the part of a column that the earlier ones leave unexplained
_ROUNDED = 1e-5  # likewise, for a column that a file may hold with few digits


def endogenous(products: Products) -> list[Variable]:
    """Return the attributes whose rules use a hidden one, now or earlier, or through others."""
    tainted = {variable.symbol for variable in products.hidden}
    for _ in products.attributes:
        tainted |= {products.previous[s] for s in tainted if s in products.previous}
        tainted |= {a.variable.symbol for a in products.attributes if a.needs & tainted}
    variables = (attribute.variable for attribute in products.attributes)
    return [v for v in variables if v.symbol in tainted and not v.hidden]


def independent(columns: Columns) -> tuple[list[str], Floats]:
    """Return the columns that add to those before them, and an orthonormal basis of them."""
    names: list[str] = []
    basis = np.zeros((len(columns), len(next(iter(columns.values())))))
    for name, column in columns.items():
        rest = column
        known = basis[: len(names)]
        for _ in range(2):  # the second pass removes the first one's rounding error
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        if length > _REDUNDANT * np.linalg.norm(column):
            basis[len(names)] = rest / length
            names.append(name)
    return names, basis[: len(names)].T


def left_out(
    markets: Sequence[MarketData], linear: LinearParameters, used: Bools, basis: Floats
) -> list[Variable]:
    """Return the valued attributes that are no instruments, nor in a regressor that is one.

    `basis` is the instruments' orthonormal basis on the rows `used`.
    """

    def included(variable: Variable) -> bool:
        own = np.concatenate([market.column(variable.name) for market in markets])
        columns = np.column_stack([own, linear.regressors[:, linear.use([variable])]])[used]
        unexplained = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
        return bool((unexplained <= _ROUNDED * np.linalg.norm(columns, axis=0)).any())

    return [v for v in valued(markets[0].demand.program, where=False) if not included(v)]


def listed(markets: Sequence[MarketData], texts: Sequence[str]) -> Columns:
    """Return the user's instruments. A lag is the same product's, and NaN if it was not there."""
    product_data = markets[0].product_data
    places = np.concatenate([market.places for market in markets])
    hidden = [variable.name for variable in markets[0].demand.products.hidden]
    market_index, period, product = places.T
    columns = {}
    for text in texts:
        column = np.ones(len(places))
        for factor in parse_instrument(text):
            if factor.name in hidden:
                raise OptionError(
                    f"`{factor.name}` is hidden, so it is no instrument: name a column of the data"
                )
            if factor.name == "product":
                raise OptionError("`product` is no number: give a column for each product instead")
            if product_data.absent and (factor.lag or factor.name in product_data.absent):
                raise OptionError(
                    f"the instrument `{text}` goes by period and product, and the data have no "
                    f"column `{product_data.absent[0]}`: add it, or leave the instrument out"
                )
            then = period - factor.lag
            if factor.name == "t":
                values = then + 1.0
            else:
                values = product_data.values[factor.name][
                    market_index, np.maximum(then, 0), product
                ]
                values = np.where(then >= 0, values, np.nan)
            column = column * values**factor.power
        columns[text] = column
    return columns


def implied(markets: Sequence[MarketData], regressors: Columns) -> Columns:
    """Return the exogenous attributes, and what tells of the random coefficients.

    That is each valued attribute's square, its rivals' mean, and its mean squared distance from
    them (Berry, Levinsohn and Pakes 1995; Gandhi and Houde 2019). An endogenous one is replaced by
    its regression on the rest. Where holdings build up over time, `t` and its products join them.
    """
    demand = markets[0].demand
    suspect = endogenous(demand.products)
    variables = [a.variable for a in demand.products.attributes]

    def column(variable: Variable) -> Floats:
        return np.concatenate([market.column(variable.name) for market in markets])

    columns = {v.name: column(v) for v in variables if not v.hidden and v not in suspect}
    for name, values in columns.items():
        if np.isnan(values).any():
            places = np.concatenate([market.places for market in markets])[np.isnan(values)]
            raise DataError(
                f"{markets[0].product_data.place(*places.T)}: `{name}` is missing, and is an "
                "instrument. Fill it in, or name the instruments with `--instruments`."
            )
    sizes = np.concatenate([market.calendar.sizes for market in markets])
    calendar = Calendar(np.repeat(np.arange(len(sizes)), sizes))
    count = calendar.spread(sizes.astype(float))
    time = np.concatenate([market.places[:, 1] - market.places[0, 1] + 1.0 for market in markets])
    columns["the number of products"] = count
    if not demand.unchanging:
        columns["t"] = time
    _, basis = independent({**columns, **regressors})
    for variable in valued(demand.program):
        name = variable.name
        x = column(variable)
        if variable in suspect:
            name = f"fitted {name}"
            x = basis @ (basis.T @ x)
        x = x - x.mean()
        rivals, squares = (
            (calendar.spread(calendar.total(x**power)) - x**power) / np.maximum(count - 1, 1)
            for power in (1, 2)
        )
        columns |= {f"{name}^2": x**2, f"rivals' {name}": rivals}
        columns[f"distance in {name}"] = np.where(count > 1, x**2 - 2 * x * rivals + squares, 0.0)
        if not demand.unchanging:
            columns[f"t*{name}"] = time * x
    return columns
