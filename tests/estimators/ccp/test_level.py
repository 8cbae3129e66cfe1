"""A constant in every payoff changes no choice, and so no estimate, however large it is."""

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from support.checks import flat

TYPES = """
param upkeep = 0.5
param cost[kind] = [5, 1.5]
param kind_shares[kind] = [0.35, 0.65] simplex
hidden trait kind in {a, b}
state age in 0..5
shock eps[fix] ~ gumbel()
action fix in {0, 1}
payoff = -upkeep * age * (1 - fix) - cost[kind] * fix + eps[fix]
next age = min((1 - fix) * age + 1, 5)
initial age = 0
discount 0.9
"""
GAME = """
players 2 symmetric
param profit = 0.5
param rivalry = 1
param entry = 1.5
state incumbent in {0, 1}
shock eps[active] ~ gumbel()
action active in {0, 1}
let flow = profit - rivalry * sum(active over rivals) - entry * (1 - incumbent)
payoff = active * flow + eps[active]
next incumbent = active
discount 0.9
"""
SHOP = (ROOT / "tests" / "zoo" / "shop.ddc").read_text()


def assert_level_changes_nothing(text, frame, method, level):
    plain = ddclang.parse(text).estimate(frame, method)
    raised = ddclang.parse(text.replace("payoff = ", f"payoff = {level} + "))
    fit = raised.estimate(frame, method)
    assert fit.converged, fit.message
    errors = flat(plain.std_errors)
    assert (np.abs(flat(fit.estimates) - flat(plain.estimates)) < 0.01 * errors).all()
    np.testing.assert_allclose(flat(fit.std_errors), errors, rtol=1e-3)


@pytest.mark.parametrize("level", [100_000, -1e9])
@pytest.mark.parametrize("method", ["npl", "ccp", "min-distance", "gmm"])
def test_on_rusts_data(buses, method, level):
    assert_level_changes_nothing(ddclang.load("rust1987").text, buses(), method, level)


@pytest.mark.parametrize(
    ("text", "method", "level"),
    [
        (SHOP, "npl", 1e9),
        (TYPES, "em-ccp", 1e7),
        (GAME, "npl", 1e9),
        (GAME, "epl", 1e9),
        (GAME, "pob", 1e7),
    ],
    ids=["estimated discount factor", "hidden types", "game by npl", "game by epl", "game by pob"],
)
def test_on_other_models(text, method, level):
    frame = ddclang.parse(text).simulate(300, 12, seed=1)
    assert_level_changes_nothing(text, frame, method, level)
