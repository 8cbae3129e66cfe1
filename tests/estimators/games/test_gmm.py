"""GMM for games. Its standard errors meet each row's influence in `test_estimates.py`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ddclang
from support.checks import assert_recovers, flat

TWO_FIRMS = ddclang.load("pesendorfer_schmidt_dengler2008")
ENTRY = ddclang.parse("""
players 3 symmetric
param profit = -1
param rivalry = 1
param entry = 1.5
param stay = 0.7 in (0, 1)
market state size in {1, 2}
market noise same ~ bernoulli(stay)
state incumbent in {0, 1}
shock eps[active] ~ gumbel()
action active in {0, 1}
let flow = profit + size - rivalry * log(1 + sum(active over rivals))
payoff = active * (flow - entry * (1 - incumbent)) + eps[active]
next incumbent = active
next size = if same then size else 3 - size
discount 0.9
""")


@cache
def panel(model):
    return model.simulate(600, 8, seed=1)


@pytest.mark.parametrize(
    ("model", "instruments", "moments"),
    [
        (ENTRY, None, None),
        (ENTRY, "size, incumbent, size * incumbent", 6),  # a constant, `size`, and twice the rest
        (TWO_FIRMS, "incumbent, lag(incumbent)", 10),  # each firm has five
    ],
)
def test_it_recovers_a_game_from_afar(model, instruments, moments):
    start = model.set({name: 0.5 * value for name, value in model.parameters.items()})
    fit = start.estimate(panel(model), "gmm", instruments=instruments)
    assert_recovers(fit, model.parameters, start.parameters)
    assert fit.details["hansen"]["p_value"] > 0.001
    if moments:
        assert fit.details["moments"] == moments
        assert fit.details["hansen"]["degrees_of_freedom"] == moments - 3


def test_with_a_moment_for_every_state_it_is_the_efficient_minimum_distance():
    """Both are then Pesendorfer and Schmidt-Dengler's estimator, by different algebra."""
    frame = TWO_FIRMS.simulate(2000, 10, seed=1)
    gmm, distance = (
        TWO_FIRMS.estimate(frame, method, first_stage="frequency")
        for method in ("gmm", "min-distance")
    )
    assert gmm.details["moments"] == 8
    errors = flat(distance.std_errors)
    assert (abs(flat(gmm.estimates) - flat(distance.estimates)) < 0.25 * errors).all()
    assert flat(gmm.std_errors) == pytest.approx(errors, rel=0.05)
    assert gmm.details["hansen"]["statistic"] == pytest.approx(
        distance.details["criterion"], rel=0.1
    )


def test_hansens_test_sees_markets_that_differ():
    rich = ENTRY.set(profit=0).simulate(600, 8, seed=2)
    mixed = pd.concat([panel(ENTRY).assign(rich=0), rich.assign(id=rich["id"] + 600, rich=1)])
    for instrument in ("lag(incumbent)", "rich"):
        fit = ENTRY.estimate(mixed, "gmm", instruments=f"size, incumbent, {instrument}")
        assert fit.details["hansen"]["p_value"] < 0.001


def test_choices_that_lack_an_instrument_are_counted():
    frame = panel(ENTRY).astype({"active": float})
    frame.loc[(frame["id"] == 1) & (frame["t"] == 8) & (frame["player"] == 2), "active"] = np.nan
    fit = ENTRY.estimate(frame, "gmm", instruments="size, incumbent, lag(size)", se="cluster")
    (warning,) = [each for each in fit.diagnostics if each.code == "missing-instruments"]
    assert "1,800 choices serve only the first stage" in warning
    assert fit.observations == 600 * 7 * 3 - 1


def test_it_says_what_it_cannot_do():
    assert "gmm" in ENTRY.check().to_dict()["methods"]
    refusals = ddclang.load("hashmi_van_biesebroeck2012").check().to_dict()["refusals"]
    assert "continuous action `x`" in str(refusals["gmm"])
    frame = panel(ENTRY)
    with pytest.raises(ddclang.Error, match="2 distinct moments, too few for 3 parameters"):
        ENTRY.estimate(frame, "gmm", instruments="size")
    with pytest.raises(ddclang.Error, match=r"use `lag\(active\)`"):
        ENTRY.estimate(frame, "gmm", instruments="active")
    with pytest.raises(ddclang.Error, match="4 markets are too few to weight"):
        ENTRY.estimate(frame[frame["id"] <= 4], "gmm", se="cluster")


def test_a_game_with_no_choice_has_no_moments():
    game = ddclang.parse("""
        players 2 symmetric
        param a = 0.5
        state x in 0..1
        action d in 0..2
        shock eps[d] ~ gumbel()
        require d == 0
        payoff = a * d * x + eps[d]
        next x ~ bernoulli(0.5)
        discount 0.9
    """)
    with pytest.raises(ddclang.DataError, match="no moment to match"):
        game.estimate(game.simulate(20, 5), "gmm")
