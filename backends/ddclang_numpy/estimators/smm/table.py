"""Moments from a table. Their model values are those that `ddc counterfactual` prints."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ddclang.data.layouts.published import Published
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError, OptionError
from ddclang.estimation.task import Task
from ddclang.ir.nodes import fresh_symbol
from ddclang.ir.reductions.recorded import as_seen
from ddclang.options import BATCHES
from ddclang.results.measures import Group, Sampling
from ddclang.typing import Floats
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.design import default_draws, require_room
from ddclang_numpy.estimators.smm.rows import RowQueries, Rows, Summarized
from ddclang_numpy.estimators.smm.simulator import Simulator
from ddclang_numpy.estimators.smm.source import PRECISION, MomentCovariance, MomentSource, Values

_NEAR = 5e-4  # a printed group matches the model's that is this near, relative to its size


class TableMoments(MomentSource):
    def __init__(self, task: Task, simulator: Simulator, table: Published) -> None:
        super().__init__(task, simulator)
        options = task.options
        for statistic in self.chosen:
            if all(figure.name != statistic.name for figure in table.figures):
                self.leave_out(statistic, "the table has no value for it")
        pairs = [(own, f) for own in self.chosen for f in table.figures if f.name == own.name]
        self.keys = [(own, figure.group) for own, figure in pairs]
        self.matched = [own for own in self.chosen if own.name not in self.left_out]
        seen = [as_seen(self.program, statistic) for statistic in self.matched]
        self.queries = RowQueries(self.program, seen)
        self.data = np.array([figure.value for _, figure in pairs])
        self.errors = np.array([figure.error for _, figure in pairs])
        self.agents = options.sample_agents
        self.observations = options.sample_agents or len(pairs)
        self.weighting = options.weighting or "diagonal"
        self.obstacle = self._obstacle()
        stated = ~np.isnan(self.errors)
        self._check(stated.any(), stated.all(), table.source)
        self.reweighs = bool(self.agents) or self.weighting == "optimal"
        names = np.array([own.name for own, _ in self.keys])
        sizes = np.array([np.sqrt(np.mean(self.data[names == name] ** 2)) or 1 for name in names])
        self.scale = self.errors if stated.all() else PRECISION * sizes
        self.draws = options.draws and max(options.draws, BATCHES)

    def _obstacle(self) -> str | None:
        """Say why the model cannot give the moments' covariance, or return None."""
        simulator = self.simulator
        if reason := simulator.why_no_sample(list(self.queries.values())):
            return reason
        if simulator.endless and any(query.lives for query in self.queries.values()):
            return "some statistics sum over lives that never end"
        if simulator.endless and not self.task.options.sample_periods:
            return f"`--sample-periods T` does not say how long each {simulator.unit} was watched"
        return None

    def _check(self, some_errors: bool, all_errors: bool, source: str) -> None:
        options = self.task.options
        if options.se == "cluster":
            raise OptionError("a table of statistics has no agents to cluster: leave out `--se`")
        if options.sample_periods and not self.simulator.endless:
            raise OptionError(
                "`--sample-periods` has no effect, since this model's statistics are of whole lives"
            )
        if options.sample_periods and not (self.agents or all_errors):
            raise OptionError(
                "`--sample-periods` has no effect without `--sample-agents N`: add it"
            )
        if self.agents and all_errors:
            raise OptionError(
                f"`--sample-agents` has no effect, since {source} has standard errors"
            )
        if some_errors and not all_errors and not self.agents:
            raise DataError(
                f"some values in {source} have no standard error. Fill them in, or give the "
                "sample's size with `--sample-agents N`."
            )
        if self.obstacle and (self.agents or options.sample_periods or self.weighting == "optimal"):
            raise OptionError(
                f"the model cannot give the moments' covariance, since {self.obstacle}"
            )
        if not (self.agents or all_errors):
            advice = "Add a column `se`, or give the sample's size with `--sample-agents N`"
            if self.weighting == "optimal":
                raise OptionError(f"optimal weights need the values' precision. {advice}")
            message = f"there are no standard errors, as {source} has none. {advice}"
            self.warnings.append(Diagnostic("no-standard-errors", message))
        elif self.obstacle:
            message = (
                f"the standard errors take the table's values as independent, since {self.obstacle}"
            )
            self.warnings.append(Diagnostic("independence-assumed", message))

    def _measured(self, solved: Solved) -> dict[str, dict[Group, Floats]]:
        """Return each moment as in `Measures`, under the group that the table gives it."""
        sampling = Sampling(self.draws, self.task.options.seed)
        measured = self.simulator.population_values(solved, self.matched, sampling)
        self.warnings += [warning for warning in measured.warnings if warning not in self.warnings]
        self.simulated.update(measured.simulated)
        self.draws = measured.draws
        found = {}
        for name, own in measured.values.items():
            pairs = ((group, _nearest(group, list(own))) for group in self.groups(name))
            found[name] = {group: own[match] for group, match in pairs if match in own}
        return found

    def _values(self, solved: Solved) -> Values:
        found = self._measured(solved)
        return {name: {g: float(x[0]) for g, x in own.items()} for name, own in found.items()}

    def covariance(self, solved: Solved) -> MomentCovariance | None:
        """Take the table's standard errors where it has them, and all else from the model."""
        stated = ~np.isnan(self.errors)
        if not (self.agents or stated.all()):
            return None
        covariance = np.diag(self.errors**2)
        origin = "the table's standard errors"
        if not self.obstacle:
            implied = self._of_one_unit(solved) / (self.agents or 1)
            implied_errors = np.sqrt(np.diag(implied))
            errors = np.where(stated, self.errors, implied_errors)
            ratio = np.where(implied_errors > 0, errors / implied_errors, 0.0)
            covariance = implied * np.outer(ratio, ratio)
            np.fill_diagonal(covariance, errors**2)
            origin += ", with the model's correlations"
        if not stated.any():
            origin = f"the model, for a sample of {self.agents:,} {self.simulator.unit}s"
        se = "table" if stated.any() else "model"
        return MomentCovariance(covariance, covariance, self._noise(solved), se, origin)

    def _noise(self, solved: Solved) -> Floats:
        """Return the jackknife's covariance of the simulated values, from B batches.

        With d_b the values without batch b, less their mean, it is (B - 1) / B · Σ_b d_b d_bᵀ.
        """
        deviations = np.zeros((len(self.keys), BATCHES))
        found = self._measured(solved) if self.simulated else {}
        for k, (statistic, group) in enumerate(self.keys):
            numbers = found.get(statistic.name, {}).get(group)
            if numbers is not None and len(numbers) > 1:
                deviations[k] = np.nan_to_num(numbers[1:] - numbers[1:].mean())
        return np.asarray(deviations @ deviations.T * (BATCHES - 1) / BATCHES)

    def _of_one_unit(self, solved: Solved) -> Floats:
        """Return the moments' covariance in a sample, times the number of its agents or markets.

        That is N Σ_i ψ_i ψ_iᵀ, for the influences ψ_i of N simulated ones.
        """
        options = self.task.options
        simulator = self.simulator
        periods = options.sample_periods or simulator.life_length(solved) or 1
        rows_per_unit = periods * simulator.agents_per_unit
        units = options.draws or default_draws(self.agents or np.inf, rows_per_unit)
        require_room(units, rows_per_unit)
        unit_of_agent = np.repeat(np.arange(units), simulator.agents_per_unit)
        known = {**solved.problem.tables, **solved.bindings}
        used = self.queries.own_symbols() - known.keys()
        discount = fresh_symbol()
        discounted = np.ones(len(unit_of_agent))
        parts: list[list[np.ndarray]] = []
        for moment in simulator.sample(solved, units, options.sample_periods):
            step = np.full(len(moment.agents), moment.t - 1)
            parts.append([moment.agents, step, discounted[moment.agents], *map(moment, used)])
            discounted[moment.agents] *= moment(self.program.discount.expr)
        whole = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(whole[0], kind="stable")
        agent, step, *columns = (column[order] for column in whole)
        values = dict(zip([discount, *used], columns, strict=True))
        rows = Rows(agent, step, np.ones(len(agent)), values, {})
        rows = self.queries.with_rivals(rows, unit_of_agent)
        blocks = []
        for name, query in self.queries.items():
            found = Summarized(query, rows, known, values[discount])
            groups = [_nearest(group, list(found.values)) for group in self.groups(name)]
            blocks.append(found.by_cluster(groups, unit_of_agent, units))
        influence = sparse.hstack(blocks, format="csr")
        return np.asarray(units * (influence.T @ influence).toarray())


def _nearest(group: Group, known: list[Group]) -> Group:
    """Return the group that a rounded one stands for, such as 0.333333 for 0.3333."""
    if not known or not group:
        return group
    gaps = np.abs(np.array(known) - group)
    best = int(gaps.sum(axis=1).argmin())
    whole_number = np.array(known[best]) % 1 == 0
    room = np.where(whole_number, 0.0, _NEAR * np.abs(group))
    return known[best] if (gaps[best] <= room).all() else group
