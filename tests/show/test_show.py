import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddclang
from ddclang.show.latex import LatexPrinter
from ddclang.show.text import TextPrinter
from ddclang.syntax import parse_expression
from support.checks import ddc

OPERATORS = ["+", "-", "*", "/", "%", "^", "<", "==", "and", "or"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["1", "2", "3", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("({} {})".format, st.sampled_from(["-", "not"]), inner),
        st.builds("(if {} then {} else {})".format, inner, inner, inner),
    ),
    max_leaves=7,
)


def value(text):
    try:
        model = ddclang.parse(f"const c = {text}\naction a in {{0}}\npayoff = 0\ndiscount 0")
    except ddclang.ModelError:
        return None
    return model.constants["c"]


@given(EXPRESSIONS)
@settings(max_examples=150, deadline=None, database=None, derandomize=True)
def test_printing_keeps_an_expressions_value(text):
    assert value(TextPrinter()(parse_expression(text, "test"))) == pytest.approx(value(text))


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("theta11 * (x == keep)", r"\theta_{11} \cdot \mathbf{1}\{x = \text{keep}\}"),
        ("(x + 1) / (2 * β)", r"\frac{x + 1}{2 \cdot \beta}"),
        ("(x / 2)^2", r"\left(\frac{x}{2}\right)^{2}"),
        ("(-x)^(1 - x)", "(-x)^{1 - x}"),
        ("x - (x - 1)", "x - (x - 1)"),
        ("next(x)^2", "(x')^{2}"),
        ("1e-7^x", r"(1 \times 10^{-7})^{x}"),
        ("a1 + a_1", r"\texttt{a1} + \texttt{a\_1}"),
    ],
)
def test_latex_notation(text, latex):
    say = LatexPrinter({"theta11", "x", "β", "a1", "a_1"}, ["keep"])
    assert say(parse_expression(text, "test")) == latex


def test_show_keeps_the_models_names_and_gives_current_values():
    text = ddc("show", "rust1987", "--set", "RC=4").out
    assert "V(mileage) = E_{eps}[ max_{decision} E[u + beta * V(mileage')] ]" in text
    assert "mileage' = min(used + step, bins - 1)" in text
    assert "RC = 4\n" in text


def test_the_equation_avoids_the_models_own_letters():
    text = "state V in {0}\naction u in {0}\npayoff = u\nnext V = 0\ndiscount 0.5\nhorizon 3"
    assert "W_{t}(V) = max_{u} E[U + 0.5 * W_{t+1}(V')]" in ddclang.parse(text).show()


def test_json_and_out(tmp_path):
    run = ddc("show", "rust1987", "--json", "--out", tmp_path / "a.tex")
    assert run.json["form"] == "latex"
    assert (tmp_path / "a.tex").read_text() == run.json["text"] + "\n"
    assert ddc("show", "rust1987", "--latex", "--pyomo").status == 2
