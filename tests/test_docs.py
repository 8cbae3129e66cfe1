"""The README's and the manual's examples run, and print what they show."""

import re
import shlex

import pytest

import ddclang
from conftest import ROOT
from support.checks import ddc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Times, and the last digits of a converged solver, differ between machines.
VARYING = re.compile(
    r"^\s*(mean )?(seconds|iterations)\b.*|\d(\.\d+)?e[-+]\d\d|\d+ iterations|-{3,}", re.MULTILINE
)


def squeezed(text):
    return "\n".join(
        " ".join(line.split()) for line in VARYING.sub("*", text).splitlines() if line.strip()
    )


def assert_shows(expected, printed):
    pattern = r"(?:.*\n)*".join(
        re.escape(part) for part in (squeezed(expected) + "\n").split("…\n")
    )
    assert re.fullmatch(pattern, squeezed(printed) + "\n"), f"expected\n{expected}\ngot\n{printed}"


def run_console(block):
    for command, shown in re.findall(
        r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block.replace("\\\n", ""), re.MULTILINE
    ):
        program, *arguments = shlex.split(command, comments=True)
        assert program == "ddc"
        run = ddc(*arguments)
        assert run.status == (2 if "error: " in shown else 0), run.err
        if shown.strip():
            assert_shows(
                shown, run.err + run.out if re.search("(warning|error): ", shown) else run.out
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_as_written(page, tmp_path, monkeypatch, request):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    if "bus.csv" in text:
        request.getfixturevalue("buses")().to_csv("bus.csv", index=False)
    scope = {}
    for kind, block in BLOCK.findall(text):
        if kind == "ddc" and (name := re.match(r"# (\w+\.ddc)\n", block)):
            (tmp_path / name[1]).write_text(block, encoding="utf-8")
        elif kind == "ddc" and "\npayoff" in block and "\ndiscount" in block:
            ddclang.parse(block).check()
        elif kind == "console":
            run_console(block)
        elif kind == "python":
            exec(block, scope)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
