"""Actions that the data lack."""

import numpy as np
import pytest

import ddclang

TEXT = """
param cost = 0.7
param gain = 1
state stock in 0..2
action buy in {0, 1}
hidden action use in {0, 1}
shock eps[buy, use] ~ gumbel()
require stock + buy - use in 0..2
payoff = gain * use - cost * buy + eps[buy, use]
next stock = stock + buy - use
discount 0.9
"""


def test_a_hidden_action_that_the_moves_reveal_gives_the_full_likelihood():
    seen = ddclang.parse(TEXT.replace("hidden ", ""))
    frame = seen.simulate(40, 11)
    frame["next_stock"] = frame["stock"] + frame["buy"] - frame["use"]
    full, fit = seen.estimate(frame), ddclang.parse(TEXT).estimate(frame.drop(columns="use"))
    assert fit.loglik == pytest.approx(full.loglik)
    assert fit.estimates == pytest.approx(full.estimates, abs=1e-5)


def test_a_hidden_action_that_nothing_reveals_is_summed_over():
    model = ddclang.parse(
        "param p = 0.3\naction a in {0, 1}\nhidden action b in {0, 1}\n"
        "shock eps[a, b] ~ gumbel()\npayoff = p * a + a * b + eps[a, b]\ndiscount 0"
    )
    frame = model.simulate(100, 5)
    assert list(frame) == ["id", "t", "a"]
    odds = frame["a"].mean() / (1 - frame["a"].mean())
    assert model.estimate(frame).estimates["p"] == pytest.approx(np.log(2 * odds / (1 + np.e)))


def test_other_methods_refuse_it():
    assert ddclang.parse(TEXT).check().methods == ["nfxp"]
