"""The payoff's split, simulated attributes and the long table of products."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.data.layouts.products import read_product_rows
from ddclang.data.product_data import valued
from ddclang.ir.scope import Scope
from ddclang.options import DataOptions
from ddclang_numpy.demand.attributes import simulate_products

DURABLE = """
products 4
param alpha = 2
attribute cost ~ normal(1 + 0.5 * prev(cost), 0.3)
hidden attribute xi ~ normal(0, 0.1)
attribute price = cost + 2 * xi + 0.01 * t
state held in grid(0, 4, 5)
action buy in {0, 1}
shock eps[buy] ~ gumbel()
inclusive offer in grid(5) when buy
payoff = (if buy then alpha * (3 + xi - price) else held) + eps[buy]
next held = if buy then 1 + xi else held
discount 0.9
"""


def test_the_payoff_is_split_by_the_product():
    program = ddclang.parse(DURABLE).kind.program
    products = program.products
    values = {a.variable.symbol: x for a, x in zip(products.attributes, (9, 0.5, 2), strict=True)}
    values |= {program.parameters[0].symbol: 2.0, program.states[0].symbol: 4.0}
    scope = Scope({**values, program.actions[0].symbol: np.arange(2.0)})
    assert scope(products.inclusives[0].value) == pytest.approx(2 * (0.5 - 2))
    assert scope(products.rest).tolist() == [4, 6]
    assert (products.lasting, products.listed) == (True, False)


def test_attributes_follow_their_rules_from_their_long_run_distribution():
    values = simulate_products(ddclang.parse(DURABLE).kind.program, 2000, 3, 0).values
    cost = values["cost"]
    assert cost[:, 0].mean() == pytest.approx(2, abs=0.02)
    assert cost[:, 0].var() == pytest.approx(0.09 / 0.75, rel=0.06)
    assert np.corrcoef(cost[:, 1].ravel(), cost[:, 2].ravel())[0, 1] == pytest.approx(0.5, abs=0.04)
    assert np.allclose(values["price"] - cost - 2 * values["xi"], [[0.01], [0.02], [0.03]])


def test_numbered_products_take_the_datas_ids():
    program = ddclang.parse(DURABLE).kind.program

    def shelf(names):
        frame = pd.DataFrame({"t": [1, 1, 2], "product": names, "price": [1.0, 2.0, 3.0]})
        rows = read_product_rows(frame, program, valued(program), DataOptions(), [])
        return rows.product_data(np.zeros(3, dtype=int), np.array([0, 0, 1]))

    found = shelf(["x", "y", "y"])
    assert found.products.labels == ("x", "y")
    assert np.array_equal(found.values["price"], [[[1, 2], [np.nan, 3]]], equal_nan=True)
    with pytest.raises(ddclang.DataError, match="rows 0 and 1: both are the product `x`"):
        shelf(["x", "x", "y"])


def test_the_new_words_are_names_elsewhere():
    model = ddclang.parse(
        "state products in 0..1\nparam attribute = 1\naction product in {0, 1}\n"
        "let inclusive = attribute * product\npayoff = inclusive\nnext products = product\n"
        "discount 0.5"
    )
    assert np.allclose(model.solve().to_frame()["value"], 2)
