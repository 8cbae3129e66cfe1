"""The estimator for market shares, and the structure that it needs."""

from ddclang.kinds import Kind
from ddclang.registry import Method
from ddclang_numpy.demand.shares.needs import computable, invertible

GMM = Method(
    "gmm",
    "two-step GMM on the hidden attribute that matches the shares (Gowrisankaran and Rysman 2012)",
    "ddclang_numpy.estimators.shares.gmm:estimate",
    (invertible, computable),
    errors=("robust", "cluster"),
    options=("instruments",),
    kinds=(Kind.STORABLE, Kind.SHARES),  # its `needs` tell the other what stands in the way
    resamples=False,
)
