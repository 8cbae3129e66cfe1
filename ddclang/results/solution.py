"""A solved model's values and policies."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.errors import OptionError, counted, did_you_mean, listing
from ddclang.ir.variables import Domain
from ddclang.results.export.table import Cell, Figure, Table, figure
from ddclang.results.plots.bands import PolicyRows
from ddclang.results.plots.solution import draw
from ddclang.results.result import Result, plain, reported
from ddclang.runtime.lazy import mpl, pd
from ddclang.typing import Bools, Floats, Ints

MOST_SHOWN = 60  # rows of a solution's `repr`
UNSOLVED = "that state was not solved: no agent can reach it, and the model has a fault there"
_MOST_REPEATED = 5000  # rows that are printed as well as saved


@dataclass(frozen=True)
class Policies:
    """Arrays over (period, flat state). A discrete action's has its values on a middle axis."""

    value: Floats
    policy: Mapping[str, Floats]
    solved: Bools


@dataclass(frozen=True)
class Progress:
    converged: bool
    iterations: int
    residual: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """Values and policies, from `Model.solve`. Its frame has a row for each state.

    The column `value` is the expected value before the shocks are seen.

    Attributes
    ----------
    model, title : str
        The model's.
    converged : bool
        Whether the solver reached its tolerance.
    residual : float
        The largest error in the Bellman equation.
    iterations, seconds : number
        What the solver took.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> solution = model.solve()
    >>> solution.converged, solution.states
    (True, 90)
    """

    model: str
    title: str
    converged: bool
    iterations: int
    residual: float
    seconds: float
    warnings: Sequence[str]
    _states: Mapping[str, Domain]  # `t` first, if there is a horizon
    _actions: Mapping[str, Domain]
    _policies: Policies
    _rows: Ints | None = None  # flat, over `_states`

    @property
    def states(self) -> int:
        """How many states were solved."""
        return int(self._policies.solved.sum())

    def at(self, *places: Mapping[str, Any], **values: Any) -> Solution:
        """Keep the rows that match.

        Parameters
        ----------
        *places : dict
            Values by state. Each adds the rows that match it.
        **values
            One more place, by keyword. On a grid a value goes to the nearest point.

        Returns
        -------
        Solution

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> model.solve().at({"mileage": 10}, mileage=30).to_frame()["mileage"].tolist()
        [10, 30]
        """
        found = [self._select(place) for place in (*places, *([values] if values else []))]
        rows = [each[self._policies.solved.ravel()[each]] for each in found]
        if any(len(each) == 0 for each in rows):
            raise OptionError(UNSOLVED)
        return replace(self, _rows=np.concatenate(rows)) if rows else self

    def _select(self, place: Mapping[str, Any]) -> Ints:
        return select(self._states, place)

    def _states_in(self, rows: Ints) -> dict[str, Any]:
        shape = [domain.size for domain in self._states.values()]
        positions = np.unravel_index(rows, shape) if shape else ()
        return {n: d.column(k) for (n, d), k in zip(self._states.items(), positions, strict=True)}

    def _columns(self) -> tuple[dict[str, Any], Floats, dict[str, Floats]]:
        """Return the states, the values, and each action's policy with a row for each state."""
        policies = self._policies
        rows = np.flatnonzero(policies.solved) if self._rows is None else self._rows
        states = self._states_in(rows)
        t, state = np.divmod(rows, policies.value.shape[1])
        return (
            states,
            policies.value[t, state],
            {n: p[t, ..., state] for n, p in policies.policy.items()},
        )

    def _keys(self, action: str) -> list[str]:
        domain = self._actions[action]
        return [str(domain.value_at(k)) for k in range(domain.size)]

    def _flat(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        states, value, policy = self._columns()
        numbers = {"value" if "value" not in {*states, *policy} else "(value)": value}
        for name, array in policy.items():
            keys = [f"P({name}={key})" for key in self._keys(name)]
            numbers |= dict(zip(keys, array.T, strict=True)) if keys else {name: array}
        return states, numbers

    def to_frame(self) -> pd.DataFrame:
        states, numbers = self._flat()
        return pd.DataFrame({**states, **numbers})

    def to_dict(self) -> dict[str, Any]:
        states, value, policy = self._columns()
        names = list(states)
        keys = {name: self._keys(name) for name in policy}
        listed = [as_written(column, self._states[name]) for name, column in states.items()]
        rows = [
            {
                "state": {name: column[k] for name, column in zip(names, listed, strict=True)},
                "value": worth,
                "policy": {
                    name: dict(zip(keys[name], plain(array[k]), strict=True))
                    if keys[name]
                    else plain(array[k])
                    for name, array in policy.items()
                },
            }
            for k, worth in enumerate(plain(value))
        ]
        head = ("model", "converged", "states", "iterations", "residual", "seconds")
        facts = {key: getattr(self, key) for key in head}
        return {**plain(facts), **reported(self.warnings), "rows": rows}

    def _flat_table(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        return self._flat()

    def _table(self) -> Table:
        states, numbers = self._flat_table()
        columns: list[list[Cell]] = [
            [
                x if isinstance(x, str) else Figure(x, f"{x:.6g}" if x % 1 else f"{x:.0f}")
                for x in c.tolist()
            ]
            for c in states.values()
        ]
        columns += [
            [figure(x, 7 if n.startswith("P(") else None) for x in c] for n, c in numbers.items()
        ]
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        work = f"{counted(self.states, 'states')}, {self.iterations:,} iterations"
        note = f"{verdict}: {work}, residual {self.residual:.0e}."
        return Table(
            self.title, [*states, *numbers], [list(zip(*columns, strict=True))], [note], len(states)
        )

    def _beside_a_file(self) -> Table:
        return self._sampled(_MOST_REPEATED, "the file")

    def _brief(self) -> Table:
        return self._sampled(MOST_SHOWN, "`to_frame()`")

    def _sampled(self, most: int, whole: str) -> Table:
        rows = np.flatnonzero(self._policies.solved) if self._rows is None else self._rows
        if len(rows) <= most:
            return self._table()
        table = replace(self, _rows=rows[np.linspace(0, len(rows) - 1, 12).astype(int)])._table()
        note = f"12 of {len(rows):,} rows are shown: {whole} has them all."
        return replace(table, notes=[*table.notes, note])

    def _draw(self, figure: mpl.Figure) -> None:
        rows = PolicyRows(self.title, self.converged, self._states, self._actions, *self._columns())
        draw(rows, figure)


def as_written(column: Any, domain: Domain) -> list[Any]:
    if column.ndim > 1:
        return [as_written(row, domain) for row in column]
    whole = domain.kind == "set"
    return [int(x) if whole and x % 1 == 0 else x for x in column.tolist()]


def require_states(states: Mapping[str, Domain], place: Mapping[str, Any]) -> None:
    for name in place:
        if name not in states:
            hint = did_you_mean(name, states, f"the states are {listing(states)}")
            raise OptionError(f"`--at` names `{name}`, which is not a state; {hint}")


def select(states: Mapping[str, Domain], place: Mapping[str, Any]) -> Ints:
    """Return the flat indices of the states in which the named variables have these values."""
    require_states(states, place)
    flat = np.zeros(1, dtype=np.intp)
    for name, domain in states.items():
        own = [position(name, domain, place[name])] if name in place else np.arange(domain.size)
        flat = (flat[:, None] * domain.size + own).ravel()
    return flat


def position(name: str, domain: Domain, given: Any) -> int:
    text = str(given).strip()
    if domain.labels:
        for labels, word in (
            (domain.labels, text),
            ([x.lower() for x in domain.labels], text.lower()),
        ):
            if word in labels:
                return labels.index(word)
    else:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if domain.is_grid and domain.low - 1e-9 <= value <= domain.high + 1e-9:
            return int(domain.nearest(value))
        if math.isfinite(value) and (position := int(domain.locate(value))) >= 0:
            return position
    raise OptionError(f"`--at` gives `{name}` the value `{text}`; its values are {domain}")
