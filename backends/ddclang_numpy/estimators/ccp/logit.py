"""A multinomial logit on given terms, with a weak ridge that keeps it finite.

With terms t(x), and the commonest alternative's coefficients held at 0,

    Q(a | x) ∝ exp(b_aᵀ t(x)),        b maximizes  Σ n(a, x) log Q(a | x) - Σ ridge · b² / 2

If H is minus the Hessian of that, one more choice (a, x) moves b by H⁻¹ ∂ log Q(a | x)/∂b.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ddclang.errors import OptionError
from ddclang.numerics import jets
from ddclang.typing import Floats, Ints

_MOST_NEWTON = 500  # steps
_HALVINGS = 50  # of a step that does not gain
_CONVERGED = 1e-11  # a step's predicted gain, relative to the objective


class Logit:
    """`counts` and `offset` are by (alternative, state), and `design` by (term, state).

    `offset` is added to the index, and is -inf for what cannot be chosen. A fit of the same terms
    that is `near` gives the search its start.
    """

    spread = 20.0  # a term of degree d has a normal prior with this standard deviation over (1 + d)

    def __init__(
        self,
        counts: Floats,
        offset: Floats,
        design: Floats,
        degrees: Ints,
        near: Logit | None = None,
    ) -> None:
        self.counts = counts
        self.offset = offset
        self.others = np.delete(np.arange(len(counts)), counts.sum(axis=1).argmax())
        self.design = design
        self.degree = int(degrees.max())
        self.ridge = np.tile(((1 + degrees) / self.spread) ** 2, len(self.others))
        start = np.zeros(len(self.ridge))
        if near and np.array_equal(near.others, self.others):
            start = near.coefficients.ravel()
        # b: (other alternative, term)
        self.coefficients: Floats = self._fit(start).reshape(-1, len(design))
        self.observed_logs = self._logs(self.coefficients)
        self.curvature = self._curvature(self.observed_logs)

    def _logs(self, coefficients: Floats) -> Floats:
        return self._logs_at(coefficients, self.design, self.offset)

    def _logs_at(self, coefficients: Floats, design: Floats, offset: Floats) -> Floats:
        index = offset.copy()
        index[self.others] += coefficients.reshape(-1, len(design)) @ design
        return np.asarray(index - jets.logsumexp(index, 0)[0])

    def logs_at(self, design: Floats, offset: Floats) -> Floats:
        """Return log Q in other states."""
        return self._logs_at(self.coefficients, design, offset)

    def log_variances(self, design: Floats, logs: Floats) -> Floats:
        """Return the variance gᵀ H⁻¹ g of each of some `logs`, where g = ∂ log Q(a | x)/∂b."""
        on_index = np.eye(len(logs))[:, self.others, None] - np.exp(logs[self.others])
        slopes = (on_index[:, :, None] * design).reshape(len(logs), self.size, -1)  # g
        return np.asarray((slopes * (np.linalg.inv(self.curvature) @ slopes)).sum(axis=1))

    def _loglik(self, logs: Floats) -> float:
        return float((self.counts * np.where(self.counts > 0, logs, 0.0)).sum())

    def _curvature(self, logs: Floats) -> Floats:
        """Return H = ridge + Σ_x n(x) (diag Q - Q Qᵀ) ⊗ t tᵀ."""
        size = len(self.design)
        total = self.counts.sum(axis=0)
        rows = np.exp(logs[self.others, None]) * self.design
        flat = rows.reshape(-1, len(total)) * np.sqrt(total)
        curvature = np.diag(self.ridge) - flat @ flat.T
        for k, row in enumerate(rows):
            block = slice(k * size, (k + 1) * size)
            curvature[block, block] += (row * total) @ self.design.T
        return np.asarray(curvature)

    def _fit(self, x: Floats) -> Floats:
        """Take Newton steps, halved until they gain. The objective is strictly concave."""

        def objective(x: Floats) -> float:
            return self._loglik(self._logs(x)) - float(self.ridge @ x**2) / 2

        for _ in range(_MOST_NEWTON):
            logs = self._logs(x)
            value = objective(x)
            misses = (self.counts - np.exp(logs) * self.counts.sum(axis=0))[self.others]
            gradient = (misses @ self.design.T).ravel() - self.ridge * x
            step = np.linalg.solve(self._curvature(logs), gradient)
            if gradient @ step < _CONVERGED * (1 + abs(value)):
                return np.asarray(x + step)
            lengths = (n for n in 0.5 ** np.arange(_HALVINGS) if objective(x + n * step) > value)
            x = x + next(lengths, 0.0) * step
        raise OptionError(
            f"the first stage's logit of degree {self.degree} did not converge: "
            "give a lower `--degree`, or another `--first-stage`"
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.ridge)

    @cached_property
    def criterion(self) -> float:
        """Akaike's, with the effective number of coefficients under the ridge."""
        effective = self.size - self.ridge @ np.diag(np.linalg.inv(self.curvature))
        return float(2 * effective - 2 * self._loglik(self.observed_logs))

    def on_coefficients(self, on_logs: Floats) -> Floats:
        """Turn slopes in `observed_logs` into slopes in b."""
        on_index = on_logs - np.exp(self.observed_logs) * on_logs.sum(axis=0)
        return np.asarray(on_index[self.others] @ self.design.T)

    def effect_of_choice(self, on_coefficients: Floats) -> Floats:
        """Return what one more choice adds to Σ `on_coefficients` · b, by (alternative, state)."""
        step = np.linalg.solve(self.curvature, on_coefficients.ravel())
        gain = np.zeros(self.counts.shape)
        gain[self.others] = step.reshape(-1, len(self.design)) @ self.design
        return np.asarray(gain - (np.exp(self.observed_logs) * gain).sum(axis=0))
