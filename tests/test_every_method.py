"""A small model of every kind, against every method: it recovers the truth, or is refused."""

from functools import cache

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from ddclang.diagnostics import UNCODED
from ddclang.registry import method_names
from support.checks import assert_recovers

SIZES = {
    "agent": {"agents": 400, "periods": 10},
    "market": {"agents": 12_000, "periods": 6, "markets": 20},
    "types": {"agents": 400, "periods": 12},
    "hidden_state": {"agents": 1000, "periods": 5},
    "game": {"agents": 400, "periods": 8},
    "storable": {"agents": 200, "periods": 20},
    "shares": {"periods": 50},
}
OPTIONS = {"hmss": {"draws": 200}, "bbl": {"draws": 2000}, "sml": {"draws": 512}}

CCP = "ccp npl hmss finite-dependence min-distance gmm"
GAMES_ONLY = {"bbl epl pob": "it is for games"}
NO_MARKET = {"eccp": "no state is common to the agents of a market"}
NOTHING_HIDDEN = {"em em-ccp": "it has no hidden types", "sml": "nothing is hidden"}
NO_PRODUCTS = "mpec ccp npl hmss finite-dependence min-distance eccp em em-ccp sml"
REFUSALS = {
    "agent": {**GAMES_ONLY, **NO_MARKET, **NOTHING_HIDDEN},
    "market": {**GAMES_ONLY, **NOTHING_HIDDEN},
    "types": {**GAMES_ONLY, **NO_MARKET, CCP: "cannot integrate out the hidden `kind`"},
    "hidden_state": {
        **GAMES_ONLY,
        **NO_MARKET,
        CCP: "cannot integrate out the hidden `keen`",
        "em em-ccp": "the hidden `keen` moves",
    },
    "game": {"hmss finite-dependence eccp em em-ccp sml": "for single agents, not for games"},
    "storable": {
        **GAMES_ONLY,
        NO_PRODUCTS: "it does not choose among products",
        "gmm": "it fits market shares",
    },
    "shares": {
        **GAMES_ONLY,
        NO_PRODUCTS: "it does not choose among products",
        "nfxp smm": "",
    },
}


@cache
def case(name):
    model = ddclang.load(ROOT / "tests" / "kinds" / f"{name}.ddc")
    start = model.set({key: 0.5 * np.array(value) for key, value in model.parameters.items()})
    return model, start, model.simulate(seed=1, **SIZES[name]), model.check()


@pytest.mark.parametrize("method", method_names())
@pytest.mark.parametrize("name", SIZES)
def test_a_method_recovers_the_truth_or_is_refused_for_its_reason(name, method):
    model, start, data, overview = case(name)
    reasons = [reason for methods, reason in REFUSALS[name].items() if method in methods.split()]
    if reasons:
        assert reasons[0] in overview.refusals[method]
        with pytest.raises(ddclang.ModelError, match=rf"{name}.ddc:\d+:\d+: error: `{method}`"):
            start.estimate(data, method)
    else:
        assert method in overview.methods
        fit = start.estimate(data, method, **OPTIONS.get(method, {}))
        assert_recovers(fit, model.parameters, start.parameters)
        assert UNCODED not in [each["code"] for each in fit.to_dict()["diagnostics"]]
