"""What was released keeps working: public names, JSON keys and saved estimates.

Add to the files in `tests/stored`, and never change or remove what they hold.
"""

import json
import re

import pytest

import ddclang
from conftest import ROOT
from support.checks import ddc
from support.surface import surface

STORED = ROOT / "tests" / "stored"
PROMISED = set((STORED / "surface.txt").read_text(encoding="utf-8").splitlines())


def test_the_public_surface_is_the_one_that_was_promised():
    now = set(surface())
    assert not PROMISED - now, "programs may rely on these"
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


def assert_holds(new, old):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old)
