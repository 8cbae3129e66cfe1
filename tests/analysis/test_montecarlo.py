"""Monte Carlo studies, checkpoints and clusters."""

import json
import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddclang
from ddclang.analysis.checkpoint import Checkpoint
from support.checks import ddc

TEXT = """
    param a = 0.4
    shock e[buy] ~ gumbel()
    action buy in {0, 1}
    payoff = a * buy + e[buy]
    discount 0
"""
COIN, BUS = ddclang.parse(TEXT), ddclang.load("su_judd2012")


def numbers(study):
    return study.runs().drop(columns="seconds")


def assert_same(one, other):
    pd.testing.assert_frame_equal(numbers(one), numbers(other), check_exact=True)


@pytest.mark.study
def test_a_study_of_log_odds_matches_the_binomial_distribution():
    study = COIN.montecarlo(300, agents=50, periods=1, level=0.8)
    found, estimates = study.to_dict()["methods"]["nfxp"], study.runs()["estimate"]
    k = np.arange(1, 50)
    chance, odds = stats.binom.pmf(k, 50, 1 / (1 + np.exp(-0.4))), np.log(k / (50 - k))
    covered = chance @ (np.abs(odds - 0.4) <= stats.norm.ppf(0.9) * np.sqrt(1 / k + 1 / (50 - k)))
    sd = np.sqrt(chance @ odds**2 - (chance @ odds) ** 2)
    assert (found["runs"], found["converged"]) == (300, 300)
    assert found["mean"]["a"] == pytest.approx(chance @ odds, abs=3 * sd / 300**0.5)
    assert found["sd"]["a"] == pytest.approx(sd, rel=3 / 600**0.5)
    assert found["coverage"]["a"] == pytest.approx(covered, abs=3 * 0.4 / 300**0.5)
    assert found["sd"]["a"] == pytest.approx(estimates.std())
    assert found["rmse"]["a"] == pytest.approx(np.sqrt(np.mean((estimates - 0.4) ** 2)))
    assert pickle.loads(pickle.dumps(study)).summary() == study.summary()


def test_su_and_judds_study_runs_from_one_command(tmp_path):
    run = ddc(
        *["montecarlo", "su_judd2012", "--reps", 2, "--agents", 50, "--methods", "nfxp,mpec"],
        *["--vary", "beta=0.975,0.9999", "--start", "RC=4,theta11=1", "--start", "RC=8,theta11=5"],
        *["--json", "--out", tmp_path / "s.json", "--plot", tmp_path / "s.png"],
    )
    assert [each["value"] for each in run.json["experiments"]] == [0.975, 0.9999]
    for each in run.json["experiments"]:
        for found in each["methods"].values():
            assert [found[key] for key in ("runs", "converged", "same_estimates")] == [4, 4, 4]
            assert len(found["mean"]["theta3"]) == 5
    assert len(json.loads((tmp_path / "s.json").read_text())["runs"]) == 16
    assert (tmp_path / "s.png").stat().st_size > 10_000


def test_a_failed_replication_is_counted_and_the_rest_go_on(monkeypatch):
    from ddclang_numpy.estimators.nfxp import estimate as nfxp

    estimate, calls = nfxp.estimate, iter(range(100))
    monkeypatch.setattr(nfxp, "estimate", lambda t: estimate(t) if next(calls) % 3 else 1 / 0)
    study = COIN.montecarlo(6, agents=100, periods=1)
    found = study.to_dict()["methods"]["nfxp"]
    assert [found[key] for key in ("runs", "converged", "failed")] == [6, 4, 2]
    assert "2 of 6 runs failed" in study.warnings[0]
    assert "ZeroDivisionError" in study.warnings[0]


def test_estimates_at_infinity_stay_out_of_the_statistics():
    study = COIN.montecarlo(30, agents=2, periods=1)
    assert study.to_dict()["methods"]["nfxp"]["mean"]["a"] == pytest.approx(0, abs=1e-6)
    assert any("panels the data push `a` to +infinity" in text for text in study.warnings)


def test_a_study_in_which_nothing_converges_exits_with_3(tmp_path):
    options = ["--reps", 2, "--max-iterations", 1, "--plot", tmp_path / "none.png", "--json"]
    run = ddc("montecarlo", "rust1987", "--agents", 20, *options)
    assert run.status == 3
    assert run.json["methods"]["nfxp"]["mean"]["RC"] is None


def test_an_interrupted_study_resumes_and_no_other_does(tmp_path, monkeypatch, capsys):
    def study(model=COIN, **options):
        return model.montecarlo(6, agents=40, periods=1, checkpoint=tmp_path, **options)

    def interrupted(self, stage, number, result, save=Checkpoint.save):
        if number == 4:
            raise KeyboardInterrupt
        save(self, stage, number, result)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", interrupted)
        study()
    assert f"finished replications are saved in {tmp_path}" in capsys.readouterr().err
    next(tmp_path.glob("*-000001.json")).write_text('{"result": [')
    resumed = study()
    assert resumed.resumed == 3
    assert "1 damaged" in resumed.warnings[0]
    assert_same(resumed, COIN.montecarlo(6, agents=40, periods=1))
    for changed, options in [
        ("model", {"model": ddclang.parse(TEXT.replace("a * buy", "2 * a * buy"))}),
        ("values", {"model": COIN.set(a=0.5)}),
        ("seed", {"seed": 1}),
        ("start", {"start": {"a": 2}}),
        ("methods", {"methods": "mpec"}),
    ]:
        with pytest.raises(ddclang.OptionError, match=f"differs in `{changed}`"):
            study(**options)


def test_a_checkpoint_outlives_added_statistics_unless_the_method_fits_them(tmp_path):
    def study(lines, method):
        model = ddclang.parse(TEXT.rstrip() + "\nstat rate = mean(buy)  # of purchases\n" + lines)
        return model.montecarlo(2, 40, 1, method, checkpoint=tmp_path / method)

    added = "\n# Reports\nstat spread = sd(buy)\nscenario dear { a = 0 }\n"
    study("", "nfxp")
    assert study(added, "nfxp").resumed == 2
    study("", "smm")
    with pytest.raises(ddclang.OptionError, match="differs in `model`"):
        study(added, "smm")


def test_the_plain_warnings_of_format_1_are_counted_by_their_codes(tmp_path, monkeypatch):
    released = {
        "no-finite-estimate": "the data push `a` to +infinity: there is no finite estimate",
        "not-identified": "`a` is not identified: the data say nothing about it",
        "rare-choices": "the fit rests on the probabilities of choices that the data hardly show, "
        "which is apt to bias the estimates: in 3 states",
        "first-stage-bias": "some frequencies are zero, which is apt to bias the estimates: in 2",
    }

    def as_released(self, stage, number, result, save=Checkpoint.save):
        save(self, stage, number, [[{**result[0][0], "warnings": list(released.values())}]])

    with monkeypatch.context() as patch:
        patch.setattr("ddclang.analysis.checkpoint.FORMAT", 1)
        patch.setattr(Checkpoint, "save", as_released)
        COIN.montecarlo(2, agents=40, periods=1, checkpoint=tmp_path)
    resumed = COIN.montecarlo(3, agents=40, periods=1, checkpoint=tmp_path)
    assert resumed.resumed == 2
    assert [each.code for each in resumed.diagnostics] == list(released)
    assert all(text.startswith("nfxp: in 2 of 3 panels") for text in resumed.warnings)
    left_out = [text.endswith("left out of the statistics") for text in resumed.warnings]
    assert left_out == [True, True, False, False]


def test_a_methods_note_on_its_errors_goes_with_those_errors():
    model = ddclang.parse(TEXT.rstrip() + "\nstat rate = mean(buy)\n")
    data = model.simulate(40, 2)
    own, *rest = model.estimate(data, "smm").details["notes"]
    assert own.startswith("Standard errors rest on")
    assert model.estimate(data, "smm", se="none").details["notes"] == rest
    bootstrapped = model.estimate(data, "smm", se="bootstrap", reps=2)
    assert bootstrapped.details["notes"] == [*rest, "The bootstrap used 2 replications."]


def test_a_study_and_a_bootstrap_can_grow(tmp_path):
    size = {"agents": 40, "periods": 1}
    COIN.montecarlo(3, checkpoint=tmp_path / "study", **size)
    grown = COIN.montecarlo(5, checkpoint=tmp_path / "study", **size)
    assert (grown.resumed, grown.warnings) == (3, [])
    assert_same(grown, COIN.montecarlo(5, **size))
    frame, kept = COIN.simulate(50, 1), {"se": "bootstrap", "checkpoint": tmp_path / "draws"}
    COIN.estimate(frame, reps=3, **kept)
    fresh = COIN.estimate(frame, se="bootstrap", reps=5)
    assert COIN.estimate(frame, reps=5, **kept).std_errors == fresh.std_errors


def test_a_bootstraps_checkpoint_refuses_other_data(tmp_path):
    options = {"se": "bootstrap", "reps": 5, "checkpoint": tmp_path}
    first, again = (COIN.estimate(COIN.simulate(50, 1), **options) for _ in range(2))
    assert first.std_errors == again.std_errors
    with pytest.raises(ddclang.OptionError, match="differs in `data`"):
        COIN.estimate(COIN.simulate(50, 1, seed=1), **options)


def test_work_in_this_process_needs_no_dask(monkeypatch):
    for name in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    assert COIN.montecarlo(2, periods=1, se="bootstrap", bootstrap_reps=2).converged
    with pytest.raises(ddclang.Error, match=r"\[cluster\]"):
        COIN.montecarlo(2, workers=2)


def test_local_workers_give_the_numbers_of_one_process():
    data, options = BUS.simulate(50), {"se": "bootstrap", "reps": 6, "starts": 3}
    here, there = BUS.estimate(data, **options), BUS.estimate(data, workers=2, **options)
    assert (here.estimates, here.std_errors) == (there.estimates, there.std_errors)


def test_a_killed_worker_changes_no_number(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    host, options = "127.0.0.1", {"reps": 16, "agents": 50, "seed": 3}
    quiet = {"dashboard": False, "dashboard_address": f"{host}:0"}
    with (
        LocalCluster(
            n_workers=0, host=host, scheduler_kwargs=quiet, silence_logs=logging.CRITICAL
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "dask", "worker", address := cluster.scheduler_address]
        command += ["--host", host, "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", f"{host}:0", "--local-directory", tmp_path]
        workers = {
            name: subprocess.Popen([*command, "--name", name], stderr=subprocess.DEVNULL)
            for name in ("one", "two")
        }
        killed = []

        def save_and_kill(self, *arguments, save=Checkpoint.save):
            save(self, *arguments)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(client.scheduler_info()["workers"][busy[0]]["name"])
                workers[killed[0]].kill()

        try:
            client.wait_for_workers(2, timeout=60)
            monkeypatch.setattr(Checkpoint, "save", save_and_kill)
            spread = BUS.montecarlo(scheduler=address, checkpoint=tmp_path / "kept", **options)
            assert len(killed) == len(client.nthreads()) == 1
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()
    assert_same(spread, BUS.montecarlo(**options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "`reps` must be"),
        ({"agents": 10**9}, "past the limit"),
        ({"start": {"beta": 0.5}}, "not a `param`"),
        ({"start": {"RC": 1}, "fix": "RC"}, "leave it out of `start`"),
        ({"start": {"RC": 1}, "starts": 2}, "give one"),
        ({"bootstrap_reps": 5}, 'without `se="bootstrap"`'),
        ({"fix": "rc"}, "did you mean `RC`"),
        ({"workers": 2, "scheduler": "here"}, "give one"),
    ],
)
def test_what_would_spoil_every_replication_is_refused(options, message):
    with pytest.raises(ddclang.Error, match=message):
        BUS.montecarlo(**options)
