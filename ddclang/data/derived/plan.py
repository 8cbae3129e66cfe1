"""What the options ask to have worked out from a table's columns, before any row is read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ddclang.data.derived.states import CertainStates
from ddclang.data.expressions import names_in, parse_option
from ddclang.data.layouts.headers import Headers, header_score, observed
from ddclang.data.table import RawTable
from ddclang.errors import DataError, OptionError, Source, Span, did_you_mean, listing
from ddclang.flags import flag, verbatim
from ddclang.ir.program import Program
from ddclang.ir.variables import Domain, Variable
from ddclang.options import DataOptions
from ddclang.syntax import tree

# The positions of what one name stands for. A single column has the suffix "", and `x1`, `x2`… or
# `x_sams`, `x_costco`… have one for each period, player or product.
Family = Mapping[str, int]
SINGLE = ""

_DECIDING = ("state", "trait", "action")  # the roles from which a state may follow
_KEY_OPTIONS = {"id": "id", "t": "time", "market": "market", "player": "player"}


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for in a table."""

    names: Sequence[str]  # of all that `--column` may give it
    variables: Sequence[Variable]
    keys: Sequence[str]  # the default headers of the columns that place a row
    owners: Sequence[str]  # those of the keys or names that together name an agent
    extras: Sequence[str] = ()  # further headers
    program: Program | None = None
    horizon: int | None = None
    across: Domain | None = None  # the players or products, which may each have a column

    @property
    def suffix_labels(self) -> Sequence[str]:
        return self.across.labels if self.across else ()


@dataclass(frozen=True, eq=False)
class Formula:
    """A derived column, or with no `name` the condition of `--where`."""

    name: str | None
    expression: tree.Node
    uses: Mapping[str, Family]
    gives: Family
    copies: bool = False  # whether it only gives one of the file's columns a name


def key_texts(given: Any) -> list[str]:
    """Return the headers in `--id` or another option, which may be a list."""
    listed = isinstance(given, Collection) and not isinstance(given, str)
    return [] if given is None else [str(each) for each in (given if listed else [given])]


def words_in(text: Any) -> list[str]:
    """Return the headers that the right side of a `--column` may name."""
    with suppress(OptionError):
        return [str(text), *names_in(parse_option(str(text), "--column"))]
    return [str(text)]


def option_words(options: DataOptions) -> list[str]:
    """Return the columns that the options may name, but for `--column` and `--where`."""
    given = [options.weights, options.cluster, *(vars(options)[o] for o in _KEY_OPTIONS.values())]
    texts = [text for each in given for text in key_texts(each)]
    return [*texts, *(part.strip() for text in texts if "," in text for part in text.split(","))]


def used_columns(options: DataOptions, read: Iterable[str]) -> list[str]:
    """Return the names in `--column` that are `read`, or that those or the options need."""
    needed = {*read, *option_words(options)}
    needed.update(words_in(options.where) if options.where else ())
    used = []
    for name, text in reversed(list(options.columns.items())):
        if name in needed:
            used.append(name)
            needed.update(words_in(text))
    return used[::-1]


class Plan:
    """A table's headers with the derived ones after them, and the options for reading that table.

    A derived column hides one of the file's that has its name.
    """

    def __init__(self, file: RawTable, options: DataOptions, wanted: Wanted) -> None:
        self.file = file
        self.given = options
        self.wanted = wanted
        self.headers = list(file.headers)
        self.formulas: list[Formula] = []
        self.joint: dict[int, list[int]] = {}  # the parts of each key that has several
        self._reserved = [*(str(options.columns.get(n, n)) for n in wanted.names), *wanted.keys]
        self._in_file = Headers(file, self._reserved)
        self._defined: dict[str, Family] = {}
        program = wanted.program
        self._model_words = {*program.constants, *program.labels} if program else set()

        columns = self._plan_columns()
        keys = {option: self._plan_key(option) for option in ("id", "market")}
        self.options = replace(options, columns=columns, **keys)  # type: ignore[arg-type]
        self.sources = {v: found for v in wanted.variables if (found := self.source(v.name))}
        self.state_suffixes = [SINGLE]
        self.states, self.state_positions = self._plan_states()
        self.condition = None if options.where is None else self._plan_condition(options.where)

    @property
    def by_period(self) -> bool:
        """Whether the suffixes of a family are periods, and not players or products."""
        return self.wanted.across is None and self.key("t") is None

    def key(self, default: str) -> int | None:
        """Return the position of the column that places a row, such as `id` or `t`."""
        option = _KEY_OPTIONS.get(default)
        headers = self._current()
        if option and (chosen := getattr(self.options, option)) is not None:
            return headers.require(str(chosen), f"`{flag(option)}`")
        names = {str(self.options.columns.get(name, name)) for name in self.wanted.names}
        if option and default in names:
            return None
        return headers.find(str(self.options.columns.get(default, default)))

    def source(self, name: str) -> Family:
        """Return the columns from which the reader takes a name."""
        return self._defined.get(name) or self._family(name)

    def advice(self, word: str) -> str:
        """Return a hint for a word that names no column."""
        if word in self.given.columns:
            return "a `--column` can use only those before it: change their order"
        headers = [header for header in self.headers if header]
        hint = did_you_mean(word, headers, f"they have {listing(headers)}")
        return f"{hint}. {self.file.advice}" if self.file.advice else hint

    def _current(self) -> Headers:
        return Headers(replace(self.file, headers=self.headers), self._reserved)

    def _family(self, name: str) -> Family:
        """Return the file's column of this name, or else those that add a suffix to it."""
        if (position := self._in_file.find(name)) is not None:
            return {SINGLE: position}
        headers = self._current()
        for gap in ("_", "", ".", " "):
            found = {
                label: headers.find(f"{name}{gap}{label}") for label in self.wanted.suffix_labels
            }
            if any(k is not None for k in found.values()):
                return {label: k for label, k in found.items() if k is not None}
        return {str(number): k for number, k in sorted(headers.by_period(name).items())}

    def _add(self, name: str, suffixes: Iterable[str]) -> Family:
        """Give a derived column its places, and hide the file's columns of that name."""
        suffixes = list(suffixes)
        hidden = [k for k, header in enumerate(self.headers) if header == name]
        if suffixes != [SINGLE]:
            hidden += self._family(name).values()
        for k in hidden:
            self.headers[k] = ""
        first = len(self.headers)
        self.headers += [f"{name}_{suffix}" if suffix else name for suffix in suffixes]
        return {suffix: first + k for k, suffix in enumerate(suffixes)}

    # `--column`.

    def _plan_columns(self) -> dict[str, Any]:
        """Return what is left of `--column` for the reader: its own names, and any not used."""
        given = self.given.columns
        wanted = self.wanted
        keys = [key for key in wanted.keys if getattr(self.given, _KEY_OPTIONS[key]) is None]
        read = [*wanted.names, *keys, *wanted.extras, *filter(self._is_one_of_many, given)]
        helpers = {w for name, text in given.items() for w in words_in(text) if w != name}
        used = used_columns(self.given, read)
        left = {n: given[n] for n in given if n not in helpers and n not in used}
        for name in used:
            text = str(given[name])
            if name in wanted.names and self._is_alias(text):
                self._defined[name] = self._family(text)
                left[name] = text
                continue
            self._define(name, text)
            if name in wanted.names:
                left[name] = name
        return left

    def _is_one_of_many(self, name: str) -> bool:
        """Say whether a name is one period's, player's or product's column of a variable."""
        for stem in self.wanted.names:
            labelled = [f"{stem}_{label}" for label in self.wanted.suffix_labels]
            if header_score([stem, *labelled])([str(name)]) and name.lower() != stem.lower():
                return self._in_file.find(str(self.given.columns.get(stem, stem))) is None
        return False

    def _is_alias(self, text: str) -> bool:
        """Say whether the reader can be left to look for this header, or to miss it."""
        if text in self.given.columns and not self._family(str(self.given.columns[text])):
            return False  # it is derived, or a derived column hides it
        if text in self.given.columns and text not in self.wanted.names:
            return False
        if self._family(text):
            return True
        return text.isidentifier() and text not in {*self._defined, *self._model_words}

    def _define(self, name: str, text: str) -> None:
        if whole := self._in_file_whole(text):
            expression: tree.Node = tree.Name(Span(Source("--column", text), 0, len(text)), text)
            uses = {text: whole}
        else:
            expression = self._parsed(name, text)
            uses = self._uses(expression)
            if (
                not uses
                and did_you_mean(text, self.file.headers)
                and not self._is_fixed(expression)
            ):
                raise self._in_file.absent([text], f"Check the column for {verbatim(name)}.")
        suffixes = self._suffixes(name, uses)
        self._defined[name] = self._add(name, suffixes)
        self.formulas.append(Formula(name, expression, uses, self._defined[name], bool(whole)))

    def _is_fixed(self, expression: tree.Node) -> bool:
        """Say whether an expression uses nothing but numbers and the model's own words."""
        return set(names_in(expression)) <= self._model_words | self.given.columns.keys()

    def _in_file_whole(self, text: str) -> Family:
        if (position := self._in_file.find(text)) is not None:
            return {SINGLE: position}
        return {} if text in self._defined else self._family(text)

    def _parsed(self, name: str, text: str) -> tree.Node:
        try:
            return parse_option(text, "--column")
        except OptionError as error:
            absent = self._in_file.absent([text], "Nor is that an expression:")
            raise DataError(f"the column for {verbatim(name)}: {absent}\n{error}") from None

    def _uses(self, expression: tree.Node) -> dict[str, Family]:
        """Return the columns behind the words of an expression that name any."""
        uses = {}
        for word in names_in(expression):
            found = self.source(word) or self._standing_for_key(word)
            spelled_so = word in self._defined or word in self.file.headers
            if (SINGLE in found or len(found) > 1) and (
                spelled_so or word not in self._model_words
            ):
                uses[word] = found
        return uses

    def _standing_for_key(self, word: str) -> Family:
        """`id` and `t` stand for the columns that `--id` and `--time` name."""
        options = self.given
        chosen = getattr(options, _KEY_OPTIONS[word]) if word in self.wanted.keys else None
        rescaled = word == "t" and (options.first_period, options.period) != (None, None)
        return self.source(chosen) if isinstance(chosen, str) and not rescaled else {}

    def _suffixes(self, name: str, uses: Mapping[str, Family]) -> list[str]:
        several = {word: family for word, family in uses.items() if SINGLE not in family}
        if not several:
            return [SINGLE]
        if name not in self.wanted.names and name in option_words(self.given):
            word = next(iter(several))
            raise OptionError(
                f"{verbatim(name)} must be one column, but {verbatim(word)} stands for "
                f"{listing(self.headers[k] for k in several[word].values())}. Use one of those."
            )
        return list(dict.fromkeys(suffix for family in several.values() for suffix in family))

    # Keys, states and `--where`.

    def _plan_key(self, option: str) -> str | None:
        """Return the header of `--id` or `--market`, which is a new one if they name several."""
        given = getattr(self.given, option)
        if given is None:
            return None
        headers = self._current()
        texts = [part for text in key_texts(given) for part in _split_headers(text, headers)]
        if not texts:
            raise OptionError(f"`{flag(option)}` names no column: give one, or leave it out")
        if len(texts) == 1:
            return texts[0]
        parts = [headers.require(text, f"`{flag(option)}`") for text in texts]
        header = ",".join(texts)
        self.joint[self._add(header, [SINGLE])[SINGLE]] = parts
        return header

    def _plan_states(self) -> tuple[CertainStates | None, dict[Variable, Family]]:
        program = self.wanted.program
        variables = observed(self.wanted.variables)
        absent = [
            v
            for v in variables
            if v.role == "state" and v.name not in self.given.columns and not self.has_columns(v)
        ]
        if program is None or not absent:
            return None, {}
        given = [v for v in variables if v.role in _DECIDING and self.has_columns(v)]
        across = self.wanted.across
        states = CertainStates.among(program, absent, given, across.size if across else 1)
        families = {v.name: self.sources[v] for v in given}
        suffixes = self.state_suffixes = self._suffixes("", families)
        if suffixes == [SINGLE] and all(self.key(key) is None for key in ("id", "t")):
            return None, {}  # the rows are separate observations
        positions = {}
        for state in states.states:
            common = state.market and not self.by_period
            positions[state] = self._add(state.name, [SINGLE] if common else suffixes)
            self._defined[state.name] = positions[state]
        return states, positions

    def has_columns(self, variable: Variable) -> bool:
        """A lone `x2` is not `x`, and nor are `x1` and `x2` where each row has its period."""
        family = self.sources.get(variable, {})
        in_game = "player" in self.wanted.keys and self.key("player") is None
        return SINGLE in family or (bool(family) and (self.by_period or in_game))

    def _plan_condition(self, text: str) -> Formula:
        expression = parse_option(text, "--where")
        uses = {word: found for word, found in self._uses(expression).items() if SINGLE in found}
        self.headers.append("")
        self.formulas.append(Formula(None, expression, uses, {SINGLE: len(self.headers) - 1}))
        return self.formulas[-1]


def _split_headers(text: str, headers: Headers) -> list[str]:
    """Split a list of headers at its commas, but for those that are inside a header."""
    parts = text.split(",")
    found = []
    while parts:
        longest = (k for k in range(len(parts), 1, -1) if headers.has(",".join(parts[:k])))
        count = next(longest, 1)
        found.append(",".join(parts[:count]))
        parts = parts[count:]
    return [each.strip() for each in found if each.strip()] if "," in text else [text]
