"""The CCP estimators, against the likelihood and against their own definitions."""

import numpy as np
import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from support.checks import ddc, flat

FAMILY = ["ccp", "npl", "hmss", "finite-dependence", "min-distance", "gmm"]
RUST = ddclang.load("rust1987")
TEXT = (ROOT / "tests" / "zoo" / "machine.ddc").read_text()
MACHINE = ddclang.parse(TEXT)
FRAME = MACHINE.simulate(400, 10, seed=1)


def changed(old, new, more=""):
    assert old in TEXT
    return ddclang.parse(TEXT.replace(old, new) + more)


def test_npl_is_two_step_maximum_likelihood_on_rusts_data(buses):
    nfxp = RUST.estimate(buses(), two_step=True)
    for first_stage in ("logit", "frequency", "kernel"):
        npl = RUST.set(RC=4, theta11=1).estimate(buses(), "npl", first_stage=first_stage)
        assert npl.converged
        np.testing.assert_allclose(flat(npl.estimates), flat(nfxp.estimates), rtol=0, atol=1e-4)
        np.testing.assert_allclose(flat(npl.std_errors), flat(nfxp.std_errors), rtol=1e-4)
        assert npl.loglik == pytest.approx(nfxp.loglik, abs=1e-6)


def test_every_method_is_sensible_on_rusts_data_or_says_why_not(buses, tmp_path):
    buses().to_csv(path := tmp_path / "bus.csv", index=False)
    found = ddc("compare", "rust1987", path, "--methods", "all", "--json").json
    assert [fit["method"] for fit in found["results"]] == ["nfxp", "mpec", *FAMILY]
    assert "no state is common to the agents of a market" in found["skipped"]["eccp"]
    for fit in found["results"]:
        assert fit["converged"]
        assert abs(fit["estimates"]["RC"] - 10.075) < 2 * 1.582
        assert abs(fit["estimates"]["theta11"] - 2.293) < 2 * 0.638


START = "\ninitial age = 0\ninitial price = 2\n"
VARIANTS = {
    "probit": ("gumbel()", "normal(0.2 * price, 0.5 + 0.1 * price * (choice == keep))", "", ()),
    "scale": ("gumbel()", "gumbel(0, spread)", "param spread = 0.8 in (0, inf)", ["cost"]),
    "patience": ("discount 0.9", "discount b", "param b = 0.8 in [0, 1)", ["upkeep"]),
    "discount by state": ("discount 0.9", "discount 0.8 + 0.05 * price", "", ()),
    "power": ("upkeep * years", "0.2 * (1 + years)^(4 * upkeep)", "", ()),
    "require": (
        "",
        "",
        "require choice == keep or age > 0\nrequire choice == renew or age < 5",
        (),
    ),
    "terminal": ("", "", START + "horizon 10\nterminal = -upkeep * age", ()),
    "short panel": ("min(years + older, 9)", "years + older", START + "horizon 9", ()),
    "risk": ("", "", START + "noise fire ~ bernoulli(0.02 * years)\nstop when fire", ()),
    "trait": ("- cost *", "- (1 + 0.3 * (kind == b)) * cost *", "trait kind in {a, b}", ()),
    "empirical": ("markov([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])", "empirical()", "", ()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_all_agree_with_the_likelihood_across_the_language(variant):
    *edit, fix = VARIANTS[variant]
    model = changed(*edit)
    periods = 6 if variant == "short panel" else 10
    frame = (MACHINE if variant == "empirical" else model).simulate(3000, periods, seed=1)
    frame = frame.assign(price=frame["price"].mask(frame.index % 37 == 0))
    fits = model.compare(
        frame, ["nfxp", "ccp", "npl", "min-distance", "gmm"], fix=fix, two_step=True
    )
    best = flat(fits["nfxp"].estimates)
    np.testing.assert_allclose(flat(fits["npl"].estimates), best, rtol=1e-5)
    errors = np.nan_to_num(flat(fits["nfxp"].std_errors))
    for fit in fits:  # all are efficient, so they differ by less than sampling error
        assert fit.converged
        assert (np.abs(flat(fit.estimates) - best) <= errors).all(), fits.summary()
        np.testing.assert_allclose(np.nan_to_num(flat(fit.std_errors)), errors, rtol=0.2)


@pytest.mark.parametrize("method", FAMILY)
def test_weights_repeat_agents(method):
    twice = FRAME[FRAME["id"] <= 150]
    repeated = pd.concat([FRAME, twice.assign(id=twice["id"] + 400)])
    options = {"method": method, "se": "cluster", **({"draws": 100} if method == "hmss" else {})}
    weighed = MACHINE.estimate(FRAME.assign(w=1 + (FRAME["id"] <= 150)), weights="w", **options)
    fit = MACHINE.estimate(repeated, **options)
    np.testing.assert_allclose(flat(weighed.estimates), flat(fit.estimates), rtol=1e-6)
    np.testing.assert_allclose(weighed.covariance, fit.covariance, rtol=1e-5)


@pytest.mark.parametrize(
    ("first_stage", "counted"), [("logit", False), ("frequency", True), ("kernel", False)]
)
@pytest.mark.parametrize("method", ["finite-dependence", "min-distance"])
def test_standard_errors_carry_each_rows_whole_influence(method, first_stage, counted):
    """Move each kind of row's weight, redo every stage, and see how far the estimates move."""
    model = ddclang.parse(
        TEXT.replace("0..9", "0..2")
        .replace("older, 9", "older, 2")
        .replace("{1, 2, 3}", "{1}")
        .replace("~ markov([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])", "= 1")
    ).set(cost=1.5)
    frame = model.simulate(20_000, 2, seed=1)
    frame = frame.assign(next_age=frame["age"].shift(-1))[frame["t"] == 1]
    rows = frame.groupby(["age", "price", "choice", "next_age"]).size().rename("w").reset_index()
    options = {"method": method, "fix": "output", "weights": "w", "first_stage": first_stage}
    options |= {"degree": 1} if first_stage == "logit" else {}
    if counted:
        law = "~ empirical(age, choice)" if method == "min-distance" else "~ empirical(choice)"
        text = model.text.replace("= min(years + older, 2)", law)
        model, options["fix"] = ddclang.parse(text), "output, ageing"
    fit = model.estimate(rows, se="robust", **options)
    variance = 0
    for k, weight in enumerate(rows["w"]):
        moved = model.estimate(rows.assign(w=rows["w"] + (rows.index == k)), se="none", **options)
        variance += weight * (flat(moved.estimates) - flat(fit.estimates)) ** 2
    np.testing.assert_allclose(np.nan_to_num(flat(fit.std_errors)), np.sqrt(variance), rtol=0.03)


def test_one_step_of_npl_is_ccp_and_more_come_closer_to_the_likelihood():
    best = flat(MACHINE.estimate(FRAME, two_step=True).estimates)
    steps = [flat(MACHINE.estimate(FRAME, "npl", steps=k).estimates) for k in (1, 2, 3)]
    np.testing.assert_array_equal(steps[0], flat(MACHINE.estimate(FRAME, "ccp").estimates))
    assert (np.diff(np.abs(steps - best).max(axis=1)) < 0).all()
    assert not MACHINE.estimate(FRAME, "npl", max_iterations=1).converged


def test_hansens_test_sees_a_choice_that_depends_on_the_past():
    sticky = changed(
        "+ eps[choice]",
        "+ 0.5 * before * (choice == renew) + eps[choice]",
        "state before in {1, 2, 3}\nnext before = price",
    )
    options = {"method": "gmm", "instruments": "age, price, age*price, lag(price)"}
    right, wrong = (
        MACHINE.estimate(model.simulate(3000, 10, seed=1), **options) for model in (MACHINE, sticky)
    )
    assert right.details["hansen"]["degrees_of_freedom"] == 2
    assert right.details["hansen"]["p_value"] > 0.001 > wrong.details["hansen"]["p_value"]
    assert right.observations == 3000 * 9


def test_noisy_simulation_is_named():
    fit = MACHINE.estimate(FRAME.assign(w=100), "hmss", draws=10, weights="w")
    assert any("raise `draws` from 10" in warning for warning in fit.warnings)


def test_simulation_adds_little_even_where_an_action_is_rare(buses):
    exact, simulated = RUST.compare(buses(), "min-distance,hmss")
    gap = (flat(simulated.estimates) - flat(exact.estimates)) / flat(exact.std_errors)
    assert np.abs(gap).max() < 0.1


ENTRY = ddclang.parse("""
param b0 = -0.5
param b1 = 1
param ec = 2
param beta = 0.9 in (0, 1)
state z in grid(-2, 2, 9)
state inc in {0, 1}
shock eps[act] ~ gumbel()
action act in {0, 1}
payoff = act * (b0 + b1 * z - ec * (1 - inc)) + eps[act]
next z ~ normal(0.7 * z, 0.4)
next inc = act
discount beta
""")


@pytest.mark.parametrize("degree", [None, 0, 1])
@pytest.mark.parametrize("method", FAMILY)
def test_a_stiff_first_stage_gives_no_false_precision(method, degree):
    frame = ENTRY.simulate(300, 10, seed=1)
    options = {"draws": 100} if method == "hmss" else {}
    fit = ENTRY.estimate(frame, method, degree=degree, **options)
    assert not (flat(fit.std_errors) < 0.01).any()
    if method in ("hmss", "min-distance"):
        named = any("not identified with this first stage" in w for w in fit.warnings)
        assert named == (degree is not None)


def test_a_kernels_bias_is_named():
    frame = ENTRY.simulate(3000, 10, seed=1)
    options = {"method": "min-distance", "fix": "beta"}
    smooth, plain = (ENTRY.estimate(frame, bandwidth=x, **options) for x in (3, 0.1))
    assert smooth.estimates["b1"] < 1 - 2 * smooth.std_errors["b1"]
    assert "seems to bias" in smooth.warnings[0]
    assert not plain.warnings
    study = ENTRY.montecarlo(
        2, methods="min-distance", agents=3000, periods=10, bandwidth=3, fix="beta"
    )
    assert study.warnings[0].endswith("2 of 2 panels the first stage seems to bias the estimates")


@pytest.mark.parametrize("method", FAMILY)
def test_a_constant_in_every_payoff_is_named(method):
    model = changed("+ eps[choice]", "+ bonus * (choice == keep) + eps[choice]", "param bonus = 0")
    fit = model.estimate(FRAME, method)
    assert any("`cost`, `bonus` are not identified" in warning for warning in fit.warnings)


def test_a_method_that_the_data_defeat_does_not_cost_the_others():
    found = MACHINE.compare(FRAME[FRAME["choice"] == "keep"], "all", fix="cost")
    assert "never shows `choice = renew`" in found.skipped["finite-dependence"]
    assert {"nfxp", "ccp", "gmm"} <= {fit.method for fit in found}
    named = MACHINE.compare(FRAME[FRAME["choice"] == "keep"], "nfxp,finite-dependence", fix="cost")
    assert [fit.estimates for fit in named] == [found["nfxp"].estimates]
    assert named.warnings[-1].startswith("finite-dependence gave no fit")


def test_gmm_gives_no_weight_to_a_rare_action_that_nobody_took():
    model = ddclang.parse(
        "param a = 0.5\nstate x in 0..2\naction d in 0..2\nshock eps[d] ~ gumbel()\n"
        "noise n ~ bernoulli(0.7)\npayoff = a * d * x - 14 * (d == 1) + eps[d]\n"
        "next x = min(x * (d == 0) + n, 2)\ndiscount 0.9"
    )
    panel = model.simulate(1000, 6)
    assert not (panel.d == 1).any()
    fit, best = model.compare(panel, ["gmm", "nfxp"])
    assert fit.estimates["a"] == pytest.approx(best.estimates["a"], abs=0.2 * best.std_errors["a"])
    assert fit.std_errors["a"] == pytest.approx(best.std_errors["a"], rel=0.1)
    assert fit.details["hansen"]["p_value"] > 0.01


@pytest.mark.parametrize("actions", ["{1}", "{0, 1}\nrequire d == 1"])
def test_gmm_with_no_choice_to_make_has_no_moments(actions):
    model = ddclang.parse(
        f"param a = 0.5\nparam p = 0.3 in (0, 1)\nstate x in 0..1\naction d in {actions}\n"
        "shock eps[d] ~ gumbel()\npayoff = a * d * x + eps[d]\nnext x ~ bernoulli(p)\ndiscount 0.9"
    )
    panel = model.simulate(40, 4)
    fit = model.estimate(panel, "gmm", instruments="x", fix="a")
    assert fit.details["moments"] == 0
    assert fit.estimates["p"] == pytest.approx(panel.x[panel.t > panel.t.min()].mean())
    with pytest.raises(ddclang.OptionError, match="0 distinct moments"):
        model.estimate(panel, "gmm", instruments="x")
