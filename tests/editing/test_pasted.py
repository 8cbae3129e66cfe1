"""Text from a paper or a word processor: look-alike characters, and odd breaks."""

import pytest

import ddclang

TEXT = """\
param profit = 1
state x in 0..9
shock eps[a] ~ gumbel()
action a in {0, 1}
payoff = profit * a - 0.1 * x^2 * (x <= 5) + eps[a]
next x = min(x + a, 9)
discount 0.9
"""


def first_fault(text):
    with pytest.raises(ddclang.ModelError) as caught:
        ddclang.parse(text)
    return caught.value.diagnostics[0]


@pytest.mark.parametrize(
    ("typed", "pasted", "hint"),
    [
        ("~", "∼", "`~` in place of `∼` (U+223C)"),
        ("~", "˜", "`~` in place of `˜`"),
        ("~", "～", "`~` in place of `～`"),
        ("- 0.1", "— 0.1", "`-` in place of `—`"),
        ("* a", "∗ a", "`*` in place of `∗`"),
        ("<=", "⩽", "`<=` in place of `⩽`"),
        ("a in", "a ∈", "`in` in place of `∈`"),
        ("..", "…", "`..` in place of `…`"),
        ("0, 1", "0， 1", "`,` in place of `，`"),
        ("0.9", "0.9；", "remove the `;`"),
        ("x^2", "xˆ2", "did you mean `x^2`?"),
        ("x^2", "x²", "did you mean `x^2`?"),
        ("profit *", "proﬁt *", "`fi` in place of `ﬁ`"),
        ("* a", "* а", "`a` in place of `а` (U+0430)"),
        ("state", "stаte", "did you mean `state`? If so, write a plain `a`"),
        ("param", "model m “title”\nparam", '`"` in place of `“`'),
    ],
)
def test_a_look_alike_suggests_what_to_type(typed, pasted, hint):
    assert hint in first_fault(TEXT.replace(typed, pasted)).hint


def test_a_name_in_another_alphabet_is_no_look_alike():
    assert ddclang.parse(TEXT.replace("profit", "рост")).parameters == {"рост": 1}
    assert "operator" in first_fault(TEXT.replace("profit * a", "profit ре")).hint


@pytest.mark.parametrize("mark", ["\f", "\u2028"])
def test_an_excerpt_counts_and_shows_whole_lines(mark):
    fault = first_fault(f"# one{mark}line\n" + TEXT.replace("* a -", f"*{mark}b -"))
    place, excerpt, marks, *_ = str(fault).splitlines()
    assert ":6:19: error" in place
    assert excerpt.endswith("+ eps[a]") and excerpt[marks.index("^")] == "b"


def test_a_page_break_before_a_statement_is_no_indent():
    assert ddclang.parse(TEXT.replace("payoff", "\fpayoff")).states == 10
