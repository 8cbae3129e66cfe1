"""The Lorenz curve against closed forms, and the patent models against other computations."""

import numpy as np
import pytest

import ddclang
from support.checks import assert_recovers

DICE = """
shock eps[a] ~ gumbel()
action a in {0, 1}
noise d in {1, 2, 7} ~ categorical([0.5, 0.25, 0.25])
noise z ~ exponential(3)
payoff = eps[a]
discount 0.5
"""


def test_a_lorenz_curve_splits_an_atom_and_takes_a_list_of_levels():
    lines = "stat l = lorenz(d, [0.9, 0.25, 1]) by a\nstat one = lorenz(d, 0.75)\n"
    result = ddclang.parse(DICE + lines + "stat q = quantile(d, [0.5, 0.6]) / median(d)")
    found = result.counterfactual().scenarios["baseline"]
    assert found["l"]["1"] == pytest.approx({"0.25": 0.25 / 2.75, "0.9": 2.05 / 2.75, "1": 1})
    assert found["one"] == pytest.approx(1 / 2.75)
    assert found["q"] == {"0.5": 1, "0.6": 2}


def test_the_lorenz_curve_of_an_exponential_is_simulated_and_drawn():
    result = ddclang.parse(DICE + "stat l = lorenz(z, [0.3, 0.8])").counterfactual(agents=2000)
    p, rows = np.array([0.3, 0.8]), result.to_frame()[:2]
    assert (abs(rows.value - (p + (1 - p) * np.log(1 - p))) < 4 * rows.simulation_error).all()
    curve = result.plot().axes[0].lines[0].get_xydata()
    assert curve == pytest.approx(np.array([[0, 0], *zip(p, rows.value, strict=True), [1, 1]]))


@pytest.mark.parametrize(
    ("stat", "message"),
    [
        ("lorenz(d, 50)", "from 0 to 1"),
        ("quantile(d, [0.5, a])", "from 0 to 1"),
        ("quantile(d, [0.1, 0.2]) - quantile(d, [0.8, 0.9])", "two lists"),
    ],
)
def test_bad_levels_are_refused(stat, message):
    with pytest.raises(ddclang.Error, match=message):
        ddclang.parse(f"{DICE}stat s = {stat}")


def test_percentiles_of_patent_values_match_an_independent_solver():
    result = ddclang.load("pakes1986").counterfactual(scenario="baseline", agents=40_000)
    rows = result.to_frame().query("scenario == 'baseline' and statistic == 'percentiles'")
    rows = rows.set_index("group").loc[[0.25, 0.5, 0.75, 0.9, 0.99]]
    assert (abs(rows.value - [89, 527, 3470, 16_900, 65_300]) < 4 * rows.simulation_error).all()


def test_with_no_buyers_and_no_new_uses_serrano_has_a_closed_form():
    """A patent lapses at 5 if it is obsolete, or if its returns to come are below the fee."""
    from scipy.stats import norm

    model = ddclang.load("serrano2018").set(open=0, sigma_i=0.01, offers=2, points=600)
    found = model.counterfactual(scenario="baseline", agents=40).scenarios["baseline"]
    p = model.parameters
    years = sum((0.9 * p["gamma_i"] * p["delta"]) ** k for k in range(4))
    cut = 1000 / years / p["delta"] ** 4
    kept = p["gamma_i"] ** 4 * norm.sf(np.log(cut), p["mu"], p["sigma_r"])
    assert found["lapses"]["5"] == pytest.approx(1 - kept, abs=2e-4)
    assert found["trades"]["3"] == pytest.approx(p["epsilon"])


@pytest.mark.study
def test_smm_recovers_serranos_model_on_a_small_grid():
    truth = ddclang.load("serrano2018").set(points=25, offers=4)
    start = truth.set(mu=7.9, gamma_i=0.94, tau=4000, sigma_e=0.45)
    fit = start.estimate(
        truth.simulate(20_000, seed=1),
        "smm",
        fix="sigma_r,delta,sigma_i,phi,gamma_e,epsilon",
        moments="trades_by_past,lapses_by_past",
        draws=40_000,
    )
    assert_recovers(fit, truth.parameters, start.parameters)
    assert not fit.details["simulated"] and fit.details["hansen"]["p_value"] > 0.001
