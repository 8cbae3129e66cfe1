"""The commands' output, files and exit statuses."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import ddclang
from support.checks import ddc


@pytest.fixture
def panel(tmp_path):
    path = tmp_path / "sim.csv"
    assert ddc("simulate", "rust1987", "--agents", 60, "--seed", 1, "--out", path).status == 0
    return path


def test_new_copies_a_model_and_never_overwrites(tmp_path):
    path = tmp_path / "mine.ddc"
    assert ddc("new", path, "--from", "su_judd2012").status == 0
    assert ddc("new", path).status == 2
    assert ddclang.load(path).states == 175


def test_solve_gives_the_rows_asked_for_in_order():
    found = ddc("solve", "rust1987", "--at", "mileage=30", "--at", "mileage=0", "--json").json
    assert [row["state"] for row in found["rows"]] == [{"mileage": 30}, {"mileage": 0}]
    assert found["rows"][0]["policy"]["decision"]["replace"] == pytest.approx(0.0043484, abs=1e-7)
    assert (found["converged"], found["states"]) == (True, 90)


def test_the_same_seed_gives_the_same_panel(panel):
    model = ddclang.load("rust1987")
    assert pd.read_csv(panel).to_dict() == model.simulate(60, seed=1).to_dict()
    assert not model.simulate(60, seed=2).equals(model.simulate(60, seed=1))
    assert list(model.simulate(2, 2, latent=True))[-3:] == ["eps_keep", "eps_replace", "step"]


def test_an_estimate_prints_one_object_and_is_saved_for_later(panel, tmp_path):
    run = ddc(
        "estimate",
        "rust1987",
        panel,
        "--set",
        "beta=0.99",
        "--json",
        "--out",
        tmp_path / "fit.json",
    )
    assert run.status == 0
    assert {
        "format",
        "estimates",
        "std_errors",
        "loglik",
        "loglik_choices",
        "seconds",
    } <= run.json.keys()
    assert (
        json.loads((tmp_path / "fit.json").read_text())["model_text"]
        == ddclang.load("rust1987").text
    )
    again = ddc("solve", "rust1987", "--estimates", tmp_path / "fit.json", "--json").json
    direct = ddclang.load("rust1987").set(run.json["estimates"], beta=0.99).solve().to_dict()
    assert again["rows"] == direct["rows"]


def test_a_solver_that_stops_early_exits_with_3_and_prints_its_results(panel):
    for method in ("nfxp", "mpec"):
        run = ddc(
            "estimate",
            "rust1987",
            panel,
            "--method",
            method,
            "--set",
            "RC=1",
            "--max-iterations",
            1,
            "--json",
        )
        assert (run.status, run.json["converged"]) == (3, False)
    assert ddc("solve", "rust1987", "--max-iterations", 1).status == 3


def test_compare_with_no_data_shows_the_true_values():
    found = ddc("compare", "rust1987", "--agents", 50, "--json").json
    assert [fit["method"] for fit in found["results"]] == ["nfxp", "mpec"]
    assert found["truth"]["RC"] == 10.075


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "rust1978"], "did you mean `rust1987`"),
        (["solve", "rust1987", "--set", "bta=1"], "did you mean `beta`"),
        (["solve", "rust1987", "--set", "beta"], "--set beta=0.9"),
        (["solve", "rust1987", "--set", "beta=0,9"], "--set beta=0.9"),
        (["solve", "rust1987", "--set", "beta=high"], "`high` is not defined"),
        (["solve", "rust1987", "--set", "beta=log(-1)"], "nan"),
        (["solve", "rust1987", "--set", "beta=cost"], "error"),
        (["solve", "rust1987", "--at", "mileage=90"], "0..89"),
        (["solve", "rust1987", "--solver", "magic"], "`hybrid`"),
        (["simulate", "rust1987", "--agents", 0], "1 or more"),
        (["simulate", "rust1987", "--agents", 10**12], "past the limit"),
        (["estimate", "rust1987", "absent.csv"], "absent.csv"),
        (["estimate", "rust1987", "absent.csv", "--method", "nfpx"], "did you mean `nfxp`"),
        (["compare", "rust1987", "--fix", "rc"], "did you mean `RC`"),
    ],
)
def test_a_bad_option_exits_with_2_and_names_the_fix(arguments, words):
    run = ddc(*arguments)
    assert (run.status, run.out) == (2, "")
    assert words in run.err


def test_results_survive_pickle(panel):
    model = ddclang.load("rust1987")
    for result in (model.solve(), model.check(), model.estimate(panel), model.compare(panel)):
        assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    with pytest.raises(ddclang.Error) as caught:
        ddclang.parse("payoff = y")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "ddclang", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "estimate" in run.stdout
    assert not imported & {"numpy", "scipy", "sympy", "lark", "pandas"}


def test_one_entry_of_a_parameter_can_be_set(tmp_path):
    path = tmp_path / "m.ddc"
    path.write_text("param c[a] = [1, 2]\naction a in {lo, hi}\npayoff = c[a]\ndiscount 0.5")
    assert ddc("check", path, "--set", "c[hi]=7", "--json").json["parameters"] == {"c": [1, 7]}
    assert "did you mean `c[hi]`" in ddc("check", path, "--set", "c[hii]=7").err


def test_fix_takes_no_value():
    assert "`--set RC=1 --fix RC`" in ddc("compare", "rust1987", "--fix", "RC=1").err
    with pytest.raises(ddclang.OptionError, match="takes a list of names"):
        ddclang.load("rust1987").compare(fix={"RC": 1})


def test_a_comparison_names_a_lower_maximum():
    both = ddclang.load("rust1987").compare(agents=20)
    assert not any("local maximum" in warning for warning in both.warnings)
    lower = replace(both, results=[both[0], replace(both[1], loglik=both[1].loglik - 5)])
    assert "mpec stopped at a local maximum, 5.00 below" in lower.warnings[-1]


def test_a_long_solution_that_is_saved_is_not_also_printed(tmp_path):
    run = ddc("solve", "rust1987", "--set", "bins=6000", "--out", tmp_path / "all.csv")
    assert "12 of 6,000 rows are shown: the file has them all" in run.out
    assert len(pd.read_csv(tmp_path / "all.csv")) == 6000


def test_a_plain_fit_loads_none_of_scipys_slow_parts(tmp_path):
    ddclang.load("rust1987").simulate(50, 100, seed=1).to_csv(tmp_path / "bus.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "ddclang", "estimate", "rust1987"]
    done = subprocess.run(
        [*command, tmp_path / "bus.csv"], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "scipy.linalg" in loaded
    assert loaded.isdisjoint({"scipy.optimize", "scipy.stats", "numba", "pyomo"})
