"""The CCP family at the data's own values, on panels from a separate solver with no grid."""

import re

import numpy as np
import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from ddclang.options import DataOptions, FitOptions
from ddclang_numpy.estimators.ccp.agent import first_stages
from ddclang_numpy.estimators.ccp.dependence import OnePeriodAhead
from ddclang_numpy.estimators.ccp.hotz_miller import AgentValuation
from support import participation
from support.checks import assert_recovers, flat, wald_p_value

TEXT = """
param b0 = 0
param b_income = 0
param b_z = 0
param mu = 0.5
param rho = 0.5
param sz = 0.4 in (0, inf)
trait  income in grid(0, 8, 3)
state  z in grid(-2.5, 2.5, 6)
state  last in {0, 1}
shock  eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * (b0 + b_income * income + b_z * z + mu * last) + eps[work]
next z ~ normal(rho * z, sz)
next last = work
initial z ~ normal(0, 0.7)
initial last = 0
horizon 10
discount 0.9
"""
TRUTH = {"b0": 0.2, "b_income": -0.6, "b_z": -1.0, "mu": 1.0, "rho": 0.7, "sz": 0.5}
TWO_STEP = ["ccp", "finite-dependence", "min-distance", "hmss", "gmm"]
ENDLESS = {"horizon 10\n": ""}
BARRED = {"discount": "require work == 0 or z < 1.9\ndiscount"}  # the moves are then the rows' own
PROBIT = {"eps[work] ~ gumbel()": "eps ~ normal(0, 1.8)", "+ eps[work]": "+ work * eps"}
COUNTED = {"normal(rho * z, sz)": "empirical(z)", "param rho = 0.5\nparam sz = 0.4 in (0, inf)": ""}
NO_DOMAIN = {" in grid(0, 8, 3)": ""}


def model(*changes):
    text = TEXT
    for old, new in (pair for change in changes for pair in change.items()):
        assert old in text
        text = text.replace(old, new)
    return ddclang.parse(text)


def people(count, seed=0, **values):
    theta = {**dict.fromkeys(participation.TRUTH, 0.0), **TRUTH, **values}
    panel = participation.simulate(count, seed, theta)
    return panel[["id", "t", "income", "z", "last", "work"]]


def never_at_the_top(panel):
    """Leave out the people who did what `BARRED` rules out."""
    return panel[~panel["id"].isin(panel.query("work == 1 and z >= 1.9")["id"])]


def assert_same_fit(fit, other, tolerance=1e-6):
    assert fit.converged, fit.message
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    np.testing.assert_allclose(flat(fit.estimates), flat(other.estimates), atol=tolerance)
    np.testing.assert_allclose(flat(fit.std_errors), flat(other.std_errors), rtol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [[NO_DOMAIN], [ENDLESS], [BARRED], [ENDLESS, BARRED], [PROBIT]],
    ids=["covariate", "endless", "barred", "endless and barred", "probit"],
)
def test_npl_converges_to_the_likelihood_in_two_steps(changes):
    panel = never_at_the_top(people(80))
    own = model(*changes)
    assert_same_fit(own.estimate(panel, "npl"), own.estimate(panel, "nfxp", two_step=True))


ODOMETER = """
param RC = 10
param theta11 = 2
param mu = 3
{}
state  miles in grid(0, 450, 46)
shock  eps[decision] ~ gumbel()
action decision in {{keep, replace}}
let used = if decision == replace then 0 else miles
payoff = -0.001 * theta11 * used / 5 - RC * (decision == replace) + eps[decision]
discount 0.9999
"""


@pytest.mark.parametrize(
    "law",
    [
        "param sd = 1.5 in (0, inf)\nnext miles ~ normal(used + mu, sd)",
        "noise driven ~ exponential(1)\nnext miles = used + mu * driven",
    ],
)
def test_npl_equals_nfxp_on_odometer_readings(law):
    generator = np.random.default_rng(0)
    miles = np.zeros(40)
    months = []
    for t in range(100):
        replaced = generator.logistic(size=40) < miles / 40 - 9
        decision = np.where(replaced, "replace", "keep")
        months.append(pd.DataFrame({"id": range(40), "t": t, "miles": miles, "decision": decision}))
        miles = np.where(replaced, 0, miles) + generator.gamma(5, 0.6, 40)
    own = ddclang.parse(ODOMETER.format(law))
    panel = pd.concat(months)
    assert_same_fit(own.estimate(panel, "npl"), own.estimate(panel, "nfxp", two_step=True), 1e-5)


@pytest.mark.parametrize(
    "hidden",
    [
        "param sigma = 0.8 in (0, inf)\nhidden trait taste ~ normal(mu, sigma)",
        "param gap = 1.5\nhidden trait keen in {0, 1}\ninitial keen ~ bernoulli(0.4)\n"
        "let taste = mu + gap * keen",
    ],
    ids=["random coefficient", "types"],
)
def test_em_ccp_reaches_the_maximum_of_the_likelihood(hidden):
    panel = people(100, sigma=1.5)
    panel = panel.assign(income=panel["income"].round(0) + 0.1)
    own = model(NO_DOMAIN, {"mu * last": "taste * last", "payoff": f"{hidden}\npayoff"})
    assert_same_fit(own.estimate(panel, "em-ccp"), own.estimate(panel, "nfxp"), 1e-5)


@pytest.fixture(scope="module")
def thousand():
    return people(1000)


@pytest.mark.parametrize("method", TWO_STEP)
def test_two_steps_recover_the_truth_where_rounding_does_not(method, thousand):
    options = {"draws": 10} if method == "hmss" else {}
    fit = model().estimate(thousand, method, **options)
    assert_recovers(fit, TRUTH, model().parameters)
    assert not fit.warnings
    rounded = model().estimate(thousand, method, off_grid="nearest")
    assert rounded.estimates["b_income"] - TRUTH["b_income"] > 5 * rounded.std_errors["b_income"]


@pytest.mark.parametrize("changes", [[], [ENDLESS]], ids=["horizon", "endless"])
def test_many_paths_give_the_exact_values(changes):
    panel = people(300).assign(income=0.0)
    own = model(*changes)
    exact = own.estimate(panel, "min-distance", fix="b_income")
    simulated = own.estimate(panel, "hmss", fix="b_income", draws=2000)
    # The standard errors are 0.04 or more, and so this is a twentieth of one.
    np.testing.assert_allclose(flat(simulated.estimates), flat(exact.estimates), atol=2e-3)


def staged(own, panel, kind, **options):
    options = FitOptions(**options)
    with np.errstate(all="ignore"):
        task, _ = own._kind.task(own._kind.read(panel, DataOptions(weights="w")), options)
        data, first = first_stages(task)
    return kind(data, first.logs), first


@pytest.mark.parametrize(
    ("changes", "kind", "options"),
    [
        ([], AgentValuation, {"degree": 2}),
        ([ENDLESS, BARRED], AgentValuation, {"degree": 2}),
        ([COUNTED], OnePeriodAhead, {"degree": 2}),
        ([COUNTED, ENDLESS], AgentValuation, {"degree": 2}),
        ([COUNTED, BARRED], AgentValuation, {"degree": 2}),
        ([], OnePeriodAhead, {"first_stage": "kernel", "bandwidth": 2}),
    ],
)
def test_the_effect_of_a_row_through_the_first_stage_is_a_derivative(changes, kind, options):
    """Weight moves between twins whose last choices differ, which leaves a bandwidth the same."""
    own = model(*changes).set(b_income=-0.6, b_z=-1)
    panel = never_at_the_top(people(40))
    twin = panel[panel["id"] == panel["id"].iloc[0]].assign(id=1000)
    twin.loc[twin.index[-1], "work"] ^= 1
    panel = pd.concat([panel, twin])
    shift = np.zeros(len(panel))
    shift[[9, -1]] = 1, -1
    generator = np.random.default_rng(0)
    if "degree" in options:
        shift += generator.normal(size=len(panel))
    valuation, first = staged(own, panel.assign(w=2.0), kind, **options)
    data = valuation.data
    theta = data.first_step.theta
    on_index, on_logs = generator.normal(size=(2, *data.observed_counts.shape))
    on_index = np.where(data.observed_allowed.all(axis=0), on_index - on_index.mean(axis=0), 0.0)
    on_logs = np.where(data.observed_allowed, on_logs, 0.0)

    def total(step):
        moved, stage = staged(own, panel.assign(w=2 + step * shift), kind, **options)
        terms = on_index * moved.index(theta) + on_logs * stage.observed_logs
        return terms[data.observed_allowed].sum()

    with np.errstate(all="ignore"):
        effect = valuation.effect_through_index(first, theta, on_index[None], on_logs[None])
        expected = (total(1e-3) - total(-1e-3)) / 2e-3
    scores = effect.scores(data)
    found = sum(np.append(score[:, 0], 0)[cells.of_row] @ shift for cells, score in scores)
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_kernel_weighs_each_choice_by_its_own_values():
    panel = people(40).assign(w=1.0)
    valuation, first = staged(model(), panel, AgentValuation, first_stage="kernel", bandwidth=2)
    names = ["t", "income", "z", "last"]
    widths = 2 * panel[names].std(ddof=0) * (4 / (6 * len(panel))) ** (1 / 8)

    def share_at_work(point):
        weights = np.exp(-0.5 * (((panel[names] - point) / widths) ** 2).sum(axis=1))
        return np.average(panel["work"], weights=weights)

    on_grid = np.exp(first.logs[3, 1]).reshape(40, 6, 2)  # by income, z and last
    incomes = np.unique(panel["income"])
    assert on_grid[7, 2, 1] == pytest.approx(share_at_work([4, incomes[7], -0.5, 1]), rel=1e-9)
    data = valuation.data
    observed = data.observed_of_cell[data.sample.choices.cells.of_row[25]]
    found = np.exp(first.observed_logs[1, observed])
    assert found == pytest.approx(share_at_work(panel[names].iloc[25]), rel=1e-9)


def test_frequencies_warn_or_refuse_where_rows_are_alone(thousand):
    with pytest.raises(ddclang.Error, match=r"100% of the choices have under 5.*logit"):
        model().estimate(people(50), "ccp", first_stage="frequency", off_grid="exact")
    alike = thousand.assign(income=0.0)
    with pytest.raises(ddclang.Error, match=r"observed values of `z`.*logit"):
        model().estimate(
            alike, "min-distance", first_stage="frequency", fix="b_income", off_grid="exact"
        )
    fit = model().estimate(alike, "ccp", first_stage="frequency", fix="b_income")
    assert any("at the nearest point of `z`" in warning for warning in fit.warnings)


def test_a_dozen_dummies_leave_room_for_curves():
    text = (ROOT / "benchmarks/models/participation.ddc").read_text()
    own = ddclang.parse(re.sub(r"(hidden trait|param sigma).*\n", "", text).replace("taste", "mu"))
    truth = {**participation.TRUTH, "sigma": 0.0, "mu": 3.0, "b0": -1.0, "b_z": -1.5}
    fit = own.set(points=7).estimate(participation.simulate(600, 0, truth), "ccp")
    assert fit.details["first_stage"]["degree"] > 1
    assert fit.details["first_stage"]["terms"] < 100
    assert wald_p_value(fit, {name: truth[name] for name in own.parameters}) > 0.001


def test_a_batch_past_the_limit_is_refused_with_the_fix():
    own = ddclang.parse(TEXT, max_states=5000)
    with pytest.raises(ddclang.Error, match=r"(?s)each of the data's 100 combinations.*nfxp"):
        own.estimate(people(100), "ccp")


@pytest.mark.study
@pytest.mark.parametrize("method", TWO_STEP)
def test_intervals_cover(method):
    options = {"draws": 10} if method == "hmss" else {}
    fits = [model().estimate(people(400, seed), method, **options) for seed in range(200)]
    misses = [(flat(fit.estimates) - flat(TRUTH)) / flat(fit.std_errors) for fit in fits]
    coverage = np.mean(np.abs(misses) < 1.96, axis=0)
    assert ((coverage >= 0.9) & (coverage <= 0.99)).all(), coverage
