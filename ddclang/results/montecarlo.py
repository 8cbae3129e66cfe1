"""The result of a Monte Carlo study."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddclang.errors import OptionError
from ddclang.results.experiment import Experiment, Performance
from ddclang.results.export.table import Cell, Table, count, figure, places_for
from ddclang.results.inference import percent
from ddclang.results.plots.panels import legend, panels, short
from ddclang.results.result import Result, for_caller, plain, reported
from ddclang.runtime.lazy import mpl, pd
from ddclang.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Result):
    """How methods did on simulated panels, from `Model.montecarlo`.

    Its frame has a row for each method and free parameter, and each value of the name `varied`.

    Attributes
    ----------
    model, title : str
        The model's.
    reps, agents, periods, starts, seed : int
        The design. `agents` is None if the data are market shares.
    level : float
        Of the intervals whose coverage is counted.
    varied : str or None
        The name for each of whose values there is an experiment.
    skipped : dict
        Why each other method was not run.
    resumed : int
        The replications that a checkpoint supplied.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.load("rust1987")
    >>> model.montecarlo(reps=2).converged
    True
    """

    model: str
    title: str
    reps: int
    agents: int | None  # None if the data are market shares
    periods: int
    starts: int
    seed: int
    level: float
    varied: str | None
    _experiments: Sequence[Experiment]
    skipped: Mapping[str, str]
    resumed: int  # the replications that a checkpoint supplied
    _warnings: Sequence[str]

    _worded = ("_warnings", "skipped")

    def _each(self) -> Iterator[tuple[Experiment, str, Performance]]:
        return ((e, name, own) for e in self._experiments for name, own in e.methods.items())

    def _where(self, experiment: Experiment) -> dict[str, Any]:
        return {"value": experiment.value} if self.varied else {}

    @property
    def converged(self) -> bool:
        """Whether every method converged at least once in every experiment."""
        return all(own.kept for _, _, own in self._each())

    @property
    def warnings(self) -> Sequence[str]:  # type: ignore[override]
        return [
            *self._warnings,
            *(
                warning.prefixed(f"at {self.varied} = {short(e.value)}, ")
                if self.varied
                else warning
                for e in self._experiments
                for warning in map(for_caller, e.warnings())
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        keys = ("model", "reps", "agents", "periods", "starts", "seed", "level", "skipped")
        found = [{**self._where(e), **e.to_dict()} for e in self._experiments]
        return {
            "format": 1,
            **plain({key: getattr(self, key) for key in (*keys, "resumed")}),
            **reported(self.warnings),
            **({"vary": self.varied, "experiments": found} if self.varied else found[0]),
        }

    def _runs(self) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Yield each run's facts and its estimates."""
        for e, method, own in self._each():
            for k, run in enumerate(own.runs):
                panel, start = divmod(k, self.starts)
                place = {**self._where(e), "method": method, "panel": panel + 1, "start": start + 1}
                facts = asdict(run)
                theta, errors = (
                    dict(zip(e.names, facts[key], strict=False)) for key in ("theta", "errors")
                )
                own_facts = {
                    key: for_caller(facts[key]) for key in ("failure", "iterations", "seconds")
                }
                found = {"estimates": theta, "std_errors": errors}
                yield {**place, "converged": run.converged, **own_facts}, found

    def _stored(self) -> dict[str, Any]:
        return {**self.to_dict(), "runs": [{**facts, **found} for facts, found in self._runs()]}

    def runs(self) -> pd.DataFrame:
        """Return every run's estimates and standard errors.

        Returns
        -------
        DataFrame
            A row for each run and each entry of the parameters.

        Examples
        --------
        >>> import ddclang
        >>> model = ddclang.load("rust1987")
        >>> runs = model.montecarlo(reps=2).runs()
        >>> runs.loc[runs["parameter"] == "RC", "panel"].tolist()
        [1, 2]
        """
        return pd.DataFrame(
            {**facts, "parameter": name, "estimate": x, "std_error": found["std_errors"].get(name)}
            for facts, found in self._runs()
            for name, x in (found["estimates"] or {None: None}).items()
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                **self._where(e),
                "method": method,
                "parameter": e.names[k],
                "true": own.true[k],
                **{key: values[k] for key, values in own.statistics.items()},
                **own.counts,
            }
            for e, method, own in self._each()
            for k in e.free
        )

    def _rows(self, experiment: Experiment) -> list[list[list[Cell]]]:
        """Return a block for each parameter, and one of counts, with a column for each method."""
        every = list(experiment.methods.values())
        blocks = []
        for k in experiment.free:
            true = every[0].true[k]
            found = [own.statistics for own in every]
            places = min(places_for(true, float(found[0]["sd"][k])), 8)
            rows: list[list[Cell]] = [
                ["", label, *(figure(own[key][k], places) for own in found)]
                for label, key in _LABELS.items()
            ]
            rows[0][0] = f"{experiment.names[k]} = {short(true)}"
            rows.append(["", "coverage", *(figure(own["coverage"][k], 3) for own in found)])
            if any(0 < own.statistics["intervals"][k] < len(own.kept) for own in every):
                rows.append(["", "  among", *(count(int(own["intervals"][k])) for own in found)])
            blocks.append(rows)
        cells = [self._counts(own) for own in every]
        return [*blocks, [[label, "", *(own[label] for own in cells)] for label in cells[0]]]

    def _counts(self, own: Performance) -> dict[str, Cell]:
        counts = own.counts
        cells: dict[str, Cell] = {key: count(counts[key]) for key in ("runs", "converged")}
        if self._compares:
            cells["same estimates"] = count(counts["same_estimates"])
        cells["mean iterations"] = figure(counts["mean_iterations"], 1)
        return {**cells, "mean seconds": figure(counts["mean_seconds"], 3)}

    @property
    def _compares(self) -> bool:
        return self.starts > 1 or len(self._experiments[0].methods) > 1

    def _size(self) -> str:
        what = "market shares" if self.agents is None else f"{self.agents:,} agents"
        return f"{self.reps:,} panels of {what} over {self.periods:,} periods"

    def _table(self) -> Table:
        first = self._experiments[0]
        notes = [f"{self._size()}. Coverage is of {percent(self.level)} confidence intervals."]
        if self.starts > 1:
            notes.append(f"Each panel is run from {self.starts} starts, and the best run is kept.")
        if self._compares:
            leader = next(iter(first.methods))
            notes.append(f"Same estimates: the runs that reached {leader}'s best on their panel.")
        if self.resumed:
            notes.append(f"{self.resumed:,} replications came from the checkpoint.")
        notes += [f"{name} does not apply: {reason}." for name, reason in self.skipped.items()]
        if not self.varied:
            return Table(self.title, ["", "", *first.methods], self._rows(first), notes, labels=2)
        return self._swept(notes)

    def _swept(self, notes: list[str]) -> Table:
        """Return a column for each value, and a block of rows for each method."""
        blocks: list[list[list[Cell]]] = []
        first = self._experiments[0]
        names = dict.fromkeys(e.names[k] for e in self._experiments for k in e.free)
        for method in first.methods:
            every = [e.methods[method] for e in self._experiments]
            cells = [self._counts(own) for own in every]
            rows: list[list[Cell]] = [["", key, *(own[key] for own in cells)] for key in cells[0]]
            for name in names:
                for key, label in (("mean", "mean"), ("rmse", "RMSE"), ("coverage", "coverage")):
                    values = [_entry(e, method, key, name) for e in self._experiments]
                    places = 3 if key == "coverage" else min(places_for(values[0]), 6)
                    rows.append(["", f"{label} of {name}", *(figure(x, places) for x in values)])
            rows[0][0] = method
            blocks.append(rows)
        header = ["", str(self.varied), *(short(e.value) for e in self._experiments)]
        return Table(self.title, header, blocks, notes, labels=2)

    def _draw(self, figure: mpl.Figure) -> None:
        first = self._experiments[0]
        if not len(first.free):
            raise OptionError("no parameter was estimated, so there is nothing to draw")
        every = panels(figure, len(first.free), self.title, [f"estimates from {self._size()}"])
        marks: dict[str, Any] = {}
        for k, axes in zip(first.free, every, strict=False):
            axes.set_title(first.names[k])
            marks |= (
                self._boxes(axes, first.names[k]) if self.varied else _histograms(axes, first, k)
            )
        legend(figure, marks)

    def _boxes(self, axes: Any, name: str) -> dict[str, Any]:
        marks = {}
        width = 0.8 / len(self._experiments[0].methods)
        for place, e in enumerate(self._experiments):
            if name not in e.names:
                continue
            k = e.names.index(name)
            for j, (method, own) in enumerate(e.methods.items()):
                marks[method] = axes.boxplot(
                    _finite(own.estimates[:, k]),
                    positions=[place - 0.4 + (j + 0.5) * width],
                    widths=0.85 * width,
                    patch_artist=True,
                    boxprops={"facecolor": f"C{j}", "alpha": 0.6},
                    medianprops={"color": "black"},
                    flierprops={"markersize": 2},
                )["boxes"][0]
            (marks["true value"],) = axes.plot(
                [place - 0.48, place + 0.48], [own.true[k]] * 2, "k--", linewidth=0.8
            )
        values = [short(e.value) for e in self._experiments]
        axes.set_xticks(range(len(values)), values, rotation=45 * (len(values) > 4))
        axes.set_xlabel(self.varied)
        return marks


_LABELS = {
    "mean": "mean",
    "bias": "bias",
    "sd": "sd",
    "mean s.e.": "mean_std_error",
    "RMSE": "rmse",
}


def _entry(experiment: Experiment, method: str, key: str, name: str) -> float:
    if name not in experiment.names:  # a constant that is varied may set a parameter's length
        return np.nan
    return float(experiment.methods[method].statistics[key][experiment.names.index(name)])


def _finite(values: Floats) -> Floats:
    return np.asarray(values[np.isfinite(values)])


def _histograms(axes: Any, experiment: Experiment, k: int) -> dict[str, Any]:
    found = {name: _finite(own.estimates[:, k]) for name, own in experiment.methods.items()}
    true = next(iter(experiment.methods.values())).true[k]
    bins = int(np.clip(np.sqrt(max(map(len, found.values()))), 5, 40))
    edges = np.histogram_bin_edges(np.concatenate([[true], *found.values()]), bins)
    marks = {}
    for j, (name, values) in enumerate(found.items()):
        # Each outline is thinner than the last, so that methods that agree both show.
        width = 1.2 + 2 * (len(found) - 1 - j) / max(len(found) - 1, 1)
        marks[name] = axes.stairs(np.histogram(values, edges)[0], edges, color=f"C{j}", lw=width)
    marks["true value"] = axes.axvline(true, color="black", linestyle="--", linewidth=0.8)
    axes.set_ylabel("panels")
    axes.locator_params(axis="x", nbins=4)
    axes.locator_params(axis="y", integer=True)
    return marks
