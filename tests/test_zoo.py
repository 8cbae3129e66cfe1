"""One set of models, against every method that is registered."""

from functools import cache

import pytest

import ddclang
from conftest import ROOT
from ddclang.analysis.starts import started_away
from ddclang.options import FitOptions
from ddclang.registry import method_names
from support.checks import assert_recovers

# Each model's agents, periods, and what it holds. A power and its multiplier are told apart too
# weakly for a normal approximation, so `workshop` holds the power.
ZOO = {
    "exporter": (2000, 10, ()),
    "machine": (2000, 12, ()),
    "plant": (8000, 12, ("fee[run]",)),
    "retire": (8000, 8, ()),
    "search": (6000, 20, ()),
    "shop": (2000, 12, ()),
    "workshop": (2000, 12, ("fee[run]", "curve")),
}
REFUSED = {
    *((name, method) for name in ZOO for method in ("em", "em-ccp", "sml")),
    *((name, method) for name in ZOO for method in ("bbl", "epl", "pob")),  # for games
    *((name, "smm") for name in ZOO),  # none has enough statistics
    ("search", "mpec"),
    *((name, "eccp") for name in ZOO if name != "plant"),
    *((name, "finite-dependence") for name in ("shop", "workshop")),
}


@cache
def case(name):
    agents, periods, fix = ZOO[name]
    model = ddclang.load(ROOT / "tests" / "zoo" / f"{name}.ddc")
    markets = 40 if "\nmarket " in model.text else None
    frame = model.simulate(agents, periods, seed=1, markets=markets)
    return model, ddclang.Model(started_away(model.kind, FitOptions(fix=fix))), frame, fix


def test_every_model_of_the_zoo_is_listed():
    assert {path.stem for path in (ROOT / "tests" / "zoo").glob("*.ddc")} == set(ZOO)


@pytest.mark.parametrize("method", method_names())
@pytest.mark.parametrize("name", ZOO)
def test_a_method_recovers_the_truth_or_points_at_what_stops_it(name, method):
    model, start, frame, fix = case(name)
    if (name, method) in REFUSED:
        with pytest.raises(ddclang.Error, match=rf"{name}.ddc:\d+:\d+: error: `{method}` cannot"):
            start.estimate(frame, method, fix=fix)
    else:
        assert_recovers(start.estimate(frame, method, fix=fix), model.parameters, start.parameters)
