"""From a column's cells to the values of a model's variable."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddclang.data.column import Column, as_text
from ddclang.data.numerals import as_numbers
from ddclang.data.panel import narrowest
from ddclang.diagnostics import Diagnostic
from ddclang.errors import OptionError, did_you_mean, listing
from ddclang.ir.variables import REALS, ROUNDING, Domain, Variable
from ddclang.text.spelling import MISSING, fold, read_number
from ddclang.typing import Bools, Floats

TRUTH = {"false": 0, "true": 1}
_YES_NO = TRUTH | {"no": 0, "yes": 1, "f": 0, "t": 1, "n": 0, "y": 1}


def read_variable(
    variable: Variable,
    columns: Sequence[Column],
    recode: Mapping[Any, Any],
    warnings: list[Diagnostic],
) -> list[NDArray[Any]]:
    """Return the cells of columns that are coded alike: as positions, if the domain is finite."""
    targets = _targets(variable, recode)
    usable = partial(_usable, variable.domain, targets)
    columns = [as_numbers(column, warnings, usable) for column in columns]
    if variable.domain.labels:
        from_zero = any(np.any(column.numbers == 0) for column in columns)
        return [_labelled(variable, column, targets, from_zero) for column in columns]
    return [_numeric(variable, column, targets, warnings) for column in columns]


def read_unrounded(
    variable: Variable, columns: Sequence[Column], recode: Mapping[Any, Any]
) -> list[Floats]:
    """Return the numbers that `read_variable` puts on a grid's points. It gives the warnings."""
    targets = _targets(variable, recode)
    usable = partial(_usable, variable.domain, targets)
    real = replace(variable, domain=REALS)
    return [_numeric(real, as_numbers(column, [], usable), targets, []) for column in columns]


def _usable(domain: Domain, targets: Mapping[str, float], numbers: Floats) -> bool:
    """Say whether a variable can take a column of these numbers, given what `--labels` maps."""
    unmapped = numbers[~np.isin(numbers, [read_number(code) for code in targets])]
    if not unmapped.size:
        return True
    if domain.labels:
        return not targets and bool(np.isin(unmapped, np.arange(domain.size)).all())
    if domain.is_grid:  # which lets some values lie beyond its ends
        return bool(np.any((unmapped >= domain.low) & (unmapped <= domain.high)))
    inside = domain.locate(unmapped) >= 0 if domain.finite else _contains(domain, unmapped)
    return bool(inside.all())


def read_weights(column: Column, warnings: list[Diagnostic]) -> Floats:
    column = as_numbers(column, warnings)
    column.refuse_empty(column.missing, "weight")
    numbers = column.numbers
    column.refuse(
        ~np.isfinite(numbers) | (numbers < 0), "is not a weight. Give a number from 0 up."
    )
    return column.spread(numbers, np.nan)


def read_extra(column: Column, warnings: list[Diagnostic]) -> Floats:
    """Return a column's numbers. If it has anything else, number its values in order."""
    column = as_numbers(column, warnings).compact()
    numbers = column.numbers
    given = ~column.missing
    column.refuse(np.isinf(numbers), "is not a finite number. Correct it, or leave the cell empty.")
    words = given & np.isnan(numbers)
    too_long = column.values.dtype.kind != "f" and np.any(np.abs(numbers) > 2**53)
    if words.any() or too_long:
        if 0 < words.sum() < given.sum() / 2:
            cells = np.flatnonzero(column.spread(words, False))
            message = (
                f"{column.place(cells)}: text among numbers, so the whole column is taken as names."
            )
            warnings.append(Diagnostic("text-among-numbers", message, column.headers[:1]))
        numbers = np.full(len(given), np.nan)
        numbers[given] = np.unique(column.values[given], return_inverse=True)[1]
    return column.spread(numbers, np.nan)


def _labelled(
    variable: Variable, column: Column, targets: dict[str, float], from_zero: bool
) -> NDArray[Any]:
    name = variable.name
    labels = variable.domain.labels
    truth = _truth_positions(labels)
    known = {word: truth[value] for word, value in TRUTH.items() if truth}
    known |= _by_label(labels)
    numbers = column.numbers
    found = _positions(column.words, known)
    if column.is_text and column.value_labels and np.isnan(found[column.has_label]).all():
        found = _positions(column.values, known)  # the model's labels may be the file's codes
    named = ~np.isnan(found)
    recoded = _recode(column, targets, found)
    unread = np.isnan(found) & ~column.missing & ~recoded

    # A bare number is a position, unless other codes in the column show another numbering.
    coded = ~np.isnan(found) & ~np.isnan(numbers) & (named | recoded)
    if np.all(found[coded] == numbers[coded]):
        bare = unread & (numbers == np.rint(numbers))
        if column.value_labels:
            bare &= ~column.has_label
        in_range = bare & (numbers >= 0) & (numbers <= len(labels))
        if not from_zero and not coded.any():
            column.refuse(
                in_range,
                f"could count the labels of `{name}` from 0 or from 1. Say which, with "
                f"`{_option(name, range(1, len(labels) + 1), labels)}` or "
                f"`{_option(name, range(len(labels)), labels)}`.",
            )
        if truth == (1, 0) and not coded.any():
            column.refuse(
                in_range & (numbers < 2),
                f"could be a position among the labels of `{name}`, or true or false. Say which, "
                f"with `{_option(name, (1, 0), labels)}` or `{_option(name, (0, 1), labels)}`.",
            )
        positional = in_range & (numbers < len(labels))
        found[positional] = numbers[positional]
        unread &= ~positional
    if unread.any():
        first = column.words[int(np.argmax(unread))]
        example = f"`--labels {name}=CODE:{labels[0]},…`"
        hint = did_you_mean(first, labels, f"correct it, or map the data's codes with {example}.")
        column.refuse(unread, f"is not one of the values of `{name}`, {variable.domain}: {hint}")
    return column.spread(np.nan_to_num(found, nan=-1).astype(narrowest(len(labels))), -1)


def _positions(words: Iterable[str], known: Mapping[str, int]) -> Floats:
    return np.array([known.get(w, known.get(fold(w), np.nan)) for w in words], dtype=float)


def _numeric(
    variable: Variable, column: Column, targets: dict[str, float], warnings: list[Diagnostic]
) -> NDArray[Any]:
    name = variable.name
    domain = variable.domain
    numbers = column.numbers.copy()
    if column.is_text and domain.size == 2:
        low, high = domain.values
        binary = {low, high} == {0, 1}
        for k in np.flatnonzero(np.isnan(numbers)):
            truth = (_YES_NO if binary else TRUTH).get(fold(column.values[k]))
            if truth is not None:
                numbers[k] = truth if binary else domain.values[truth]
    recoded = _recode(column, targets, numbers)
    given = np.where(recoded, ~np.isnan(numbers), ~column.missing)
    fix = f"Correct it, leave the cell empty, or map it with `--labels {name}=CODE:VALUE`."
    column.refuse(given & ~np.isfinite(numbers), f"is not a number, which `{name}` must be. {fix}")
    outside = f"is not one of the values of `{name}`, {domain}. {fix}"
    if variable.role == "noise":
        outside += (
            f" If it is right, give `{name}` (line {variable.span.line}) more values: for a"
            ' `categorical(p)`, lengthen `p` with `--set "p=[…]"`.'
        )
    if not domain.finite:
        column.refuse(given & ~_contains(domain, numbers), outside)
        return column.spread(numbers, np.nan)

    numbers[~np.isfinite(numbers)] = domain.values[0]
    if domain.is_grid:
        positions = domain.nearest(numbers)
        slack = ROUNDING * (1 + np.abs(numbers))
        beyond = (numbers < domain.low - slack) | (numbers > domain.high + slack)
        if beyond.any() and (cells := np.flatnonzero(column.spread(beyond, False))).size:
            message = (
                f"{len(cells):,} value{'s lie' if len(cells) > 1 else ' lies'} beyond the ends of "
                f"`{name}`, {domain}, and went to the nearest end ({column.place(cells)})."
            )
            warnings.append(Diagnostic("beyond-grid", message, [name]))
    else:
        positions = domain.locate(numbers)
        column.refuse(positions < 0, outside)
    return column.spread(np.where(given, positions, -1).astype(narrowest(domain.size)), -1)


def _contains(domain: Domain, numbers: Floats) -> Bools:
    if domain.kind == "counts":
        return np.asarray((numbers >= 0) & (numbers == np.rint(numbers)))
    above = numbers >= domain.low if domain.closed[0] else numbers > domain.low
    below = numbers <= domain.high if domain.closed[1] else numbers < domain.high
    return above & below


def _by_label(labels: Sequence[str]) -> dict[str, int]:
    """Return positions by spelling, and by folded spelling where only one label has it."""
    folded = [fold(label) for label in labels]
    loose = {word: k for k, word in enumerate(folded) if folded.count(word) == 1}
    return loose | {label: k for k, label in enumerate(labels)}


def _truth_positions(labels: Sequence[str]) -> tuple[int, ...]:
    """Return the positions that false and true stand for, if there are two labels."""
    if len(labels) != 2:
        return ()
    return (1, 0) if [_YES_NO.get(fold(label)) for label in labels] == [1, 0] else (0, 1)


def _targets(variable: Variable, recode: Mapping[Any, Any]) -> dict[str, float]:
    """Return what `--labels` makes of each code: a label's position, a number, or NaN."""
    domain = variable.domain
    targets = {}
    known = _by_label(domain.labels)
    for code, value in recode.items():
        word = as_text(value)
        number = read_number(word)
        if word in known or fold(word) in known:
            number = known[word if word in known else fold(word)]
        elif fold(word) not in MISSING:
            exact = domain.finite and not domain.is_grid
            if domain.labels or np.isnan(number) or (exact and domain.locate(number) < 0):
                values = listing(domain.labels) or str(domain)
                raise OptionError(
                    f"`--labels`: `{word}` is not a value of `{variable.name}`. It takes {values}."
                )
        targets[as_text(code)] = number
    return targets


def _recode(column: Column, targets: dict[str, float], results: Floats) -> Bools:
    """Write the targets of `--labels` into `results`, and return which values had one."""
    recoded = np.zeros(len(results), dtype=bool)
    if not targets:
        return recoded
    worded = column.is_text or column.value_labels
    words = np.array(column.words if worded else [""] * len(results), dtype=object)
    folded = np.array([fold(word) for word in words], dtype=object)
    for exact in (False, True):
        for code, target in targets.items():
            if exact:
                match = words == code
            else:
                match = (folded == fold(code)) | (column.numbers == read_number(code))
                if column.is_text:
                    match |= column.values == code  # a text code that has a label
            results[match] = target
            recoded |= match
    return recoded


def _option(name: str, codes: Sequence[int], labels: Sequence[str]) -> str:
    return f"--labels {name}=" + ",".join(f"{c}:{w}" for c, w in zip(codes, labels, strict=True))
