"""What the products on sale are worth, their inclusive values, and beliefs about those.

A group's inclusive value is ω_g = log Σ_{j in g} exp v_j. As in Hendel and Nevo (2006), consumers
forecast those alone. In the units z = (ω - middle) / reach, they believe that

    z'_g = a_g + Σ_h b_gh z_h + Σ_{h < g} c_gh z'_h + σ_g e_g,        e_g ~ N(0, 1)

which is a VAR(1), with its errors' covariance in triangular form.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddclang.data.product_data import ProductData
from ddclang.diagnostics import Diagnostic
from ddclang.errors import DataError
from ddclang.ir.nodes import Expr
from ddclang.ir.program import Program
from ddclang.ir.reductions.reduced import tastes
from ddclang.numerics import jets
from ddclang.numerics.jets import Numbers, value_of
from ddclang.problem.calculus import JetScope
from ddclang.typing import Bools, Floats

REACH = 2.5  # standard deviations from the middle of `grid(n)` to each end
_COLLINEAR = 1e-10  # an eigenvalue of the regressors' products, relative to the largest
_TINY = 1e-12  # the least variance, so that values that never change still have a grid and a law


class Offers:
    """An occasion is a market and a period, and a group is the products of one inclusive value.

    `sold` has the axes (occasion, group, product).
    """

    def __init__(self, program: Program, product_data: ProductData) -> None:
        products = program.products
        assert products is not None
        self.program = program
        self.product_data = product_data
        self.inclusives = products.inclusives
        self.markets, self.periods, count = product_data.listed.shape
        self.size = self.markets * self.periods
        self.traits = tastes(program)
        shape = [trait.domain.size for trait in self.traits]
        self.types = math.prod(shape)
        values = product_data.bindings(products)
        values = {s: x.reshape(self.size, count) if x.ndim > 1 else x for s, x in values.items()}
        for trait, place in zip(self.traits, np.indices(shape), strict=True):
            values[trait.symbol] = trait.domain.values[place.reshape(-1, 1, 1)]
        for attribute in products.attributes:
            variable = attribute.variable
            if variable.symbol not in values and variable.symbol in program.used:
                hint = "the data lack it, so leave out `--data` and `--estimates`"
                raise variable.span.error(f"`{variable.name}` is hidden", hint)
        self.scope = JetScope(values)
        sold = [
            product_data.on_sale(program, each).reshape(self.size, count)
            for each in self.inclusives
        ]
        self.sold = np.stack(sold, axis=1)
        self.offered: Bools = np.asarray(self.sold.any(axis=2))
        self.known: Bools = np.asarray(product_data.listed.reshape(self.size, count).any(axis=1))
        for each, offered in zip(self.inclusives, self.offered.T, strict=True):
            if not offered.any():
                message = f"no product of `{each.state.name}` is ever on sale"
                raise each.state.span.error(message, "check its `where`, and the attributes")
        whole = np.asarray(self.offered.all(axis=1))
        within = np.arange(1, self.size) % self.periods > 0
        self.pairs = np.flatnonzero(whole[:-1] & whole[1:] & within)  # the first of two in a row

    def warnings(self) -> Iterator[Diagnostic]:
        for each, offered in zip(self.inclusives, self.offered.T, strict=True):
            lacking = int((self.known & ~offered).sum())
            if lacking:
                message = (
                    f"`{each.state.name}` has no product on sale in {lacking:,} of the markets' "
                    "periods. Its actions are ruled out then, but consumers do not foresee that"
                )
                yield Diagnostic("nothing-on-sale", message, [each.state.name])

    def values(self, bindings: Mapping[Expr, Any]) -> Numbers:
        """Return each product's value by (type, occasion, group, product), -inf if not sold."""
        scope = self.scope.bind(bindings)
        parts = []
        for each, sold in zip(self.inclusives, self.sold.swapaxes(0, 1), strict=True):
            value = jets.broadcast_to(scope(each.value), (self.types, *sold.shape))
            bad = sold & ~np.isfinite(value_of(value))
            if bad.any():
                name = self.product_data.products.value_at(np.argwhere(bad)[0, 2])
                raise self.program.payoff.span.error(
                    f"the product `{name}` is worth {value_of(value)[bad][0]:g} in some period",
                    "check its attributes, or rule it out with `where` on the `inclusive` line",
                )
            parts.append(jets.where(sold, value, -np.inf))
        return stacked(parts, 2)

    def inclusive(self, values: Numbers) -> Numbers:
        """Return the log-sums by (type, occasion, group), and 0 where nothing is offered."""
        some = jets.where(self.offered[:, :, None], values, 0.0)
        return jets.where(self.offered, jets.logsumexp(some, 3)[0][:, :, :, 0], 0.0)

    def placed(self, inclusive: Numbers) -> tuple[Numbers, Numbers]:
        """Return the middle of each group's grid, and the distance to its ends."""
        weights = self.offered / (self.types * self.offered.sum(axis=0))
        mean = jets.total(inclusive * weights, (0, 1))
        variance = jets.total((inclusive - mean) * (inclusive - mean) * weights, (0, 1))
        fixed = np.array([each.fixed for each in self.inclusives])
        low, high = np.array([each.state.domain.values[[0, -1]] for each in self.inclusives]).T
        return (
            jets.where(fixed, (low + high) / 2, mean),
            jets.where(fixed, (high - low) / 2, REACH * (variance + _TINY) ** 0.5),
        )

    @property
    def _needs_no_beliefs(self) -> bool:
        """Whether consumers ignore the future, and no hidden state follows from the long run."""
        hidden_states = any(each.role == "state" for each in self.program.hidden)
        return self.program.discount.expr.is_zero is True and not hidden_states

    def regressions(self, states: Numbers) -> list[list[Regression]]:
        """Fit a VAR(1) for each type, each equation given the errors of those before it."""
        count = len(self.inclusives)
        if len(self.pairs) <= 2 * count and self._needs_no_beliefs:
            # Any law will do: this one is a standard normal, known without error.
            unit = np.append(np.zeros(2 * count), 1.0)
            return [[Regression(unit, np.zeros((0, len(unit))))] * count] * self.types
        if len(self.pairs) <= 2 * count:
            raise DataError(
                f"beliefs about the inclusive values need over {2 * count} pairs of consecutive "
                f"periods in which each has a product on sale, and there are {len(self.pairs)}. "
                "Check `--time`, `--period` and the products' attributes."
            )
        found = []
        for consumer_type in range(self.types):
            now = states[consumer_type, self.pairs]
            later = states[consumer_type, self.pairs + 1]
            regressors = [np.ones(len(self.pairs)), *(now[:, j] for j in range(count))]
            equations = []
            for j in range(count):
                equations.append(regress(later[:, j], regressors, 2 * count))
                regressors.append(later[:, j])
            found.append(equations)
        return found


@dataclass(frozen=True, eq=False)
class Regression:
    estimates: Numbers  # the coefficients, and then the error's standard deviation
    influence: Floats  # by (row, estimate): its sum over rows is their sampling error


def regress(y: Numbers, columns: Sequence[Numbers], width: int) -> Regression:
    """Least squares, with zeros for the columns that `width` has room for.

    With the residuals e and σ² = mean(e²), row i of n adds (Xᵀ X)⁻¹ x_i e_i to the coefficients'
    error, and (e_i² - σ²) / (2 σ n) to that of σ.
    """
    x = stacked([*columns, *[np.zeros(1)] * (width - len(columns))], 1)
    x_values = value_of(x)
    count = len(value_of(y))
    inverse = np.linalg.pinv(x_values.T @ x_values, rcond=_COLLINEAR, hermitian=True)
    solution = inverse @ (x_values.T @ value_of(y))
    # One Newton step from the solution makes its derivatives exact.
    normal_equations = jets.total(x * (y - jets.total(x * solution, 1))[:, None], 0)
    coefficients = solution + jets.linear(lambda array: inverse @ array, normal_equations)
    residuals = y - jets.total(x * coefficients, 1)
    sigma = (jets.total(residuals * residuals, 0, keepdims=True) / count + _TINY) ** 0.5
    e = value_of(residuals)[:, None]
    on_coefficients = x_values @ inverse * e
    on_sigma = (e**2 - np.mean(e**2)) / (2 * value_of(sigma) * count)
    estimates = jets.concatenate([coefficients, sigma])
    return Regression(estimates, np.hstack([on_coefficients, on_sigma]))


def stacked(parts: Sequence[Numbers], axis: int = 0) -> Numbers:
    """Join arrays along a new axis."""
    joined = jets.concatenate([part[None] for part in parts])
    return jets.linear(lambda array: np.moveaxis(array, 0, axis), joined)


def as_beliefs(regressions: list[list[Regression]]) -> Numbers:
    return stacked([stacked([each.estimates for each in own]) for own in regressions])
