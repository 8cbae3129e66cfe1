"""What an editor asks of a model's text: its faults, its names, and what may be typed next."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from ddclang.analysis.check import survey
from ddclang.editing.words import KEYWORDS, MODIFIERS, PREFIXES, RESERVED
from ddclang.errors import Error, ModelError, Source, SourceFault, Span
from ddclang.ir.check.declarations import Overrides
from ddclang.ir.check.laws import DISTRIBUTIONS
from ddclang.ir.check.mistakes import likely_mistakes
from ddclang.ir.check.names import CALLABLE, DECLARING, IN_GAMES
from ddclang.kinds import compile_model
from ddclang.limits import Limits
from ddclang.sources import check_size
from ddclang.syntax import parse_statements, tree

MOST_COMPUTED = 20_000  # states, over all periods, of a model whose arrays an editor waits for
_WORD = re.compile(r"[\w\u0300-\u036f]+")


class Document:
    def __init__(self, source: Source, folder: Path) -> None:
        self.source = source
        self.folder = folder

    @np.errstate(all="ignore")
    def faults(self, compute: bool) -> tuple[list[SourceFault], list[SourceFault]]:
        """Return the errors and the warnings: with `compute`, those that show in the arrays too."""
        try:
            check_size(len(self.source.text), self.source, Limits())
            model = compile_model(self.source, Overrides(Limits(), self.folder))
            if compute and model.states * (model.program.horizon or 1) <= MOST_COMPUTED:
                return [], list(survey(model)[1].mistakes)
            return [], list(likely_mistakes(model.program))
        except ModelError as error:
            return list(error.diagnostics), []
        except Error as error:
            return [SourceFault(Span(self.source, 0, 1), str(error))], []

    @cached_property
    def statements(self) -> list[tree.Statement]:
        try:
            check_size(len(self.source.text), self.source, Limits())
            return parse_statements(self.source, Limits())[0]
        except ModelError:
            return []

    def word_at(self, offset: int) -> Span | None:
        text = self.source.text
        start = text.rfind("\n", 0, offset) + 1
        if "#" in re.sub(r"\"[^\"]*\"|'[^']*'", "", text[start:offset]):
            return None
        for word in _WORD.finditer(text, start, (text.find("\n", offset) + 1) or len(text)):
            if word.start() <= offset <= word.end():
                return Span(self.source, *word.span())
        return None

    def definition(self, offset: int) -> tuple[Span, tree.Statement] | None:
        """Return where the name at `offset` is declared, and the statement that does so."""
        if (word := self.word_at(offset)) is None:
            return None
        wanted = unicodedata.normalize("NFC", word.text)
        found = list(self._names(offset))
        return next(((span, statement) for name, span, statement in found if name == wanted), None)

    def _names(self, offset: int) -> Iterator[tuple[str, Span, tree.Statement]]:
        """Yield what is known at `offset`: its statement's own variables, then names and labels."""
        for statement in self.statements:
            if statement.span.start <= offset <= statement.span.end:
                own = [
                    node.variable
                    for node in tree.walk(statement)
                    if isinstance(node, tree.Over)
                    and node.domain
                    and node.span.start <= offset <= node.span.end
                ]
                own = [*reversed(own), *(statement.indices if statement.keyword == "let" else ())]
                yield from ((name.id, name.span, statement) for name in own)
        for statement in self.statements:
            if statement.name and statement.name.id and statement.keyword in DECLARING:
                yield statement.name.id, statement.name.span, statement
            elif built_in := _BUILT_IN.get(statement.keyword):
                yield built_in, statement.span, statement
        for statement in self.statements:
            if isinstance(statement.domain, tree.SetOf):
                labels = (item for item in statement.domain.items if isinstance(item, tree.Name))
                yield from ((label.id, label.span, statement) for label in labels)

    def declaration(self, statement: tree.Statement) -> str:
        """Return a statement with its comments: that beside it, and any just above it."""
        text = self.source.text
        span = statement.span
        above: list[str] = []
        for line in reversed(text[: span.start].split("\n")[:-1]):
            if not line.lstrip().startswith("#"):
                break
            above.insert(0, line.strip())
        end = (text.find("\n", span.end) + 1) or len(text)
        return "\n".join([*above, text[span.start : end].rstrip()])

    def completions(self, offset: int) -> dict[str, tuple[str, tree.Statement | None]]:
        """Return the words that could be typed here, each with its kind and its declaration."""
        text = self.source.text
        line = text[text.rfind("\n", 0, offset) + 1 : offset]
        within = [s for s in self.statements if s.span.start < offset - len(line) <= s.span.end]
        if "#" in line:
            return {}
        if re.fullmatch(rf"(({'|'.join(PREFIXES)})\s+)*\w*", line) and not within:
            return dict.fromkeys(KEYWORDS, ("keyword", None))
        if re.search(r"~\s*\w*$", line):
            return dict.fromkeys(DISTRIBUTIONS, ("function", None))
        found: dict[str, tuple[str, tree.Statement | None]] = {}
        for name, _, statement in self._names(offset):
            found.setdefault(name, ("name", statement))
        game = any(statement.keyword == "players" for statement in self.statements)
        keyword = within[0].keyword if within else line.partition(" ")[0]
        modifiers = [word for word, owners in MODIFIERS.items() if keyword in owners]
        return {
            **dict.fromkeys(
                [*RESERVED, *modifiers, "inf", *["rivals", "players"] * game], ("keyword", None)
            ),
            **dict.fromkeys(CALLABLE + IN_GAMES * game, ("function", None)),
            **found,
        }


_BUILT_IN = {"horizon": "t", "players": "player", "products": "product"}
