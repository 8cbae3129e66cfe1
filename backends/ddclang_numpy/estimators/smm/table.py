"""Moments from a table. Their model values are those that `ddc counterfactual` prints."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ddclang.data.layouts.published import Published
from ddclang.errors import DataError, OptionError
from ddclang.estimation.task import Task
from ddclang.ir.nodes import fresh_symbol
from ddclang.ir.reductions.recorded import as_seen
from ddclang.results.measures import BATCHES, Group, Sampling
from ddclang.typing import Floats
from ddclang_numpy.dp.solved import Solved
from ddclang_numpy.estimators.smm.design import default_draws, require_room
from ddclang_numpy.estimators.smm.rows import Rows, Summarized, leaves
from ddclang_numpy.estimators.smm.source import PRECISION, Source, Spread, Values
from ddclang_numpy.simulation.paths import by_rank, lives
from ddclang_numpy.simulation.statistics.measure import tallied, vet
from ddclang_numpy.simulation.statistics.population import Population
from ddclang_numpy.simulation.statistics.query import Query

_NEAR = 5e-4  # a printed group matches the model's that is this near, relative to its size


class TableMoments(Source):
    def __init__(self, task: Task, table: Published) -> None:
        super().__init__(task)
        options = task.options
        program = self.program
        for statistic in self.chosen:
            if all(figure.name != statistic.name for figure in table.figures):
                self.leave_out(statistic, "the table has no value for it")
        pairs = [(own, f) for own in self.chosen for f in table.figures if f.name == own.name]
        self.keys = [(own, figure.group) for own, figure in pairs]
        matched = [own for own in self.chosen if own.name not in self.left_out]
        self.queries = [Query(as_seen(program, own)) for own in matched]
        self.data = np.array([figure.value for _, figure in pairs])
        self.errors = np.array([figure.error for _, figure in pairs])
        self.agents = options.sample_agents
        self.observations = options.sample_agents or len(pairs)
        self.endless = not (program.horizon or program.stop)
        self.weighting, stated = options.weighting or "diagonal", ~np.isnan(self.errors)
        self.obstacle = self._obstacle()
        self._check(stated.any(), stated.all(), table.source)
        self.reweighs = bool(self.agents) or self.weighting == "optimal"
        names = np.array([own.name for own, _ in self.keys])
        sizes = np.array([np.sqrt(np.mean(self.data[names == name] ** 2)) or 1 for name in names])
        self.scale = self.errors if stated.all() else PRECISION * sizes
        self.draws = options.draws and max(options.draws, BATCHES)

    def _obstacle(self) -> str | None:
        """Say why the model cannot give the moments' covariance, or return None."""
        if self.program.has_markets:
            return "the agents share markets, whose number the table does not give"
        if self.endless and any(query.lives for query in self.queries):
            return "some statistics sum over lives that never end"
        if self.endless and not self.task.options.sample_periods:
            return "`--sample-periods T` does not say how long each agent was watched"
        return None

    def _check(self, some_errors: bool, all_errors: bool, source: str) -> None:
        options = self.task.options
        if options.se == "cluster":
            raise OptionError("a table of statistics has no agents to cluster: leave out `se`")
        if options.sample_periods and not self.endless:
            raise OptionError(
                "`sample_periods` has no effect, since this model's statistics are of whole lives"
            )
        if options.sample_periods and not (self.agents or all_errors):
            raise OptionError("`sample_periods` has no effect without `--sample-agents N`: add it")
        if self.agents and all_errors:
            raise OptionError(f"`sample_agents` has no effect, since {source} has standard errors")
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
            self.warnings.append(f"there are no standard errors, as {source} has none. {advice}")
        elif self.obstacle:
            self.warnings.append(
                f"the standard errors take the table's values as independent, since {self.obstacle}"
            )

    def _measured(self, solved: Solved) -> dict[str, dict[Group, Floats]]:
        """Return each moment as in `Measures`, under the group that the table gives it."""
        population = Population(solved)
        found = {}
        self.warnings += [
            w for q in self.queries for w in vet(q, population) if w not in self.warnings
        ]
        sampling = Sampling(self.draws, self.task.options.seed)
        tallies, simulation = tallied(population, self.queries, sampling)
        self.draws = simulation.agents if simulation else self.draws
        for name, tally in tallies.items():
            self.simulated.update([name] * (tally.batches > 1))
            own = tally.result(solved.bindings)
            pairs = ((group, _nearest(group, list(own))) for group in self.groups(name))
            found[name] = {group: own[match] for group, match in pairs if match in own}
        return found

    def _values(self, solved: Solved) -> Values:
        found = self._measured(solved)
        return {name: {g: float(x[0]) for g, x in own.items()} for name, own in found.items()}

    def spread(self, solved: Solved) -> Spread | None:
        stated = ~np.isnan(self.errors)
        if not (self.agents or stated.all()):
            return None
        covariance = np.diag(self.errors**2)
        origin = "the table's standard errors"
        if not self.obstacle:
            implied = self._of_one_agent(solved) / (self.agents or 1)
            own = np.sqrt(np.diag(implied))
            errors = np.where(stated, self.errors, own)
            ratio = np.where(own > 0, errors / own, 0.0)
            covariance = implied * np.outer(ratio, ratio)
            np.fill_diagonal(covariance, errors**2)
            origin += ", with the model's correlations"
        if not stated.any():
            origin = f"the model, for a sample of {self.agents:,} agents"
        se = "table" if stated.any() else "model"
        return Spread(covariance, covariance, self._noise(solved), se, origin)

    def _noise(self, solved: Solved) -> Floats:
        """Return the jackknife's covariance of the simulated values."""
        without = np.zeros((len(self.keys), BATCHES))
        found = self._measured(solved) if self.simulated else {}
        for k, (own, group) in enumerate(self.keys):
            if len(numbers := found.get(own.name, {}).get(group, without[k, :1])) > 1:
                without[k] = np.nan_to_num(numbers[1:] - numbers[1:].mean())
        return np.asarray(without @ without.T * (BATCHES - 1) / BATCHES)

    def _of_one_agent(self, solved: Solved) -> Floats:
        """Return the moments' covariance in a sample, times the number of its agents."""
        population = Population(solved)
        options = self.task.options
        length = options.sample_periods or population.length or 1
        size = options.draws or default_draws(self.agents or np.inf, length)
        require_room(size, length)
        mass = population.masses[0] if self.endless else population.start
        start = by_rank(np.cumsum(mass), np.random.default_rng([options.seed, 4]).random(size))
        known = {**solved.problem.tables, **solved.bindings}
        used = frozenset().union(*map(leaves, self.queries)) - known.keys()
        discount = fresh_symbol()
        counts_for = np.ones(size)
        parts: list[list[np.ndarray]] = []
        for moment in lives(solved, size, options.sample_periods, [options.seed, 5], start):
            step = np.full(len(moment.agents), moment.t - 1)
            parts.append([moment.agents, step, counts_for[moment.agents], *map(moment, used)])
            counts_for[moment.agents] *= moment(self.program.discount.expr)
        whole = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(whole[0], kind="stable")
        agent, step, *columns = (column[order] for column in whole)
        values = dict(zip([discount, *used], columns, strict=True))
        rows = Rows(agent, step, np.ones(len(agent)), values, {})
        blocks = []
        for query in self.queries:
            found = Summarized(query, rows, known, values[discount])
            groups = [_nearest(group, list(found.values)) for group in self.groups(query.name)]
            blocks.append(found.by_cluster(groups, np.arange(size), size))
        influence = sparse.hstack(blocks, format="csr")
        return np.asarray(size * (influence.T @ influence).toarray())


def _nearest(group: Group, known: list[Group]) -> Group:
    """Return the group that a rounded one stands for, such as 0.333333 for 0.3333."""
    if not known or not group:
        return group
    gaps = np.abs(np.array(known) - group)
    best = int(gaps.sum(axis=1).argmin())
    room = _NEAR * np.abs(group) * (np.array(known[best]) % 1 != 0)
    return known[best] if (gaps[best] <= room).all() else group
