"""The warnings of `ddc check`."""

import pytest

import ddclang
from support.checks import ddc

BASE = """\
param cost = 1
state x in 0..9
shock eps[a] ~ gumbel()
action a in {keep, mend, renew}
payoff = -0.1 * x - cost * (a != keep) + eps[a]
next x = if a == renew then 0 else min(x + 1, 9)
discount 0.9
"""
GAME = BASE + "players 2\n"
SHIFTED = BASE.replace("-0.1 * x", "z * x") + "state z in grid(-1, 1, 5)\nnext z ~ "


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (BASE + "const k = 2\nscenario s { k = 3 }", "8:7: `k` is never used"),
        (BASE + "let f(cost) = cost", "8:5: `f` is never used"),
        (BASE + "state z in 0..1\nnext z = 1 - z", "8:7: `z` is never used"),
        (BASE + "noise z ~ normal()", "8:7: `z` is never used"),
        (GAME + "trait z in 1..2", "9:7: `z` is never used"),
        (BASE + "param b = 1", "8:7: the parameter `b` enters nothing"),
        (BASE.replace("- cost *", "- (if 0 then cost else 1) *"), "`cost` enters nothing"),
        (BASE.replace(" + eps[a]", ""), "3:7: the shock `eps` reaches no payoff"),
        (BASE + "shock u ~ normal()\nobserve y = u", "the shock `u` reaches no payoff"),
        (BASE + "require a != mend or x > 9", "`a` = `mend` is never feasible"),
        (BASE + "horizon 3\nrequire a != mend or t > 3", "`a` = `mend` is never feasible"),
        (GAME + "require a != mend", "`a` = `mend` is never feasible"),
        (BASE.replace("then 0", "then 1"), "`x` = `0` is never reached"),
        (
            BASE.replace("x + 1, 9", "x + 2, 8") + "initial x = 0",
            "`1`, `3`, `5`, `7`, `9` is never",
        ),
        (BASE + "initial x = 0\nrequire x < 4 or a == renew", "`x` = `5` to `9` is never reached"),
        (BASE + "initial x = 0\nhorizon 5", "`x` = `6` to `9` is never reached"),
        (BASE.replace("0..9", "grid(0, 90, 91)"), "`x` = `10` to `90` is never reached"),
        (BASE.replace("eps[a]", "eps"), "3:1: `eps` adds the same to every action"),
        (GAME.replace("+ eps[a]", "+ x * eps[keep]"), "adds the same to every action"),
        (BASE.replace("= -0.1", "= if a == mend then -1 else -0.1"), "`eps[mend]` reaches no"),
        (BASE + "stat old = mean(x == 10)", "8:17: `x` is never 10"),
        (BASE + "require 2.5 != x", "`x` is never 2.5"),
        (
            SHIFTED + "normal(0.9 * z, 0.05)",
            "middle point with a chance of only 6e-07",
        ),
        (SHIFTED + "normal(0.9 * z, if a == keep then 0.01 else 0.3)", "too far apart"),
        (SHIFTED + "normal(0.9 * z, 5)", "88% of the moves of `z`"),
    ],
)
def test_a_likely_mistake_is_named(text, warning):
    (found,) = ddclang.parse(text).check().warnings
    assert warning in found


@pytest.mark.parametrize(
    "text",
    [
        BASE + "initial x = 0\nhorizon 9",
        BASE + "horizon 3\nrequire a != mend or t == 2",
        BASE + "shock u ~ normal()\nrequire a != mend or u > 9",
        BASE.replace("x + 1", "x + u") + "shock u ~ bernoulli(0.5)",
        BASE.replace("0..9", "grid(0, 12, 13)"),
        BASE + "hidden trait k in 1..2\nobserve y ~ normal(k, 1)",
        BASE + "const k = 2\nscenario s { cost = k }",
        BASE.replace("+ eps[a]", "+ (a == keep) * eps").replace("eps[a]", "eps"),
        BASE.replace("+ eps[a]", "+ eps[a] + u") + "shock u ~ normal()\nobserve y = x + u",
        SHIFTED + "normal(0.9 * z, 0.3)",
    ],
)
def test_a_sound_model_has_none(text):
    assert ddclang.parse(text).check().warnings == []


def test_a_warning_is_no_error(tmp_path):
    (path := tmp_path / "m.ddc").write_text(BASE + "const k = 2")
    run = ddc("check", path, "--json")
    assert run.status == 0
    assert run.err == f"warning: {path}:8:7: `k` is never used; use it, or remove it\n"
    assert len(run.json["warnings"]) == 1


def test_a_shock_with_no_index_gives_no_likelihood():
    report = ddclang.parse(BASE.replace("eps[a]", "eps")).check()
    assert "no continuous shock reaches every choice" in report.refusals["nfxp"]


@pytest.mark.parametrize("spread", [0.035, 0.02])
def test_a_grid_too_coarse_for_a_long_run_is_named(spread):
    with pytest.raises(ddclang.ModelError, match=r"(?s):8:1: .*`z`.*more points"):
        ddclang.parse(SHIFTED + f"normal(0.95 * z, {spread})").simulate(2, 2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("const k{0} = 1", "65 names are never used: `k0`, `k1`, "),
        ("param k{0} = 1", "65 parameters enter nothing, so no data can estimate them: `k0`, "),
        ("stat s{0} = mean(x == 1{0})", "the variable never has: `x == 10`, `x == 11`, "),
    ],
)
def test_many_warnings_of_one_kind_are_one(line, words):
    def warnings(count):
        lines = [line.format(k) for k in range(count)]
        return ddclang.parse(BASE + "\n".join([*lines, "shock z ~ normal()"])).check().warnings

    many, other = warnings(65)
    assert ":8:" in many and words in many and "and 53 more" in many
    assert "the shock `z`" in other
    assert len(warnings(3)) == 4
