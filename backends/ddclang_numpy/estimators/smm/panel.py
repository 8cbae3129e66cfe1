"""Moments of a panel, and the model's values for agents who start and are watched like its own."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ddclang.errors import OptionError
from ddclang.estimation.clusters import require_whole
from ddclang.estimation.task import Task
from ddclang.flags import flag
from ddclang.ir.reductions.recorded import Recorded, recorded
from ddclang.results.measures import Group
from ddclang.typing import Floats, Ints
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.design import design
from ddclang_numpy.estimators.smm.expected import Expectations, Expected
from ddclang_numpy.estimators.smm.rows import RowQueries, Rows, Summarized
from ddclang_numpy.estimators.smm.simulator import (
    HiddenStarts,
    Simulator,
    hidden_starts,
    simulate_copies,
)
from ddclang_numpy.estimators.smm.source import PRECISION, MomentCovariance, MomentSource, Values
from ddclang_numpy.simulation.statistics.cells import NotExact
from ddclang_numpy.simulation.statistics.query import Query

_FEWEST_ROWS = 10  # in a group, for its value to be a moment
_FEWEST_CLUSTERS = 30  # for their spread to give the standard errors
_ROUNDING = 1e-10  # a variance, relative to the sum of squares that it is left from
_FOR_VALUES = 3  # the stream of random numbers for the model's values
_FOR_COVARIANCE = 4


class PanelMoments(MomentSource):
    reweighs = True

    def __init__(self, task: Task, simulator: Simulator) -> None:
        super().__init__(task, simulator)
        options = task.options
        for name in ("sample_agents", "sample_periods"):
            if getattr(options, name):
                raise OptionError(
                    f"`{flag(name)}` is for a table of statistics: a panel has its own size"
                )
        self.spells = simulator.spells()
        self.weighting = options.weighting or "optimal"
        self.warnings = self.spells.warnings
        self.agents = self.spells.repeats.sum()
        self.observations = self.spells.weight.sum()
        shown = {}
        for statistic in self.chosen:
            if reason := simulator.unshown(statistic):
                self.leave_out(statistic, reason)
            else:
                shown[statistic.name] = recorded(self.program, statistic)
        self.meanings = {s: expr for own in shown.values() for s, expr in own.meanings.items()}
        statistics = [own.statistic for own in shown.values()]
        self.queries = RowQueries(self.program, statistics, self.meanings)
        rows = self._rows(shown)
        self.found = {name: self._summary(name, rows) for name in shown}
        self._choose_groups()
        copies = options.draws and options.draws * simulator.agents_per_unit
        self.design = design(self.spells, rows.present, copies, options.seed)
        self.draws = len(self.design.start) // simulator.agents_per_unit
        self.exact: dict[str, Expected] = {}
        for statistic in [own for own in self.chosen if own.name in self.queries]:
            name = statistic.name
            on_states = simulator.on_states(statistic, shown[name].modelled)
            if on_states:
                with suppress(NotExact):
                    self.exact[name] = Expected(Query(on_states), self.queries[name], self.design)

    def _rows(self, shown: Mapping[str, Recorded]) -> Rows:
        spells = self.spells
        columns = spells.columns
        flags = {symbol: flag for own in shown.values() for symbol, flag in own.flags.items()}
        for own in shown.values():
            for symbol, variable in own.columns.items():
                columns.add(symbol, variable)
        values = {}
        present = {}
        for symbol in columns.among(self.queries.own_symbols()):
            filled = columns[symbol].present[spells.entries]
            values[symbol] = np.where(filled, columns[symbol].at(spells.entries), 0.0)
            if symbol in flags:
                values[flags[symbol]] = filled.astype(float)
            elif not filled.all():
                present[symbol] = filled
        rows = Rows(spells.agent, spells.step, spells.weight, values, present)
        return self.queries.with_rivals(rows, spells.cluster)

    def _summary(self, name: str, rows: Rows) -> Summarized:
        query = self.queries[name]
        beta = self.program.discount.expr
        discount = np.asarray(float(beta) ** rows.step) if query.lives and beta.is_Number else None
        return Summarized(query, rows, self.task.problem.tables, discount)

    def _choose_groups(self) -> None:
        self.keys = []
        scales = [np.zeros(0)]
        for statistic in [own for own in self.chosen if own.name in self.found]:
            name = statistic.name
            found = self.found[name]
            sizes = {group: found.weight[found.members(group)].sum() for group in found.values}
            groups = [
                g for g, x in found.values.items() if np.isfinite(x) and sizes[g] >= _FEWEST_ROWS
            ]
            lack = f"fewer than {_FEWEST_ROWS} observations, or no finite value"
            if not groups:
                where = " in each group" if statistic.by else ""
                self.leave_out(statistic, f"the data have {lack}{where}")
                del self.found[name], self.queries[name]
                continue
            thin = len(sizes) - len(groups)
            if thin:
                self.left_out[name] = f"{thin} of its {len(sizes)} groups have {lack}"
            self.keys += [(statistic, group) for group in groups]
            scales.append(_rough_errors(found, groups, np.array([sizes[g] for g in groups])))
        self.data = np.array([self.found[own.name].values[group] for own, group in self.keys])
        scale = np.concatenate(scales)
        self.scale = np.where(scale > 0, scale, PRECISION * np.abs(self.data))

    def _simulate(self, solved: Solved, starts: HiddenStarts, stream: int) -> Rows:
        used = self.queries.own_symbols() - self.task.problem.tables.keys()
        wanted = {symbol: self.meanings.get(symbol, symbol) for symbol in used}
        seed = [self.task.options.seed, stream]
        rows = simulate_copies(self.simulator, solved, self.design, starts, wanted, seed)
        return self.queries.with_rivals(rows, self.design.replica)

    def _values(self, solved: Solved) -> Values:
        starts = hidden_starts(self.simulator, solved, self.design)
        values = {}
        expectations = Expectations(solved, starts)
        for name in [name for name in self.exact if name not in self.simulated]:
            with suppress(NotExact):
                found = expectations.tally(self.exact[name]).result(solved.bindings)
                values[name] = {group: float(x[0]) for group, x in found.items()}
        inexact = [name for name in self.queries if name not in values]
        if inexact:
            self.simulated.update(inexact)
            rows = self._simulate(solved, starts, _FOR_VALUES)
            values |= {name: self._summary(name, rows).values for name in inexact}
        return values

    def _influences(self, found: Mapping[str, Summarized], cluster: Ints, size: int) -> Any:
        """Return what each cluster adds to each moment's error: sparse (cluster, moment)."""
        columns = [own.by_cluster(self.groups(name), cluster, size) for name, own in found.items()]
        return sparse.hstack(columns, format="csr")

    def covariance(self, solved: Solved) -> MomentCovariance:
        """Return the covariances given the first states, which a cluster's copies share.

        Cluster c of the data stands for n_c clusters, has the influence ψ_c, and has K_c copies.
        Those have influences φ_ck, each with 1 / K_c of the weight, so Φ_c = Σ_k φ_ck estimates
        the mean of ψ_c. With S_c = K_c / (K_c - 1) · Σ_k (φ_ck - Φ_c / K_c)(φ_ck - Φ_c / K_c)ᵀ,

            simulation:  Σ_c S_c
            implied:     Σ_c S_c K_c / n_c
            found:       Σ_c (ψ_c - Φ_c)(ψ_c - Φ_c)ᵀ K_c / (K_c + 1) / n_c

        where K_c / (K_c + 1) takes out the variance of Φ_c.
        """
        owner = self.design.owner
        repeats = self.spells.repeats  # n
        copies = np.bincount(owner)  # K
        starts = hidden_starts(self.simulator, solved, self.design)
        rows = self._simulate(solved, starts, _FOR_COVARIANCE)
        simulated = {name: self._summary(name, rows) for name in self.queries}
        of_copies = self._influences(simulated, self.design.replica, len(owner))  # φ
        summing = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        expected = summing @ of_copies  # Φ

        def within_clusters(weight: Floats) -> Floats:
            """Return Σ_c weight_c S_c."""
            weight = weight * copies / (copies - 1)
            squares = _outer(of_copies, weight[owner])
            centred = squares - _outer(expected, weight / copies)
            varies = np.diag(centred) > _ROUNDING * np.diag(squares)
            return np.where(np.outer(varies, varies), centred, 0.0)

        implied = within_clusters(copies / repeats)
        inexact = np.array([statistic.name in self.simulated for statistic, _ in self.keys])
        noise = np.where(np.outer(inexact, inexact), within_clusters(np.ones(len(copies))), 0.0)
        of_model = noise + self._from_estimated_inputs(solved)
        panel = self.task.panel
        unit = "agent" if panel.market is None else "market"
        clusters = repeats.sum()
        if panel.cluster is not None:
            unit = "group"
            clusters = panel.clusters
        parameters = len(self.task.free)
        if clusters < max(_FEWEST_CLUSTERS, 2 * parameters):
            origin = f"the model, since the data have too few {unit}s to cluster by"
            return MomentCovariance(implied, implied, of_model, "model", origin)
        gaps = self._influences(self.found, self.spells.cluster, len(repeats)) - expected
        if panel.cluster is None:
            found = _outer(gaps, copies / (copies + 1) / repeats)
        else:
            found = self._by_group(gaps, copies)
        found = found * clusters / (clusters - parameters)
        by = unit if panel.cluster is None else "the column in `--cluster`"
        origin = f"the data, clustered by {by}"
        return MomentCovariance(implied, found, of_model, "cluster", origin)

    def _by_group(self, gaps: Any, copies: Ints) -> Floats:
        """Return the variance of the gaps g_c = ψ_c - Φ_c, summed in the groups of `--cluster`.

            Σ_groups (Σ_c g_c)(Σ_c g_c)ᵀ - Σ_c g_c g_cᵀ / (K_c + 1)

        The second term takes out the variance of Φ_c, unless that would leave a negative variance.
        """
        spells = self.spells
        panel = self.task.panel
        require_whole(panel, "`smm` simulates it whole")
        assert panel.cluster is not None
        group = np.zeros(len(copies), dtype=np.intp)
        group[spells.cluster] = panel.cluster[spells.entries[spells.firsts]]
        summing = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
        whole = _outer(summing @ gaps, np.ones(summing.shape[0]))
        net = whole - _outer(gaps, 1 / (copies + 1))
        return net if np.linalg.eigvalsh(net)[0] >= -_ROUNDING * np.trace(whole) else whole

    def _from_estimated_inputs(self, solved: Solved) -> Floats:
        """Return Σ_k d_k d_kᵀ, where one standard error along the inputs' axis k moves m by d_k."""
        moved = [self.model(other) for other in self.simulator.perturbed(solved)]
        if not moved:
            return np.zeros((len(self.keys), len(self.keys)))
        changes = np.nan_to_num(np.array(moved) - self.model(solved))
        return np.asarray(changes.T @ changes)


def _outer(rows: Any, weight: Floats) -> Floats:
    """Return Σ_i weight_i x_i x_iᵀ, over the rows x_i of a sparse matrix."""
    return np.asarray((rows.T @ rows.multiply(weight[:, None])).toarray())


def _rough_errors(found: Summarized, groups: list[Group], sizes: Floats) -> Floats:
    """Take rows as independent, and lean on the other groups lest one have no variance."""
    own = np.array(
        [(found.influence(g) ** 2 / found.weight[found.members(g)]).sum() for g in groups]
    )
    return np.asarray(np.sqrt((own + np.average(own * sizes, weights=sizes) / sizes) / 2))
