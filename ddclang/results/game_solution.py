"""An equilibrium's values and policies, with a row for each player in each state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.diagnostics import Diagnostic
from ddclang.flags import spelled
from ddclang.results.export.table import Table
from ddclang.results.result import plain, reported
from ddclang.results.situations import Situations
from ddclang.results.solution import MOST_SHOWN, Policies, Solution, as_written
from ddclang.runtime.lazy import mpl, pd
from ddclang.typing import Floats, Ints

_MOST_LISTED = 5000  # rows of a table or of JSON, unless `at` asks for more


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GameSolution(Solution):
    """No player can add more than `gain` to its value by deviating, in any state.

    After a search, `equilibria` has all that were found, and this one is number `equilibrium`.
    """

    gain: float
    equilibrium: int | None = None
    equilibria: Sequence[GameSolution] | None = None
    _situations: Situations
    _count: int

    @property
    def states(self) -> int:
        """How many states of the market were solved."""
        return self._count

    def at(self, *places: Mapping[str, Any], **values: Any) -> GameSolution:
        """Keep the rows that match, with one for each player.

        Parameters
        ----------
        *places : dict
            Values by state. Each adds the rows that match it.
        **values
            One more place, by keyword. A player's own state takes a list, or one value for all.

        Returns
        -------
        GameSolution

        Examples
        --------
        >>> import ddclang
        >>> solution = ddclang.load("pesendorfer_schmidt_dengler2008").solve()
        >>> len(solution.at(incumbent=[1, 0]).to_frame())
        2
        """
        rows = [
            self._situations.select(place) for place in (*places, *([values] if values else []))
        ]
        return self._with_rows(np.concatenate(rows)) if rows else self

    def _with_rows(self, rows: Ints) -> GameSolution:
        others = self.equilibria and [each._with_rows(rows) for each in self.equilibria]
        return replace(self, _rows=rows, equilibria=others)

    @property
    def _groups(self) -> Ints:
        every = np.arange(self._policies.value.size).reshape(-1, self._situations.players.size)
        return every if self._rows is None else self._rows

    def _listed(self, most: int = _MOST_LISTED) -> tuple[GameSolution, list[str]]:
        """Return at most so many rows, and a note if that leaves some out."""
        groups = self._groups
        if groups.size <= most:
            return self, []
        levels = self._situations.split(groups)[1]
        level = groups[(levels == levels[:, :1]).all(axis=1)]
        kept = level if len(level) > 1 else groups
        count = min(len(kept), max(most // groups.shape[1], 1))
        note = (
            f"{count * groups.shape[1]:,} of {groups.size:,} rows are listed"
            + (", in which the players are level" if kept is level else "")
            + ": choose others with `--at`, or get all from `--out FILE.csv` or `to_frame()`"
        )
        return self._with_rows(kept[np.linspace(0, len(kept) - 1, count).astype(int)]), [
            Diagnostic("rows-left-out", spelled(note))
        ]

    def _columns(self) -> tuple[dict[str, Any], Floats, dict[str, Floats]]:
        """A player's own state has a last axis over the players."""
        groups = self._groups
        players = self._situations.players
        policies = self._policies
        columns = self._situations.columns(groups)
        states = {name: np.repeat(x, players.size, axis=0) for name, x in columns.items()}
        states["player"] = players.column(np.tile(np.arange(players.size), len(groups)))
        t, row = np.divmod(groups.ravel(), policies.value.shape[1])
        policy = {name: array[t, ..., row] for name, array in policies.policy.items()}
        return states, policies.value[t, row], policy

    def to_frame(self) -> pd.DataFrame:
        if self.equilibria:
            frames = [each.to_frame() for each in self.equilibria]
            name = "(equilibrium)" if "equilibrium" in frames[0] else "equilibrium"
            joined = pd.concat(frames, keys=range(1, len(frames) + 1), names=[name])
            return joined.reset_index(level=0).reset_index(drop=True)
        (states, numbers) = self._flat()
        players = self._situations.players
        columns = {}
        for name, column in states.items():
            for k, each in enumerate(np.atleast_2d(column.T)):
                columns[f"{name}[{players.value_at(k)}]" if column.ndim > 1 else name] = each
        return pd.DataFrame({**columns, **numbers})

    def to_dict(self) -> dict[str, Any]:
        shown, notes = self._listed() if self._rows is None else (self, [])
        result = Solution.to_dict(shown)
        rows = [{"player": row["state"].pop("player"), **row} for row in result.pop("rows")]
        result |= {"gain": plain(self.gain), **reported([*self.warnings, *notes]), "rows": rows}
        if shown.equilibria is not None:
            keys = ("converged", "residual", "gain", "rows")
            each = [one.to_dict() for one in shown.equilibria]
            result["equilibrium"] = self.equilibrium
            result["equilibria"] = [{key: one[key] for key in keys} for one in each]
        return result

    def _flat_table(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        states, numbers = self._flat()
        for name in self._situations.own:
            lists = as_written(states[name], self._states[name])
            words = ([x if isinstance(x, str) else f"{x:.6g}" for x in each] for each in lists)
            states[name] = np.array([f"[{','.join(each)}]" for each in words])
        return states, numbers

    def _table(self) -> Table:
        return self._table_of(*(self._listed() if self._rows is None else (self, [])))

    def _beside_a_file(self) -> Table:
        return self._table()

    def _brief(self) -> Table:
        return self._table_of(*self._listed(MOST_SHOWN))

    def _table_of(self, shown: GameSolution, left_out: list[str]) -> Table:
        table = Solution._table(shown)
        found = shown.equilibria
        gain = max(each.gain for each in found or [self])
        notes = [*table.notes, f"No player gains more than {gain:.1e} by deviating."]
        if found:
            blocks = [
                [(str(k), *row) for row in Solution._table(each).sections[0]]
                for k, each in enumerate(found, 1)
            ]
            head = ["equilibrium", *table.header]
            table = replace(table, header=head, sections=blocks, labels=table.labels + 1)
            count = f"{len(found)} equilibria" if len(found) > 1 else "one equilibrium"
            notes.append(f"The search found {count}. There may be others.")
        return replace(table, notes=[*notes, *(f"{note}." for note in left_out)])

    def _draw(self, figure: mpl.Figure) -> None:
        self._against_level_rivals()._draw(figure)

    def _against_level_rivals(self) -> Solution:
        """Return each player's values as a single agent's, with all its rivals at one level."""
        situations = self._situations
        policies = self._policies
        count = situations.players.size
        levels = situations.levels
        players = 1 if situations.symmetric else count
        common = np.arange(policies.value.size // situations.lists.size)
        player, own, rival = np.indices((players, levels, levels if count > 1 else 1)).reshape(
            3, -1
        )
        lineups = np.where(np.arange(count) == player[:, None], own[:, None], rival[:, None])
        rows = situations.rows(common, lineups).reshape(len(common), -1, count)
        rows = rows[:, np.arange(len(player)), player]
        t, row = np.divmod(rows.ravel(), policies.value.shape[1])
        states = {**situations.common, **({"player": situations.players} if players > 1 else {})}
        states |= situations.own
        states |= {f"rivals' {name}": each for name, each in situations.own.items() if count > 1}
        policy = {n: np.moveaxis(x[t, ..., row], 0, -1)[None] for n, x in policies.policy.items()}
        chosen = np.isin(common, situations.split(self._groups)[0])
        number = f", equilibrium {self.equilibrium}" if self.equilibrium else ""
        return Solution(
            *(self.model, self.title + number, self.converged, self.iterations, self.residual),
            *(self.seconds, self.warnings, states, self._actions),
            Policies(policies.value[t, row][None], policy, np.ones((1, len(row)), dtype=bool)),
            np.flatnonzero(np.repeat(chosen, len(player))),
        )
