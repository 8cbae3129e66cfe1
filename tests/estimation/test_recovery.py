"""Estimates of models that look nothing like the bus."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddclang
from conftest import ROOT
from ddclang.analysis.starts import started_away
from ddclang.options import FitOptions
from support import dense
from support.checks import assert_recovers, flat
from support.gradients import assert_derivatives


@pytest.mark.parametrize("name", dense.MODELS)
def test_both_methods_find_the_maximum_of_a_dense_likelihood(name):
    model, fix = ddclang.load(ROOT / "tests" / "zoo" / f"{name}.ddc"), dense.MODELS[name][3]
    frame = model.simulate(1000, 12, seed=1)
    start = ddclang.Model(started_away(model.kind, FitOptions(fix=fix)))
    nfxp, mpec = start.compare(frame, fix=fix)
    assert_recovers(nfxp, model.parameters, start.parameters)
    assert mpec.converged
    np.testing.assert_allclose(flat(mpec.estimates), flat(nfxp.estimates), rtol=1e-5)
    assert dense.loglik(name, nfxp.estimates, frame) == pytest.approx(nfxp.loglik, abs=1e-7)
    for key, value in nfxp.estimates.items():
        for sign in (-1, 1) if np.ndim(value) == 0 else ():
            moved = {**nfxp.estimates, key: value + sign * 0.002 * nfxp.std_errors[key]}
            assert dense.loglik(name, moved, frame) < nfxp.loglik


@st.composite
def small_models(draw):
    size, actions = draw(st.integers(3, 6)), draw(st.integers(2, 3))
    term = draw(
        st.sampled_from(
            ["b * x", "b * log(1 + x)", "exp(b * x / 5)", "(1 + x)^b", "max(b * x, 0.73)"]
        )
    )
    rule = draw(st.sampled_from([
        f"next x = clip(x + z - a, 0, {size})",
        f"next x = if a == 1 then z else min(x + z, {size})",
        f"next x = (x + a + z) % {size + 1}",
        "next x ~ normal(0.6 * x + a, 2 * p)",
    ]))  # fmt: skip
    extra = draw(
        st.sampled_from(
            [
                "",
                "require a == 0 or x > 0",
                "horizon 6\ninitial x = 1",
                "stop when a == 1\ninitial x = 2",
            ]
        )
    )
    return f"""
param b = {draw(st.sampled_from([0.3, 0.5, 0.8]))}
param c = {draw(st.sampled_from([0.5, 1.0]))}
param p = {draw(st.sampled_from([0.3, 0.6]))} in (0, 1)
state x in 0..{size}
state y in {{low, high}}
shock e[a] ~ gumbel()
action a in 0..{actions - 1}
noise z ~ bernoulli(p)
payoff = -(a == 0) * {term} - c * a * (1 + (y == high)) + e[a]
{rule}
next y ~ markov([[0.8, 0.2], [0.3, 0.7]])
discount {draw(st.sampled_from([0, 0.8, 0.99]))}
{extra}
"""


@given(small_models())
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
def test_random_models_have_exact_derivatives_and_one_maximum(text):
    model = ddclang.parse(text)
    frame = model.simulate(400, 6, seed=1)
    assert_derivatives(model, frame)
    nfxp, mpec = model.compare(frame)
    assert nfxp.converged
    assert mpec.converged
    np.testing.assert_allclose(flat(mpec.estimates), flat(nfxp.estimates), rtol=1e-5)


OCCUPATIONS = """
# In the manner of Keane and Wolpin: a wage is seen only in the job that was chosen.
param base[job] = [0, 0.2, -0.1]
param slope[job] = [0, 0.08, 0.16]
param leisure = 1.4
param sb = 0.3 in (0, inf)
param sw = 0.5 in (0, inf)
param rho = 0.4 in (-1, 1)
state blue_years in 0..4
state white_years in 0..4
shock e[job] ~ mvnormal(0, [[0.25, 0, 0], [0, sb^2, rho * sb * sw], [0, rho * sb * sw, sw^2]])
action job in {home, blue, white}
let pay = exp(base[job] + slope[job] * (if job == blue then blue_years else white_years) + e[job])
observe wage = pay where job != home
payoff = if job == home then leisure + e[home] else pay
next blue_years = blue_years + (job == blue)
next white_years = white_years + (job == white)
initial blue_years = 0
initial white_years = 0
horizon 5
discount 0.9
"""


@pytest.mark.study
def test_wages_seen_only_in_the_chosen_job_give_no_selection_bias():
    model, fix = ddclang.parse(OCCUPATIONS), ("base[home]", "slope[home]")
    frame = model.simulate(1500, seed=1)
    start = ddclang.Model(started_away(model.kind, FitOptions(fix=fix)))
    fit = start.estimate(frame, fix=fix)
    assert_recovers(fit, model.parameters, start.parameters)
    naive = np.log(frame["wage"][(frame["job"] == "white") & (frame["white_years"] == 0)]).mean()
    assert naive - (-0.1) > 10 * fit.std_errors["base"][2]
