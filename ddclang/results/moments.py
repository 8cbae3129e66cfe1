"""A fit by the method of moments, with its table and picture of the data beside the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddclang.results.export import formats
from ddclang.results.export.table import Cell, Table, figure, places_for
from ddclang.results.fit import Fit
from ddclang.results.plots.panels import legend, panels, short, whole_ticks
from ddclang.runtime.lazy import mpl, pd

Moment = Mapping[str, Any]
_NUMBERS = ("data", "model", "std_error")


def kind_of_fit(details: Mapping[str, Any]) -> type[Fit]:
    return MomentFit if isinstance(details.get("moments"), list) else Fit


def _label(moment: Moment, first: int = 0) -> list[str]:
    pairs = list(zip(moment["by"], moment["group"], strict=True))[first:]
    return [f"{by} = {short(x)}" for by, x in pairs]


@dataclass(frozen=True, repr=False, eq=False)
class MomentFit(Fit):
    """A `Fit` by simulated moments, which also has the `moments` of the data and of the model."""

    @property
    def moments(self) -> pd.DataFrame:
        """A DataFrame with a row for each moment."""
        frame = pd.DataFrame(self.details["moments"]).drop(columns="by")
        frame["group"] = [", ".join(map(str, group)) for group in frame["group"]]
        return frame.astype(dict.fromkeys(_NUMBERS, float))

    def _fit_table(self) -> Table:
        rows: list[list[Cell]] = []
        for moment in self.details["moments"]:
            data, model, error = (moment[key] for key in _NUMBERS)
            places = places_for(data, error)
            name = ", ".join([moment["stat"], *_label(moment)])
            spread = figure(error, places, True) if moment["used"] else "no weight"
            rows.append([name, figure(data, places), figure(model, places), spread])
        return Table("The fit of the moments", ["", "data", "model", "standard error"], [rows])

    def _errors_note(self) -> list[str]:
        """The method's own notes say where any but the bootstrap's come from."""
        return super()._errors_note() if self.se == "bootstrap" else []

    def _table(self) -> Table:
        table = super()._table()
        *others, facts = table.sections
        named = [["observations", *row[1:]] if row[0] == "choices" else row for row in facts]
        return replace(table, sections=[*others, named])

    def _page(self, table: Table) -> str:
        return f"{self._fit_table()}\n\n{table}"

    def to_latex(self) -> str:
        return f"{super().to_latex()}\n{formats.to_latex(self._fit_table())}"

    def to_markdown(self) -> str:
        return f"{super().to_markdown()}\n{formats.to_markdown(self._fit_table())}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + formats.to_html(self._fit_table())

    def _csv(self) -> str:
        parts = [self.to_frame(), *([self._delta.to_frame()] if self._delta else [])]
        own = pd.concat(parts)[parts[0].columns].rename_axis("parameter").reset_index()
        frame = pd.concat([own, self.moments], ignore_index=True)
        return formats.to_csv(frame if self.converged else frame.assign(converged=False))

    def _draw(self, figure: mpl.Figure) -> None:
        statistics: dict[str, list[Moment]] = {}
        for moment in self.details["moments"]:
            statistics.setdefault(moment["stat"], []).append(moment)
        notes = [] if self.converged else ["NOT CONVERGED"]
        every = panels(figure, len(statistics), f"{self.title} ({self.method})", notes)
        for axes, (name, moments) in zip(every, statistics.items(), strict=False):
            axes.set_title(name)
            lines = _draw_statistic(axes, moments)
        legend(figure, lines)


def _draw_statistic(axes: Any, moments: Sequence[Moment]) -> dict[str, Any]:
    """Draw along the first `by`, with a colour for each value of the others."""
    from matplotlib.lines import Line2D

    series: dict[str, list[Moment]] = {}
    for moment in moments:
        series.setdefault(", ".join(_label(moment, 1)), []).append(moment)
    for k, (name, own) in enumerate(series.items()):
        x = [moment["group"][0] if moment["group"] else "" for moment in own]
        data, model, error = np.array([[m[key] for m in own] for key in _NUMBERS], dtype=float)
        bars = 2 * np.nan_to_num(error)
        axes.errorbar(x, data, bars, fmt="o", color=f"C{k}", markersize=3, alpha=0.6)
        apart = isinstance(x[0], str) or len(x) == 1
        style = {"linestyle": "", "marker": "_", "markersize": 20} if apart else {}
        axes.plot(x, model, color=f"C{k}", label=f" {name}", **style)
    if 1 < len(series) <= 6:
        axes.legend(frameon=False, fontsize="small", markerscale=0.5)
    if moments[0]["by"]:
        axes.set_xlabel(moments[0]["by"][0])
        whole_ticks(axes, [moment["group"][0] for moment in moments])
    return {
        "data, with two standard errors": Line2D([], [], color="black", marker="o", linestyle=""),
        "model": Line2D([], [], color="black"),
    }
