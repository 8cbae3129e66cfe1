"""The numbers of a fit, which are all that a test of it needs. `Fit` describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddclang.results.result import Result
from ddclang.typing import Floats


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord(Result):
    model: str
    title: str
    method: str
    converged: bool
    message: str
    estimates: dict[str, Any]
    names: Sequence[str]
    covariance: Floats
    se: str
    fixed: Sequence[str]
    loglik: float | None
    loglik_choices: float | None
    observations: int | float
    degrees_of_freedom: int
    iterations: int
    seconds: float
    warnings: Sequence[str]
    details: Mapping[str, Any]
    options: Mapping[str, Any]
    model_text: str
    data_checksum: str
    version: str
    constants: Mapping[str, Any] = field(default_factory=dict)  # those that `set` changed
    frequencies: Mapping[str, Any] = field(default_factory=dict)  # what `empirical` counted
    level: float | None = None  # of the confidence intervals, which the table then shows
    maxima: Sequence[Mapping[str, Any]] = ()  # where the searches from several starts ended
    _scalars: Mapping[str, float] = field(default_factory=dict)  # the constants that are numbers
    _terms: Mapping[str, str] = field(default_factory=dict)  # a digest of each term's data

    @property
    def _theta(self) -> Floats:
        return np.concatenate(
            [[], *(np.ravel(np.array(x, dtype=float)) for x in self.estimates.values())]
        )

    @property
    def _errors(self) -> Floats:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return np.where([name in self.fixed for name in self.names], np.nan, errors)

    @property
    def _likelihood(self) -> float | None:
        """The log-likelihood, unless it is a pseudo-likelihood."""
        return None if self.details.get("pseudo") else self.loglik
