"""Payoffs that rest on a selected outcome, kernel transitions, and the tests of a fit."""

import numpy as np
import pytest
from scipy import stats

import ddclang
from ddclang_numpy.estimators.ccp.selection import pairwise
from support.checks import assert_recovers, ddc, wald_p_value

MILL = """
param cost = 1.5
param sigma = 1 in (0, inf)
param base = 1
param slope = 0.8
param luck = 0.7
state  demand in grid(-1, 1, 7)
state  wear in 0..5
shock  eps[run] ~ gumbel()
action run in {0, 1}
observe revenue ~ normal(base + slope * demand + luck * eps[run], 0.3) where run
payoff = run * (expected(revenue) - cost - 0.6 * (wear - 2)) + sigma * eps[run]
next wear = if run then min(wear + 1, 5) else 0
next demand ~ kernel(demand, normal(0.6 * demand, 0.4))
discount 0.9
"""
START = {"cost": 0.5, "sigma": 2, "base": 0, "slope": 0.2, "luck": 0.1}


@pytest.fixture(scope="module")
def mill():
    model = ddclang.parse(MILL)
    return model, model.simulate(1000, 12)


@pytest.mark.parametrize(
    ("expression", "mean"),
    [
        ("e[a]", 1 + 2 * np.euler_gamma),
        ("exp(y)", np.exp(1 + 0.5 * (0.3**2 + 0.4**2))),
        ("max(k, 1) * (y + n)", 1.5 * (1 + 3)),
        ("if a then y else n", 1),
    ],
)
def test_expected_equals_the_closed_form(expression, mean):
    model = ddclang.parse(f"""
state s in 0..1
shock e[a] ~ gumbel(1, 2)
shock z ~ normal(1, 0.3)
action a in {{0, 1}}
noise k ~ categorical([0.2, 0.3, 0.5])
noise n ~ poisson(3)
observe y ~ normal(z, 0.4)
require a == 1
payoff = expected({expression})
next s = s
discount 0
""")
    assert model.solve().to_frame()["value"].to_numpy() == pytest.approx(mean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("expected(revenue)", "expected(max(revenue, 0))", "has no closed form"),
        ("expected(revenue)", "expected(next(wear))", "`expected` cannot use the move"),
        ("discount 0.9", "discount 0.1 * expected(revenue * run)", "cannot use the action `run`"),
        ("0.6 * demand", "slope * demand", "use a `const` in place of a `param`"),
        ("0.6 * demand", "0.1 * wear", "list each state and action"),
        ("luck * eps[run]", "luck * eps[0]", "cannot correct `revenue` for selection"),
        ("eps[run], 0.3)", "eps[run], spread)\nparam spread = 1\n#", "cannot estimate `spread`"),
    ],
)
def test_mistakes_are_named(mill, old, new, message):
    with pytest.raises(ddclang.Error, match=message):
        ddclang.parse(MILL.replace(old, new)).estimate(mill[1], "ccp")


@pytest.mark.parametrize(
    ("method", "way"),
    [
        ("gmm", "ahn-powell"),
        *((m, None) for m in ("ccp", "npl", "min-distance", "finite-dependence")),
    ],
)
def test_each_method_corrects_for_selection(mill, method, way):
    model, panel = mill
    fit = model.set(START).estimate(panel, method, selection=way, goodness_of_fit=True)
    assert_recovers(fit, model.parameters, START)
    assert fit.details["goodness_of_fit"]["p_value"] > 0.001


def test_with_no_correction_the_cost_is_wrong(mill):
    model, panel = mill
    fit = model.estimate(panel, "ccp", selection="none", fix="luck")
    assert fit.wald("cost = 1.5").p_value < 1e-6 and wald_p_value(fit, model.parameters) < 1e-6


def test_with_no_correction_the_shocks_coefficient_must_be_held(mill):
    with pytest.raises(ddclang.ModelError, match='fix="luck"'):
        mill[0].estimate(mill[1], "ccp", selection="none")


def test_what_the_regression_cannot_fit_leaves_the_costs_undecided(mill):
    model = ddclang.parse(MILL.replace("(base +", "(base + gain * (wear > 3) +") + "param gain = 0")
    panel = mill[1].assign(revenue=lambda d: d["revenue"].where(d["wear"] <= 3))
    fit = model.estimate(panel, "gmm")
    assert "cannot estimate `gain`, so the starting values decide `cost`" in fit.warnings[-1]
    assert fit.std_errors["cost"] is None and fit.std_errors["slope"] > 0


def test_heckmans_way_is_least_squares_with_the_log_probability(mill):
    model, panel = mill
    chance = panel.groupby(["demand", "wear"])["run"].transform("mean")
    panel = panel.assign(revenue=panel["revenue"].where(chance < 1))
    fit = model.estimate(panel, "ccp", first_stage="frequency", se="none")
    x = np.c_[np.ones(len(panel)), panel["demand"], np.euler_gamma - np.log(chance.clip(1e-9))]
    runs = panel["revenue"].notna()
    wanted = np.linalg.lstsq(x[runs], panel["revenue"][runs])[0]
    assert [fit.estimates[n] for n in ("base", "slope", "luck")] == pytest.approx(wanted, abs=1e-7)


def test_ahn_and_powells_instruments_equal_the_sum_over_pairs():
    generator = np.random.default_rng(0)
    x, chances = generator.normal(size=(60, 2)), generator.permutation(np.linspace(0, 1, 400))[:60]
    chances[:2] = 0, 1
    kernel = np.exp(-0.5 * ((chances[:, None] - chances) / (1.06 * chances.std() * 60**-0.2)) ** 2)
    wanted = (kernel[..., None] * (x[:, None] - x)).mean(axis=1)
    assert pairwise(x, chances, np.ones(60)) == pytest.approx(wanted)


def test_kernel_transitions_are_nadaraya_and_watsons(mill):
    model, panel = mill
    points, later = np.linspace(-1, 1, 7), panel.groupby("id")["demand"].shift(-1).dropna()
    now = panel["demand"][later.index].to_numpy()
    width = now.std() * (4 / (3 * len(now))) ** 0.2
    weights = stats.norm.pdf(points[:, None], now, width)
    wanted = weights @ np.isclose(later.to_numpy()[:, None], points) / weights.sum(axis=1)[:, None]
    found = model.estimate(panel, "ccp", se="none").frequencies["next demand"]
    assert np.array(found) == pytest.approx(wanted)
    stated = ddclang.parse(
        MILL.replace("kernel(demand, normal(0.6 * demand, 0.4))", "normal(0.6 * demand, 0.4)")
    )
    assert model.solve().to_frame().to_numpy() == pytest.approx(
        stated.solve().to_frame().to_numpy()
    )


def test_the_goodness_of_fit_rejects_a_wrong_payoff(mill):
    wrong = ddclang.parse(MILL.replace("0.6 * (wear - 2)", "0.5 * (wear > 1)"))
    assert wrong.estimate(mill[1], "gmm").details["goodness_of_fit"]["p_value"] < 1e-6


def test_hausmans_test_of_one_parameter_equals_the_textbook_formula(tmp_path):
    model = ddclang.load("rust1987")
    loose = model.estimate(panel := model.simulate(), two_step=True)
    paths = [tmp_path / "loose.json", tmp_path / "tight.json"]
    loose.save(paths[0])
    for slope, agrees in ((2.293, True), (1, False)):
        tight = model.set(theta11=slope).estimate(panel, two_step=True, fix="theta11")
        tight.save(paths[1])
        gap = loose.estimates["RC"] - tight.estimates["RC"]
        wanted = gap**2 / (loose.std_errors["RC"] ** 2 - tight.std_errors["RC"] ** 2)
        found = ddc("test", paths[0], "--hausman", paths[1], "--json").json["hausman"]
        assert found["statistic"] == pytest.approx(wanted)
        assert (found["p_value"] > 0.001) == agrees
    with pytest.raises(ddclang.Error, match="more efficient fit second"):
        tight.hausman(loose)


@pytest.mark.study
def test_the_six_regimes_costs_are_recovered_from_534_brands_over_29_months():
    model = ddclang.load("aguirregabiria1999_discrete")
    assert model.states == 3584
    start = model.set({name: 0.6 * np.array(x) for name, x in model.parameters.items()})
    fit = start.estimate(model.simulate(534, 29), "gmm")
    assert_recovers(fit, model.parameters, start.parameters)
