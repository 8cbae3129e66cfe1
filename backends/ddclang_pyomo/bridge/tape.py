"""Evaluate a graph on arrays, with its exact sparse Jacobian and Hessian.

The nodes `z` are the variables `x`, then one layer for each depth. A layer's arguments are
`u = A z + b` and its nodes are `f(u)`. Gradients go forward through the layers, on patterns that
are found once. Adjoints go backward, and the Hessian is the sum over nodes of
`adjoint * (du/dx)' f''(u) (du/dx)`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
from scipy import sparse

from ddclang_pyomo.bridge.graph import Affine, Graph, Group, Shape
from ddclang_pyomo.bridge.operations import Floats, Integers, Operation
from ddclang_pyomo.bridge.patterns import Congruence, Pattern, product_map


@dataclass(frozen=True)
class _Batch:
    """The uses of one operation in one layer. Its arguments are stored one row after another."""

    operation: Operation
    arity: int
    nodes: slice
    args: slice


@dataclass(frozen=True)
class _Layer:
    batches: list[_Batch]
    nodes: slice
    args: slice
    matrix: sparse.csr_array  # A
    transpose: sparse.csc_array
    constants: Floats  # b
    owners: Integers  # the node of each argument
    chain: sparse.csr_array  # from the entries of dz/dx so far to those of du/dx
    pattern: Pattern  # of du/dx
    targets: Integers  # the entry of the layer's dz/dx that each entry of du/dx adds to


class Tape:
    """The function from a graph's inputs to some affine forms in its nodes, the outputs.

    A value that is undefined comes back as NaN or infinity, with no warning.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Affine]) -> None:
        n = len(graph.inputs)
        groups = sorted(graph.groups.items(), key=lambda item: item[0][0])
        order = [*graph.inputs, *chain.from_iterable(group.nodes for _, group in groups)]
        self._positions = np.argsort(np.array(order, np.int64))
        self._layers: list[_Layer] = []
        self._gradients = Pattern(np.arange(n), np.arange(n), (n, n))  # of dz/dx
        self._arguments = Pattern(np.arange(0), np.arange(0), (0, n))  # of du/dx
        for _, layer in groupby(groups, key=lambda item: item[0][0]):
            self._add_layer(list(layer))
        self._matrix, self._constants = self._assemble(outputs)
        self._transpose = self._matrix.T
        self.jacobian_pattern, self._chain = product_map(self._matrix, self._gradients)
        self._batches = [batch for layer in self._layers for batch in layer.batches]
        self._congruence = Congruence(self._arguments, *self._curved_pairs())
        self.hessian_pattern = self._congruence.pattern

        self._x: Floats | None = None
        self._z = np.empty(len(order))
        self._u = np.empty(self._arguments.shape[0])
        self._partials = np.empty_like(self._u)
        self._dz = np.ones(len(self._gradients.rows))
        self._du = np.empty(len(self._arguments.rows))
        self._values = self._constants
        self._jacobian: Floats | None = None

    def values(self, x: Floats) -> Floats:
        """Return the outputs."""
        if self._x is None or not np.array_equal(x, self._x):
            z = self._z
            u = self._u
            z[: len(x)] = x
            with np.errstate(all="ignore"):
                for layer in self._layers:
                    u[layer.args] = layer.matrix @ z[: layer.nodes.start] + layer.constants
                    for batch in layer.batches:
                        z[batch.nodes] = batch.operation.value(self._args(batch))
                self._values = self._matrix @ z + self._constants
            self._x = x.copy()
            self._jacobian = None
        return self._values

    def jacobian(self, x: Floats) -> Floats:
        """Return the entries of the outputs' Jacobian, in the order of `jacobian_pattern`."""
        self.values(x)
        if self._jacobian is None:
            dz_end = len(x)
            du_end = 0
            with np.errstate(all="ignore"):
                for batch in self._batches:
                    first = batch.operation.first(self._args(batch), self._z[batch.nodes])
                    self._partials[batch.args] = np.ravel(first)
                for layer in self._layers:
                    du = layer.chain @ self._dz[:dz_end]
                    partials = self._partials[layer.args][layer.pattern.rows]
                    dz = np.bincount(layer.targets, _weigh(partials, du))
                    self._du[du_end : du_end + len(du)] = du
                    self._dz[dz_end : dz_end + len(dz)] = dz
                    dz_end = dz_end + len(dz)
                    du_end = du_end + len(du)
            self._jacobian = np.asarray(self._chain @ self._dz)
        return self._jacobian

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """Return the lower triangle of the Hessian of `weights @ outputs`, as `hessian_pattern`."""
        self.jacobian(x)
        adjoints = self._transpose @ weights
        curvatures = [np.empty(0)]
        with np.errstate(all="ignore"):
            for layer in self._layers[:0:-1]:
                pulled = _weigh(adjoints[layer.owners], self._partials[layer.args])
                adjoints[: layer.nodes.start] += layer.transpose @ pulled
            for batch in self._batches:
                y = self._z[batch.nodes]
                second = np.reshape(batch.operation.second(self._args(batch), y), (-1, len(y)))
                curvatures.append(_weigh(adjoints[batch.nodes], second).ravel())
            # Where the Jacobian is finite, undefined gradients belong to branches not taken.
            du = np.where(np.isfinite(self._du), self._du, 0.0)
            return self._congruence(du, np.concatenate(curvatures))

    def _args(self, batch: _Batch) -> Floats:
        return self._u[batch.args].reshape(batch.arity, -1)

    def _assemble(self, forms: Sequence[Affine]) -> tuple[sparse.csr_array, Floats]:
        """Return the forms as a matrix on the nodes of the layers so far, and constants."""
        terms = [form[0] for form in forms]
        starts = np.cumsum([0, *map(len, terms)])
        nodes = np.fromiter(chain.from_iterable(terms), np.int64)
        data = np.fromiter(chain.from_iterable(map(dict.values, terms)), float)
        shape = len(forms), self._gradients.shape[0]
        matrix = sparse.csr_array((data, self._positions[nodes], starts), shape)
        return matrix, np.array([form[1] for form in forms], float)

    def _add_layer(self, groups: list[tuple[Shape, Group]]) -> None:
        first_node = node = self._gradients.shape[0]
        first_arg = arg = self._arguments.shape[0]
        batches = []
        owned = []
        forms: list[Affine] = []
        for (_, operation, arity), group in groups:
            node_end = node + len(group.nodes)
            arg_end = arg + len(group.args)
            batches.append(_Batch(operation, arity, slice(node, node_end), slice(arg, arg_end)))
            owned.append(np.tile(np.arange(node, node_end), arity))
            for i in range(arity):
                forms += group.args[i::arity]
            node = node_end
            arg = arg_end
        owners = np.concatenate(owned)
        matrix, constants = self._assemble(forms)
        pattern, to_arguments = product_map(matrix, self._gradients)
        gradients, targets = Pattern.of(
            owners[pattern.rows] - first_node,
            pattern.columns,
            (node - first_node, pattern.shape[1]),
        )
        self._layers.append(
            _Layer(
                batches=batches,
                nodes=slice(first_node, node),
                args=slice(first_arg, arg),
                matrix=matrix,
                transpose=matrix.T,
                constants=constants,
                owners=owners,
                chain=to_arguments,
                pattern=pattern,
                targets=targets,
            )
        )
        self._gradients = self._gradients.above(gradients)
        self._arguments = self._arguments.above(pattern)

    def _curved_pairs(self) -> tuple[Integers, Integers]:
        """Return the two arguments of each second derivative, in the order they are computed."""
        left = [np.arange(0)]
        right = [np.arange(0)]
        for batch in self._batches:
            args = np.arange(batch.args.start, batch.args.stop).reshape(batch.arity, -1)
            for i, j in batch.operation.pairs(batch.arity):
                left.append(args[i])
                right.append(args[j])
        return np.concatenate(left), np.concatenate(right)


def _weigh(weights: Floats, values: Floats) -> Floats:
    """Multiply, with zero for a zero weight even where the value is undefined."""
    product = weights * values
    return product if np.isfinite(product.sum()) else np.where(weights == 0, 0.0, product)
