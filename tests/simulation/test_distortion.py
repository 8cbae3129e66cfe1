"""Commands that put a continuous law on a grid's points say when that changes it much."""

import warnings

import pytest

import ddclang

TEXT = """
param s = 0.2 in (0, inf)
param b = 1
state z in grid(-3, 3, 7)
shock eps[work] ~ gumbel()
action work in {0, 1}
payoff = work * b * z + eps[work]
next z ~ normal(0.9 * z, s)
initial z ~ normal(0, 1)
discount 0.9
stat m = mean(z)
"""
BY_NOISE = TEXT.replace("~ normal(0.9 * z, s)", "= 0.5 * z + 0.2 + e\nnoise e ~ normal(0, s)")
BY_TRAIT = TEXT.replace("0.9 * z, s", "0.9 * z + x, s") + "trait x\ninitial x ~ normal(0, 0.1)"


def codes(result):
    return [warning.code for warning in result.diagnostics]


@pytest.mark.parametrize("text", [TEXT, BY_NOISE, BY_TRAIT], ids=["law", "noise", "trait"])
@pytest.mark.parametrize(("points", "distorted"), [(7, True), (31, False)])
def test_every_command_warns_of_a_coarse_grid(text, points, distorted):
    model = ddclang.parse(text.replace("3, 7)", f"3, {points})"))
    at = {"x": 0.1} if text is BY_TRAIT else ()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = model.simulate(20, 5)
    assert any("too far apart" in str(each.message) for each in caught) == distorted
    for result in (model.check(), model.solve(at), model.counterfactual()):
        assert ("grid-distorts" in codes(result)) == distorted
    assert ("grid-distorts" in codes(model.estimate(data, fix=["s"]))) == distorted
    assert "grid-distorts" not in codes(model.counterfactual(off_grid="exact"))


@pytest.mark.parametrize(("spread", "distorted"), [(0.3, True), (0.45, False)])
def test_the_line_is_near_where_sheppards_correction_puts_it(spread, distorted):
    """Rounding adds h² / 12 to a variance, which adds a quarter to a spread of 0.385 h."""
    model = ddclang.parse(TEXT.replace("3, 3, 7", "30, 30, 61")).set(s=spread)
    assert ("grid-distorts" in codes(model.check())) == distorted


def test_a_game_warns_too():
    text = "players 2 symmetric\n" + TEXT.replace("state z", "market state z")
    game = ddclang.parse(text)
    assert "grid-distorts" in codes(game.check())
    assert "grid-distorts" in codes(game.solve())


def test_estimates_of_a_continuous_state_are_not_silently_put_on_points():
    model = ddclang.parse(TEXT.replace("3, 7)", "3, 31)"))
    fitted = model.with_estimates(model.estimate(model.simulate(50, 5, off_grid="exact")))
    assert codes(fitted.solve()) == ["fit-was-continuous"]
    assert not codes(fitted.solve({"z": 0.1}, off_grid="exact"))
    with pytest.warns(UserWarning, match="took `z` as continuous") as caught:
        fitted.simulate(5, 2)
    assert caught[0].filename == __file__


def test_long_work_is_announced_before_it_starts():
    model = ddclang.parse(BY_TRAIT.replace("3, 7)", "3, 451)") + "\nstat high = mean(x > 0)")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match="many minutes"):
            model.counterfactual(vary="b=0:1:20")


def test_a_move_that_sums_over_rivals_is_judged_too():
    game = ddclang.parse("""
        players 2
        state x in 0..1
        state z in grid(-1, 1, 3)
        action d in {0, 1}
        shock eps[d] ~ gumbel()
        payoff = d * (z - x) + eps[d]
        next x = d
        next z ~ normal(0.1 * sum(x over rivals), 0.05)
        discount 0.5
    """)
    assert "grid-distorts" in codes(game.check())
    assert "grid-distorts" in codes(game.solve())
