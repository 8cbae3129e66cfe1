"""Estimators from other packages."""

import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import ddclang
from conftest import ROOT
from ddclang import registry as methods
from support.checks import flat

MODEL = ddclang.load("rust1987").set(bins=20, theta11=60, RC=4, beta=0.9)


def test_the_guides_package_installs_and_runs_through_compare(tmp_path):
    guide = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    (package := tmp_path / "package").mkdir()
    for text, name in re.findall(r"```(?:python|toml)\n(# (\S+)\n.*?)```", guide, re.DOTALL):
        (package / name).write_text(text)
    options = ["--quiet", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, package], check=True)
    (command,) = re.findall(r"^ddc (compare .*)", guide, re.MULTILINE)
    run = subprocess.run(
        [sys.executable, "-m", "ddclang", *command.split(), "--json"],
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        check=True,
    )
    ours, theirs = json.loads(run.stdout)["results"]
    assert theirs["method"] == "nelder-mead" and theirs["converged"]
    for key in ("estimates", "std_errors"):
        np.testing.assert_allclose(flat(theirs[key]), flat(ours[key]), rtol=1e-4)


@pytest.fixture
def register(monkeypatch):
    def register(load):
        known = {**methods._registered(), "mine": SimpleNamespace(load=load, value="mine:MINE")}
        monkeypatch.setattr(methods, "_registered", lambda: known)

    return register


def test_a_job_gives_the_data_the_model_and_the_gradient(register):
    frame = MODEL.simulate(20, 30)

    def run(job):
        assert job.names == ["RC", "theta3[0]", "theta3[2]"]
        assert list(job.data.decision) == list(frame.decision)
        np.testing.assert_array_equal(job.data.mileage, frame.mileage)
        x, step = np.array([5, 0.3, 0.1]), 1e-6 * np.eye(3)
        assert job.model(x).parameters["theta3"] == pytest.approx([0.3, 0.6, 0.1])
        slopes = [(job.loglik(x + d) - job.loglik(x - d)) / 2e-6 for d in step]
        np.testing.assert_allclose(job.gradient(x), slopes, rtol=1e-5)
        assert job.loglik([5, 0.7, 0.7]) == -np.inf
        return ddclang.Answer(x, False, covariance=np.diag([4, 0.09, 0.16]))

    register(lambda: ddclang.Estimator(run, needs=["likelihood", "no-horizon"]))
    fit = MODEL.estimate(frame, "mine", fix="theta11")
    assert not fit.converged and "mine" in fit.summary()
    np.testing.assert_allclose(flat(fit.std_errors)[[0, 2, 3, 4]], [2, 0.3, 0.5, 0.4])
    with pytest.raises(ddclang.ModelError, match="needs an infinite horizon"):
        ddclang.parse(MODEL.text + "horizon 5").estimate(frame, "mine")


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda: __import__("no_such_package"), "no_such_package"),
        (lambda: len, "not a `ddclang.Estimator`"),
        (lambda: ddclang.Estimator(len, needs=["luck"]), "it needs `luck`"),
    ],
)
def test_a_broken_package_stops_only_its_own_method(register, load, message):
    register(load)
    assert "nfxp" in (report := MODEL.check()).methods and message in report.refusals["mine"]
    with pytest.raises(ddclang.Error, match=message):
        MODEL.estimate(MODEL.simulate(2, 2), "mine")


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda job: 1 / 0, r"`mine` failed at .*test_plugins.py:\d+, with ZeroDivisionError"),
        (lambda job: ddclang.Answer([1], True), "`mine` must answer with a number for each"),
    ],
)
def test_a_failing_method_costs_no_other_fit(register, run, message):
    register(lambda: ddclang.Estimator(run))
    compared = MODEL.compare(MODEL.simulate(20, 60), ["nfxp", "mine"])
    assert compared.results[0].converged and re.search(message, compared.skipped["mine"])


def test_a_false_claim_of_a_maximum_is_seen(register):
    lazy = ddclang.Estimator(lambda job: ddclang.Answer(job.start, True), maximizes_likelihood=True)
    register(lambda: lazy)
    frame = MODEL.simulate(20, 60)
    fit = MODEL.estimate(frame, "mine")
    assert not fit.converged and "still rises" in fit.message
    assert MODEL.set(MODEL.estimate(frame).estimates).estimate(frame, "mine").converged
