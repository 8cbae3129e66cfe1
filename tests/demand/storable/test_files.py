"""Panels of purchases and tables of products, as people write them."""

import io

import numpy as np
import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from ddclang.options import DataOptions
from support.storable import TINY

MODEL = ddclang.parse(TINY).kind
TRIPS = """id,t,market,pack,product
1,2020-01-06,north,1,a
1,2020-01-13,north,0,
2,2020-01-06,north,2,c
2,2020-01-13,north,1,b
"""
TABLE = """market,t,product,price
north,2020-01-06,a,1.5
north,2020-01-06,b,1.25
north,2020-01-06,c,3
north,2020-01-13,a,1.75
north,2020-01-13,b,1
north,2020-01-13,c,2.5
"""
PRICES = [[[1.5, 1.25, 3], [1.75, 1, 2.5]]]


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


@pytest.fixture
def linked(tmp_path):
    def panel(table):
        table.to_csv(tmp_path / "table.csv", index=False)
        return MODEL.read(frame(TRIPS), DataOptions(products=tmp_path / "table.csv"))

    return panel


def wide(headers):
    prices = pd.DataFrame(np.tile(PRICES[0], (2, 1)), columns=headers)
    return pd.concat([frame(TRIPS), prices], axis=1)


@pytest.mark.parametrize("spell", [lambda x: f"${x}", lambda x: f"{x.replace('.', ',')}\xa0€"])
def test_prices_may_carry_their_currency(linked, spell):
    panel = linked(frame(TABLE).assign(price=lambda d: d["price"].map(spell)))
    assert panel.product_data.values["price"].tolist() == PRICES and not panel.warnings


@pytest.mark.parametrize("prices", [("$1.5", "£1.25"), ("1€50", "1.25")])
def test_other_amounts_are_refused(linked, prices):
    with pytest.raises(ddclang.DataError, match="is not a number"):
        linked(frame(TABLE.replace("1.5", prices[0]).replace("1.25", prices[1])))


def test_headers_may_be_written_as_words():
    panel = MODEL.read(wide(["Price A", "price.b", "price-c"]), DataOptions())
    assert panel.product_data.values["price"].tolist() == PRICES


def test_a_row_that_takes_a_product_off_sale_is_named(linked):
    (warning,) = linked(frame(TABLE.replace("1.25", ""))).warnings
    assert "table.csv, row 3: `price` is missing" in warning
    (warning,) = linked(frame(TABLE.replace("north,2020-01-06,b", "nroth,2020-01-06,b"))).warnings
    assert "table.csv, row 3, column `market`: no agent is in markets such as `nroth`" in warning
    with pytest.raises(ddclang.DataError, match="has no value of `price`"):
        linked(frame(TABLE).assign(price=None))


def test_a_bad_time_is_found_in_the_file_that_holds_it(linked):
    with pytest.raises(ddclang.DataError, match=r"table.csv, row 3, column `t`: `soon`"):
        linked(frame(TABLE.replace("2020-01-06,b", "soon,b")))
    with pytest.raises(ddclang.DataError, match=r"`2020-01-06` in .* and `1` in .*table.csv"):
        linked(frame(TABLE).assign(t=[1, 1, 1, 2, 2, 2]))


def test_rows_that_disagree_about_a_price_are_named(tmp_path):
    data = wide(["price_a", "price_b", "price_c"])
    data.loc[1, "price_c"] = np.nan
    data.to_csv(tmp_path / "wide.csv", index=False)
    (warning,) = MODEL.read(tmp_path / "wide.csv", DataOptions()).warnings
    assert "wide.csv, rows 3 and 5" in warning


def test_derived_columns_and_joint_keys_reach_both_tables():
    model = ddclang.load(ROOT / "tests" / "kinds" / "storable.ddc")
    whole = model.simulate(agents=6, periods=5, markets=3, seed=1)
    whole = whole.assign(a=whole["market"] // 2, b=whole["market"] % 2, week=whole["t"] + 50)
    whole = whole.drop(columns=["market", "t"])
    prices = pd.wide_to_long(
        whole.drop(columns="product").drop_duplicates(["a", "b", "week"]),
        *("price", ["a", "b", "week"], "product", "_", r"\w+"),
    ).reset_index()
    cents = prices.assign(cents=prices["price"] * 128).drop(columns="price")
    columns = {"t": "week - 50", "dollars": "cents / 128", "price": "dollars"}
    trips = whole.drop(columns=["price_own", "price_brand"])
    apart = model.kind.read(trips, DataOptions(market="a,b", columns=columns, products=cents))
    beside = model.kind.read(whole, DataOptions(market=["a", "b"], time="week"))
    assert apart.checksum == beside.checksum
