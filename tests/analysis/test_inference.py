"""Standard errors, tests and identification, against formulas and dense likelihoods."""

import pickle

import numpy as np
import pytest
from scipy import stats

import ddclang
from conftest import ROOT
from support import dense
from support.checks import ddc, flat

MACHINE = ddclang.load(ROOT / "tests" / "zoo" / "machine.ddc")
COIN = ddclang.parse("""
    param a = 0.4
    shock e[buy] ~ gumbel()
    action buy in {0, 1}
    payoff = a * buy + e[buy]
    discount 0
""")
CONSTANTS = ddclang.parse(
    MACHINE.text.replace("- cost * (choice == renew)", "+ level[choice]").replace(
        "param cost = 3", "param level[choice] = [1, -2]"
    )
)


@pytest.fixture(scope="module")
def frame():
    return MACHINE.simulate(120, 10, seed=1)


@pytest.fixture(scope="module")
def fit(frame):
    return MACHINE.estimate(frame)


def row_logs(theta, frame):
    states, actions, payoff, transition, beta, _ = dense.machine(*theta)
    policy = dense.solve_logit(payoff, transition, beta)[1]
    s = np.array([states.index(row) for row in zip(frame["age"], frame["price"], strict=True)])
    a = np.array([actions.index((choice,)) for choice in frame["choice"]])
    moves = np.where(np.diff(frame["id"]) == 0, transition[s[:-1], a[:-1], s[1:]], 1)
    return np.log(policy[s, a] * np.append(moves, 1))


def test_each_formula_for_errors_matches_differences_of_a_dense_likelihood(fit, frame):
    theta, steps = flat(fit.estimates), 1e-4 * np.eye(4)

    def scores(at):
        return np.array([row_logs(at + h, frame) - row_logs(at - h, frame) for h in steps]) / 2e-4

    rows = scores(theta)
    agents = rows.reshape(4, 120, 10).sum(axis=2)
    bread = np.linalg.inv([(scores(theta - h) - scores(theta + h)).sum(1) / 2e-4 for h in steps])
    expected = {
        "opg": np.linalg.inv(rows @ rows.T),
        "hessian": bread,
        "robust": bread @ rows @ rows.T @ bread,
        "cluster": bread @ agents @ agents.T @ bread,
    }
    for kind, covariance in expected.items():
        found = MACHINE.estimate(frame, se=kind).covariance
        np.testing.assert_allclose(found, covariance, rtol=1e-3, atol=1e-7, err_msg=kind)
    for groups in (frame["id"] % 17, frame["t"]):
        sums = rows @ (groups.to_numpy()[:, None] == np.unique(groups))
        found = MACHINE.estimate(frame.assign(town=groups), cluster="town").covariance
        np.testing.assert_allclose(found, bread @ sums @ sums.T @ bread, rtol=1e-3, atol=1e-7)


def test_the_bootstrap_draws_whole_agents():
    """Each agent repeats one choice nine times, which triples the error of the log odds."""
    once = COIN.simulate(400, 1, seed=1)
    repeated = once.loc[once.index.repeat(9)].assign(t=np.tile(np.arange(9), 400))
    share = once["buy"].mean()
    exact = (400 * share * (1 - share)) ** -0.5
    assert COIN.estimate(repeated).std_errors["a"] == pytest.approx(exact / 3)
    drawn = COIN.estimate(repeated, se="bootstrap")
    assert drawn.details["bootstrap"] == {"reps": 200, "failed": 0, "over": "agents"}
    assert drawn.std_errors["a"] == pytest.approx(
        exact, rel=3 / 400**0.5
    )  # three of its own errors
    counted = once.groupby("buy", as_index=False).agg(id=("id", "first"), n=("t", "size"))
    weighed = COIN.estimate(counted.assign(t=1), weights="n", se="bootstrap")
    assert weighed.std_errors["a"] == pytest.approx(exact, rel=3 / 400**0.5)


def test_every_method_can_be_bootstrapped(frame):
    for each in MACHINE.compare(frame, "all", se="bootstrap", reps=2):
        assert each.se == "bootstrap"
        assert each.std_errors["cost"] > 0, each.summary()


def test_a_replication_with_no_finite_estimate_is_counted():
    rare = COIN.simulate(12, 1).assign(buy=[1] + [0] * 11)
    found = COIN.estimate(rare, se="bootstrap", reps=30)
    assert 0 < found.details["bootstrap"]["failed"] < 30
    assert any("replications failed" in w and "-infinity" in w for w in found.warnings)


def test_intervals_criteria_and_the_delta_method_follow_their_formulas(fit):
    (upkeep, cost, *_), v = flat(fit.estimates), fit.covariance
    assert fit.conf_int(0.9)["cost"] == pytest.approx(
        stats.norm.interval(0.9, cost, v[1, 1] ** 0.5)
    )
    assert [fit.aic, fit.bic] == pytest.approx(np.array([8, 4 * np.log(1200)]) - 2 * fit.loglik)
    slope = np.array([-cost / upkeep**2, 1 / upkeep, 0, 0])
    ratio = fit.delta("r = cost / upkeep", lambda p: p["cost"] / p["upkeep"])
    assert list(ratio.estimates.values()) == pytest.approx([cost / upkeep] * 2)
    assert list(ratio.std_errors.values()) == pytest.approx([(slope @ v @ slope) ** 0.5] * 2)
    gap = np.array([upkeep - 0.25, cost - 3])
    test = fit.wald("upkeep = 0.25, cost = 3")
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(v[:2, :2], gap))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))


def test_a_simplex_loses_one_degree_of_freedom(buses):
    found = ddclang.load("rust1987").estimate(buses(), two_step=True)
    counts, shares = np.array([1682, 2555, 55]), np.array([0.4, 0.59, 0.01])
    test = found.wald("theta3 = [0.4, 0.59, 0.01]")
    assert test.degrees_of_freedom == 2
    assert test.statistic == pytest.approx(np.sum((counts - 4292 * shares) ** 2 / counts))


def test_a_likelihood_ratio_needs_nested_fits_of_the_same_rows(fit, frame):
    held = MACHINE.estimate(frame, fix="output")
    test = fit.lr_test(pickle.loads(pickle.dumps(held)))
    logs = [dense.loglik("machine", each.estimates, frame) for each in (fit, held)]
    assert test.statistic == pytest.approx(2 * (logs[0] - logs[1]), abs=1e-6)
    assert (test.degrees_of_freedom, test.hypothesis) == (1, "output = 0.4")
    with pytest.raises(ddclang.OptionError, match="fewer free parameters"):
        held.lr_test(fit)
    with pytest.raises(ddclang.OptionError, match="different rows or data"):
        fit.lr_test(MACHINE.estimate(frame, fix="output", where="id > 1"))


@pytest.mark.parametrize("method", ["nfxp", "mpec"])
def test_rusts_lagged_decision_has_no_finite_estimate_and_the_test_stands(method, buses):
    model = ddclang.load("rust1987_lagged")
    free, held = (model.estimate(buses(), method, fix=fix) for fix in ((), "lag"))
    assert free.converged
    assert free.std_errors["lag"] is None
    assert any("`lag` to -infinity" in warning for warning in free.warnings)
    assert free.observations == held.observations == 4292 - 37
    # At -infinity, keeping is certain in the month after a replacement: that is all the gain.
    data, plain = buses(), ddclang.load("rust1987")
    after = data[(data.groupby("id")["decision"].shift() == "replace")]
    at = plain.set({name: held.estimates[name] for name in plain.parameters}).solve().to_dict()
    keep = np.array([row["policy"]["decision"]["keep"] for row in at["rows"]])
    test = free.lr_test(held)
    assert test.statistic == pytest.approx(-2 * np.log(keep[after["mileage"]]).sum(), rel=0.01)
    assert test.degrees_of_freedom == 1


@pytest.mark.parametrize("method", ["nfxp", "mpec"])
def test_a_constant_in_every_payoff_is_named_as_not_identified(method, fit, frame):
    found = CONSTANTS.estimate(frame, method)
    assert any("`level[keep]`, `level[renew]` are not identified" in w for w in found.warnings)
    assert found.std_errors["level"] == [None, None]
    assert found.loglik == pytest.approx(fit.loglik)
    assert found.std_errors["upkeep"] == pytest.approx(fit.std_errors["upkeep"], rel=1e-4)
    assert found.aic == pytest.approx(fit.aic)


def test_identification_is_checked_with_no_data(tmp_path):
    (path := tmp_path / "m.ddc").write_text(CONSTANTS.text)
    run = ddc("check", path, "--identification", "--json")
    assert (run.status, run.json["identified"]) == (0, False)
    assert "`level[keep]`, `level[renew]` are not identified" in run.err
    assert CONSTANTS.check(identification=True, fix="level[keep]").identified
    assert ddclang.load("su_judd2012").check(identification=True).identified
    assert ddc("check", path, "--fix", "upkeep").status == 2


def test_many_starts_find_the_higher_of_two_peaks():
    index = "(if kind == 0 then a^2 else a / 4) * buy"
    true = ddclang.parse(COIN.text.replace("a * buy", index) + "trait kind in {0, 1}").set(a=1)
    data, model = true.simulate(1000, 1, seed=1), true.set(a=-1)
    best = model.estimate(data, starts=30)
    assert model.estimate(data).loglik < best.loglik - 1
    assert best.estimates == pytest.approx(true.estimate(data).estimates)
    assert any("converged to other points" in warning for warning in best.warnings)


def test_saved_fits_answer_as_fresh_ones_do(fit, frame, tmp_path):
    held = MACHINE.estimate(frame, fix="output")
    fit.save(big := tmp_path / "big.json")
    held.save(small := tmp_path / "small.json")
    found = ddc("test", big, small, "--wald", "cost = 3", "--delta", "2 * cost", "--json").json
    assert found["likelihood_ratio"] == fit.lr_test(held).to_dict()
    assert found["wald"] == [fit.wald("cost = 3").to_dict()]
    assert found["delta"]["std_errors"]["2 * cost"] == pytest.approx(2 * fit.std_errors["cost"])
    assert "did you mean `cost`" in ddc("test", big, "--wald", "cots = 3").err
    drawn = ddclang.load_fit(big).plot().axes[0].collections[0].get_offsets()[:, 1]
    seen = (frame["choice"] == "renew").groupby(frame["age"]).mean()
    np.testing.assert_allclose(drawn, seen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 10}, 'without `se="bootstrap"`'),
        ({"workers": 2}, "no effect on a single fit"),
        ({"starts": 0}, "`starts` must be"),
        ({"level": 95}, "between 0 and 1"),
        ({"wald": "cost < 3"}, "a comparison has no standard error"),
        ({"se": "bootstrap", "where": "id == 1"}, "fewer than two"),
    ],
)
def test_an_option_that_cannot_work_is_refused(options, message, frame):
    with pytest.raises(ddclang.Error, match=message):
        MACHINE.estimate(frame, **options)


def test_the_bootstrap_draws_whole_markets():
    model = ddclang.load("scott_land_use")
    data = model.simulate(6000, 8, seed=1, markets=30)
    clustered, drawn = (
        model.estimate(data, "eccp", **options)
        for options in ({"se": "cluster"}, {"se": "bootstrap", "reps": 50})
    )
    np.testing.assert_allclose(flat(drawn.std_errors), flat(clustered.std_errors), rtol=0.3)
    assert drawn.summary().count("Standard errors") == 1
    assert "a bootstrap over markets" in drawn.summary()


def test_a_likelihood_ratio_is_not_taken_from_a_pseudo_likelihood(fit, frame):
    for method, message in (("ccp", "needs the model's likelihood"), ("npl", "in two steps")):
        with pytest.raises(ddclang.OptionError, match=message):
            fit.lr_test(MACHINE.estimate(frame, method, fix="output"))
