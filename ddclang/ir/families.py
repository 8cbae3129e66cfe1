"""The standard continuous distributions. Every other is a shift, scale or `exp` of one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

FAR = 1e30  # stands for infinity in an edge, where a true one would spoil derivatives
Curve = Callable[[Any], Any]


def special() -> Any:
    """Return `scipy.special`, which is slow to import and which a logit model never needs."""
    import scipy.special

    return scipy.special


@dataclass(frozen=True)
class Family:
    name: str
    low: float
    high: float
    mean: float
    log_cdf: Curve
    log_sf: Curve
    log_pdf: Curve
    score: Curve  # the derivative of `log_pdf`
    curvature: Curve  # its second derivative
    quantile: Curve
    upper_quantile: Curve  # the point with this much mass above it

    def __repr__(self) -> str:
        return self.name

    def log_mass(self, low: Any, high: Any) -> Any:
        """Return log P(low < u <= high), from the nearer tail so that far cells stay accurate."""
        upper = low > self.mean
        large: Any = np.where(upper, self.log_sf(low), self.log_cdf(high))
        small = np.where(upper, self.log_sf(high), self.log_cdf(low))
        empty = (small >= large) | (low >= high)
        return np.where(empty, -np.inf, large + np.log(-np.expm1(small - large)))

    def from_normal(self, z: Any) -> Any:
        """Return the point that has the same rank as the standard normal value `z`."""
        if self is NORMAL:
            return z
        tail = special().ndtr(-np.abs(z))
        return np.where(z < 0, self.quantile(tail), self.upper_quantile(tail))


def _gumbel_log_sf(u: Any) -> Any:
    return np.where(u > 36, -u, np.log(-np.expm1(-np.exp(-u))))


def _logistic_log_pdf(u: Any) -> Any:
    return -np.logaddexp(0, u) - np.logaddexp(0, -u)


NORMAL = Family(
    "normal",
    -math.inf,
    math.inf,
    0.0,
    log_cdf=lambda u: special().log_ndtr(u),
    log_sf=lambda u: special().log_ndtr(-u),
    log_pdf=lambda u: -0.5 * (u * u + math.log(2 * math.pi)),
    score=lambda u: -u,
    curvature=lambda u: -np.ones_like(u),
    quantile=lambda p: special().ndtri(p),
    upper_quantile=lambda p: -special().ndtri(p),
)
GUMBEL = Family(
    "gumbel",
    -math.inf,
    math.inf,
    float(np.euler_gamma),
    log_cdf=lambda u: -np.exp(-u),
    log_sf=_gumbel_log_sf,
    log_pdf=lambda u: -u - np.exp(-u),
    score=lambda u: np.expm1(-np.maximum(u, -300)),
    curvature=lambda u: -np.exp(-np.maximum(u, -300)),
    quantile=lambda p: -np.log(-np.log(p)),
    upper_quantile=lambda p: -np.log(-np.log1p(-p)),
)
LOGISTIC = Family(
    "logistic",
    -math.inf,
    math.inf,
    0.0,
    log_cdf=lambda u: -np.logaddexp(0, -u),
    log_sf=lambda u: -np.logaddexp(0, u),
    log_pdf=_logistic_log_pdf,
    score=lambda u: -np.tanh(u / 2),
    curvature=lambda u: -2 * np.exp(_logistic_log_pdf(u)),
    quantile=lambda p: np.log(p) - np.log1p(-p),
    upper_quantile=lambda p: np.log1p(-p) - np.log(p),
)
EXPONENTIAL = Family(
    "exponential",
    0.0,
    math.inf,
    1.0,
    log_cdf=lambda u: np.log(-np.expm1(-np.maximum(u, 0))),
    log_sf=lambda u: -np.maximum(u, 0),
    log_pdf=lambda u: np.where(u < 0, -np.inf, -u),
    score=lambda u: -np.ones_like(u),
    curvature=np.zeros_like,
    quantile=lambda p: -np.log1p(-p),
    upper_quantile=lambda p: -np.log(p),
)
UNIFORM = Family(
    "uniform",
    0.0,
    1.0,
    0.5,
    log_cdf=lambda u: np.log(np.clip(u, 0, 1)),
    log_sf=lambda u: np.log1p(-np.clip(u, 0, 1)),
    log_pdf=lambda u: np.where((u < 0) | (u > 1), -np.inf, 0 * u),
    score=np.zeros_like,
    curvature=np.zeros_like,
    quantile=lambda p: p,
    upper_quantile=lambda p: 1 - p,
)
