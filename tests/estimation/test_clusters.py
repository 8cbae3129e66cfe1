"""`--cluster`. Copies of an agent within one cluster add no information, so the errors stay."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from ddclang import DataError, OptionError
from support.checks import flat

COIN = ddclang.parse("""
    param a = 0.4
    shock e[buy] ~ gumbel()
    action buy in {0, 1}
    payoff = a * buy + e[buy]
    discount 0
    stat buying = mean(buy)
""")


def copied(frame, times):
    """Each agent, and each market, several times over, in a town of its own."""
    keys = [name for name in ("id", "market") if name in frame]
    copies = (frame.assign(**{key: frame[key] * times + k for key in keys}) for k in range(times))
    return pd.concat([copy.assign(town=frame[keys[-1]]) for copy in copies], ignore_index=True)


@pytest.mark.parametrize(
    ("kind", "method", "size"),
    [
        ("agent", "npl", {"agents": 100, "periods": 8}),
        ("types", "nfxp", {"agents": 200, "periods": 12}),
        ("game", "ccp", {"agents": 100, "periods": 8}),
        ("market", "eccp", {"agents": 3000, "periods": 6, "markets": 10}),
    ],
)
def test_copies_in_one_cluster_count_once(kind, method, size):
    model = ddclang.load(ROOT / "tests" / "kinds" / f"{kind}.ddc")
    frame = model.simulate(seed=1, **size)
    options = {"degree": 1} if method in ("npl", "ccp") else {}
    once = model.estimate(frame, method, se="cluster", **options)
    twice = model.estimate(copied(frame, 2), method, cluster="town", **options)
    np.testing.assert_allclose(flat(twice.std_errors), flat(once.std_errors), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "said", "slack"),
    [
        ({}, "clustered by `town`, in 300 clusters", 1e-6),
        ({"method": "smm"}, "clustered by the column in `cluster`", 0.05),
        ({"se": "bootstrap", "reps": 100}, "over the 300 clusters of `town`", 0.2),
    ],
)
def test_the_error_of_log_odds_is_that_of_the_towns(options, said, slack):
    frame = COIN.simulate(300, 1, seed=1)
    share = frame["buy"].mean()
    fit = COIN.estimate(copied(frame, 4), cluster="town", **options)
    assert fit.std_errors["a"] == pytest.approx((300 * share * (1 - share)) ** -0.5, rel=slack)
    assert said in " ".join(fit.summary().split())


def test_what_cannot_be_clustered_is_refused():
    frame = COIN.simulate(30, 4, seed=1)
    with pytest.raises(OptionError, match="no effect on `opg`"):
        COIN.estimate(frame, cluster="id", se="opg")
    with pytest.raises(DataError, match="one agent, with id `1`, is in two clusters"):
        COIN.estimate(frame, cluster="t", se="bootstrap")
    with pytest.raises(DataError, match="row 3, column `town`: the cluster is missing"):
        COIN.estimate(frame.assign(town=frame["id"].mask(frame.index == 3)), cluster="town")
    alone = COIN.estimate(frame.assign(town="Oslo"), cluster="town")
    assert [each["code"] for each in alone.to_dict()["diagnostics"]] == ["few-clusters"]
