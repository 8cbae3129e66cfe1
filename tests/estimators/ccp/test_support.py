"""Fits that rest on the probability of a choice that the data hardly show."""

import pytest

import ddclang
from conftest import ROOT
from ddclang_numpy.estimators.ccp.support import UNSUPPORTED
from support.checks import flat

RUST = ddclang.load("rust1987")
MACHINE = ddclang.load(ROOT / "tests" / "zoo" / "machine.ddc")


def doubts(fit):
    return [warning for warning in fit.diagnostics if warning.code == "rare-choices"]


@pytest.mark.parametrize("se", [None, "none"])
def test_finite_dependence_on_rusts_data_names_the_new_engines_that_are_never_replaced(buses, se):
    (warning,) = doubts(RUST.estimate(buses((1, 2, 3, 4)), "finite-dependence", se=se))
    assert "`RC`" in warning and "RC" in warning.names
    assert "`decision = replace` at `mileage = 1` (0 of 184 choices)" in warning
    assert "`npl` and `nfxp` do not need them" in warning


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_interval_holds_the_likelihoods_estimate_whatever_the_degree(buses, degree):
    fit = RUST.estimate(buses((1, 2, 3, 4)), "finite-dependence", degree=degree)
    assert doubts(fit)
    assert not abs(fit.estimates["RC"] - 9.756) > 1.96 * fit.std_errors["RC"]


@pytest.mark.parametrize(
    ("method", "warns"),
    [("min-distance", True), ("hmss", True), ("ccp", False), ("npl", False), ("gmm", False)],
)
def test_only_methods_that_lean_on_the_first_stage_warn(buses, method, warns):
    assert bool(doubts(RUST.estimate(buses(), method))) == warns


def test_a_study_counts_the_warning_and_keeps_the_estimates():
    study = RUST.montecarlo(3, methods="finite-dependence", agents=104, periods=80)
    assert f"finite-dependence: in 3 of 3 panels {UNSUPPORTED}" in study.warnings


@pytest.mark.parametrize("method", ["finite-dependence", "min-distance"])
@pytest.mark.parametrize("name", ["machine", "exporter", "retire", "search"])
def test_a_fit_that_the_data_support_does_not_warn(name, method):
    model = ddclang.load(ROOT / "tests" / "zoo" / f"{name}.ddc")
    assert not doubts(model.estimate(model.simulate(2000, 8, seed=1), method))


def test_a_horizons_period_is_named():
    model = ddclang.parse(MACHINE.text + "horizon 6\ninitial age = 3\ninitial price = 2\n")
    fit = model.set(cost=6).estimate(model.set(cost=6).simulate(300, seed=1), "finite-dependence")
    assert "`choice = renew` at `t = " in doubts(fit)[0]


def test_eccp_minds_a_renewal_that_nobody_takes_in_the_next_period():
    """No equation is written in the last period, so only as a successor can it be at fault."""
    model = ddclang.load("scott_land_use")
    frame = model.simulate(6000, 3, seed=1, markets=20)
    sound = model.estimate(frame, "eccp")
    assert not doubts(sound)
    frame.loc[(frame["t"] == 3) & (frame["idle"] == 2), "use"] = "other"
    fit = model.estimate(frame, "eccp")
    assert "`use = crops` at `idle = 2` (in 20 of 60 markets and periods)" in doubts(fit)[0]
    assert flat(fit.std_errors)[2] > 2 * flat(sound.std_errors)[2]
