"""Every shipped model is listed, documented, checked, solved and simulated."""

import re

import pandas as pd
import pytest

import ddclang
from conftest import ROOT
from support.checks import ddc

SMALLER = {
    "aguirregabiria1999": "markups=5,levels=21",
    "arcidiacono_miller2011": "step=1,routes=3",
    "hashmi_van_biesebroeck2012": "firms=2",
    "hendel_nevo2006": "room=9",
    "iskhakov2017": "points=50",
    "keane_wolpin1994": "T=14",
    "keane_wolpin1997": "T=25",
    "lanjouw1998": "points=50",
    "pakes1986": "points=100",
    "serrano2018": "points=30,offers=4",
}
PAGE = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")


def test_the_command_and_the_manual_list_every_model():
    files = sorted(path.stem for path in (ROOT / "models").glob("*.ddc"))
    assert files == sorted(ddclang.shipped_models())
    assert files == sorted(line.split()[0] for line in ddc("models").out.splitlines())
    assert files == sorted(re.findall(r"^\| `(\w+)`", PAGE, re.MULTILINE))


@pytest.mark.parametrize("name", ddclang.shipped_models())
def test_a_model_checks_solves_and_simulates(name, tmp_path):
    model = [name, "--set", SMALLER[name]] if name in SMALLER else [name]
    assert ddc("check", *model, "--json").json["model"] == name
    solved = ddc("solve", *model, "--out", tmp_path / "solution.json")
    assert (solved.status, solved.err) == (0, "")  # a solver that does not converge exits with 3
    simulated = ddc("simulate", *model, "--periods", 12, "--out", tmp_path / "panel.csv")
    assert simulated.status == 0, simulated.err
    assert pd.read_csv(tmp_path / "panel.csv")["t"].max() == 12
