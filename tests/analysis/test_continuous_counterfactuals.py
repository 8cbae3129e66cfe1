"""Counterfactuals of continuous states on coarse grids, against closed forms and separate code."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit, ndtr

import ddclang

# The points are 1 apart, and a move's spread is 0.2.
AR = """
param b = 1
param s = 0.2 in (0, inf)
state z in grid(-3, 3, 7)
shock eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * b * z + eps[work]
next z ~ normal(0.03 + 0.9 * z, s)
discount 0.9
stat m = mean(z)
stat spread = sd(z)
stat memory = corr(z, prev(z))
scenario wide { s = 0.3 }
"""
SD = 0.2 / math.sqrt(1 - 0.81)

FLEET = """
param RC = 8
param climb = 0.6
trait hills
state mileage in grid(0, 450, 31)
shock eps[decision] ~ gumbel()
action decision in {keep, replace}
let used = if decision == replace then 0 else mileage
payoff = -0.001 * exp(climb * hills) * used - RC * (decision == replace) + eps[decision]
next mileage ~ normal(used + 3, 1.2)
discount 0.99
initial mileage = 0
initial hills ~ normal(0.5, 0.5)
stat rate = mean(decision == replace)
stat m = mean(mileage)
"""


def fleet_by_hand():
    """Return the rate, the mean and the value, on points that are one spread apart."""
    x = 1.2 * np.arange(-5, 600)
    density = np.exp(-0.5 * ((x - x[:, None] - 3) / 1.2) ** 2)
    keep = sparse.csr_array(np.where(density > 1e-14, density, 0) / density.sum(1)[:, None])
    renew = keep[[5]]
    one = sparse.eye(len(x))
    total = 0
    for score, weight in zip(*np.polynomial.hermite_e.hermegauss(5), strict=True):
        cost = 0.001 * np.exp(0.6 * (0.5 + 0.5 * score)) * x
        value = np.zeros(len(x))
        for _ in range(10):
            kept, renewed = -cost + 0.99 * keep @ value, -8 + 0.99 * renew @ value
            p = expit(renewed - kept)
            chain = sparse.diags(1 - p) @ keep + sparse.csr_array(p[:, None]) @ renew
            gap = np.logaddexp(kept, renewed) + np.euler_gamma - value
            value += spsolve((one - 0.99 * chain).tocsc(), gap)
        mass = spsolve((one - (1 - 1e-10) * chain).T.tocsc(), renew.toarray()[0])
        total += weight * np.array([mass @ p / mass.sum(), mass @ x / mass.sum(), value[5]])
    return total / math.sqrt(2 * math.pi)


def test_steps_far_shorter_than_a_cell_give_the_continuous_long_run():
    found = ddclang.parse(FLEET).counterfactual(off_grid="exact")
    numbers = [*found.scenarios["baseline"].values(), found.values["baseline"]]
    assert numbers == pytest.approx(fleet_by_hand(), rel=2e-3)
    assert not found.simulated
    assert "Gauss quadrature for `hills`" in found.population


def test_the_long_run_is_found_at_every_value_near_the_estimates():
    """Agents on flat routes drive far past the grid, which magnifies rounding error."""
    text = FLEET.replace("0.99", "0.9999").replace("0.5, 0.5", "0, 1").replace("0.001", "0.0006")
    found = ddclang.parse(text).counterfactual(off_grid="exact", vary="RC=9.9:10:6")
    assert not found.simulated
    points = found.to_dict()["sweep"]["points"]
    steps = np.diff([point["scenarios"]["baseline"]["m"] for point in points])
    assert steps == pytest.approx(steps.mean(), rel=0.01)


def test_moments_of_an_autoregression_in_scenarios_and_sweeps():
    found = ddclang.parse(AR).counterfactual(off_grid="exact", vary="s=0.1,0.25")
    for name, spread in (("baseline", SD), ("wide", 1.5 * SD)):
        truth = {"m": 0.3, "spread": spread, "memory": 0.9}
        assert found.scenarios[name] == pytest.approx(truth, rel=0.01)
    swept = found.to_dict()["sweep"]["points"][0]["scenarios"]["baseline"]
    assert swept["spread"] == pytest.approx(SD / 2, rel=0.01)


def test_what_jumps_is_simulated_on_continuous_paths():
    more = "stat high = mean(z > 0.7)\nstat q = quantile(z, 0.9)\nstat w = mean(work) by z\n"
    found = ddclang.parse(AR + more).counterfactual(off_grid="exact", scenario=[], agents=2000)
    own = found.scenarios["baseline"]
    assert set(found.simulated) == {"high", "q", "w"}
    assert own["high"] == pytest.approx(ndtr(-0.4 / SD), abs=0.01)
    assert own["q"] == pytest.approx(0.3 + 1.28155 * SD, abs=0.02)
    assert len(own["w"]) <= 7


@pytest.mark.parametrize("simulate", [False, True])
@pytest.mark.parametrize(
    ("line", "mean", "spread"),
    [("initial z ~ normal(0.4, 0.1)", 0.4, 0.1), ("initial z = 0.4", 0.4, 0), ("", 0.3, SD)],
)
def test_lives_start_between_the_points(line, mean, spread, simulate):
    types = "hidden trait k in {1, 2}\ninitial k ~ categorical([0.3, 0.7])\nstat kind = mean(k)"
    text = f"{AR}{line}\nhorizon 3\n{types}\n"
    text += "stat v = sd(z) where t == 2\nstat e = mean(z) where t == 2"
    found = ddclang.parse(text).counterfactual(off_grid="exact", scenario=[], simulate=simulate)
    own = found.scenarios["baseline"]
    truth = [0.03 + 0.9 * mean, math.hypot(0.9 * spread, 0.2), 1.7]
    assert [own["e"], own["v"], own["kind"]] == pytest.approx(truth, abs=0.01 if simulate else 1e-3)


@pytest.mark.parametrize("simulate", [False, True])
def test_data_between_the_points_are_continuous_by_default(simulate):
    model = ddclang.parse(AR + "horizon 2\nstat v = sd(z) where t == 1")
    data = pd.DataFrame({"id": [1, 2], "t": 1, "z": [0.2, 0.5], "work": [0, 1]})
    found = model.counterfactual(data=data, start="first", scenario=[], simulate=simulate)
    assert found.continuous == ["z"]
    assert found.scenarios["baseline"]["v"] == pytest.approx(0.15, abs=1e-6)


def test_a_continuous_fit_carries_over_with_its_intervals(tmp_path):
    model = ddclang.parse(AR)
    fit = model.estimate(model.simulate(100, 20, off_grid="exact"))
    fit.save(path := tmp_path / "fit.json")
    found = model.counterfactual(path, scenario=[])
    assert "Taken as continuous" in str(found)
    row = found.to_frame().set_index("statistic").loc["spread"]
    assert row["value"] == pytest.approx(fit.estimates["s"] * SD / 0.2, rel=0.01)
    assert row["std_error"] == pytest.approx(fit.std_errors["s"] * SD / 0.2, rel=0.01)
    assert model.with_estimates(fit).set(b=2).counterfactual().continuous == ["z"]
    assert not model.counterfactual(fit, off_grid="nearest", intervals=False).continuous
    saved = json.loads(path.read_text())
    del saved["details"]["continuous"]  # as in a file from an earlier release
    path.write_text(json.dumps(saved))
    assert not model.counterfactual(path, intervals=False).continuous


@pytest.mark.parametrize("slope", [1, 2, 6])
def test_a_choice_that_bends_within_a_cell_is_not_interpolated(slope):
    model = ddclang.parse(AR + "stat working = mean(work)").set(b=slope)
    found = model.counterfactual(off_grid="exact", scenario=[], agents=4000)
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = np.average(expit(slope * (0.3 + SD * scores)), weights=weights)
    assert found.scenarios["baseline"]["working"] == pytest.approx(truth, abs=0.005)


def test_a_state_that_drifts_has_no_long_run():
    text = AR.replace("0.03 + 0.9 * z", "0.1 + z") + "initial z = 0"
    found = ddclang.parse(text).counterfactual(off_grid="exact", scenario=[], agents=40)
    assert "long-run-not-reached" in [warning.code for warning in found.diagnostics]
