"""`ddc fmt` changes blank space alone, and nothing the second time."""

import random
import re

import pytest

from conftest import ROOT
from ddclang.editing.layout import formatted
from ddclang.errors import Source
from ddclang.limits import Limits
from support.checks import ddc
from support.texts import meaning

MODELS = sorted((ROOT / "models").glob("*.ddc"))
UNTIDY = """

   # The bus, typed in haste
model   bus 'A # in a title'
param RC=10#cost
param theta11   =  - 2.5   in( - inf,inf )    # slope
const P[x]=[[0.5,  0.5],   # from 0
     # and then
  [0.25, 0.75]]



state x in 0 .. n - 1
action a in{ keep,replace }
let f( y )=match a{keep:-y ^ 2,else:not y>=1}
let g = match a {
keep: sum( k*2 over k in 1. ..3 ),
          replace: next (x)
}
payoff=f(x)
        +(1 - -1)*P [ x ,0 ]
scenario  low{RC=RC/2}"""
TIDY = """# The bus, typed in haste
model bus 'A # in a title'
param RC      = 10                    #cost
param theta11 = -2.5 in (-inf, inf)   # slope
const P[x] = [[0.5,  0.5],            # from 0
              # and then
              [0.25, 0.75]]

state  x in 0..n-1
action a in {keep, replace}
let f(y) = match a { keep: -y^2, else: not y >= 1 }
let g = match a {
    keep: sum(k * 2 over k in 1. ..3),
    replace: next(x)
}
payoff = f(x)
    + (1 - -1) * P[x, 0]
scenario low { RC = RC / 2 }
"""


def fmt(text):
    return formatted(Source("m.ddc", text), Limits())


def test_the_layout():
    assert fmt(UNTIDY) == TIDY == fmt(TIDY)
    assert meaning(UNTIDY) == meaning(TIDY)
    assert fmt(" \n\n") == "" and fmt("  # only this") == "# only this\n"


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_shipped_model_is_formatted_and_keeps_its_meaning_however_it_is_spaced(path):
    assert ddc("fmt", "--check", path).status == 0
    text, dice = path.read_text(encoding="utf-8"), random.Random(0)
    spaces = [" ", "   ", "\t", "\n      ", " # note\n  ", "\n\n   # alone\n   "]
    for _ in range(3):
        messy = re.sub(r'#.*|".*"|( +)', lambda m: dice.choice(spaces) if m[1] else m[0], text)
        tidy = fmt(messy)
        assert meaning(tidy) == meaning(messy) == meaning(text)
        assert re.findall("#.*", tidy) == re.findall("#.*", messy)
        assert fmt(tidy) == tidy


def test_the_command_writes_only_when_asked_and_able(tmp_path):
    good, bad = tmp_path / "good.ddc", tmp_path / "bad.ddc"
    good.write_bytes(saved := UNTIDY.replace("\n", "\r\n").encode("utf-16"))
    good.chmod(0o640)
    bad.write_text("payoff = (1 +")
    run = ddc("fmt", good, "--check", "--json")
    assert (run.status, run.json["changed"]) == (2, [str(good)])
    run = ddc("fmt", good, bad)
    assert run.status == 2 and "never closed" in run.err
    assert good.read_bytes() == saved
    assert ddc("fmt", good).status == ddc("fmt", good, "--check").status == 0
    assert good.read_bytes() == TIDY.replace("\n", "\r\n").encode("utf-16")
    assert good.stat().st_mode & 0o777 == 0o640
    assert "ddc new" in ddc("fmt", "rust1987").err
    bad.write_bytes(b"payoff=1 # \x81")
    assert "save it as UTF-8" in ddc("fmt", bad).err


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-8-sig", "utf-16", "koi8-r"])
@pytest.mark.parametrize("end", ["\n", "\r"])
def test_a_file_keeps_its_encoding_and_line_ends(tmp_path, encoding, end):
    (path := tmp_path / "m.ddc").write_bytes(f"# цена{end}payoff=1{end}".encode(encoding))
    assert ddc("fmt", path).status == 0
    assert path.read_bytes() == f"# цена{end}payoff = 1{end}".encode(encoding)
