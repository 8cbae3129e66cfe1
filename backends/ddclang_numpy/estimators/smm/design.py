"""Where a panel's agents start and when they are watched, as a plan for copies of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import DataError
from ddclang.estimation.likelihood.columns import Columns
from ddclang.ir.nodes import Expr, symbols
from ddclang.ir.program import Program
from ddclang.ir.scope import Scope
from ddclang.typing import Bools, Floats, Ints
from ddclang_numpy.estimators.smm.rows import Rows

_COPIES, _FEWEST, _ROWS = 10, 4000, 2_000_000  # by default: of each agent, agents, and most rows
_MOST_ROWS = 50_000_000


def default_draws(agents: float, length: float) -> int:
    return int(max(min(max(_COPIES * agents, _FEWEST), _ROWS / length), 40))


def require_room(draws: float, length: float) -> None:
    if draws * length > _MOST_ROWS:
        raise DataError(
            f"`smm` would simulate about {draws * length:,.0f} rows, past the limit of "
            f"{_MOST_ROWS:,}. Lower `--draws`, or use fewer rows of data."
        )


class Histories:
    """Each agent's rows, from its first that shows every observed state.

    A cluster is a market if there are any, and otherwise an agent. `repeats` says how many
    independent clusters each one stands for.
    """

    def __init__(self, program: Program, panel: Panel) -> None:
        self.program = program
        self.panel = panel
        self.columns = Columns(program, panel)
        self.warnings: list[str] = []
        weight = np.ones(len(panel)) if panel.weights is None else panel.weights
        shown = self.columns.complete(state.symbol for state in program.states) & (weight > 0)
        latest = np.maximum.accumulate(np.where(shown, panel.agent.astype(np.intp), -1))
        self.entries = entries = np.flatnonzero((latest == panel.agent) & (weight > 0))
        if not len(entries):
            raise DataError(f"no row of {panel.source} has a value for every observed state.")
        if (early := (latest != panel.agent) & (weight > 0)).any():
            self.warnings.append(
                f"{early.sum():,} rows were left out, since they come before their agent's first "
                f"row with every state ({panel.place(early)})"
            )
        _, self.firsts, self.agent = np.unique(panel.agent[entries], True, True)
        self.lasts = np.append(self.firsts[1:], len(entries)) - 1
        period = panel.period[entries].astype(np.intp)
        self.weight = weight[entries]
        self.entered = period[self.firsts]
        self.end = int(period.max())
        self.step = period - self.entered[self.agent]
        self.shape = tuple(1 if s.hidden else s.domain.size for s in program.states)
        self.start = self._flat([not state.hidden for state in program.states])
        self.cluster, self.repeats = np.arange(len(self.firsts)), self.weight[self.firsts]
        if panel.market is not None:
            self.cluster = np.unique(panel.market[entries[self.firsts]], return_inverse=True)[1]
            self.repeats = np.ones(self.cluster.max() + 1)
        elif (self.weight != self.repeats[self.agent]).any():
            self.repeats = np.ones(len(self.firsts))
        self.stopped = self._stopped()

    def _flat(self, wanted: list[bool]) -> Ints:
        """Return each agent's first values of the wanted states, as a place in `shape`."""
        flat = np.zeros(len(self.firsts), dtype=np.intp)
        rows = self.entries[self.firsts]
        for state, size, own in zip(self.program.states, self.shape, wanted, strict=True):
            flat = flat * size + (self.panel.codes[state.name][rows] if own else 0)
        return flat

    def _stopped(self) -> Bools:
        """Mark the agents who stop in their last row. The others are censored there."""
        rows = self.entries[self.lasts]
        stop = self.program.stop
        if stop is None:
            return np.zeros(len(rows), dtype=bool)
        if (used := symbols(stop.expr)) <= self.columns.keys():
            stops = Scope({symbol: self.columns[symbol].at(rows) for symbol in used})(stop.expr)
            return np.asarray(self.columns.complete(used)[rows] & (stops != 0))
        self.warnings.append(
            "the data do not show the condition of `stop when`, so an agent who leaves before "
            "the panel's last period is taken to have stopped"
        )
        return np.asarray(~self.panel.has_move[rows])

    def watched(self, agents: Ints, generator: np.random.Generator) -> Iterator[tuple[Ints, ...]]:
        """Yield (copy, step, row of the data) for the periods in which copies would be watched.

        How long an agent who stopped would have been watched is not known. Its copies take the
        later rows of like agents who went on, which gives Kaplan and Meier's law of censoring.
        """
        copies = np.arange(len(agents))
        yield self._rows(copies, self.firsts[agents], self.lasts[agents])
        traits = self._flat([s.role == "trait" and not s.hidden for s in self.program.states])
        kind = np.unique([self.entered, traits], axis=1, return_inverse=True)[1].ravel()
        span = self.step[self.lasts]
        room = 2 * int(self.step.max()) + 2
        keys = kind * room + 2 * span + ~self.stopped
        order = np.argsort(keys)
        keys = keys[order]
        below = np.cumsum(np.append(0, self.weight[self.firsts][order]))
        places = self.agent * room + self.step
        while (going := self.stopped[agents]).any():
            copies = copies[going]
            agents = agents[going]
            low = np.searchsorted(keys, kind[agents] * room + 2 * span[agents], side="right")
            high = np.searchsorted(keys, (kind[agents] + 1) * room)
            last = agents[alone := low == high]  # nobody like them is left: watch them to the end
            which, steps = _ranges(span[last] + 1, self.end - self.entered[last])
            yield copies[alone][which], steps, self.lasts[last][which]
            copies, agents, low, high = (x[~alone] for x in (copies, agents, low, high))
            drawn = generator.uniform(below[low], below[high])
            donors = order[np.clip(np.searchsorted(below, drawn) - 1, low, high - 1)]
            after = np.searchsorted(places, donors * room + span[agents], side="right")
            yield self._rows(copies, after, self.lasts[donors])
            agents = donors

    def _rows(self, copies: Ints, first: Ints, last: Ints) -> tuple[Ints, ...]:
        which, rows = _ranges(first, last)
        return copies[which], self.step[rows], rows


def _ranges(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Return each number of each range, with both its ends, and which range it is in."""
    sizes = last - first + 1
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(sizes.sum()) + (first + sizes - np.cumsum(sizes))[which]


@dataclass(frozen=True, eq=False)
class Design:
    """Copies of the agents, with the `rows` that each would show if it never stopped."""

    rows: Rows
    entered: Ints  # each copy's first `t`, which is 1 with no horizon
    start: Ints  # its observed states, as a place in `shape`
    shape: tuple[int, ...]
    replica: Ints  # the copy of a cluster that it belongs to
    owner: Ints  # each replica's cluster in the data


def design(data: Histories, present: Mapping[Expr, Bools], draws: int | None, seed: int) -> Design:
    """Plan about `draws` copies in all, and at least two of each agent."""
    size = len(data.firsts)
    stands_for = data.repeats[data.cluster].sum()
    length = data.step.max() + 1 if data.stopped.any() else data.step[data.lasts].mean() + 1
    draws = draws or default_draws(stands_for, length)
    require_room(max(draws, 2 * size), length)
    each = np.maximum(np.rint(draws * data.repeats / stands_for), 2).astype(np.intp)
    copies = each[data.cluster]
    agents, number = _ranges(0 * copies, copies - 1)
    parts = data.watched(agents, np.random.default_rng([seed, 2]))
    copy, step, source = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(copy * (step.max() + 1) + step, kind="stable")
    copy = copy[order]
    step = step[order]
    source = source[order]
    own = agents[copy]
    weight: Floats = data.weight[np.where(data.agent[source] == own, source, data.lasts[own])]
    return Design(
        Rows(copy, step, weight / copies[own], {}, {s: p[source] for s, p in present.items()}),
        data.entered[agents] if data.program.horizon else np.ones_like(agents),
        data.start[agents],
        data.shape,
        (np.cumsum(each) - each)[data.cluster[agents]] + number,
        np.repeat(np.arange(len(each)), each),
    )
