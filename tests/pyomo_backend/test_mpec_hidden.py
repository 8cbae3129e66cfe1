"""With a hidden state, IPOPT maximizes the forward filter's likelihood, and agrees with NFXP."""

import pytest

import ddclang
from support.renewal import assert_agree

TEXT = """
param cost = 1.5
param gain = 0.8
param wear = 0.3 in (0, 1)
param error = 0.6 in (0, inf)
param aging = 0.7 in (0, 1)

hidden state health in 0..2
state age in 0..2
shock eps[fix] ~ gumbel()
action fix in {0, 1}
noise older ~ bernoulli(aging)
noise slip ~ bernoulli(wear)
observe output ~ normal(health, error)

payoff = gain * health - 0.3 * age - cost * fix + eps[fix]
next health = if fix then 2 else max(health - slip, 0)
next age = if fix then 0 else min(age + older, 2)
discount 0.9
"""
STARTED = "initial health ~ categorical([0.2, 0.3, 0.5])\ninitial age = 0\n"


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {}),  # the first health is drawn from a long run that the policy shapes
        (STARTED, {"two_step": True}),
        (STARTED + "horizon 5\nterminal = gain * health", {}),
    ],
    ids=["long run", "two steps", "horizon"],
)
def test_both_methods_reach_one_maximum(more, options):
    model = ddclang.parse(TEXT + more)
    data = model.simulate(200, 5, seed=1)
    data = data.drop(data.index[7::23])  # gaps, which the filter goes through
    assert_agree(model.set(cost=0.5, gain=0.3, wear=0.5, error=1), data, **options)


def test_check_refuses_more_values_than_a_dense_hessian_bears():
    refusal = ddclang.parse(TEXT.replace("age in 0..2", "age in 0..200")).check().refusals["mpec"]
    assert "with a hidden state its states are 603, past the limit of 500" in refusal
