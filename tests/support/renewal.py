"""A small renewal model whose lines can be swapped, and a check of MPEC against NFXP."""

import pytest

import ddclang
from support.checks import flat

LINES = {
    "params": "param cost = 2.5\nparam wear = 0.4",
    "state": "state x in 0..7",
    "shock": "shock eps[a] ~ gumbel()",
    "action": "action a in {keep, renew}",
    "let": "let age = if a == renew then 0 else x",
    "payoff": "payoff = -wear * age - cost * (a == renew) + eps[a]",
    "noise": "noise up ~ bernoulli(0.6)",
    "next": "next x = min(age + up, 7)",
    "discount": "discount 0.9",
    "more": "",
}
GRID = "state x in grid(0, 7, 8)"
PROBIT = "shock eps[a] ~ normal()"


def paying(extra):
    return f"{LINES['payoff']} + {extra}"


def variant(**changes):
    return ddclang.parse("\n".join({**LINES, **changes}.values()))


def assert_agree(model, panel, **options):
    nfxp, mpec = (model.estimate(panel, method, **options) for method in ("nfxp", "mpec"))
    assert nfxp.converged, nfxp.message
    assert mpec.converged, mpec.message
    assert flat(mpec.estimates) == pytest.approx(flat(nfxp.estimates), rel=1e-5, abs=0)
    assert flat(mpec.std_errors) == pytest.approx(flat(nfxp.std_errors), rel=1e-4, nan_ok=True)
    assert mpec.loglik == pytest.approx(nfxp.loglik, rel=1e-9)
    return mpec
