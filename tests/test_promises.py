"""What was released keeps working: public names, JSON keys and saved estimates.

Add to the files in `tests/stored`, and never change or remove what they hold.
"""

import inspect
import json
import re
import shutil
from pathlib import Path

import pytest

import ddclang
from conftest import ROOT
from ddclang.analysis.checkpoint import Checkpoint, Study
from support.checks import ddc
from support.surface import public, surface

STORED = ROOT / "tests" / "stored"
PROMISED = set((STORED / "surface.txt").read_text(encoding="utf-8").splitlines())
# The default is now the kind's own method, which is `nfxp` wherever `nfxp` applies.
WIDENED = {
    "ddclang.Model.estimate(method='nfxp') at 2",
    "ddclang.Model.profile(method='nfxp') at 3",
}

# Explicit keywords have taken the place of these, and must take all that they did.
SPELLED_OUT = {line for line in PROMISED if line.endswith(("(**options)", "(**limits)"))}
RELEASED_KEYWORDS = dict(
    line.split(": ") for line in (STORED / "keywords.txt").read_text(encoding="utf-8").splitlines()
)


@pytest.mark.parametrize("line", sorted(SPELLED_OUT))
def test_explicit_keywords_take_all_that_was_promised(line):
    name = line.partition("(")[0]
    parameters = inspect.signature(public()[name]).parameters
    assert set(RELEASED_KEYWORDS[name].split()) <= parameters.keys()


def test_the_public_surface_is_the_one_that_was_promised():
    now = set(surface())
    assert not PROMISED - WIDENED - SPELLED_OUT - now, "programs may rely on these"
    assert not now - PROMISED, "make these private, or list them in tests/stored/surface.txt"


def test_the_manual_describes_every_public_name():
    manual = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    names = {re.split(r"[ .]", line)[-1] for line in PROMISED if "(" not in line}
    words = set(re.findall(r"[\w-]+", manual.replace("_", "-")))
    words |= {word.removeprefix("--") for word in words}
    spelled = {name.replace("_", "-") for name in names - {"--stdio"}}  # it serves editors alone
    assert sorted(spelled - words) == []


@pytest.mark.parametrize("line", (STORED / "keys.txt").read_text(encoding="utf-8").splitlines())
def test_a_commands_json_keeps_its_keys(line):
    command, keys = line.split(": ")
    run = ddc(*command.split(), "--json")
    assert run.status == 0, run.err
    assert set(keys.split()) <= json.loads(run.out).keys()


@pytest.mark.parametrize("path", sorted(STORED.glob("*.json")), ids=lambda path: path.stem)
def test_a_saved_estimate_of_format_1_opens_whole(path, tmp_path):
    saved = json.loads(path.read_text(encoding="utf-8"))
    fit = ddclang.load_fit(path)
    fit.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text(encoding="utf-8"))
    assert saved.pop("format") == 1
    assert_holds(again, saved)
    assert ddclang.parse(fit.model_text).with_estimates(fit).solve().converged


def assert_holds(new, old, rel=1e-9):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, rel)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair, rel)
    else:
        assert new == (pytest.approx(old, rel=rel) if isinstance(old, float) else old)


CHECKPOINTS = {
    "montecarlo": ("montecarlo", "lathe.ddc", "--reps", 6, "--agents", 40, "--periods", 10),
    "bootstrap": ("estimate", "lathe.ddc", "lathe.csv", "--se", "bootstrap", "--reps", 6),
    "starts": ("estimate", "lathe.ddc", "lathe.csv", "--starts", 6),
    "profile": ("profile", "lathe.ddc", "lathe.csv", "--vary", "cost=2:4.5:6"),
}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_half_finished_checkpoint_resumes_in_a_later_version(name, tmp_path, monkeypatch):
    """Three of six replications are stored, and beside them the release's whole result."""
    monkeypatch.chdir(shutil.copytree(STORED / "checkpoints", tmp_path / "copy"))
    monkeypatch.setattr("ddclang.analysis.fit_once.VERSION", "99.0.0")
    written = []
    monkeypatch.setattr(Checkpoint, "save", lambda self, stage, number, _: written.append(number))
    run = ddc(*CHECKPOINTS[name], "--checkpoint", name, "--json")
    assert run.status == 0, run.err
    assert written == [3, 4, 5]
    whole = json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))
    assert_holds(run.json, numbers_of(whole), rel=1e-5)


def numbers_of(result):
    """Leave out what tells of the run and not of its result."""
    if not isinstance(result, dict):
        return result
    passing = ("seconds", "mean_seconds", "iterations", "mean_iterations", "resumed", "message")
    return {key: numbers_of(value) for key, value in result.items() if key not in passing}


def test_a_checkpoint_older_than_an_option_resumes_only_at_its_default(tmp_path):
    Checkpoint(tmp_path, Study({"seed": 1}, {"seed": 0})).save("stage", 0, [1.5])
    defaults = {"seed": 0, "newer": "off"}
    assert Checkpoint(tmp_path, Study({"seed": 1, "newer": "off"}, defaults)).load("stage", 0)
    with pytest.raises(ddclang.OptionError, match="differs in `newer`"):
        Checkpoint(tmp_path, Study({"seed": 1, "newer": "on"}, defaults))
