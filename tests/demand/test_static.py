"""Static demand, on files with no time or no product."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax

import ddclang
from ddclang import DataError, OptionError

TEXT = """
    products 4
    param base = -1
    param alpha = 1
    attribute cost ~ normal()
    hidden attribute xi ~ normal(0, 0.3)
    attribute price = 2 + 0.5 * cost + xi
    shock eps[buy] ~ gumbel()
    action buy in {0, 1}
    inclusive offer in grid(5) when buy
    payoff = buy * (base - alpha * price + xi) + eps[buy]
    discount 0
"""
LOGIT = ddclang.parse(TEXT)
SHARES = LOGIT.simulate(periods=30, seed=1)[["t", "product", "share", "cost", "price"]]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (SHARES.drop(columns="t"), {}),
        (SHARES.sort_values(["product", "t"]).drop(columns="t"), {}),
        (SHARES.drop(columns="product").sample(frac=1, random_state=0), {}),
        (SHARES.drop(columns="product").rename(columns={"t": "market"}), {}),
        (SHARES.assign(a=SHARES["t"] // 7, b=SHARES["t"] % 7).drop(columns="t"), {"market": "a,b"}),
        (
            SHARES.drop(columns="product").assign(share=SHARES["share"] * 500),
            {
                "no_header": True,
                "time": "c1",
                "columns": {"share": "c2 / 500", "cost": "c3", "price": "c4"},
            },
        ),
    ],
)
def test_the_fit_is_that_of_the_whole_file(data, options):
    whole = LOGIT.estimate(SHARES)
    fit = LOGIT.estimate(data, **options)
    assert fit.estimates == pytest.approx(whole.estimates, rel=1e-8)
    assert fit.std_errors == pytest.approx(whole.std_errors, rel=1e-8)


def test_a_derived_lag_is_the_same_products():
    by_option = LOGIT.estimate(SHARES, instruments="cost, lag(cost)")
    derived = LOGIT.estimate(SHARES, instruments="cost, old", columns={"old": "lag(cost)"})
    assert derived.estimates == pytest.approx(by_option.estimates, rel=1e-10)


def test_a_column_is_asked_for_where_it_matters():
    with pytest.raises(DataError, match="which rows were on sale together"):
        LOGIT.estimate(SHARES.drop(columns="t").drop(index=5))
    with pytest.raises(DataError, match="which rows were on sale together"):
        LOGIT.estimate(SHARES.drop(columns="t").sample(frac=1, random_state=0))
    for options in ({"instruments": "cost, lag(cost)"}, {"se": "cluster"}):
        with pytest.raises(OptionError, match="no column"):
            LOGIT.estimate(SHARES.drop(columns="product"), **options)
    for old, new, column in (
        ("base - alpha", "base * product - alpha", "product"),
        ("discount 0", "discount 0.5\nstop when buy", "t"),
    ):
        with pytest.raises(DataError, match=f"no column `{column}`"):
            ddclang.parse(TEXT.replace(old, new)).estimate(SHARES.drop(columns=column))


def test_a_cross_section_of_purchases_is_a_conditional_logit():
    model = ddclang.parse("""
        products 3
        param alpha = 0.5
        attribute price
        shock eps[buy] ~ gumbel()
        action buy in {0, 1}
        inclusive offer in grid(5) when buy
        require buy == 1
        payoff = (if buy then -alpha * price else 0) + eps[buy]
        discount 0
    """)
    rng = np.random.default_rng(0)
    price = rng.normal(size=(300, 3))
    chosen = np.argmax(rng.gumbel(size=price.shape) - price, axis=1)
    frame = pd.DataFrame(price * 100, columns=["cents1", "cents2", "cents3"])
    frame = frame.assign(id=range(300), buy=1, product=chosen + 1)

    def score(alpha):
        return (softmax(-alpha * price, axis=1) * price).sum() - price[range(300), chosen].sum()

    fit = model.estimate(frame, columns={"price": "cents / 100"})
    assert fit.estimates["alpha"] == pytest.approx(brentq(score, 0, 5), rel=1e-6)
    assert list(fit.warnings) == []
