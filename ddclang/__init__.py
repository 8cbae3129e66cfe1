"""ddclang: a modelling language for dynamic discrete choice.

Names load on first use, so that `ddc --help` imports no numerical library.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddclang.errors import DataError, Error, ModelError, NotSolved, OptionError

if TYPE_CHECKING:
    from ddclang.loading import load, parse
    from ddclang.model import Model
    from ddclang.plugins import Answer, Estimator, Job
    from ddclang.results.comparison import Comparison
    from ddclang.results.counterfactual import Counterfactual
    from ddclang.results.elasticities import Elasticities
    from ddclang.results.fit import Fit
    from ddclang.results.montecarlo import MonteCarlo
    from ddclang.results.profile import Profile
    from ddclang.results.solution import Solution
    from ddclang.results.stored import load_fit
    from ddclang.sources import shipped_models

_HOMES = {
    "Answer": "plugins",
    "Estimator": "plugins",
    "Job": "plugins",
    "Comparison": "results.comparison",
    "Counterfactual": "results.counterfactual",
    "Elasticities": "results.elasticities",
    "Fit": "results.fit",
    "Model": "model",
    "MonteCarlo": "results.montecarlo",
    "Profile": "results.profile",
    "Solution": "results.solution",
    "load": "loading",
    "load_fit": "results.stored",
    "parse": "loading",
    "shipped_models": "sources",
}
__all__ = [
    "Answer",
    "Comparison",
    "Counterfactual",
    "DataError",
    "Elasticities",
    "Error",
    "Estimator",
    "Fit",
    "Job",
    "Model",
    "ModelError",
    "MonteCarlo",
    "NotSolved",
    "OptionError",
    "Profile",
    "Solution",
    "load",
    "load_fit",
    "parse",
    "shipped_models",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ddclang")
    if name not in _HOMES:
        raise AttributeError(f"module 'ddclang' has no attribute {name!r}")
    return getattr(import_module(f"ddclang.{_HOMES[name]}"), name)


def load_ipython_extension(shell: Any) -> None:
    """Add the `%%ddc` cell. IPython calls this on `%load_ext ddclang`."""
    import_module("ddclang.notebook").register(shell)


def __dir__() -> list[str]:
    return __all__
