"""Arrays that carry their exact first and second derivatives in the parameters.

Each function here takes a `Jet` or a plain array, so one piece of code gives values, gradients
and Hessians. The derivatives' axes come last, and axes are counted from the left.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

Numbers: TypeAlias = Any  # a `Jet`, an array or a float


class Jet:
    """`grad` broadcasts to `shape + (K,)` and `hess` to `shape + (K, K)`.

    `hess` is None where it is zero, and always in a jet of order 1.
    """

    __slots__ = ("grad", "hess", "order", "value")
    __array_ufunc__ = None  # so that `array * jet` comes here

    def __init__(self, value: Any, grad: Any, hess: Any, order: int) -> None:
        self.value = np.asarray(value)
        self.grad = grad
        self.hess = hess
        self.order = order

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def full(self, shape: tuple[int, ...] | None = None) -> Jet:
        """Return the jet with every part broadcast to `shape`, by default its own."""
        shape = self.value.shape if shape is None else shape
        tail = self.grad.shape[-1:]
        hess = None if self.hess is None else _spread(self.hess, shape + tail + tail)
        return Jet(_spread(self.value, shape), _spread(self.grad, shape + tail), hess, self.order)

    def __add__(self, other: Numbers) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.grad, self.hess, self.order)
        hess = _plus(self.hess, other.hess)
        return Jet(self.value + other.value, self.grad + other.grad, hess, self.order)

    def __mul__(self, other: Numbers) -> Jet:
        if not isinstance(other, Jet):
            factor = np.asarray(other)
            hess = None if self.hess is None else self.hess * factor[..., None, None]
            return Jet(self.value * factor, self.grad * factor[..., None], hess, self.order)
        result = self * other.value
        hess = result.hess
        if self.order > 1:
            hess = _plus(hess, _symmetric(self.grad, other.grad))
            if other.hess is not None:
                hess = hess + other.hess * self.value[..., None, None]
        return Jet(result.value, result.grad + other.grad * self.value[..., None], hess, self.order)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.grad, None if self.hess is None else -self.hess, self.order)

    def __sub__(self, other: Numbers) -> Jet:
        return self.__add__(-other)

    def __rsub__(self, other: Numbers) -> Jet:
        return (-self).__add__(other)

    def __truediv__(self, other: Numbers) -> Jet:
        return self * (other**-1.0 if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: Numbers) -> Jet:
        return (self**-1.0).__mul__(other)

    def __pow__(self, power: float) -> Jet:
        x = self.value
        second = power * (power - 1) * x ** (power - 2.0)
        return chain(x**power, [self], [power * x ** (power - 1.0)], [[second]])

    def __getitem__(self, index: Any) -> Jet:
        result: Jet = linear(lambda array: array[index], self)
        return result


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _symmetric(a: Any, b: Any) -> Any:
    outer = a[..., :, None] * b[..., None, :]
    return outer + outer.swapaxes(-1, -2)


def _times(a: Any, b: Any) -> Any:
    """Return a product in which zero outweighs infinity, as in the slope of sqrt(θ · 0)."""
    product = a * b
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product.sum()) else product


def value_of(x: Numbers) -> Any:
    return x.value if isinstance(x, Jet) else x


def chain(value: Any, args: Sequence[Numbers], first: Sequence[Any], second: Any) -> Jet:
    """Return f(args) from its value and partial derivatives. `second[i][j]` has j <= i."""
    live = [(i, arg) for i, arg in enumerate(args) if isinstance(arg, Jet)]
    order = live[0][1].order
    grad = hess = None
    for i, arg in live:
        slope = np.asarray(first[i])[..., None]
        grad = _plus(grad, _times(slope, arg.grad))
        if arg.hess is not None:
            hess = _plus(hess, _times(slope[..., None], arg.hess))
        for j, other in live:
            if order > 1 and second is not None and j <= i:
                hessian = np.asarray(second[i][j] / 2 if i == j else second[i][j])
                hess = _plus(
                    hess, _times(hessian[..., None, None], _symmetric(arg.grad, other.grad))
                )
    return Jet(value, grad, hess, order)


def linear(function: Callable[[Any], Any], x: Numbers) -> Numbers:
    """Apply a linear map that acts on the leading axes and leaves any others alone."""
    if not isinstance(x, Jet):
        return function(np.asarray(x))
    x = x.full()
    hess = None if x.hess is None else function(x.hess)
    return Jet(function(x.value), function(x.grad), hess, x.order)


def broadcast_to(x: Numbers, shape: tuple[int, ...]) -> Numbers:
    return x.full(shape) if isinstance(x, Jet) else _spread(np.asarray(x), shape)


def shape_of(x: Numbers) -> tuple[int, ...]:
    return x.shape if isinstance(x, np.ndarray) else tuple(np.shape(value_of(x)))


def reshape(x: Numbers, shape: tuple[int, ...]) -> Numbers:
    if isinstance(x, np.ndarray):
        return x.reshape(shape)
    rank = len(shape_of(x))
    return linear(lambda array: array.reshape(shape + array.shape[rank:]), x)


def pad(x: Numbers, rank: int) -> Numbers:
    """Put axes of length one in front, until there are `rank`."""
    shape = shape_of(x)
    return x if len(shape) == rank else reshape(x, (1,) * (rank - len(shape)) + shape)


def in_front(values: Any, rank: int) -> Any:
    """Return a list of values as a new axis in front of `rank` others."""
    return np.reshape(values, (-1,) + (1,) * rank)


def total(x: Numbers, axis: int | tuple[int, ...] = 0, keepdims: bool = False) -> Numbers:
    return linear(lambda array: array.sum(axis=axis, keepdims=keepdims), x)


def where(mask: Any, a: Numbers, b: Numbers) -> Numbers:
    value = np.where(mask, value_of(a), value_of(b))
    if not (live := [x for x in (a, b) if isinstance(x, Jet)]):
        return value
    mask = np.asarray(mask)[..., None]
    grad = np.where(mask, getattr(a, "grad", 0.0), getattr(b, "grad", 0.0))
    hessians = [getattr(x, "hess", None) for x in (a, b)]
    hess = None
    if hessians[0] is not None or hessians[1] is not None:
        hess = np.where(
            mask[..., None], *(0.0 if hessian is None else hessian for hessian in hessians)
        )
    return Jet(value, grad, hess, live[0].order)


def concatenate(parts: Sequence[Numbers]) -> Numbers:
    """Join along the first axis, broadcasting the others."""
    rest = np.broadcast_shapes(*(shape_of(part)[1:] for part in parts))
    parts = [broadcast_to(part, shape_of(part)[:1] + rest) for part in parts]
    value = np.concatenate([value_of(part) for part in parts])
    if not (live := [part for part in parts if isinstance(part, Jet)]):
        return value
    count = live[0].grad.shape[-1]

    def join(name: str, tail: tuple[int, ...]) -> Any:
        found = [getattr(part, name, None) for part in parts]
        blocks = zip(found, parts, strict=True)
        return np.concatenate([np.zeros(p.shape + tail) if f is None else f for f, p in blocks])

    hess = join("hess", (count, count)) if any(j.hess is not None for j in live) else None
    return Jet(value, join("grad", (count,)), hess, live[0].order)


def take_along(x: Numbers, index: Any, axis: int) -> Numbers:
    def take(array: Any) -> Any:
        padded = index.reshape(index.shape + (1,) * (array.ndim - index.ndim))
        return np.take_along_axis(array, padded, axis)

    return linear(take, x)


def exp(x: Numbers) -> Numbers:
    value = np.exp(value_of(x))
    return chain(value, [x], [value], [[value]]) if isinstance(x, Jet) else value


def log(x: Numbers) -> Numbers:
    if not isinstance(x, Jet):
        return np.log(x)
    # Dividing first keeps the square of a tiny probability's slope from underflowing.
    inverse = np.where(x.value > 1e-300, 1 / x.value, 0.0)
    ratio = x * inverse
    return chain(np.log(x.value), [ratio], [1.0], [[-1.0]])


def relative(x: Numbers, total: Numbers) -> Numbers:
    """Return x / total, for a total so small that its square would underflow."""
    scale = 1 / value_of(total)
    return (x * scale) / (total * scale)


def logsumexp(x: Numbers, axis: int) -> tuple[Numbers, Any]:
    """Return log Σ exp(x) along an axis, which is kept, and each term's share of the sum."""
    value = value_of(x)
    top = value.max(axis=axis, keepdims=True)
    if not (finite := np.isfinite(top)).all():
        top = np.where(finite, top, 0.0)
    share = np.exp(value - top)
    size = share.sum(axis=axis, keepdims=True)
    result = top + np.log(size)
    share /= np.maximum(size, 1e-300)
    if not isinstance(x, Jet):
        return result, share
    weight = share[..., None]
    grad = _times(weight, x.grad).sum(axis=axis, keepdims=True)
    hess = None
    if x.order > 1:
        gap = x.grad - grad
        hessian = _plus(gap[..., :, None] * gap[..., None, :], x.hess)
        hess = _times(weight[..., None], hessian).sum(axis=axis, keepdims=True)
    return Jet(result, grad, hess, x.order), share


def matrix_product(rows: Numbers, matrix: Numbers) -> Numbers:
    """Return `rows @ matrix`, with first derivatives if either has them."""
    left = value_of(rows)
    right = value_of(matrix)
    slopes = []
    if isinstance(rows, Jet):
        slopes.append(np.tensordot(rows.full().grad, right, (1, 0)).swapaxes(1, 2))
    if isinstance(matrix, Jet):
        slopes.append(np.tensordot(left, matrix.full().grad, 1))
    return Jet(left @ right, sum(slopes), None, 1) if slopes else left @ right
