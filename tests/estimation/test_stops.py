"""Nothing that follows a certain stop is fitted."""

import numpy as np
import pandas as pd
import pytest

import ddclang

TEXT = """
param a = 1.2
param sick = 0.8
param p = 0.3 in (0, 1)
param mu = 1
state bad in {0, 1}
trait edu in {0, 1}
shock eps[d] ~ gumbel()
action d in {work, retire}
observe y ~ normal(mu, 1)
payoff = (d == work) * (a - sick * bad) + eps[d]
next bad ~ bernoulli(p)
stop when d == retire
initial bad = 0
horizon 5
discount 0.9
"""
MODEL = ddclang.parse(TEXT)
CLEAN = MODEL.simulate(300, seed=1)
EVERY = pd.MultiIndex.from_product([CLEAN["id"].unique(), range(1, 6)], names=["id", "t"])
BALANCED = CLEAN.set_index(["id", "t"]).reindex(EVERY)
AFTER = BALANCED["d"].isna().to_numpy()
FILLED = BALANCED.groupby("id").ffill().reset_index()


@pytest.mark.parametrize("law", ["bernoulli(p)", "empirical(bad)"])
def test_a_balanced_panel_equals_the_clean_one_by_every_method(law):
    model = ddclang.parse(TEXT.replace("bernoulli(p)", law))
    clean = model.compare(CLEAN, "all")
    filled = model.compare(FILLED, "all", skip_impossible=True)
    assert len(clean) >= 8
    for one, other in zip(clean, filled, strict=True):
        assert (other.estimates, other.std_errors) == (one.estimates, one.std_errors)
        assert f"rules out {AFTER.sum()} periods after a stop" in other.warnings[0]


def test_gaps_and_empty_cells_hide_no_row():
    first = AFTER & ~np.roll(AFTER, 1)
    emptied = FILLED.copy()
    emptied.loc[first, ["bad", "d", "y"]] = None
    for frame in (FILLED[~first], emptied):
        with pytest.raises(ddclang.DataError, match=f"{(AFTER & ~first).sum()} periods after"):
            MODEL.estimate(frame)
        assert MODEL.estimate(frame, skip_impossible=True).loglik == MODEL.estimate(CLEAN).loglik


def test_empty_rows_after_a_stop_are_no_fault():
    fit = MODEL.estimate(BALANCED.reset_index())
    assert (fit.loglik, fit.warnings) == (MODEL.estimate(CLEAN).loglik, [])


COIN = """
param a = 0.5
param q = 0.5 in (0, 1)
state x in {0, 1}
shock e[d] ~ gumbel()
action d in {work, retire}
noise dies ~ bernoulli(q)
payoff = a * (d == work) + e[d]
next x = x
stop when d == retire or x == 1 or dies
discount 0
"""


@pytest.mark.parametrize(
    ("columns", "choices"),
    [
        ({"d": [0, 1, 1, 1]}, 2),
        ({"d": [0, 0, 0, 1]}, 4),
        ({"d": [0, 0, 0, 1], "dies": [0, 1, 0, 0]}, 2),
        ({"d": [0, 1, 0, 0], "x": [0, None, 0, 0]}, 1),
        ({"d": [0, 1, 0, 1], "next_x": [0, 0, 0, 0]}, 2),
    ],
)
def test_only_a_certain_stop_ends_an_agent(columns, choices):
    frame = pd.DataFrame({"id": 1, "t": [1, 2, 3, 4], "x": 0, **columns})
    fit = ddclang.parse(COIN).estimate(frame, fix="q", skip_impossible=True)
    assert fit.observations == choices
    if choices == 2 and "dies" not in columns:
        assert fit.estimates["a"] == pytest.approx(0, abs=1e-6)


def test_rows_in_no_known_order_are_all_kept():
    frame = pd.DataFrame({"id": 1, "x": 0, "d": [1, 0, 0], "next_x": [None, 0, 0]})
    fit = ddclang.parse(COIN).estimate(frame, fix="q")
    assert fit.estimates["a"] == pytest.approx(np.log(2))


def test_the_pyomo_program_fits_the_same_rows():
    from pyomo.environ import Objective, value

    from ddclang_pyomo import build

    with pytest.warns(UserWarning, match="periods after a stop"):
        filled = build(MODEL, FILLED, skip_impossible=True)
    one, other = (next(p.component_data_objects(Objective)) for p in (filled, build(MODEL, CLEAN)))
    assert value(one) == value(other)
