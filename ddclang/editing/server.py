"""`ddc lsp`: a language server on standard input and output."""

from __future__ import annotations

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path
from pygls.workspace import TextDocument

import ddclang
from ddclang.editing.document import Document
from ddclang.editing.layout import formatted
from ddclang.errors import ModelError, Source, SourceFault, Span
from ddclang.limits import Limits
from ddclang.runtime.files import plain_lines

_KINDS = {
    "keyword": types.CompletionItemKind.Keyword,
    "function": types.CompletionItemKind.Function,
    "name": types.CompletionItemKind.Variable,
}
_MOST_SHOWN = 2000  # characters of a declaration
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")  # as the protocol ends one

server = LanguageServer("ddclang", ddclang.__version__)


class _ProtocolDocument(TextDocument):
    """pygls also ends a line at a form feed or U+2028, and so would put later edits elsewhere."""

    @property
    def lines(self) -> tuple[str, ...]:
        return tuple(_LINE.findall(self.source))


class _Opened:
    """A document, and the way between its offsets and the editor's positions."""

    def __init__(self, params: Any) -> None:
        self.uri = params.text_document.uri
        self.held = server.workspace.get_text_document(self.uri)
        path = (
            Path(to_fs_path(self.uri) or "model") if self.uri.startswith("file:") else Path("model")
        )
        self.source = Source(path.name, plain_lines(self.held.source))
        self.document = Document(self.source, path.resolve().parent)
        self._units = self.held.position_codec.client_num_units

    def offset(self, position: types.Position) -> int:
        lines = self.source.text.split("\n")
        line = "".join(lines[position.line : position.line + 1])
        column = 0
        units = 0
        while column < len(line) and units < position.character:
            column, units = column + 1, units + self._units(line[column])
        start = sum(len(before) + 1 for before in lines[: position.line])
        return min(start + column, len(self.source.text))

    def position(self, offset: int) -> types.Position:
        before = self.source.text[:offset]
        return types.Position(before.count("\n"), self._units(before.rpartition("\n")[2]))

    def range(self, span: Span) -> types.Range:
        """A line that the checker implies has no place of its own, so it gets the file's start."""
        start, end = (span.start, span.end) if span.source == self.source else (0, 1)
        return types.Range(self.position(start), self.position(end))

    def publish(self, compute: bool) -> None:
        def listed(faults: list[SourceFault], severity: Any) -> list[types.Diagnostic]:
            return [
                types.Diagnostic(
                    self.range(fault.span),
                    f"{fault.message}\n{fault.hint}".strip(),
                    severity,
                    source="ddc",
                )
                for fault in faults
            ]

        errors, warnings = self.document.faults(compute)
        kinds = types.DiagnosticSeverity
        found = listed(errors, kinds.Error) + listed(warnings, kinds.Warning)
        server.text_document_publish_diagnostics(
            types.PublishDiagnosticsParams(self.uri, found, self.held.version)
        )


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def _opened(params: types.DidOpenTextDocumentParams) -> None:
    item = params.text_document
    server.workspace.text_documents[unquote(item.uri)] = _ProtocolDocument(
        item.uri, item.text, item.version, position_codec=server.workspace.position_codec
    )
    _Opened(params).publish(compute=True)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def _saved(params: types.DidSaveTextDocumentParams) -> None:
    _Opened(params).publish(compute=True)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
def _changed(params: types.DidChangeTextDocumentParams) -> None:
    _Opened(params).publish(compute=False)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    server.text_document_publish_diagnostics(
        types.PublishDiagnosticsParams(params.text_document.uri, [])
    )


@server.feature(types.TEXT_DOCUMENT_HOVER)
def _hover(params: types.HoverParams) -> types.Hover | None:
    opened = _Opened(params)
    if (found := opened.document.definition(opened.offset(params.position))) is None:
        return None
    text = opened.document.declaration(found[1])[:_MOST_SHOWN]
    fence = "`" * (3 + text.count("`"))  # a comment must not close it
    shown = types.MarkupContent(types.MarkupKind.Markdown, f"{fence}ddc\n{text}\n{fence}")
    return types.Hover(shown)


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def _definition(params: types.DefinitionParams) -> types.Location | None:
    opened = _Opened(params)
    found = opened.document.definition(opened.offset(params.position))
    return types.Location(opened.uri, opened.range(found[0])) if found else None


@server.feature(types.TEXT_DOCUMENT_COMPLETION)
def _completion(params: types.CompletionParams) -> list[types.CompletionItem]:
    opened = _Opened(params)
    found = opened.document.completions(opened.offset(params.position))
    return [
        types.CompletionItem(word, kind=_KINDS[kind], detail=line.span.text[:100] if line else None)
        for word, (kind, line) in found.items()
    ]


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def _formatting(params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    opened = _Opened(params)
    try:
        text = formatted(opened.source, Limits())
    except ModelError:  # the editor shows those errors already
        return None
    whole = opened.range(Span(opened.source, 0, len(opened.source.text)))
    ending = "\r\n" if "\r\n" in opened.held.source else "\n"
    return [] if text == opened.source.text else [types.TextEdit(whole, text.replace("\n", ending))]


def serve() -> None:
    output = sys.stdout.buffer
    with redirect_stdout(sys.stderr):  # nothing but the protocol may reach the editor
        server.start_io(sys.stdin.buffer, output)
