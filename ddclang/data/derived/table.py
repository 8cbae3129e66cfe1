"""A table with its derived columns, joint keys and derived states, which read as any others do."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.data.column import Column, stack
from ddclang.data.derived.doubts import doubts
from ddclang.data.derived.history import History, joint_key, read_history
from ddclang.data.derived.lenient import as_variable, values_of
from ddclang.data.derived.plan import SINGLE, Family, Formula, Plan, Wanted, option_words, words_in
from ddclang.data.derived.states import CertainStates, state_column
from ddclang.data.expressions import Evaluator, is_condition, looks_across_rows
from ddclang.data.files.formats import open_table
from ddclang.data.layouts.headers import header_score
from ddclang.data.table import RawTable
from ddclang.data.where import holds
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError
from ddclang.options import DataOptions
from ddclang.text.spelling import fold
from ddclang.typing import Bools

_TRUE_OR_FALSE = {0.0: "false", 1.0: "true"}


@dataclass(frozen=True)
class Opened:
    """A table, and the options by which to find its columns."""

    table: RawTable
    options: DataOptions
    condition: int | None  # the position of the column that holds the value of `--where`
    operands: set[str]  # the folded headers that expressions use


def open_data(source: Any, options: DataOptions, wanted: Wanted) -> Opened:
    """Open a file or a frame, with the columns that the options and the model add to it."""
    names = [str(options.columns.get(name, name)) for name in (*wanted.names, *wanted.keys)]
    names += [word for text in options.columns.values() for word in words_in(text)]
    names += option_words(options)
    score = header_score(
        [*names, *(f"{n}_{label}" for n in names for label in wanted.suffix_labels)]
    )
    plan = Plan(open_table(source, options, score), options, wanted)

    def load(positions: Collection[int], warnings: list[Diagnostic]) -> dict[int, Column]:
        if all(k < len(plan.file.headers) for k in positions):
            return plan.file.load(positions, warnings)
        return _Columns(plan, positions, warnings).requested()

    condition = plan.condition.gives[SINGLE] if plan.condition else None
    operands = {fold(word) for formula in plan.formulas for word in formula.uses}
    table = replace(plan.file, headers=plan.headers, load=load)
    return Opened(table, plan.options, condition, operands)


class _Columns:
    """Reads the file once for the columns at some positions, and works out those that it lacks."""

    def __init__(self, plan: Plan, positions: Collection[int], warnings: list[Diagnostic]) -> None:
        self.plan = plan
        self.positions = positions
        self.warnings = warnings
        self.formulas = {k: formula for formula in plan.formulas for k in formula.gives.values()}
        self.states = {k for family in plan.state_positions.values() for k in family.values()}
        in_file = sorted(k for k in self._needed(positions) if k < len(plan.file.headers))
        self.columns = plan.file.load(in_file or [0], warnings)
        sample = next(iter(self.columns.values()))
        self.origin = sample.origin
        self.rows = sample.rows
        self.filled = np.any([column.index >= 0 for column in self.columns.values()], axis=0)
        self._by_row: History | None = None
        self._placing = False

    def requested(self) -> dict[int, Column]:
        return {k: self._for_the_reader(k) for k in self.positions}

    def _for_the_reader(self, position: int) -> Column:
        """A condition gives true or false, which a variable with two labels knows how to take."""
        column = self[position]
        formula = self.formulas.get(position)
        if formula and is_condition(formula.expression):
            named = [v for v in self.plan.wanted.variables if v.name == formula.name]
            if named and len(named[0].domain.labels) == 2:
                return replace(column, value_labels=_TRUE_OR_FALSE)
        return column

    def _needed(self, positions: Collection[int]) -> set[int]:
        """Return the positions with all that they are worked out from."""
        plan = self.plan
        found: set[int] = set()
        waiting = list(positions)
        while waiting:
            if (k := waiting.pop()) in found:
                continue
            found.add(k)
            formula = self.formulas.get(k)
            families = list(formula.uses.values()) if formula else []
            if k in self.states:
                families = [family for v, family in plan.sources.items() if plan.has_columns(v)]
                families += [plan.condition.gives] if plan.condition else []
            waiting += [each for family in families for each in family.values()]
            waiting += plan.joint.get(k, ())
            if k in self.states or (formula and looks_across_rows(formula.expression)):
                keys = map(plan.key, ("t", *plan.wanted.owners))
                waiting += [key for key in keys if key is not None]
        return found

    def __getitem__(self, position: int) -> Column:
        if position not in self.columns:
            if position in self.formulas:
                self._derive(self.formulas[position])
            elif position in self.plan.joint:
                parts = [self[k] for k in self.plan.joint[position]]
                header = self.plan.headers[position]
                self.columns[position] = joint_key(parts, header, self.warnings)
            else:
                assert self.plan.states is not None
                self._follow(self.plan.states)
        return self.columns[position]

    # A family's columns are laid end to end, in the order of some suffixes.

    def _long(self, family: Family, suffixes: Sequence[str]) -> Column:
        if list(suffixes) == [SINGLE]:
            return self[family[SINGLE]]
        positions = [family.get(suffix, family.get(SINGLE)) for suffix in suffixes]
        parts = [None if k is None else self[k] for k in positions]
        return stack(parts, np.tile(self.rows, len(suffixes)))

    def _present(self, families: Collection[Family], suffixes: Sequence[str]) -> Bools:
        """Mark the cells that are not in a blank row, or in a period in which nothing is seen."""
        several = [family for family in families if SINGLE not in family]
        if not (several and self.plan.by_period):
            return np.tile(self.filled, len(suffixes))
        columns = [self._long(family, suffixes) for family in several]
        return np.asarray(np.any([c.spread(~c.missing, False) for c in columns], axis=0))

    def _keep(self, column: Column, family: Family, present: Bools) -> None:
        size = len(self.rows)
        cells = np.where(present, np.arange(len(present)), -1)
        for block, position in enumerate(family.values()):
            own = column.take_or_empty(cells[block * size : (block + 1) * size])
            header = self.plan.headers[position] or column.headers[0]
            self.columns[position] = replace(own, headers=(header,), rows=self.rows)

    # Agents and periods.

    def _history(self, suffixes: Sequence[str], present: Bools) -> History:
        plan = self.plan
        if list(suffixes) == [SINGLE]:
            return self._history_of_rows()
        if not plan.by_period:
            return self._history_of_rows().side_by_side(len(suffixes))
        size = len(self.rows)
        rows = np.tile(self.rows, len(suffixes))
        block, row = np.divmod(np.arange(len(rows)), size)
        agents = Column(self.origin, ("",), rows, row, np.arange(size))
        time = Column(self.origin, ("",), rows, block, np.array([int(s) for s in suffixes]))
        return read_history([agents], time, present, plan.wanted.horizon, plan.options)

    def _history_of_rows(self, used: Bools | None = None) -> History:
        plan = self.plan
        if self._by_row is not None:
            return self._by_row
        if self._placing:
            raise OptionError(
                "`lag` and `lead` go by agent and period, so the columns that name those cannot "
                "use them. Work out the id and the time from each row alone."
            )
        self._placing = True
        keys = {name: k for name in ("t", *plan.wanted.owners) if (k := plan.key(name)) is not None}
        columns = {name: self[k] for name, k in keys.items()}
        self._placing = False
        if not columns:
            raise DataError(
                f"{plan.file.name} has no id or time column, so `lag` and `lead` cannot tell which "
                "row comes before another. Name them with `--id` and `--time`."
            )
        time = columns.pop("t", None)
        if time is None and any(plan.source(f"next_{v.name}") for v in plan.wanted.variables):
            message = (  # the reader says as much, unless `next_` columns give it the moves
                f"{plan.file.name} has no time column, so lags take each agent's rows as "
                "consecutive periods, in the order of the file. Name the column with `--time`."
            )
            self.warnings.append(Diagnostic("no-time-column", message))
        if "player" in columns and "id" not in columns:  # all play in one market
            index = np.zeros(len(self.rows), dtype=np.int8)
            columns = {"id": Column(self.origin, ("",), self.rows, index, np.ones(1)), **columns}
        if "player" in columns and columns["player"].is_text:  # who goes by any letter case
            folded = np.array([fold(word) for word in columns["player"].values], dtype=object)
            columns["player"] = replace(columns["player"], values=folded)
        owners = list(columns.values())
        used = self.filled if used is None else used
        self._by_row = read_history(owners, time, used, plan.wanted.horizon, plan.options)
        return self._by_row

    # Expressions.

    def _derive(self, formula: Formula) -> None:
        plan = self.plan
        suffixes = list(formula.gives)
        columns = {word: self._operand(word, formula, suffixes) for word in formula.uses}
        everywhere = np.tile(self.filled, len(suffixes))
        evaluator = Evaluator(
            formula.name,
            self.origin,
            np.tile(self.rows, len(suffixes)),
            columns,
            lambda periods: self._history(suffixes, everywhere).earlier(periods),
            plan.advice,
            plan.wanted.program,
            plan.options.date_format,
            self.warnings,
        )
        if formula.name is None:
            column = evaluator.numbers(formula.expression)
        else:
            column = evaluator.column(formula.expression)
            self.warnings += doubts(formula, columns.values(), plan)
        self._keep(column, formula.gives, self._present(formula.uses.values(), suffixes))

    def _operand(self, word: str, formula: Formula, suffixes: Sequence[str]) -> Column:
        """The columns of a variable hold its labels, and under its name what `--labels` gives."""
        family = formula.uses[word]
        column = self._long(family, suffixes)
        readers = [v for v, source in self.plan.sources.items() if source == family]
        if not readers or formula.copies:
            return column
        variable = next((v for v in readers if v.name == word), readers[0])
        column = self._long_for_the_reader(family, suffixes)
        recode = self.plan.given.labels.get(variable.name, {})
        keep_codes = formula.name is None or variable.name != word
        return as_variable(variable, column, recode, keep_codes)

    def _long_for_the_reader(self, family: Family, suffixes: Sequence[str]) -> Column:
        column = self._long(family, suffixes)
        truths = self._for_the_reader(next(iter(family.values()))).value_labels is _TRUE_OR_FALSE
        return replace(column, value_labels=_TRUE_OR_FALSE) if truths else column

    # States.

    def _follow(self, states: CertainStates) -> None:
        plan = self.plan
        suffixes = plan.state_suffixes
        families = [family for v, family in plan.sources.items() if plan.has_columns(v)]
        present = self._present(families, suffixes)
        history = self._history_for(states, present)
        given = {}
        all_sound = True
        for variable in states.inputs:
            column = self._long_for_the_reader(plan.sources[variable], suffixes)
            recode = plan.given.labels.get(variable.name, {})
            given[variable], sound = values_of(variable, column, recode)
            all_sound &= len(sound) == len(present) and not column.failed.any()
        rows = np.tile(self.rows, len(suffixes))
        columns = {
            state: state_column(state, values, self.origin, rows)
            for state, values in states.follow(given, history).items()
        }
        for state, column in columns.items():
            self._keep(column, plan.state_positions[state], present)
        kept = present & np.tile(self._chosen(), len(suffixes))
        for state, column in columns.items():
            placed = kept & (history.agent >= 0)
            if all_sound and placed.any() and (column.index[placed] < 0).all():
                raise DataError(
                    f"{plan.file.name} has no column `{state.name}`, and no row has the earlier "
                    "rows from which it would follow. Say which column holds it with "
                    f"`--column {state.name}=COL`, or check `--id` and `--time`."
                )
            self.warnings += states.notes(state, column, history, kept)

    def _history_for(self, states: CertainStates, present: Bools) -> History:
        """If it takes `--where` to leave one row for each agent and period, lags use those."""
        plan = self.plan
        try:
            return self._history(plan.state_suffixes, present)
        except DataError:
            condition = plan.condition
            if not condition or states.accumulating or self._needs_history(condition):
                raise
        self._history_of_rows(self.filled & self._chosen())
        history = self._history(plan.state_suffixes, present)
        self._by_row = None
        return history

    def _needs_history(self, condition: Formula) -> bool:
        needed = self._needed(list(condition.gives.values()))
        formulas = [self.formulas[k] for k in needed & self.formulas.keys()]
        return bool(needed & self.states) or any(looks_across_rows(f.expression) for f in formulas)

    def _chosen(self) -> Bools:
        condition = self.plan.condition
        return holds(self[condition.gives[SINGLE]]) if condition else self.filled
