import io
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ddclang
from ddclang.results.export import formats
from ddclang.results.export.latex import escape
from ddclang.results.export.table import Table, figure
from ddclang.runtime import progress
from support.checks import ddc

ZOO = Path(__file__).parent.parent / "zoo"
TITLE = r"50% of $5 & $\frac{ #1_a \input{z} ~^ <b>|x| β Ünï -- [x]"
AWKWARD = f"""
model awkward "{TITLE}"
const T = 3
param β = 0.9 in [0, 1)
param θ1 = 1e-7
trait _kind in {{low_β, high}}
state año in grid(0, 4, 5)
shock eps[work] ~ gumbel()
action work in {{0, 1}}
action c in (0, 6]
let pay = match _kind {{ low_β: 1, high: 2 }} * work + sum(k / 10 over k in 1..3)
require c <= año + pay
payoff = log(c) - θ1^2 * work / (1 + abs(año - 3)) + eps[work]
next año = clip(año + pay - c, 0, 4)
initial año = 2
horizon T
discount β
stat hours_β = mean(work) by t, _kind
stat wealth = median(año) by _kind
stat spread = sd(c)
scenario _longer {{ T = 4 }}
"""


@pytest.fixture(scope="module")
def results():
    model = ddclang.parse(AWKWARD)
    return {
        "solution": model.solve(),
        "one state": model.solve({"t": 1, "_kind": "high", "año": 1}),
        "three states": ddclang.load(ZOO / "workshop.ddc").solve(),
        "scenarios": model.counterfactual(),
        "comparison": ddclang.load(ZOO / "machine.ddc").compare(methods="nfxp", periods=10),
    }


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
def test_tables_and_equations_compile(results, tmp_path):
    every = "".join(map(chr, [*range(32, 0x250), *range(0x370, 0x400), 0x4E2D, 0x2081]))
    every = "β\u0302 x\u0304 _\u0301 {\u0308" + every
    rows = [[every[k : k + 9], figure(-1e-9), figure(float("inf"))] for k in range(0, 729, 9)]
    parts = [formats.to_latex(Table(TITLE, ["", "[a]", "*"], [rows], ["`a_b` ``"]))]
    parts += [formats.to_latex(Table("notes", ["", "x"], [[["a", "1"]] * 34], ["word " * 30] * 9))]
    parts += [result.to_latex() for result in results.values()]
    models = [*ZOO.glob("*.ddc"), *ddclang.shipped_models()]
    parts += [m.show("latex") for m in (ddclang.parse(AWKWARD), *map(ddclang.load, models))]
    text = "\n\n".join(parts)
    head = r"\documentclass{article}\usepackage{amsmath,booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{head}\n{text}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "-interaction=nonstopmode", "paper"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert "Float too large" not in run.stdout
    assert text.isascii() and r"\input" not in text


def test_a_wide_table_comes_in_parts_in_a_terminal():
    names = [f"statistic{k:02}" for k in range(30)]
    lines = str(Table("wide", ["", *names], [[["row", *map(str, range(30))]]])).splitlines()
    assert max(map(len, lines)) <= 120
    cells = [cell for line in lines if line.startswith("row") for cell in line.split()[1:]]
    assert cells == list(map(str, range(30)))


def test_a_legend_of_groups_lies_outside_its_panel():
    model = ddclang.parse((ZOO / "machine.ddc").read_text() + "stat old = mean(age) by price")
    picture = model.counterfactual(vary="cost=2,3").plot()
    picture.draw_without_rendering()
    named = [axes for axes in picture.axes if axes.get_legend()]
    assert named
    assert not any(a.get_legend().get_window_extent().overlaps(a.bbox) for a in named)


@pytest.mark.parametrize("ending", ["tex", "md", "csv", "json"])
def test_a_check_is_saved(tmp_path, ending):
    assert ddc("check", "rust1987", "--out", path := tmp_path / f"check.{ending}").status == 0
    assert "min-distance" in path.read_text()


def test_latex_keeps_accents_and_keeps_an_error_under_its_number():
    assert escape("β\u0302 é") == r"\ensuremath{\hat{\beta}} \'{e}"
    rows = [["first", "0"], *[["name", "1"], ["", "(2)"]] * 30]
    parts = formats.to_latex(Table("long", ["", "x"], [rows])).split("\\midrule\n")
    assert [part.split()[0] for part in parts[1:]] == ["first", "name"]


def test_text_stays_text_in_html_and_markdown(results):
    result = results["scenarios"]
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert r"\$5 &amp; \$\\frac{ \#1_a" in result.to_markdown()
    assert r"&lt;b&gt;\|x\|" in result.to_markdown()


def test_a_spreadsheet_gets_no_formula():
    frame = pd.DataFrame({"=a": ["=1+1", " @x", "-2+3", "-1.5", "β"], "b": [-1.0] * 5})
    text = formats.to_csv(frame)
    assert text.splitlines()[:3] == ["\ufeff'=a,b", "'=1+1,-1.0", "' @x,-1.0"]
    assert text.splitlines()[3:5] == ["'-2+3,-1.0", "-1.5,-1.0"]


def test_csv_keeps_every_digit(results, tmp_path):
    results["three states"].save(tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines()[1:]
    written = [float(line.split(",")[3]) for line in lines]
    assert written == list(results["three states"].to_frame()["value"])


@pytest.mark.parametrize("ending", ["tex", "md", "csv"])
def test_a_file_marks_a_result_that_did_not_converge(ending, tmp_path):
    out = tmp_path / f"a.{ending}"
    assert ddc("solve", "rust1987", "--max-iterations", 1, "--out", out).status == 3
    assert ("False" if ending == "csv" else "NOT CONVERGED") in out.read_text()


@pytest.mark.parametrize("name", ["solution", "one state", "scenarios", "comparison"])
def test_results_are_drawn(results, name, tmp_path):
    figure = results[name].plot(tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert all(axes.has_data() for axes in figure.axes)


def test_a_comparison_draws_predicted_against_observed_choices(results):
    axes, curve = results["comparison"].plot().axes[0], results["comparison"][0]._picture(True)[0]
    assert list(axes.lines[0].get_ydata()) == curve.predicted
    assert list(axes.collections[0].get_offsets()[:, 1]) == curve.observed


def test_a_solution_is_not_saved_over_its_estimates(results, tmp_path):
    results["comparison"][0].save(fit := tmp_path / "fit.json")
    assert ddc("solve", ZOO / "machine.ddc", "--estimates", fit, "--out", fit).status == 2


def test_pictures_show_the_results_numbers():
    model = ddclang.load("rust1987")
    solution = model.solve()
    value, policy = (axes.lines[0].get_ydata() for axes in solution.plot().axes)
    assert list(value) == list(solution.to_frame()["value"])
    assert policy[30] == pytest.approx(0.0043484, abs=5e-8)
    sweep = model.counterfactual(vary={"RC": [10.075, 5.0375]}, scenario="baseline")
    x, y = sweep.plot().axes[0].lines[0].get_data()
    assert (list(x), list(y)) == ([5.0375, 10.075], pytest.approx([0.0243756, 0.0109297], abs=5e-8))


@pytest.mark.parametrize(
    ("option", "name", "words"),
    [("--out", "a.doc", ".tex"), ("--plot", "a.csv", ".png"), ("--out", "no/a.md", "folder")],
)
def test_a_bad_file_is_refused_before_the_model_is_read(option, name, words, tmp_path):
    run = ddc("solve", "no_such_model", option, tmp_path / name)
    assert run.status == 2 and words in run.err


def test_a_missing_extra_names_its_install_command(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ddclang.Error, match=r'pip install "\.\[plot\]"'):
        results["solution"].plot()


def test_a_bar_shows_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    for terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda answer=terminal: answer
        outer = progress.track("ab", 2, "[Outer]")
        assert [y for x in outer for y in progress.track(x, 1, "Inner")] == ["a", "b"]
        assert ("[Outer]" in stream.getvalue()) == terminal and "Inner" not in stream.getvalue()


def test_a_notebook_cell_defines_a_model(tmp_path, monkeypatch, capsys):
    from IPython.core.interactiveshell import InteractiveShell

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = InteractiveShell()
    shell.run_cell("%load_ext ddclang")
    assert shell.run_cell("%%ddc saver" + AWKWARD).success
    assert shell.user_ns["saver"].states == 10
    assert not shell.run_cell("%%ddc saver" + AWKWARD.replace("log(c)", "log(cc)")).success
    shown = capsys.readouterr().out
    assert "saver:13:14: error" in shown and "Traceback" not in shown
