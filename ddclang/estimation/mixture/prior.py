"""The chance of each type, given the state in which an agent is first seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from ddclang.estimation.likelihood.cells import count_cells
from ddclang.estimation.likelihood.sample import Sample
from ddclang.estimation.mixture.complete import first_rows, type_codes
from ddclang.ir.nodes import Expr
from ddclang.ir.program import COMBINATION, Move
from ddclang.ir.reductions.traits import start_likelihood
from ddclang.ir.structure.structure import landing
from ddclang.ir.variables import Variable
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.problem.faults import Fault
from ddclang.problem.problem import Stage
from ddclang.typing import Bools, Floats, Ints

# Takes the last period wanted, and then the parameters as a likelihood does. It yields the mass of
# each state at t = 2, 3 and so on.
Cohort = Callable[[int, Floats, Ints | None, int], Iterator[Numbers]]


class Prior:
    """Bayes's rule on the `initial` lines, and on the periods before an agent came into view.

    `cells` are the distinct first rows. An empty cell in one is summed over.
    """

    def __init__(self, sample: Sample, cohort: Cohort) -> None:
        self.problem = sample.problem
        self._cohort = cohort
        program = sample.problem.program
        panel = sample.panel
        hidden = {trait.symbol for trait in program.hidden}
        self._own = [move for move in program.initials if move.state.hidden]
        self._lines = [m for m in program.initials if m.state.hidden or m.needs & hidden]
        self.needs = frozenset().union(*(m.needs | {m.state.symbol} for m in self._lines))
        first = np.zeros(len(panel), dtype=bool)
        first[first_rows(panel)] = True
        period = panel.period if program.horizon else np.ones(len(panel), dtype=int)
        self.filtered = bool((period[first] > 1).any())
        self._axes = [
            k
            for k, state in enumerate(program.states)
            if not state.hidden and (self.filtered or state.symbol in self.needs)
        ]
        codes = [panel.codes[program.states[k].name] for k in self._axes]
        exact = [s for s in program.continuous if s.symbol in self.needs]
        keys = [*(c >= 0 for c in codes), *codes, *(sample.columns[s.symbol].key for s in exact)]
        self.cells = count_cells([period, *keys], first, panel.weights)
        self._columns = sample.columns
        self.period = period[self.cells.example]
        self._codes = np.array([c[self.cells.example] for c in codes], dtype=np.intp).reshape(
            len(codes), len(self.cells)
        )
        self._blind = np.zeros(len(self.cells), dtype=bool)

    def ignore(self, cells: Bools) -> None:
        """Let these first rows say nothing of the type, beyond the traits' own `initial`."""
        self._blind = cells

    def logs(self, theta: Floats, free: Ints | None = None, order: int = 0) -> Numbers:
        """Return the log probabilities by (cell, type)."""
        bindings = self.problem.space.bindings(theta, free, order)
        later = self._cohort(int(self.period.max()), theta, free, order) if self.filtered else None
        return self.given(bindings, later)

    def given(self, bindings: Mapping[Expr, Any], later: Iterator[Numbers] | None) -> Numbers:
        """Return the same from the parameters' values, and from the `later` masses if filtered."""
        parts = [self._read(self._lines, bindings, self.period == 1)]
        for t, mass in enumerate(later or (), 2):
            mass = jets.reshape(mass, self.problem.program.shape)
            parts += [self._at(mass, cells) for cells in self._alike(self.period == t)]
        mass = jets.concatenate([part for part in parts if part is not None])
        if self._blind.any():
            own = self._read(self._own, bindings, np.ones(len(self.cells), dtype=bool))
            mass = jets.where(self._blind[:, None], own, mass)
        total = jets.total(mass, 1, keepdims=True)
        return jets.where(value_of(mass) > 0, jets.log(mass) - jets.log(total), -np.inf)

    def _read(self, lines: Sequence[Move], bindings: Mapping[Expr, Any], chosen: Bools) -> Numbers:
        program = self.problem.program
        parts = []
        for cells in self._alike(chosen):
            empty = [program.states[k] for k in self._empty(cells)]
            more = [m for m in program.initials if m.state in empty and m not in lines]
            exact = [move for move in lines if self._is_off_grid(move, empty)]
            on_grid = [move for move in (*lines, *more) if move not in exact]
            mass = self._at(self._mass(on_grid, bindings), cells)
            parts.append(mass * self._at_values(exact, bindings, cells) if exact else mass)
        return jets.concatenate(parts) if parts else None

    def _is_off_grid(self, move: Move, empty: Sequence[Variable]) -> bool:
        """Say whether a line uses a continuous state, and the rows show all that it uses."""
        used = move.needs | {move.symbol}
        loose = any(state.symbol in used for state in self.problem.program.continuous)
        return loose and not any(state.symbol in used for state in empty)

    def _at_values(
        self, lines: Sequence[Move], bindings: Mapping[Expr, Any], cells: Ints
    ) -> Numbers:
        """Return the product of some lines' probabilities or densities, by (cell, type)."""
        program = self.problem.program
        rows = self.cells.example[cells]
        seen = [program.states[k].symbol for k in self._axes]
        values = {symbol: self._columns[symbol].at(rows)[:, None] for symbol in seen}
        codes = type_codes(program)
        values |= {trait.symbol: trait.domain.values[codes[trait.name]] for trait in program.hidden}
        if program.clock:
            values[program.clock.symbol] = np.ones(())
        scope = JetScope({**self.problem.tables, **values, **bindings})
        mass = scope(sympy.Mul(*map(start_likelihood, lines)))
        return jets.where(value_of(mass) > 0, mass, 0.0)

    def _mass(self, lines: Sequence[Move], bindings: Mapping[Expr, Any]) -> Numbers:
        """Return the product of some lines' probabilities, with an axis for each state."""
        stage = self.problem.stage(dict(bindings), 1)
        rank = len(self.problem.program.shape)
        mass: Numbers = np.ones((1,) * rank)
        for move in lines:
            own = stage.scope(landing(move))
            if move.state.name != COMBINATION:  # whose line is a likelihood, and no distribution
                self._check(move, stage, value_of(own), value_of(mass) > 0)
            mass = mass * jets.where(np.isnan(value_of(own)), 0.0, own)
        return mass

    def _check(self, move: Move, stage: Stage, own: Floats, among: Bools) -> None:
        states = self.problem.program.states
        axis = states.index(move.state)
        own = jets.pad(own, len(states))
        total = own.sum(axis, keepdims=True) * (move.state.domain.size / own.shape[axis])
        message = f"`{move.state.name}` has starting probabilities below 0, or of sum {{}}"
        bad = ~(np.abs(total - 1) < 1e-8) | (own < -1e-12)
        hint = "bound the parameters in them"
        if error := stage.error(
            Fault(bad, total, message, hint, move.span, of_action=False), among
        ):
            raise error

    def _alike(self, chosen: Bools) -> list[Ints]:
        """Split cells in runs that have the same columns empty."""
        cells = np.flatnonzero(chosen)
        breaks = np.flatnonzero(np.diff(self._codes[:, cells] < 0).any(axis=0)) + 1
        return np.split(cells, breaks) if len(cells) else []

    def _empty(self, cells: Ints) -> list[int]:
        return [k for k, codes in zip(self._axes, self._codes, strict=True) if codes[cells[0]] < 0]

    def _at(self, mass: Numbers, cells: Ints) -> Numbers:
        program = self.problem.program
        mass = jets.total(mass, tuple(self._empty(cells)), keepdims=True)
        shape = [trait.domain.size for trait in program.hidden]
        types = iter(np.indices(shape).reshape(len(shape), 1, -1))
        seen = dict(zip(self._axes, self._codes[:, cells, None], strict=True))
        zero = np.zeros((len(cells), 1), dtype=np.intp)
        index = [
            next(types) if s.hidden else seen.get(k, zero) for k, s in enumerate(program.states)
        ]
        return mass[tuple(zero + i * (n > 1) for i, n in zip(index, mass.shape, strict=True))]
