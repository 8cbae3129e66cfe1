"""A whole estimate: from one start or many, with a bootstrap or without."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ddclang.analysis.bootstrap import bootstrap
from ddclang.analysis.fit_once import Found, fit_once
from ddclang.analysis.runner import Runner
from ddclang.analysis.starts import multistart
from ddclang.data.panel import Panel
from ddclang.errors import OptionError, listing
from ddclang.estimation.clusters import cluster_of_each, clustered_errors, require_whole
from ddclang.estimation.resampling import require_agents
from ddclang.estimation.task import free_entries
from ddclang.kinds import ModelKind
from ddclang.options import BOOTSTRAP_REPS, FitOptions, Repeats
from ddclang.registry import Method, require_used
from ddclang.typing import Floats


def require_sound(
    model: ModelKind, methods: Sequence[Method], options: FitOptions, repeats: Repeats
) -> None:
    """Refuse options that would fail in every replication, before any is run."""
    require_used(options, methods, model)
    for method in methods:
        kinds = (*method.errors, "bootstrap") if method.resamples else method.errors
        if options.se not in (None, "none", *kinds):
            able = listing(kinds)
            raise OptionError(f"`{method.name}` has no `{options.se}` standard errors: use {able}")
    free_entries(model.space, options.fix)
    if repeats.reps is not None and not any(m.bootstraps(options.se) for m in methods):
        raise OptionError(
            "the bootstrap's replications were given without `--se bootstrap`: add it"
        )


def _clustered(model: ModelKind, panel: Panel, method: Method, options: FitOptions) -> FitOptions:
    """Return the options with the standard errors that `--cluster` implies."""
    if method.bootstraps(options.se):
        require_whole(panel, "the bootstrap draws it whole")
        return replace(options, se="bootstrap")
    se = clustered_errors(options.se, method.name, method.errors)
    if model.program.hidden and method.resamples:  # the rows of market shares are no agent's
        cluster_of_each(panel, panel.agent, "agent", "what is hidden ties its rows together")
    return replace(options, se=se)


def fit_repeatedly(
    model: ModelKind,
    panel: Panel,
    method: Method,
    options: FitOptions,
    repeats: Repeats,
    runner: Runner,
    like: Floats | None = None,
) -> Found:
    if panel.cluster is not None:
        options = _clustered(model, panel, method, options)
    if options.se == "bootstrap" and (not method.subsamples or panel.cluster is not None):
        require_agents(panel)
    if repeats.starts > 1:
        found = multistart(model, panel, method, options, repeats.starts, runner, like)
    else:
        found = fit_once(model, panel, method, options, like)
    if method.bootstraps(options.se):
        reps = repeats.reps or method.subsamples or BOOTSTRAP_REPS
        return bootstrap(model, found, method, reps, runner)
    return found
