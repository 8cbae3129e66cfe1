"""The values that a scenario gives to constants and parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddclang.errors import ModelError
from ddclang.ir import nodes
from ddclang.ir.check.declarations import Declarations
from ddclang.ir.check.numbers import numbers
from ddclang.ir.check.timing import Time
from ddclang.ir.check.translate import TooLarge
from ddclang.ir.check.values import Scalar, Vector, describe
from ddclang.syntax import tree
from ddclang.typing import Floats


def new_values(scenario: tree.Statement, names: Declarations) -> dict[str, Floats]:
    """Return each changed name's whole value. Entries that are not named keep the baseline's."""
    values: dict[str, Floats] = {}
    changed: list[tuple[str, tuple[int, ...]]] = []
    for left, node in scenario.changes:
        name = left.table if isinstance(left, tree.Index) else left
        target = names.declaration(name.id)
        if target is None or target.keyword not in ("const", "param"):
            hint = "a scenario changes a `const` or a `param`"
            raise name.span.error(f"`{name.id}` cannot be changed", hint)
        place = _place(left, target, names) if isinstance(left, tree.Index) else ()
        if any(n == name.id and p[: len(place)] == place[: len(p)] for n, p in changed):
            raise left.span.error(f"`{left.span.text}` is changed twice", "keep one of them")
        changed.append((name.id, place))
        if not place:
            values[name.id] = _whole(target, name, node, names)
            continue
        table = values.setdefault(name.id, names.constant(name).copy())
        rest = replace(target, indices=target.indices[len(place) :])
        part = numbers(names, rest, node, Time.PARAMETER, {})
        if part.shape != table[place].shape:
            message = f"`{left.span.text}` is one number, and is given {describe(part.shape)}"
            raise node.span.error(message, "give one number, or leave out the index")
        table[place] = part
    return values


def _place(entry: tree.Index, target: tree.Statement, names: Declarations) -> tuple[int, ...]:
    """Return the positions of an entry, or of a row."""
    names.translator.value(entry, {})  # the faults of any look-up
    with names.known_by(Time.CONSTANT, "the index of an entry that is changed"):
        pairs = list(zip(entry.indices, names.axes(target), strict=False))
        points = [names.translator.within(index, {}, axis, "this index") for index, axis in pairs]
    return tuple(int(axis.locate(float(x))) for x, (_, axis) in zip(points, pairs, strict=True))


def _whole(target: tree.Statement, name: tree.Name, node: tree.Node, names: Declarations) -> Floats:
    """In `fee = 2 * fee` a table changes entry by entry."""
    old = names.translator.value(name, {})
    try:
        return numbers(names, target, node, Time.PARAMETER, {})
    except ModelError as error:
        if not isinstance(old, Vector) or isinstance(error, TooLarge):
            raise
    table = names.constant(name)
    entries = [{name.id: Scalar(nodes.number(entry))} for entry in table.flat]
    new = [numbers(names, target, node, Time.PARAMETER, entry) for entry in entries]
    return np.reshape([array.flat[k % array.size] for k, array in enumerate(new)], table.shape)
