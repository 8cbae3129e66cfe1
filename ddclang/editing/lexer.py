"""A lexer for LaTeX's minted, Sphinx and notebooks, which Pygments finds by the name `ddc`."""

from __future__ import annotations

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from ddclang.editing.words import KEYWORDS, MODIFIERS, PREFIXES, RESERVED


class DdcLexer(RegexLexer):  # type: ignore[misc]
    name = "ddclang"
    aliases: ClassVar[list[str]] = ["ddc", "ddclang"]
    filenames: ClassVar[list[str]] = ["*.ddc"]
    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (r"#.*", Comment.Single),
            (rf"^((?:(?:{'|'.join(PREFIXES)}) +)*(?:{'|'.join(KEYWORDS)}))\b", Keyword.Declaration),
            (words(RESERVED, suffix=r"\b"), Keyword),
            (r"\"[^\"\n]*\"|'[^'\n]*'", String),
            (rf"(?<=[\w)\]}}] )(?:{'|'.join(MODIFIERS)})\b(?! *[=~\[]| +in\b)", Keyword),
            (r"inf\b", Name.Constant),
            (r"[^\W\d][\w\u0300-\u036f]*(?=\()", Name.Function),
            (r"[^\W\d][\w\u0300-\u036f]*", Name),
            (r"([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?", Number),
            (r"\.\.|[=!<>]=|[-+*/%^<>=~]", Operator),
            (r"[()\[\]{},:]", Punctuation),
            (r"[^\S\n]+|\n", Whitespace),
        ]
    }
