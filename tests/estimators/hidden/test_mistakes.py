"""What a user is told of natural mistakes with hidden variables."""

import pandas as pd
import pytest

import ddclang

TEXT = """
param fee = 1.2
hidden state z in grid(-3, 3, 21)
action d in {stay, exit}
payoff = if d == stay then exp(z) - fee else 0
next z ~ normal(0.8 * z, 0.3)
initial z ~ normal(0, 0.6)
stop when d == exit
horizon 3
discount 0.9
stat leaves = mean(d == exit)
"""
MODEL = ddclang.parse(TEXT)
FRAME = MODEL.simulate(300)


def said(fit, words):
    return any(words in warning for warning in fit.warnings)


def test_one_row_for_each_age_of_exit_is_explained():
    rows = {"id": [1, 2, 3, 4], "t": [1, 2, 3, 3], "d": ["exit"] * 3 + ["stay"], "n": [5, 3, 2, 9]}
    with pytest.raises(ddclang.Error, match="only row is a stop"):
        MODEL.estimate(pd.DataFrame(rows), weights="n")


def test_agents_who_are_first_seen_late_are_counted():
    fit = MODEL.estimate(FRAME.query("t > 1"))
    count = (FRAME.t == 2).sum()
    assert said(fit, f"{count} of {count} agents are first seen") and not said(fit, "only row")
    assert not MODEL.estimate(FRAME).warnings


def test_a_column_for_a_hidden_variable_is_not_ignored_silently():
    assert said(MODEL.estimate(FRAME.assign(z=0)), "column `z`, which was not read")


def test_a_table_of_statistics_points_to_smm():
    with pytest.raises(ddclang.Error, match="--method smm"):
        MODEL.estimate(pd.DataFrame({"stat": ["leaves"], "value": [0.2]}))


def test_a_parameter_that_enters_nothing_is_called_unused():
    fit = ddclang.parse(TEXT + "param share = [0.3, 0.7] simplex\nparam a = 1").estimate(FRAME)
    assert said(fit, "`share[0]`, `share[1]` are unused") and said(fit, "`a` is unused")
    assert not said(fit, "Hold")
