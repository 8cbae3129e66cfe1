"""R's saved objects as rdata parses them. Nothing is converted until it is asked for."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import as_text
from ddclang.data.files.source import DataFile
from ddclang.errors import DataError, import_extra
from ddclang.runtime.files import decode

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # the flags of a string
_RAW, _PACKAGE, _BASE_NAMESPACE = 24, 248, 250  # types that rdata does not parse
_HAS_ATTRIBUTES = 1 << 9
_NUMERIC_TYPES = ("LGL", "INT", "REAL", "RAW")


@dataclass(frozen=True)
class RObject:
    """One of R's objects. `node` is rdata's record of it."""

    node: Any
    source: DataFile
    encoding: str | None  # of the strings that do not say theirs

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    @cached_property
    def attributes(self) -> dict[str, RObject]:
        node = self.node.value[2] if self.type == "ALTREP" else self.node.attributes
        return {} if node is None else dict(self._child(node).pairs())

    @cached_property
    def classes(self) -> list[str]:
        return self.texts_of("class")

    def texts_of(self, attribute: str) -> list[str]:
        """Return an attribute as texts, with an empty one for NA."""
        cells = self.attributes[attribute].cells() if attribute in self.attributes else None
        if cells is None:
            return []
        return ["" if cell is None else as_text(cell) for cell in np.ma.asarray(cells).tolist()]

    def pairs(self) -> Iterator[tuple[str, RObject]]:
        """Yield the names and values of a pair list, such as a workspace."""
        link = self
        while link.type == "LIST":
            value, rest = link.node.value
            tag = link.node.tag
            name = "" if tag is None else self._text(self._child(tag).node.value)
            yield name or "", self._child(value)
            link = self._child(rest)

    def items(self) -> list[tuple[str, RObject]]:
        """Return the names and values of a list, such as a data frame."""
        plain = self._unwrapped()
        if plain.type != "VEC":
            return []
        values = [self._child(node) for node in plain.node.value]
        return list(zip(self.texts_of("names") or [""] * len(values), values, strict=True))

    def cells(self) -> NDArray[Any] | None:
        """Return an atomic vector's values, or None. An NA is masked, NaN or None."""
        plain = self._unwrapped()
        if plain.type in _NUMERIC_TYPES:
            values: NDArray[Any] = plain.node.value
            return values
        if plain.type == "STR":
            return np.array([self._text(node) for node in plain.node.value], dtype=object)
        if plain._compact_kind() in ("compact_intseq", "compact_realseq"):
            size, first, step = plain.node.value[1].value
            self.source.require_room(8 * int(size))
            return np.asarray(int(first) + int(step) * np.arange(int(size)))
        return None

    def _unwrapped(self) -> RObject:
        """Return the vector in a wrapper, or the numbers that R has yet to turn into strings."""
        kind = self._compact_kind()
        if kind.startswith("wrap_") or kind == "deferred_string":
            return self._child(self.node.value[1].value[0])._unwrapped()
        return self

    def _compact_kind(self) -> str:
        if self.type != "ALTREP":
            return ""
        symbol = self._child(self.node.value[0].value[0])
        return self._text(symbol.node.value) or ""

    def _child(self, node: Any) -> RObject:
        return RObject(node.referenced_object or node, self.source, self.encoding)

    def _text(self, node: Any) -> str | None:
        raw: bytes | None = node.value
        if raw is None:
            return None
        if raw.isascii():
            return raw.decode()
        flags = node.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        try:
            return raw.decode(encoding or "utf-8")
        except (UnicodeError, LookupError):
            return decode(raw)


def parse_r(source: DataFile, encoding: str | None) -> RObject:
    """Return what an .rds file holds, or a workspace's pair list."""
    rdata = import_extra("rdata", "formats", "Reading R's files")
    content = source.read()
    try:
        parsed = _parse(rdata, content)
    except (NotImplementedError, RecursionError):
        raise DataError(
            f"{source.name} holds more objects, or other kinds, than can be read. In R, save "
            "the data frame alone, with `saveRDS(x, file)`."
        ) from None
    return RObject(parsed.object, source, encoding or parsed.extra.encoding)


def _parse(rdata: ModuleType, content: bytes) -> Any:
    try:
        return rdata.parser.parse_data(content, expand_altrep=False)
    except (NotImplementedError, ValueError):
        _, mark, body = content.partition(b"X\n\0")
        if not mark or len(content) - len(body) > len(b"RDX3\nX\n\0"):
            raise
        return _parse_rare_types(rdata, b"\0" + body)


def _parse_rare_types(rdata: ModuleType, body: bytes) -> Any:
    """Parse a file with raw vectors or packages' environments, at which rdata stops."""
    records = importlib.import_module("rdata.parser._parser")
    base: Any = importlib.import_module("rdata.parser._xdr").ParserXDR

    class Parser(base):  # type: ignore[misc]
        def parse_R_object(
            self, references: Any = None, repeats: Any = None, info_int: int | None = None
        ) -> Any:
            start = self.file.tell()
            flags = self.parse_int()
            in_bytecode = info_int in [kind.value for kind in records.BYTECODE_SPECIAL_SET]
            if in_bytecode or flags & 0xFF not in (_RAW, _PACKAGE, _BASE_NAMESPACE):
                self.file.seek(start)
                return super().parse_R_object(references, repeats, info_int)
            node = rdata.parser.RObject(records.parse_r_object_info(0), None, None)
            if flags & 0xFF == _RAW:
                node.info = records.parse_r_object_info(flags)
                node.value = np.frombuffer(self.parse_string(self.parse_int()), np.uint8)
                if flags & _HAS_ATTRIBUTES:
                    node.attributes = self.parse_R_object(references)
            elif flags & 0xFF == _PACKAGE:
                self.parse_int()  # always 0
                node.value = [self.parse_R_object(references) for _ in range(self.parse_int())]
                references.append(node)
            return node

    return Parser(memoryview(body), expand_altrep=False, altrep_constructor_dict={}).parse_all()
