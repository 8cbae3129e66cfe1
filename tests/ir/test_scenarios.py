"""Scenarios that change one entry of a table."""

import numpy as np
import pytest

import ddclang

MODEL = ddclang.parse("""
param c[m] = [0, -0.3, -0.6]
const toll[rich, m] = [[1, 2, 3], [4, 5, 6]]
trait rich in {0, 1}
shock e[m] ~ gumbel()
action m in {car, bus, bike}
payoff = c[m] + e[m]
discount 0
stat buses = mean(m == bus)
scenario swap { c[bus] = c[bike], c[bike] = 2 * c[bus] }
scenario tolls { toll[1, bike] = 0, toll[0] = 7 }
""")


def test_entries_and_rows_change_and_the_rest_stay():
    settings = MODEL.counterfactual().to_dict()["settings"]
    assert settings == {"swap": {"c": [0, -0.6, -0.6]}, "tolls": {"toll": [[7, 7, 7], [4, 5, 0]]}}
    assert "c[bike]" in MODEL.show()


def test_an_entrys_formula_sees_the_estimates():
    fit = MODEL.estimate(MODEL.simulate(300, 1), fix="c[car]")
    _, bus, bike = fit.estimates["c"]
    weights = np.exp([0, bike, 2 * bus])
    found = MODEL.counterfactual(fit, scenario="swap").scenarios["swap"]["buses"]
    assert found == pytest.approx(weights[1] / weights.sum())
