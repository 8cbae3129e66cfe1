"""Each model in bad/ lies beside the message that it must give."""

import re
from pathlib import Path

import pytest

import ddclang
from support.checks import ddc

FOLDER = Path(__file__).parent / "bad"
GOOD = "state x in 0..3\naction a in {0, 1}\npayoff = a * x\nnext x = a\ndiscount 0.9\n"


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ddc")))
def test_a_bad_model_gives_its_message(name, monkeypatch):
    monkeypatch.chdir(FOLDER)
    run = ddc("check", f"{name}.ddc")
    assert (run.status, run.out) == (2, "")
    assert re.match(rf"{name}\.ddc:\d+:\d+: error: ", run.err)
    assert run.err == Path(f"{name}.txt").read_text(encoding="utf-8")


def test_each_limit_names_the_option_that_raises_it(tmp_path):
    path = tmp_path / "big.ddc"
    for text, option, raised in (
        (GOOD + "#" * 1_000_000, "--max-bytes", 2_000_000),
        (GOOD + "let y = " + "exp(-" * 60 + "x" + ")" * 60, "--max-depth", 200),
    ):
        path.write_text(text)
        run = ddc("check", path)
        assert run.status == 2
        assert option in run.err
        assert ddc("check", path, option, raised).status == 0
    path.write_text(GOOD)
    assert (
        "this domain has 4 values, past the limit of 3" in ddc("check", path, "--max-states", 3).err
    )


def test_a_setting_can_bring_a_model_within_its_limits(tmp_path):
    path = tmp_path / "big.ddc"
    path.write_text("const n = 1e12\n" + GOOD.replace("0..3", "0..n"))
    assert ddc("check", path).status == 2
    assert ddc("check", path, "--set", "n=3", "--json").json["states"] == 4


@pytest.mark.parametrize(
    "text", ["(" * 200_000, "(" * 9000 + "1" + ")" * 9000 + " +", "2^" * 9000 + "2"]
)
def test_deep_nesting_is_an_error_and_no_crash(text):
    with pytest.raises(ddclang.ModelError):
        ddclang.parse(f"{GOOD}const c = {text}")


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        ("stat s = mean(a)\nstat r = s / 2", "`s` is a statistic"),
        ("shock eps ~ gumbel()\nlet u = eps[a]", "declare it as `shock eps[a]`"),
        ("param c = 1\nlet u = c[x]", "declare it as `param c[x]`"),
        ("shock eps[a] ~ logit()", "write `gumbel()`"),
        ("shock eps[a] ~ probit()", "write `normal()`"),
        ("const c[x] = 1\nscenario s { c[4] = 0 }", "`c` has no such entry"),
        ("const c[x] = 1\nscenario s { c[x] = 0 }", "cannot use the state `x`"),
        ("const c[x] = 1\nscenario s { c[1] = [1, 2] }", "`c[1]` is one number"),
        ("const c[x] = 1\nscenario s { c = 2, c[1] = 0 }", "`c[1]` is changed twice"),
        ("const c[x] = 1\nscenario s { c[1] = 2, c[1] = 0 }", "`c[1]` is changed twice"),
    ],
)
def test_a_slip_gets_the_advice_that_mends_it(lines, advice):
    with pytest.raises(ddclang.ModelError, match=re.escape(advice)):
        ddclang.parse(GOOD + lines)
