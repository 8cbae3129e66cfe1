"""The TextMate grammar and the Pygments lexer know the Lark grammar's keywords, and no others."""

import json
import re

from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from pygments.token import Error, Keyword

from conftest import ROOT
from ddclang.editing.words import KEYWORDS, MODIFIERS, RESERVED
from ddclang.errors import Source
from ddclang.syntax.parser import tokens
from ddclang.syntax.split import split

GRAMMAR = (ROOT / "grammars" / "ddc.lark").read_text(encoding="utf-8")
WORDS = set(re.findall(r"^\w+: /([a-z]+)\\b", GRAMMAR, re.MULTILINE))
TEXTMATE = json.loads((ROOT / "editors/vscode/syntaxes/ddc.tmLanguage.json").read_text())
COLOURED = ("storage.", "keyword.control")
TEXT = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "models").glob("*.ddc"))
TEXT += "state market in {stop, go}\nparam simplex = 1\nlet when = 2 * simplex\nterminal = 0\n"


def test_each_list_of_keywords_is_the_grammars():
    assert {*KEYWORDS, *MODIFIERS, *RESERVED} == WORDS
    assert set(re.search(r"NAME: /\(\?!\(([a-z|]+)\)", GRAMMAR)[1].split("|")) == set(RESERVED)
    rules = [rule["match"] for rule in TEXTMATE["patterns"] if rule["name"].startswith(COLOURED)]
    assert set(re.findall(r"(?<!\\)\b[a-z]{2,}", " ".join(rules))) == WORDS


def test_both_colour_the_words_that_the_parser_takes_for_keywords():
    parsed = {
        span.start + word.start_pos
        for span, _ in split(Source("", TEXT))
        for word in tokens(span.text)
        if word in WORDS and word.type != "NAME"
    }

    def starts(start, text):
        return {start + word.start() for word in re.finditer(r"\w+", text)}

    lexed = list(get_lexer_by_name("ddc").get_tokens_unprocessed(TEXT))
    assert Error not in {kind for _, kind, _ in lexed}
    assert set().union(*(starts(k, text) for k, kind, text in lexed if kind in Keyword)) == parsed
    rules = TEXTMATE["patterns"]
    found = re.finditer("|".join(f"({rule['match']})" for rule in rules), TEXT, re.MULTILINE)
    coloured = [m for m in found if rules[m.lastindex - 1]["name"].startswith(COLOURED)]
    assert set().union(*(starts(m.start(), m[0]) for m in coloured)) == parsed
    assert get_lexer_for_filename("bus.ddc").name == "ddclang"
