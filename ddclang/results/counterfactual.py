"""Statistics and the agent's value, under the baseline and each scenario."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddclang.results.entries import BASELINE, VALUE, Entry, Quantity, grouped
from ddclang.results.export.table import Cell, Figure, Table, figure, places_for
from ddclang.results.plots.counterfactual import draw
from ddclang.results.result import Result, plain, reported
from ddclang.runtime.lazy import mpl, pd


@dataclass(frozen=True, repr=False, eq=False)
class Counterfactual(Result):
    """Statistics under the baseline and each scenario, from `Model.counterfactual`.

    Its frame has a row for each scenario, statistic and group, and each point of a sweep.

    Attributes
    ----------
    model, title : str
        The model's.
    converged : bool
        Whether every case was solved, and the fit converged.
    simulated : list of str
        The statistics that are not exact. They come from so many `agents`, and `seed`.
    level : float or None
        Of the intervals, if there are any: from so many `draws`, or by the delta method.
    parameters : dict
        The baseline's values.
    settings : dict
        What each scenario changes.
    varied : str or None
        The name that was swept.
    population : str or None
        Who the agents are and how they were summed over, unless `initial` lists them all.
    continuous : list of str
        The states that move between the points of their grids.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> list(model.counterfactual().scenarios)
    ['baseline', 'subsidy']
    """

    model: str
    title: str
    converged: bool
    warnings: Sequence[str]
    simulated: Sequence[str]  # the statistics that are not exact
    agents: int | None
    seed: int
    level: float | None  # of the intervals, if there are any
    draws: int | None
    parameters: Mapping[str, Any]
    settings: Mapping[str, Mapping[str, Any]]  # what each scenario changes
    varied: str | None
    _by: Mapping[str, Sequence[str]]
    _entries: Sequence[Entry]
    _lorenz: Sequence[str] = ()  # the statistics that are Lorenz curves
    _unit: str = "agents"  # what a simulation counts
    population: str | None = None
    continuous: Sequence[str] = ()

    @property
    def scenarios(self) -> dict[str, Any]:
        """Each statistic in each scenario, as in ``scenarios["subsidy"]["replacements"]``."""
        return self._blocks(None, lambda number: number.value)["scenarios"]

    @property
    def changes(self) -> dict[str, Any]:
        """Each statistic's change from the baseline, laid out like `scenarios`."""
        return self._blocks(None, lambda number: number.value)["changes"]

    @property
    def values(self) -> dict[str, Any]:
        """The agent's expected value in each scenario, from where the baseline's agents start."""
        return self._blocks(None, lambda number: number.value)["values"]

    @property
    def value_changes(self) -> dict[str, Any]:
        """The change from the baseline in each of `values`."""
        return self._blocks(None, lambda number: number.value)["value_changes"]

    def _blocks(
        self, point: float | None, read: Callable[[Quantity], Any]
    ) -> dict[str, dict[str, Any]]:
        every = [BASELINE, *self.settings]
        changed = every[point is None :]
        blocks: dict[str, dict[str, Any]] = {
            "scenarios": {name: {s: {} for s in self._by} for name in every},
            "changes": {name: {s: {} for s in self._by} for name in changed},
            "values": {},
            "value_changes": {},
        }
        for entry in (entry for entry in self._entries if entry.point == point):
            valued = entry.statistic == VALUE
            path = [entry.scenario, *([] if valued else [entry.statistic, *map(str, entry.group)])]
            _put(blocks["values" if valued else "scenarios"], path, read(entry.level))
            if entry.scenario in changed:
                _put(blocks["value_changes" if valued else "changes"], path, read(entry.change))
        return blocks

    def _at(self, point: float | None) -> dict[str, Any]:
        found: dict[str, Any] = self._blocks(point, lambda number: number.value)
        if self.simulated:
            found["simulation_errors"] = self._blocks(point, lambda n: n.simulation_error)
        if self.level:
            found["std_errors"] = self._blocks(point, lambda number: number.std_error)
            found["intervals"] = self._blocks(point, lambda number: [number.low, number.high])
        return found

    @property
    def _points(self) -> list[float]:
        return list(dict.fromkeys(e.point for e in self._entries if e.point is not None))

    def to_dict(self) -> dict[str, Any]:
        keys = ["converged", "simulated", "agents", "seed", "level", "draws"]
        keys += ["population"] if self.population else []
        keys += ["continuous"] if self.continuous else []
        facts = plain({key: getattr(self, key) for key in (*keys, "parameters", "settings")})
        found = {"format": 1, "model": self.model, **self._at(None), **facts}
        found |= reported(self.warnings)
        if self.varied:
            points = [{"at": point, **self._at(point)} for point in self._points]
            found["sweep"] = {"name": self.varied, "points": points}
        return found

    def to_frame(self) -> pd.DataFrame:
        wanted = ["std_error", "low", "high"] if self.level else []
        wanted += ["simulation_error"] if self.simulated else []
        rows = []
        for entry in self._entries:
            row: dict[str, Any] = {"scenario": entry.scenario}
            if self.varied:
                row |= {"varied": self.varied, "at": entry.point}
            group = entry.group[0] if len(entry.group) == 1 else ", ".join(map(str, entry.group))
            row |= {"statistic": entry.statistic, "group": group}
            for name, number in (("value", entry.level), ("change", entry.change)):
                prefix = "change_" if name == "change" else ""
                parts = asdict(number)
                row |= {name: number.value, **{prefix + key: parts[key] for key in wanted}}
            rows.append(row)
        return pd.DataFrame(rows)

    def _label(self, entry: Entry) -> str:
        pairs = zip(self._by.get(entry.statistic, ()), entry.group, strict=True)
        groups = (f"{by} = {x:.6g}" if isinstance(x, float) else f"{by} = {x}" for by, x in pairs)
        return ", ".join([entry.statistic, *groups])

    def _error(self, number: Quantity) -> float:
        return number.std_error if self.level else number.simulation_error

    def _places(self, numbers: Sequence[Quantity], scale: Sequence[Quantity] = ()) -> int:
        """Return decimals for six digits of these and `scale`, or for two of their errors."""
        sizes = (abs(n.value) for n in (*numbers, *scale) if math.isfinite(n.value))
        size = max(sizes, default=0.0)
        most = 3 if size >= 100 else places_for(_tidy(size)) + 2
        errors = [error for error in map(self._error, numbers) if error > 1e-9 * size]
        if not errors:
            return most
        return min(most, max(0, 1 - math.floor(math.log10(min(errors)))))

    def _rows(
        self, names: Sequence[Cell], numbers: Sequence[Quantity], places: Sequence[int]
    ) -> list[list[Cell]]:
        """Return a row of numbers, and one of their intervals or errors if they have any."""
        cells: list[Cell] = []
        below: list[Cell] = []
        for number, shown in zip(numbers, places, strict=True):
            cells.append(_rounded(number.value, shown))
            if not (error := self._error(number)) > 0:
                below.append("")
            elif self.level:
                low, high = (_rounded(x, shown).text for x in (number.low, number.high))
                below.append(Figure(error, f"[{low}, {high}]"))
            else:
                below.append(Figure(error, f"({_rounded(error, shown).text})"))
        return [[*names, *cells], *([[*[""] * len(names), *below]] if any(below) else [])]

    def _table(self) -> Table:
        if self.varied:
            return self._sweep_table()
        header = ["", BASELINE, *(x for name in self.settings for x in (name, "change"))]
        sections = []
        for entries in grouped(self._entries, lambda entry: entry.statistic == VALUE).values():
            rows: list[list[Cell]] = []
            for first, *rest in grouped(entries, lambda e: (e.statistic, e.group)).values():
                numbers = [first.level, *(n for e in rest for n in (e.level, e.change))]
                levels = [entry.level for entry in (first, *rest)]
                level = self._places(levels)
                change = self._places(numbers[2::2], levels)
                places = [level, *[level, change] * len(rest)]
                rows += self._rows([self._label(first)], numbers, places)
            sections.append(rows)
        return Table(self.title, header, sections, self._notes(), tied=2)

    def _sweep_table(self) -> Table:
        columns = grouped(self._entries, lambda entry: (entry.statistic, entry.group)).values()
        places = [self._places([entry.drawn for entry in column]) for column in columns]
        header = [self._label(first) for first, *_ in columns if first.statistic != VALUE]
        sections = []
        for name, entries in grouped(self._entries, lambda entry: entry.scenario).items():
            rows: list[list[Cell]] = []
            for point, own in grouped(entries, lambda entry: entry.point).items():
                at: Cell = "unchanged" if point is None else Figure(point, f"{point:.10g}")
                rows += self._rows([name, at], [entry.drawn for entry in own], places)
            sections.append(rows)
        names = ["scenario", str(self.varied)]
        header = [*names, *header, "change in value"]
        return Table(self.title, header, sections, self._notes(), labels=2)

    def _notes(self) -> list[str]:
        notes = [
            f"{name}: {', '.join(_setting(*change) for change in changes.items()) or 'no change'}."
            for name, changes in self.settings.items()
            if not self.varied
        ]
        if self.continuous:
            names = ", ".join(f"`{name}`" for name in self.continuous)
            notes.append(f"Taken as continuous, between the grid's points: {names}.")
        if self.population:
            notes.append(f"The agents are {self.population}.")
        notes.append("The agent's value is its mean over the baseline's starting states.")
        if self.varied:
            notes.append(f"Its change is from the baseline with {self.varied} unchanged.")
        if not self._by:
            notes.append("The model has no statistics: add a line such as `stat x = mean(…)`.")
        if self.simulated:
            errors = "" if self.level else " Their standard errors are in brackets."
            notes.append(
                f"Simulated, with {self.agents:,} {self._unit} and seed {self.seed}: "
                f"{', '.join(self.simulated)}.{errors}"
            )
        if self.level:
            how = f"{self.draws:,} draws of the estimates" if self.draws else "the delta method"
            notes.append(f"In brackets: {100 * self.level:g}% confidence intervals, from {how}.")
        return notes + ([] if self.converged else ["NOT CONVERGED: see the warnings."])

    def _draw(self, figure: mpl.Figure) -> None:
        notes = [f"with {100 * self.level:g}% confidence intervals"] if self.level else []
        if not self.converged:
            notes.append("NOT CONVERGED")
        draw(figure, self.title, notes, self._entries, self._by, self._lorenz, self.varied)


def _put(tree: dict[str, Any], path: Sequence[str], leaf: Any) -> None:
    for key in path[:-1]:
        tree = tree.setdefault(key, {})
    tree[path[-1]] = plain(leaf)


def _tidy(value: float) -> float:
    return 0.0 if abs(value) < 1e-14 else value


def _rounded(value: float, places: int) -> Figure:
    """What rounds to nothing shows as 0, with no sign."""
    if places <= 10 and abs(value) < 1e12:
        return Figure(value, f"{value:z.{places}f}")
    return figure(_tidy(value), places)


def _setting(name: str, value: Any) -> str:
    if np.size(value) > 8:
        return f"a new {name}"
    listed = ", ".join(f"{x:.6g}" for x in np.ravel(value))
    return f"{name} = [{listed}]" if np.ndim(value) else f"{name} = {listed}"
