"""What `--cluster` asks of the data and of the other options."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ddclang.data.panel import Panel
from ddclang.errors import DataError, OptionError
from ddclang.flags import verbatim
from ddclang.typing import Ints


def clustered_errors(se: str | None, method: str, kinds: Collection[str]) -> str | None:
    """Return the standard errors that a method with these `kinds` gives if there are clusters."""
    if se not in (None, "cluster", "bootstrap", "none"):
        raise OptionError(
            f"`--cluster` has no effect on `{se}` standard errors: leave out one or the other"
        )
    if se is None and "cluster" not in kinds:
        raise OptionError(
            f"`{method}` has no formula for clustered standard errors: add `--se bootstrap`"
        )
    return se or "cluster"


def cluster_of_each(panel: Panel, units: Ints, what: str, why: str) -> Ints:
    """Return the cluster of each of some `units`, given by entry. None may lie in two."""
    assert panel.cluster is not None
    example = np.zeros(int(units.max()) + 1, dtype=np.intp)
    example[units] = np.arange(len(panel))
    split = np.flatnonzero(panel.cluster != panel.cluster[example[units]])
    if len(split):
        first = split[0]
        raise DataError(
            f"{panel.place([first, example[units[first]]])}: one {what}, with id "
            f"{verbatim(panel.ids[panel.agent[first]])}, is in two clusters, but {why}. Give "
            f"`--cluster` a column that is the same throughout each {what}."
        )
    return np.asarray(panel.cluster[example], dtype=np.intp)


def require_whole(panel: Panel, why: str) -> None:
    """Refuse clusters that split a market, or where there are no markets an agent."""
    if panel.cluster is not None:
        units, what = (panel.agent, "agent") if panel.market is None else (panel.market, "market")
        cluster_of_each(panel, units, what, why)
