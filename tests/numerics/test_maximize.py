"""The search copes with bad units, poor starts and steep bounds."""

import pytest

import ddclang

BUS = ddclang.load("rust1987").text


@pytest.mark.parametrize("method", ["nfxp", "mpec"])
@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e6])
def test_a_parameters_units_do_not_matter(buses, unit, method):
    model = ddclang.parse(BUS.replace("0.001 * theta11", f"{0.001 * unit} * theta11"))
    fit = model.set(RC=1, theta11=0).estimate(buses(), method, two_step=True)
    assert fit.converged
    assert fit.estimates["theta11"] * unit == pytest.approx(2.2931, abs=1e-4)
    assert fit.std_errors["theta11"] * unit == pytest.approx(0.638, abs=1e-3)


@pytest.mark.parametrize("start", [50, 5000, 1e-6])
def test_an_infinite_slope_on_a_bound_does_not_end_the_search(buses, start):
    text = BUS.replace("0.001 * theta11", "0.001 * sqrt(theta11)")
    model = ddclang.parse(text.replace("= 2.293 ", f"= {start} in [0, inf)"))
    fit = model.set(RC=1).estimate(buses(), two_step=True)
    assert fit.converged
    assert fit.estimates["theta11"] ** 0.5 == pytest.approx(2.2931, abs=1e-4)


@pytest.mark.parametrize("method", ["nfxp", "mpec"])
@pytest.mark.parametrize(
    "start", [(0, 0), (-20, 50), (200, 0), (10, -40), (1000, 1000), (0.001, 300)]
)
def test_far_starts_reach_the_maximum(buses, start, method):
    model = ddclang.load("rust1987").set(RC=start[0], theta11=start[1], theta3=[1, 0, 0])
    fit = model.estimate(buses(), method)
    assert fit.converged
    assert fit.loglik == pytest.approx(-3304.155, abs=1e-3)
