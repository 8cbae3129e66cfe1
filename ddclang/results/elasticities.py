"""How sales respond to an attribute such as the price, and what the market is worth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ddclang.results.export import formats
from ddclang.results.export.table import Cell, Table, figure
from ddclang.results.result import Result, plain, reported
from ddclang.runtime.lazy import pd

FORMAT = 1
_PERIODS_SHOWN = 9


@dataclass(frozen=True)
class Elasticity:
    """The table has a row for each `changed` and `sales`, and a column for the other two."""

    changed: str  # whose attribute changes: a product, or "all"
    sales: str  # whose sales respond: a product, "others" or "all"
    change: str  # "temporary" or "permanent"
    horizon: str  # "short run" or "long run", or "static" for a model with no future
    elasticity: float


@dataclass(frozen=True, repr=False, eq=False)
class Elasticities(Result):
    """How sales respond to an attribute, from `Model.elasticities`. Its frame has a row for each.

    Attributes
    ----------
    model, title : str
        The model's.
    attribute : str
        The one that rises.
    elasticities : list
        Each has `changed`, `sales`, `change`, `horizon` and `elasticity`.
    cost_of_living : list of float
        An index for each period, if the model gives one.
    notes : list of str
        How the numbers were computed.
    converged : bool
        Whether every case was solved.
    """

    model: str
    title: str
    attribute: str
    converged: bool
    elasticities: Sequence[Elasticity]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    cost_of_living: Sequence[float] = ()

    _worded = ("warnings", "notes")

    def to_dict(self) -> dict[str, Any]:
        keys = ("model", "attribute", "converged", "cost_of_living", "notes")
        found = {"elasticities": [asdict(each) for each in self.elasticities]}
        facts = {key: getattr(self, key) for key in keys}
        return {"format": FORMAT, **plain(facts), **reported(self.warnings), **plain(found)}

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(map(asdict, self.elasticities))

    def _csv(self) -> str:
        frame = self.to_frame()
        if len(index := self.cost_of_living):
            own = {"period": pd.array(range(1, len(index) + 1)), "cost_of_living": index}
            frame = pd.concat([frame, pd.DataFrame(own)], ignore_index=True)
        return formats.to_csv(frame if self.converged else frame.assign(converged=False))

    def _table(self) -> Table:
        rows: dict[tuple[str, str], dict[str, float]] = {}
        for each in self.elasticities:
            column = f"{each.change}, {each.horizon}"
            rows.setdefault((each.changed, each.sales), {})[column] = each.elasticity
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))

        def cells(names: tuple[str, str], row: Mapping[str, float]) -> list[Cell]:
            return [*names, *(figure(row.get(column), 3) for column in columns)]

        return Table(
            f"{self.title}: elasticities of sales in {self.attribute}",
            [f"{self.attribute} of", "sales of", *columns],
            [[cells(names, row) for names, row in rows.items()]],
            [*self.notes, *([] if self.converged else ["NOT CONVERGED."])],
            labels=2,
        )

    def _index(self) -> list[Table]:
        if not (count := len(self.cost_of_living)):
            return []
        shown = np.unique(np.linspace(0, count - 1, _PERIODS_SHOWN).round().astype(int))
        rows: list[list[Cell]] = [[str(t + 1), figure(self.cost_of_living[t], 4)] for t in shown]
        note = (
            f"The lasting change in each period's income, in units of {self.attribute}, that "
            "leaves consumers as well off as in period 1, on average."
        )
        table = Table("The cost of living", ["period", "index"], [rows], [note])
        return [table if self.converged else replace(table, notes=[note, "NOT CONVERGED."])]

    def _page(self, table: Table) -> str:
        return "\n\n".join(map(str, [table, *self._index()]))

    def to_latex(self) -> str:
        return "\n".join([super().to_latex(), *map(formats.to_latex, self._index())])

    def to_markdown(self) -> str:
        return "\n".join([super().to_markdown(), *map(formats.to_markdown, self._index())])

    def _repr_html_(self) -> str:
        return "".join([super()._repr_html_(), *map(formats.to_html, self._index())])
