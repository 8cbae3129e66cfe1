"""An outcome with a `where` counts only in the periods when it is seen."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddclang

WAGES = """
param m = 0
state z in {0, 1}
shock eps[work] ~ gumbel()
action work in {0, 1}
let offer = m + 2 * z
observe wage ~ normal(offer, 0.5) where work
observe pay = offer where work
payoff = work * (4 * z - 2) + eps[work]
next z ~ bernoulli(0.5)
horizon 3
initial z ~ bernoulli(0.5)
discount 0.9
"""
HIGH = expit(2)  # the share of workers with z = 1. Half of all agents work.
SD = np.sqrt(0.25 + 4 * HIGH * (1 - HIGH))


@pytest.mark.parametrize(
    ("stat", "truth"),
    [
        ("mean(wage)", 2 * HIGH),
        ("mean(pay)", 2 * HIGH),
        ("sd(wage)", SD),
        ("median(pay + 1)", 3),
        ("mean(offer)", 1),
        ("mean(work * wage)", HIGH),
        ("mean(prev(pay))", 2 * HIGH),
        ("mean(z) where pay < 1 or z == 1", 0.5 / (1 - HIGH / 2)),
        ("mean(total(pay))", 3 * HIGH),
        ("mean(wage) / mean(z)", 4 * HIGH),
        ("sd(wage) / mean(z)", 2 * SD),
        ("corr(wage, z) + mean(z)", 2 * np.sqrt(HIGH * (1 - HIGH)) / SD + 0.5),
    ],
)
def test_the_models_statistic(stat, truth):
    found = ddclang.parse(f"{WAGES}stat s = {stat}").counterfactual().scenarios["baseline"]
    assert found["s"] == pytest.approx(truth, abs=1e-6)


def test_the_payoff_counts_in_every_period():
    text = WAGES.replace("+ eps[work]", "+ eps[work] + wage") + "stat s = mean(payoff)"
    seen, always = (
        ddclang.parse(own).counterfactual().scenarios["baseline"]["s"]
        for own in (text, text.replace("where work", ""))
    )
    assert seen == pytest.approx(always)


def test_a_table_of_what_is_seen_gives_the_truth():
    table = pd.DataFrame({"stat": ["s"], "value": [2 * HIGH], "se": [0.01]})
    fit = ddclang.parse(WAGES + "stat s = mean(wage)").set(m=1).estimate(table, "smm")
    assert fit.estimates["m"] == pytest.approx(0, abs=1e-5)


def test_a_quantile_beside_a_summary_of_other_periods_is_refused():
    with pytest.raises(ddclang.Error, match="a `stat` of its own"):
        ddclang.parse(WAGES + "stat s = median(pay) / mean(z)").counterfactual()


def test_a_game_counts_only_what_is_seen():
    game = ddclang.parse(
        "players 2 symmetric\nparam b = 0\nshock e[a] ~ gumbel()\naction a in {0, 1}\n"
        "observe y = 3 * a + 1 where a\npayoff = a * b + e[a]\ndiscount 0.5\n"
        "stat own = mean(y)\nstat both = mean(sum(y over players))\nstat all = mean(a * y)"
    )
    found = game.counterfactual().scenarios["baseline"]
    assert (found["own"], found["both"]) == pytest.approx((4, 8))
    assert found["all"] == pytest.approx(2, abs=0.05)
