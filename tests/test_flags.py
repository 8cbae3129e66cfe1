"""A message spells an option as its caller does, and leaves the user's own text alone."""

import pandas as pd
import pytest

import ddclang
from ddclang.flags import in_python
from support.checks import ddc


@pytest.fixture(scope="module")
def model():
    return ddclang.load("rust1987")


@pytest.fixture(scope="module")
def panel(model):
    return model.simulate(100, 100)


@pytest.mark.parametrize(
    ("flag", "keyword"),
    [
        ("--max-iterations", "max_iterations"),
        ("--starts 10", "starts=10"),
        ("--starts N", "starts=N"),
        ("--se robust", 'se="robust"'),
        ("--decimal .", 'decimal="."'),
        ('--period "2 months"', 'period="2 months"'),
        ("--column", "columns"),
        ("--column x=COL", 'columns={"x": COL}'),
        ("--labels d=1:keep,2:replace", 'labels={"d": {1: "keep", 2: "replace"}}'),
        ("--where x > 1 --y", 'where="x > 1 --y"'),
        ("--set a=1 --fix a", 'set(a=1), fix="a"'),
        ("--out FILE.csv", 'save("FILE.csv")'),
        ("ddc estimate --out fit.json", "ddc estimate --out fit.json"),
        ("--", "--"),
    ],
)
def test_a_flag_becomes_python(flag, keyword):
    assert in_python(f"try `{flag}`.") == f"try `{keyword}`."


def test_an_error_is_spelled_for_each_caller(model):
    with pytest.raises(ddclang.OptionError, match=r"^`max_iterations` must be"):
        model.solve(max_iterations=0)
    assert "`--max-iterations` must be" in ddc("solve", "rust1987", "--max-iterations", 0).err
    with pytest.raises(ddclang.ModelError, match="raise the limit with `max_states`"):
        ddclang.load("rust1987", max_states=10)
    assert "with `--max-states`" in ddc("check", "rust1987", "--max-states", 10).err


def test_a_fit_is_spelled_for_each_caller(model, panel, tmp_path):
    path = tmp_path / "bus.csv"
    panel.drop(columns="t").to_csv(path, index=False)
    fit = model.set(RC=3).estimate(path, max_iterations=1)
    assert "with `time`" in fit.warnings[0]
    assert "`max_iterations`" in fit.message
    assert "`--" not in fit.summary() + fit.to_json()

    saved = tmp_path / "fit.json"
    options = "--set", "RC=3", "--max-iterations", 1, "--json", "--out", saved
    run = ddc("estimate", "rust1987", path, *options)
    assert "with `--time`" in run.err
    assert "with `--time`" in run.json["diagnostics"][0]["message"]
    assert "`--max-iterations`" in run.json["message"]
    assert ddclang.load_fit(saved).warnings == fit.warnings


def test_the_failures_of_a_study_are_spelled_for_each_caller(model):
    study = model.montecarlo(2, 100, 100, max_iterations=1, start={"RC": 3})
    assert "`max_iterations`" in study.warnings[0]
    options = "--reps", 2, "--max-iterations", 1, "--start", "RC=3"
    assert "`--max-iterations`" in ddc("montecarlo", "rust1987", *options).err


@pytest.mark.parametrize("word", ["--max-iterations", "max_iterations"])
def test_a_users_text_is_not_rewritten(model, word, tmp_path):
    path = tmp_path / "bus.csv"
    pd.DataFrame({"id": 1, "t": [1, 2], "mileage": 0, word: ["keep", word]}).to_csv(path)
    shown = f"column `{word}`: `{word}` is not one of"
    with pytest.raises(ddclang.DataError, match=f"{shown}.*`labels="):
        model.estimate(path, columns={"decision": word})
    assert shown in ddc("estimate", "rust1987", path, "--column", f"decision={word}").err


def test_a_users_text_in_a_warning_stays_when_the_fit_is_saved(model, panel, tmp_path):
    named = panel.assign(id=("bus " + panel["id"].astype(str)).replace("bus 1", "NA"))
    fit = model.estimate(named.rename(columns={"id": "--seed"}), id="--seed")
    fit.save(tmp_path / "fit.json")
    for each in (fit, ddclang.load_fit(tmp_path / "fit.json")):
        assert "column `--seed`" in each.warnings[0]
