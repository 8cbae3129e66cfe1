"""Moments of a panel, and the model's values for agents who start and are watched like its own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.errors import OptionError
from ddclang.estimation.task import Task
from ddclang.ir.nodes import Expr
from ddclang.ir.reductions.recorded import Recorded, recorded, unshown
from ddclang.results.measures import Group
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.copies import Given, hidden_given, simulate
from ddclang_numpy.estimators.smm.design import Histories, design
from ddclang_numpy.estimators.smm.expected import Expectations, Expected
from ddclang_numpy.estimators.smm.rows import Rows, Summarized, leaves
from ddclang_numpy.estimators.smm.source import PRECISION, Source, Spread, Values
from ddclang_numpy.simulation.statistics.cells import NotExact
from ddclang_numpy.simulation.statistics.query import Query

_FEWEST_ROWS = 10  # in a group, for its value to be a moment
_FEWEST_CLUSTERS = 30  # for their spread to give the standard errors


class PanelMoments(Source):
    reweighs = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options = task.options
        panel = task.panel
        for name in ("sample_agents", "sample_periods"):
            if getattr(options, name):
                raise OptionError(
                    f"`{name}` is for a table of statistics: a panel has its own size"
                )
        self.histories = histories = Histories(self.program, panel)
        self.weighting = options.weighting or "optimal"
        self.warnings = histories.warnings
        self.agents = histories.repeats.sum()
        self.observations = histories.weight.sum()
        shown = {}
        for statistic in self.chosen:
            if reason := unshown(self.program, statistic, {*panel.codes, *panel.numbers}):
                self.leave_out(statistic, reason)
            else:
                shown[statistic.name] = recorded(self.program, statistic)
        self.queries = {name: Query(own.statistic) for name, own in shown.items()}
        self.meanings = {s: expr for own in shown.values() for s, expr in own.meanings.items()}
        rows = self._rows(shown)
        self.found = {name: self._summary(name, rows) for name in shown}
        self._choose_groups()
        self.design = design(histories, rows.present, options.draws, options.seed)
        self.draws = len(self.design.start)
        self.exact: dict[str, Expected] = {}
        for name, twin in self.queries.items():
            with suppress(NotExact):
                self.exact[name] = Expected(Query(shown[name].modelled), twin, self.design)

    def _rows(self, shown: Mapping[str, Recorded]) -> Rows:
        histories = self.histories
        columns = self.histories.columns
        flags = {symbol: flag for own in shown.values() for symbol, flag in own.flags.items()}
        for own in shown.values():
            for symbol, variable in own.columns.items():
                columns.add(symbol, variable)
        values = {}
        present = {}
        entries = histories.entries
        for symbol in columns.among(s for query in self.queries.values() for s in leaves(query)):
            there = columns[symbol].present[entries]
            values[symbol] = np.where(there, columns[symbol].at(entries), 0.0)
            if symbol in flags:
                values[flags[symbol]] = 1.0 * there
            elif not there.all():
                present[symbol] = there
        return Rows(histories.agent, histories.step, histories.weight, values, present)

    def _summary(self, name: str, rows: Rows) -> Summarized:
        query = self.queries[name]
        beta = self.program.discount.expr
        discount = np.asarray(float(beta) ** rows.step) if query.lives and beta.is_Number else None
        return Summarized(query, rows, self.task.problem.tables, discount)

    def _choose_groups(self) -> None:
        self.keys = []
        scales = [np.zeros(0)]
        for statistic in [own for own in self.chosen if own.name in self.found]:
            found = self.found[name := statistic.name]
            sizes = {group: found.weight[found.members(group)].sum() for group in found.values}
            groups = [
                g for g, x in found.values.items() if np.isfinite(x) and sizes[g] >= _FEWEST_ROWS
            ]
            lack = f"fewer than {_FEWEST_ROWS} observations, or no finite value"
            if not groups:
                self.leave_out(
                    statistic, f"the data have {lack}{' in each group' * bool(statistic.by)}"
                )
                del self.found[name], self.queries[name]
                continue
            if thin := len(sizes) - len(groups):
                self.left_out[name] = f"{thin} of its {len(sizes)} groups have {lack}"
            self.keys += [(statistic, group) for group in groups]
            scales.append(_rough_errors(found, groups, np.array([sizes[g] for g in groups])))
        self.data = np.array([self.found[own.name].values[group] for own, group in self.keys])
        scale = np.concatenate(scales)
        self.scale = np.where(scale > 0, scale, PRECISION * np.abs(self.data))

    def _simulate(self, solved: Solved, given: Given, stream: int) -> Rows:
        used = (
            frozenset().union(*map(leaves, self.queries.values())) - self.task.problem.tables.keys()
        )
        wanted: dict[Expr, Expr] = {symbol: self.meanings.get(symbol, symbol) for symbol in used}
        return simulate(solved, self.design, given, wanted, [self.task.options.seed, stream])

    def _values(self, solved: Solved) -> Values:
        given = hidden_given(solved, self.design)
        values = {}
        expectations = Expectations(solved, given)
        for name in [name for name in self.exact if name not in self.simulated]:
            with suppress(NotExact):
                found = expectations.tally(self.exact[name]).result(solved.bindings)
                values[name] = {group: float(x[0]) for group, x in found.items()}
        if left := [name for name in self.queries if name not in values]:
            self.simulated.update(left)
            rows = self._simulate(solved, given, 3)
            values |= {name: self._summary(name, rows).values for name in left}
        return values

    def _influences(self, found: Mapping[str, Summarized], cluster: Ints, size: int) -> Any:
        columns = [own.by_cluster(self.groups(name), cluster, size) for name, own in found.items()]
        return sparse.hstack(columns, format="csr")

    def spread(self, solved: Solved) -> Spread:
        """Copies share their agent's first state, so only the spread around their mean counts."""
        owner = self.design.owner
        repeats = self.histories.repeats
        rows = self._simulate(solved, hidden_given(solved, self.design), 4)
        copies = np.bincount(owner)
        simulated = {name: self._summary(name, rows) for name in self.queries}
        each = self._influences(simulated, self.design.replica, len(owner))
        sums = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner))))) @ each

        def within(weight: Floats) -> Floats:
            weight = weight * copies / (copies - 1)
            whole = _outer(each, weight[owner])
            left = whole - _outer(sums, weight / copies)
            varies = np.diag(left) > 1e-10 * np.diag(whole)
            return np.asarray(left * np.outer(varies, varies))

        implied = within(copies / repeats)
        rough = np.array([own.name in self.simulated for own, _ in self.keys])
        noise = within(np.ones(len(copies))) * np.outer(rough, rough)
        unit = "agent" if self.task.panel.market is None else "market"
        if (size := repeats.sum()) < max(_FEWEST_CLUSTERS, 2 * len(self.task.free)):
            origin = f"the model, since the data have too few {unit}s to cluster by"
            return Spread(implied, implied, noise, "model", origin)
        gaps = self._influences(self.found, self.histories.cluster, len(repeats)) - sums
        found = _outer(gaps, copies / (copies + 1) / repeats) * size / (size - len(self.task.free))
        return Spread(implied, found, noise, "cluster", f"the data, clustered by {unit}")


def _outer(rows: Any, weight: Floats) -> Floats:
    return np.asarray((rows.T @ rows.multiply(weight[:, None])).toarray())


def _rough_errors(found: Summarized, groups: list[Group], sizes: Floats) -> Floats:
    """Take rows as independent, and lean on the other groups lest one have no variance."""
    own = np.array(
        [(found.influence(g) ** 2 / found.weight[found.members(g)]).sum() for g in groups]
    )
    return np.asarray(np.sqrt((own + np.average(own * sizes, weights=sizes) / sizes) / 2))
