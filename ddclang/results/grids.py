"""What `ddc check --grids` finds: how far the estimates move on grids twice as fine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from ddclang.results.export.table import Cell, Figure, Table, figure, places_for, shown
from ddclang.results.result import plain


@dataclass(frozen=True)
class Shift:
    """One estimate, on the model's grids and on the finer ones."""

    estimate: float
    std_error: float | None
    finer: float

    @property
    def move(self) -> float | None:
        """(finer - estimate) / std_error, if there is a standard error."""
        return (self.finer - self.estimate) / self.std_error if self.std_error else None


@dataclass(frozen=True)
class GridCheck:
    """A fit, and a refit on finer grids.

    Attributes
    ----------
    method : str
        The estimator's name.
    refined : dict
        For each variable that was refined, its ``grid`` and the ``finer`` one, as text.
    kept : dict
        For each other variable on a grid, why a finer one would not be the same model.
    shifts : dict
        For each free entry of the parameters, its `estimate`, `std_error`, `finer` and `move`.
        It is empty unless both fits converged.
    converged : bool
        Whether every fit that was needed was made, and converged.
    """

    method: str
    refined: Mapping[str, Mapping[str, str]]
    kept: Mapping[str, str]
    shifts: Mapping[str, Shift] = field(default_factory=dict)
    converged: bool = True

    @property
    def largest_move(self) -> float | None:
        """The size of the largest move, in standard errors."""
        moves = [abs(shift.move) for shift in self.shifts.values() if shift.move is not None]
        return max(moves, default=None)

    def to_dict(self) -> dict[str, Any]:
        shifts = {name: {**asdict(each), "move": each.move} for name, each in self.shifts.items()}
        found = {**vars(self), "shifts": shifts, "largest_move": self.largest_move}
        return dict(plain(found))

    @property
    def verdict(self) -> str:
        if self.largest_move is not None:
            return f"estimates move by up to {self.largest_move:.2f} s.e."
        return "not compared" if self.refined else "none to refine"

    @property
    def notes(self) -> list[str]:
        notes = [
            f"Refined `{name}`: {g['grid']} to {g['finer']}." for name, g in self.refined.items()
        ]
        notes += [f"Did not refine `{name}`: {reason}." for name, reason in self.kept.items()]
        return notes or ["The model has no `grid` or `loggrid`, so nothing was fitted."]

    def table(self) -> Table:
        header = ["", "estimate", "std. error", "on finer grids", "move, in s.e."]
        rows: list[list[Cell]] = [[name, *_figures(each)] for name, each in self.shifts.items()]
        return Table(f"Estimates by {self.method}, on grids twice as fine", header, [rows])

    def in_words(self) -> list[list[Cell]]:
        """Return the same rows for a table of two columns."""
        rows: list[list[Cell]] = []
        for name, shift in self.shifts.items():
            estimate, error, finer, move = map(shown, _figures(shift))
            rows.append([name, f"{estimate} ({error}) moves to {finer}, by {move} s.e."])
        return rows


def _figures(shift: Shift) -> Sequence[Figure]:
    places = places_for(shift.estimate, shift.std_error)
    numbers = (shift.estimate, shift.std_error, shift.finer)
    move = None if shift.move is None else round(shift.move, 2) + 0.0  # so that none reads -0.00
    return [*(figure(number, places) for number in numbers), figure(move, 2)]
