"""What `ddc check` reports of a sound model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ddclang.errors import SourceFault
from ddclang.results.export.table import Cell, Table, count
from ddclang.results.grids import GridCheck
from ddclang.results.result import Result, plain, reported
from ddclang.runtime.lazy import pd


@dataclass(frozen=True)
class Survey:
    """What a backend learns from its solver's first step."""

    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    mistakes: Sequence[SourceFault] = ()
    solver: str | None = None
    memory: int | None = None  # bytes that one solve is expected to take, beyond Python's own


@dataclass(frozen=True, repr=False, eq=False)
class Overview(Result):
    """What `Model.check` reports of a sound model. Its frame has a row for each fact.

    Attributes
    ----------
    model, title : str
        The model's.
    states, alternatives : int
        How many there are in one period.
    horizon : int or None
        The number of periods, if there is a last one.
    parameters : dict
        Their values.
    structure : list of str
        What the compiler found, such as a renewal action.
    methods : list of str
        The estimators that apply. `refusals` says why each other does not.
    identified : bool or None
        Whether data could tell the parameters apart, if that was asked.
    solver, memory
        The solver that would be used, and the bytes that it is expected to take.
    grids : GridCheck or None
        If that was asked, the grids that were `refined` and `kept`, the `shifts` in the estimates,
        and the `largest_move` in standard errors.
    """

    model: str
    title: str
    states: int
    horizon: int | None
    alternatives: int
    parameters: Mapping[str, Any]
    structure: Sequence[str]
    methods: Sequence[str]
    refusals: Mapping[str, str]
    warnings: Sequence[str]
    identified: bool | None = None  # None if that was not asked
    solver: str | None = None  # None if the model cannot be solved as it stands
    memory: int | None = None  # bytes
    grids: GridCheck | None = None  # None if that was not asked

    _worded = ("warnings", "structure", "refusals")

    @property
    def converged(self) -> bool:
        """False if a fit that `grids` needed failed."""
        return self.grids is None or self.grids.converged

    def to_dict(self) -> dict[str, Any]:
        keys = ("model", "states", "horizon", "alternatives", "parameters", "structure", "methods")
        facts = {k: getattr(self, k) for k in (*keys, "refusals", "identified", "solver", "memory")}
        if self.grids:
            facts["grids"] = self.grids.to_dict()
        return {**plain(facts), **reported(self.warnings)}

    def to_frame(self) -> pd.DataFrame:
        facts = pd.Series(self.to_dict(), name=self.model).drop("diagnostics")
        return facts.rename_axis("fact").to_frame()

    def _table(self) -> Table:
        rows: list[list[Cell]] = [
            ["states", count(self.states)],
            ["periods", count(self.horizon) if self.horizon else "no last one"],
            ["alternatives", count(self.alternatives)],
            ["parameters", ", ".join(self.parameters) or "none"],
            ["methods", ", ".join(self.methods) or "none"],
        ]
        if self.solver:
            rows.append(["solver", self.solver])
        if self.memory is not None:
            rows.append(["memory", _in_words(self.memory)])
        if self.identified is not None:
            rows.append(["identified", "yes, locally" if self.identified else "NO"])
        notes = [f"Found: {finding}." for finding in self.structure]
        for reason in dict.fromkeys(self.refusals.values()):
            names = [name for name, own in self.refusals.items() if own == reason]
            notes.append(
                f"{'Each of ' if len(names) > 1 else ''}{', '.join(names)} does not apply: "
                f"{reason}."
            )
        if self.grids:
            rows.append(["finer grids", self.grids.verdict])
            notes += self.grids.notes
        return Table(self.title, ["model", self.model], [rows], notes, labels=2)

    def _page(self, table: Table) -> str:
        return (
            f"{table}\n\n{self.grids.table()}" if self.grids and self.grids.shifts else str(table)
        )

    def _noted(self, table: Table) -> Table:
        if self.grids and self.grids.shifts:
            table = replace(table, sections=[*table.sections, self.grids.in_words()])
        return super()._noted(table)


def _in_words(memory: int) -> str:
    return "under 0.1 GB" if memory < 1e8 else f"about {float(f'{memory / 1e9:.2g}'):g} GB"
