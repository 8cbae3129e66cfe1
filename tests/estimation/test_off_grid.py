"""States that the data show between their grids' points."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_expit

import ddclang
from ddclang.ir.interpolation import Spline
from support.gradients import assert_derivatives, likelihood_of, loglik

WEAR = """
const n = 41
param cost = 3
param upkeep = 0.4
param drift = 0.7
param spread = 0.3 in (0, inf)
state wear in grid(0, 14, n)
shock eps[fix] ~ gumbel()
action fix in {0, 1}
let used = wear * (1 - fix)
payoff = -upkeep * used - cost * fix + eps[fix]
next wear ~ normal(used + drift, spread)
discount 0.95
"""
TRUTH = {"cost": 3, "upkeep": 0.4, "drift": 0.7, "spread": 0.3}


def advantage_of_fixing(cost, upkeep, drift, spread):
    """Solve the model by value iteration on a fine spline, with no use of ddclang."""
    x = np.linspace(-4, 40, 221)
    nodes, weights = hermegauss(21)
    weights = weights / weights.sum()
    reached = np.clip(x[:, None] + drift + spread * nodes, x[0], x[-1])
    expectation = np.einsum("q,xqk->xk", weights, CubicSpline(x, np.eye(len(x)))(reached))
    new = np.flatnonzero(np.isclose(x, 0))[0]
    value = np.zeros(len(x))
    for _ in range(600):
        keep = -upkeep * x + 0.95 * expectation @ value
        value = np.logaddexp(keep, keep[new] - cost)
    return CubicSpline(x, keep[new] - cost - keep)


@pytest.fixture(scope="module")
def machines():
    generator = np.random.default_rng(0)
    advantage = advantage_of_fixing(**TRUTH)
    wear = generator.uniform(0, 2, 100)
    frames = []
    for t in range(1, 31):
        fix = 1 * (generator.random(len(wear)) < expit(advantage(wear)))
        frames.append(pd.DataFrame({"id": range(len(wear)), "t": t, "wear": wear, "fix": fix}))
        wear = generator.normal(wear * (1 - fix) + TRUTH["drift"], TRUTH["spread"])
    return pd.concat(frames).sort_values(["id", "t"], ignore_index=True)


def model(text, **values):
    return ddclang.parse(text).set(**values)


def codes(fit):
    return [diagnostic.code for diagnostic in fit.diagnostics]


@pytest.mark.parametrize("points", [[0, 1], [0, 1, 3], [-2, -1, 0.5, 1, 4, 4.5]])
def test_interpolation_is_exact_for_parabolas_and_follows_the_tangent_past_the_ends(points):
    points = np.array(points, dtype=float)
    parabola = np.polynomial.Polynomial([1, -2, 0.5 * (len(points) > 2)])
    x = np.linspace(points[0] - 3, points[-1] + 3, 101)[:, None]
    spline = Spline(points)
    offsets = np.arange(spline.width)
    values = parabola(points[spline.first(x) + offsets])
    end = np.clip(x[:, 0], points[0], points[-1])
    slope = parabola.deriv()(end)
    found = [(spline.weight(x, offsets, order) * values).sum(axis=1) for order in (0, 1)]
    np.testing.assert_allclose(found, [parabola(end) + slope * (x[:, 0] - end), slope], atol=1e-12)


@pytest.mark.parametrize(("n", "tolerance"), [(11, 1.0), (21, 0.1), (81, 0.002)])
def test_the_likelihood_nears_that_of_a_separate_solver(machines, n, tolerance):
    """The log-likelihood is about -2,200, and a standard error is worth 0.5 of it."""
    gap = advantage_of_fixing(**TRUTH)(machines.wear)
    change = machines.groupby("id").wear.shift(-1) - machines.wear * (1 - machines.fix)
    moves = stats.norm(TRUTH["drift"], TRUTH["spread"]).logpdf(change.dropna()).sum()
    expected = log_expit((2 * machines.fix - 1) * gap).sum() + moves
    assert loglik(model(WEAR, n=n), machines) == pytest.approx(expected, abs=tolerance)


def test_a_coarse_grid_gives_the_estimates_of_a_fine_one_where_rounding_does_not(machines):
    fine, coarse = (model(WEAR, n=n).estimate(machines) for n in (161, 11))
    rounded = model(WEAR, n=11).estimate(machines, off_grid="nearest")
    for name, error in fine.std_errors.items():
        assert abs(coarse.estimates[name] - fine.estimates[name]) < 0.5 * error
        assert abs(fine.estimates[name] - TRUTH[name]) < 3 * error
    assert rounded.estimates["spread"] > TRUTH["spread"] + 3 * rounded.std_errors["spread"]
    assert "rounding-loses" in codes(rounded)
    assert not codes(coarse)
    assert "observed values" in str(coarse) and "nearest points" in str(rounded)


JUMPY = WEAR.replace("used + drift", "used + drift + 0.2 * (used > 2.1)")
PROBIT = WEAR.replace("~ gumbel()", "~ normal()")
FINITE = WEAR.replace("discount", "terminal = -upkeep * wear\nhorizon 30\ndiscount")
REQUIRED = WEAR.replace("discount", "require fix or wear < 11\ndiscount")


@pytest.mark.parametrize("text", [WEAR, JUMPY, PROBIT, FINITE, REQUIRED])
def test_derivatives_are_exact_and_mpec_finds_the_same_maximum(machines, text):
    data = machines[machines.id < 10]
    assert_derivatives(model(text, n=9), data, 1e-5)
    nfxp, mpec = (model(text, n=9).estimate(data, method=name) for name in ("nfxp", "mpec"))
    assert nfxp.converged and mpec.converged
    assert mpec.loglik == pytest.approx(nfxp.loglik, abs=1e-6)


def test_moves_from_the_row_itself_agree_with_the_interpolated_continuation(machines):
    never = WEAR.replace("used + drift", "used + drift + (used > 1000)")
    assert not likelihood_of(model(never), machines)[0].problem.structure.smooth_continuation
    assert loglik(model(never, n=81), machines) == pytest.approx(
        loglik(model(WEAR, n=81), machines), abs=0.005
    )


MOVING = """
param a = 0.3
param s = 0.5 in (0, inf)
param p = 0.25 in (0, 1)
state x in grid(0, 6, 7)
shock eps[d] ~ gumbel()
action d in {{0, 1}}
noise e ~ normal(a, s)
noise f ~ normal(0, 0.4)
noise hit ~ bernoulli(p)
payoff = eps[d]
next x {}
discount 0.9
"""
N = stats.norm(0.3, 0.5)
# Each rule, with how to draw it and its log-likelihood, from today's x and d, and tomorrow's y.
RULES = {
    "= x * exp(e)": (
        lambda x, d, e, f, h: x * np.exp(e),
        lambda x, d, y: N.logpdf(np.log(y / x)) - np.log(y),
    ),
    "~ lognormal(a + log(x), s)": (
        lambda x, d, e, f, h: x * np.exp(e),
        lambda x, d, y: N.logpdf(np.log(y / x)) - np.log(y),
    ),
    "= x - 2 * e": (
        lambda x, d, e, f, h: x - 2 * e,
        lambda x, d, y: N.logpdf((x - y) / 2) - np.log(2),
    ),
    "= x + e + f": (
        lambda x, d, e, f, h: x + e + f,
        lambda x, d, y: stats.norm(0.3, np.hypot(0.5, 0.4)).logpdf(y - x),
    ),
    "= if d then 1.5 else x + e": (
        lambda x, d, e, f, h: np.where(d, 1.5, x + e),
        lambda x, d, y: np.where(d, 0, N.logpdf(y - x)),
    ),
    "= (1 - d) * (x + e)": (
        lambda x, d, e, f, h: (1 - d) * (x + e),
        lambda x, d, y: np.where(d, 0, N.logpdf(y - x)),
    ),
    "= x + (if d then e else f)": (
        lambda x, d, e, f, h: x + np.where(d, e, f),
        lambda x, d, y: np.where(d, N.logpdf(y - x), stats.norm(0, 0.4).logpdf(y - x)),
    ),
    "= clip(x - e, 2, 3)": (
        lambda x, d, e, f, h: np.clip(x - e, 2, 3),
        lambda x, d, y: np.select(
            [y == 2, y == 3], [N.logsf(x - 2), N.logcdf(x - 3)], N.logpdf(x - y)
        ),
    ),
    "= x + 0.37 * hit": (
        lambda x, d, e, f, h: x + 0.37 * h,
        lambda x, d, y: np.log(np.where(y > x, 0.25, 0.75)),
    ),
    "= x + hit * e": (
        lambda x, d, e, f, h: x + h * e,
        lambda x, d, y: np.where(y == x, np.log(0.75), np.log(0.25) + N.logpdf(y - x)),
    ),
    "= 0.9 * x + d": (lambda x, d, e, f, h: 0.9 * x + d, lambda x, d, y: 0 * x),
}


def moves_by(draw):
    generator = np.random.default_rng(1)
    x = generator.uniform(2, 3.5, 200)
    d, hit = generator.random((2, 200)) < [[0.5], [0.25]]
    y = draw(x, 1 * d, generator.normal(0.3, 0.5, 200), generator.normal(0, 0.4, 200), hit)
    return pd.DataFrame({"id": range(200), "t": 1, "x": x, "d": 1 * d, "next_x": y})


@pytest.mark.parametrize("rule", RULES)
def test_a_move_counts_by_its_density(rule):
    draw, log_density = RULES[rule]
    data = moves_by(draw)
    task, _ = likelihood_of(model(MOVING.format(rule).replace("grid(0,", "grid(0.1,")), data)
    sample = task.sample
    found = sample.separate_likelihood(task.problem.space.bindings(task.problem.space.start))
    assert found.value == pytest.approx(log_density(data.x, data.d, data.next_x).sum(), abs=1e-6)
    assert not sample.warnings


def test_rows_that_depart_from_a_certain_move_by_more_than_rounding_are_counted():
    data = moves_by(lambda x, d, e, f, h: 0.9 * x + d).round(2)
    data.loc[[3, 7], "next_x"] += 0.1
    fit = model(MOVING.format("= 0.9 * x + d")).estimate(data, fix="a,s,p")
    (warning,) = fit.diagnostics
    assert warning.code == "certain-move-departs" and warning.startswith("2 moves of `x` depart")


def test_a_move_with_no_formula_for_its_density_says_that_it_is_rounded():
    data = moves_by(lambda x, d, e, f, h: x + e**2)
    assert "moves-rounded" in codes(model(MOVING.format("= x + e^2")).estimate(data, fix="a,p"))


def test_a_sum_of_normal_noises_has_its_density_however_unequal_they_are():
    data = moves_by(lambda x, d, e, f, h: x * np.exp(e + f / 100))
    task, _ = likelihood_of(model(MOVING.format("= x * exp(e + f / 100)")), data)
    found = task.sample.separate_likelihood(task.problem.space.bindings(task.problem.space.start))
    law = stats.lognorm(np.hypot(0.5, 0.004), scale=data.x * np.exp(0.3))
    assert found.value == pytest.approx(law.logpdf(data.next_x).sum(), abs=1e-9)


def test_whole_numbers_between_points_tell_steps_of_one_apart():
    data = moves_by(lambda x, d, e, f, h: np.round(x) + h).round()
    coarse = model(MOVING.format("= x + hit").replace("6, 7", "6, 3"))
    share = (data.next_x > data.x).mean()
    assert coarse.estimate(data, fix="a,s").estimates["p"] == pytest.approx(share)


def test_steps_that_were_written_for_the_grid_are_rounded_if_the_data_do_not_keep_to_them():
    data = moves_by(lambda x, d, e, f, h: x + np.clip(e, 0, 1))
    fit = model(MOVING.format("= x + hit")).estimate(data, fix="a,s")
    assert fit.converged and codes(fit) == ["moves-rounded"]


def test_points_that_were_written_with_few_digits_are_points():
    coarse = model(WEAR, n=13)
    data = coarse.simulate(30, 20)
    assert loglik(coarse, data.round(2)) == loglik(coarse, data)


def test_a_checkpoint_of_rounded_data_says_how_to_resume_it(machines, tmp_path):
    options = {"se": "bootstrap", "reps": 2, "checkpoint": tmp_path}
    model(WEAR).estimate(machines, off_grid="nearest", **options)
    with pytest.raises(ddclang.OptionError, match=r"nearest.* to resume it"):
        model(WEAR).estimate(machines, **options)


def test_a_state_far_outside_its_grid_is_named_with_its_row(machines, tmp_path):
    data = machines[machines.id < 10].copy()
    data.loc[29, "wear"] = 30
    data.to_csv(tmp_path / "wear.csv", index=False)
    (warning,) = model(WEAR).estimate(tmp_path / "wear.csv", fix="drift,spread").diagnostics
    assert warning.code == "beyond-grid" and "is 30 (" in warning and "row 31)" in warning


def test_a_code_for_a_missing_state_is_refused_until_it_is_declared(machines):
    data = machines[machines.id < 10].copy()
    data.loc[7, "wear"] = -999
    with pytest.raises(ddclang.DataError, match="`wear` is -999, far outside"):
        model(WEAR).estimate(data)
    fit = model(WEAR).estimate(data, labels={"wear": {-999: "NA"}})
    assert fit.loglik == model(WEAR).estimate(data.replace(-999, np.nan)).loglik


def test_a_payoff_that_fails_at_a_rows_own_value_names_the_row(machines, tmp_path):
    data = machines[machines.id < 10].assign(wear=lambda frame: frame.wear.abs())
    data.loc[4, "wear"] = -0.01
    data.to_csv(tmp_path / "wear.csv", index=False)
    with pytest.raises(ddclang.ModelError, match=r"wear = -0.01.*wear.csv, row 6"):
        model(WEAR.replace("upkeep * used", "upkeep * sqrt(used)")).estimate(tmp_path / "wear.csv")


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("param sd = 1.5 in (0, inf)\nnext miles ~ normal(used + mu, sd)", [3.0919, 1.4120]),
        ("noise drive ~ exponential(mu)\nnext miles = used + drive", [3.0919]),
    ],
)
def test_rusts_odometer_readings_give_the_mean_and_spread_of_their_changes(
    rust_folder, rule, expected
):
    words = (rust_folder / "a530875.asc").read_bytes().rstrip(b"\x1a").split()
    buses = []
    for record in np.array(words, dtype=int).reshape(37, 128):
        readings = record[11:]
        engines = np.array([0, record[5], record[8]])
        installed = np.where(engines <= readings[:, None], engines, 0).max(axis=1)
        decision = np.where(np.diff(installed, append=installed[-1]), "replace", "keep")
        columns = {"id": record[0], "t": range(117), "miles": (readings - installed) / 1000}
        buses.append(pd.DataFrame({**columns, "decision": decision}))
    data = pd.concat(buses)
    bus = model(f"""
param RC = 10
param theta11 = 2
param mu = 3 in (0, inf)
state miles in grid(0, 450, 46)
shock eps[decision] ~ gumbel()
action decision in {{keep, replace}}
let used = if decision == replace then 0 else miles
payoff = -0.0002 * theta11 * used - RC * (decision == replace) + eps[decision]
{rule}
discount 0.9999
""")
    nfxp, mpec = (bus.estimate(data, method=name, two_step=True) for name in ("nfxp", "mpec"))
    assert list(nfxp.estimates.values())[2:] == pytest.approx(expected, abs=5e-5)
    assert mpec.estimates == pytest.approx(nfxp.estimates, rel=1e-5)
