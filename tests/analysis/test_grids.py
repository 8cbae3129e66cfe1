"""`check --grids` refits on finer grids where they are the same model, and says so where not."""

import json

import numpy as np
import pandas as pd
import pytest

import ddclang
from ddclang.analysis import grids
from ddclang.analysis.refinement import refined
from ddclang.ir.grids import on_grids
from support.checks import ddc

HABIT = """
const points = 5
param base = -0.5
param spread = 1.5 in (0, inf)
hidden trait taste in grid(-4, 4, points)
state  last in {0, 1}
shock  eps[buy] ~ gumbel()
action buy in {0, 1}
payoff = buy * (base + spread * taste + 0.5 * last) + eps[buy]
next last = buy
initial taste ~ normal(0, 1)
initial last = 0
horizon 6
discount 0.9
"""
DEMAND = """
const points = 5
param base = 0.3
param slope = 1
param rho = 0.6
param sd = 0.5 in (0, inf)
state  z in grid(-2, 2, points)
state  last in {0, 1}
shock  eps[buy] ~ gumbel()
action buy in {0, 1}
payoff = buy * (base + slope * z + last) + eps[buy]
next z ~ normal(rho * z, sd)
next last = buy
discount 0.9
"""


def changed(text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return ddclang.parse(text)


def codes(result):
    return {warning.code: warning for warning in result.diagnostics}


@pytest.fixture(scope="module")
def habits():
    return ddclang.parse(HABIT).set(points=41).simulate(400)


@pytest.fixture(scope="module")
def between():
    return ddclang.parse(DEMAND).set(points=300).simulate(60, 10)


def test_a_finer_grid_holds_the_old_points_and_one_between_each_two():
    model = changed(
        DEMAND, ("state  last", "hidden state h in loggrid(1, 90, 4)\nnext h = h\nstate last")
    )
    finer = refined(model.kind, ["z", "h"]).set({"base": 1})
    for old, new in zip(on_grids(model.kind.program), on_grids(finer.program), strict=True):
        assert new.domain.size == 2 * old.domain.size - 1
        np.testing.assert_allclose(new.domain.values[::2], old.domain.values, rtol=1e-14)


def test_the_moves_are_those_between_two_fits_made_by_hand(habits):
    model = ddclang.parse(HABIT)
    overview = model.check(data=habits, grids=True, se="hessian")
    coarse = model.estimate(habits, se="hessian")
    fine = model.set(points=9).estimate(habits)
    for name, shift in overview.grids.shifts.items():
        move = (fine.estimates[name] - coarse.estimates[name]) / coarse.std_errors[name]
        assert shift.move == pytest.approx(move, abs=1e-3)
    assert list(overview.grids.shifts) == ["base", "spread"]
    assert "Put `taste` on grid(-4, 4, 9)" in codes(overview)["coarse-grid"]
    assert "moves to" in overview.to_markdown() and "move, in s.e." in overview.summary()


def test_a_fine_grid_passes(habits):
    overview = ddclang.parse(HABIT).set(points=33).check(data=habits, grids=True)
    assert overview.grids.largest_move < 0.25 and not overview.warnings and overview.converged


def test_the_warning_names_only_the_grid_that_matters(habits):
    idle = "hidden trait mood in grid(-3, 3, 5)\ninitial mood ~ normal()\nstate  last"
    model = changed(HABIT, ("state  last", idle), ("base +", "base + 0.01 * mood +"))
    overview = model.check(data=habits, grids=True)
    assert list(overview.grids.refined) == ["taste", "mood"]
    assert "mood" not in codes(overview)["coarse-grid"]


def test_the_command_takes_the_options_of_a_fit_and_of_its_data(between, tmp_path):
    (tmp_path / "demand.ddc").write_text(DEMAND)
    between.rename(columns={"z": "price"}).to_csv(tmp_path / "demand.csv", index=False)
    run = ddc(
        *("check", str(tmp_path / "demand.ddc"), "--data", str(tmp_path / "demand.csv"), "--grids"),
        *("--column", "z=price", "--where", "t < 9", "--method", "mpec", "--two-step"),
        *("--fix", "base", "--set", "base=0.2", "--accuracy", "2", "--json"),
    )
    assert run.status == 0, run.err
    found = json.loads(run.out)["grids"]
    assert found["method"] == "mpec" and list(found["shifts"]) == ["slope", "rho", "sd"]
    assert found["refined"] == {"z": {"grid": "grid(-2, 2, 5)", "finer": "grid(-2, 2, 9)"}}
    for points, key in ((5, "estimate"), (9, "finer")):
        model = ddclang.parse(DEMAND).set(base=0.2, points=points)
        fit = model.estimate(between, "mpec", where="t < 9", fix="base", two_step=True, accuracy=2)
        for name, shift in found["shifts"].items():
            assert shift[key] == pytest.approx(fit.estimates[name], abs=1e-5)


def test_a_column_on_the_points_is_not_refined():
    model = ddclang.parse(DEMAND)
    overview = model.check(data=model.simulate(20, 10), grids=True)
    assert "lies on the points" in overview.grids.kept["z"]
    assert not overview.grids.shifts and overview.grids.largest_move is None
    assert "Did not refine `z`" in overview.summary()


def test_a_column_on_the_finer_points_is_not_refined_unless_it_is_rounded():
    model = ddclang.parse(DEMAND)
    panel = model.set(points=9).simulate(20, 10)
    assert "the finer grid's points" in model.check(data=panel, grids=True).grids.kept["z"]
    assert "z" in model.check(data=panel, grids=True, off_grid="nearest").grids.refined


def test_rounding_needs_a_finer_grid_than_exact_values_do(between):
    model = ddclang.parse(DEMAND)
    rounded = model.check(data=between, grids=True, off_grid="nearest")
    assert {"z", "sd"} <= set(codes(rounded)["coarse-grid"].names)
    exact = model.check(data=between, grids=True)
    assert list(exact.grids.refined) == ["z"] and "coarse-grid" not in codes(exact)


LAW = "initial taste ~ normal(0, 1)"


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ((LAW, ""), "`taste_shares` has an entry"),
        (
            (LAW, "initial taste ~ categorical([0.1, 0.2, 0.4, 0.2, 0.1])"),
            "not that of a continuous",
        ),
        (
            ("payoff = ", "const c[taste] = [1, 2, 4, 3, 0]\npayoff = c[taste] + "),
            "written for its points",
        ),
        (("param base", "param unused[taste] = 0\nparam base"), "`unused` has an entry"),
    ],
    ids=["shares", "categorical", "table", "parameter"],
)
def test_a_trait_that_is_defined_by_its_points_is_not_refined(habits, change, why):
    found = changed(HABIT, change).check(data=habits, grids=True).grids
    assert why in found.kept["taste"] and not found.refined


@pytest.mark.parametrize(
    ("law", "why"),
    [("empirical(z)", "a frequency for each"), (f"markov({[[0.2] * 5] * 5})", "not that of a")],
    ids=["empirical", "markov"],
)
def test_a_state_that_moves_by_a_table_is_not_refined(between, law, why):
    model = changed(DEMAND, ("normal(rho * z, sd)", law))
    assert why in model.check(data=between, grids=True).grids.kept["z"]


def test_noises_are_refined_unless_they_are_the_steps_of_a_discrete_state():
    model = ddclang.parse("""
        param cost = 2
        state  wear in 0..5
        shock  luck in grid(-2, 2, 5) ~ normal()
        shock  eps[mend] ~ gumbel()
        action mend in grid(0, 1, 2)
        noise  step in grid(0, 2, 3) ~ exponential(1)
        payoff = -0.5 * wear * (1 - mend) - (cost + luck) * mend + eps[mend]
        next wear = min(wear * (1 - mend) + step, 5)
        discount 0.9
    """)
    found = model.check(data=model.simulate(30, 10), grids=True).grids
    assert list(found.refined) == ["luck"] and list(found.shifts) == ["cost"]
    assert "steps of `wear`" in found.kept["step"] and "`eps`" in found.kept["mend"]


def test_a_game_is_refitted():
    text = """
        const points = 3
        players 2 symmetric
        param base = -0.5
        state  last in {0, 1}
        shock  luck in grid(-3, 3, points) ~ normal()
        shock  eps[open] ~ gumbel()
        action open in {0, 1}
        payoff = open * (base + last + luck - sum(open over rivals)) + eps[open]
        next last = open
        discount 0.9
    """
    model = ddclang.parse(text)
    panel = model.simulate(30, 10)
    shift = model.check(data=panel, grids=True).grids.shifts["base"]
    by_hand = model.set(points=5).estimate(panel).estimates["base"]
    assert shift.finer == pytest.approx(by_hand, abs=1e-5) and shift.finer != shift.estimate


def test_a_model_with_no_grid_is_not_fitted():
    model = ddclang.load("rust1987")
    overview = model.check(data=model.simulate(5, 10), grids=True)
    assert overview.to_dict()["grids"]["shifts"] == {} and overview.converged
    assert "has no `grid`" in overview.summary()


def test_finer_grids_past_the_limit_are_refused_before_any_fit(habits, monkeypatch):
    monkeypatch.delattr(grids, "estimate")
    with pytest.raises(ddclang.ModelError, match=r"(?s)on the finer grids.*past the limit of 100"):
        ddclang.parse(HABIT, max_states=100).check(data=habits, grids=True)


def test_a_fit_that_fails_is_reported_and_gives_no_moves(habits, tmp_path):
    (tmp_path / "habit.ddc").write_text(HABIT)
    habits.to_csv(tmp_path / "habit.csv", index=False)
    files = str(tmp_path / "habit.ddc"), "--data", str(tmp_path / "habit.csv")
    run = ddc("check", *files, "--grids", "--max-iterations", "1")
    assert run.status == 3 and "the fit did not converge" in run.err
    at_new_points = ("+ eps[buy]", "+ eps[buy] + sqrt(abs(abs(taste) - 1) - 0.5)")
    overview = changed(HABIT, at_new_points).check(data=habits, grids=True)
    assert "the finer ones failed" in codes(overview)["grids-not-checked"]
    assert not overview.converged and not overview.grids.shifts


def test_a_move_with_no_standard_error_is_not_passed(habits):
    model = changed(HABIT, ("param base", "param twin = 0\nparam base"), ("(base", "(twin + base"))
    overview = model.set(points=17).check(data=habits, grids=True)
    assert set(codes(overview)["grids-not-checked"].names) == {"twin", "base"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grids": True}, "needs data"),
        ({"method": "npl"}, "no effect without"),
        ({"two_step": True}, "no effect without"),
        ({"where": "t > 1"}, "says how to read data"),
        ({"products": pd.DataFrame({"a": [1]})}, "says how to read data"),
        ({"grids": True, "se": "none", "data": True}, "in standard errors"),
        ({"grids": True, "fix": "bass", "data": True}, "did you mean `base`"),
    ],
)
def test_bad_options_are_refused(habits, keywords, message):
    keywords = {**keywords, "data": habits if "data" in keywords else None}
    with pytest.raises(ddclang.OptionError, match=message):
        ddclang.parse(HABIT).check(**keywords)
