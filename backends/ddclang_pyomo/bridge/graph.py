"""A computation as nonlinear operations on affine arguments.

A node is a free variable or the result of an operation. All the linear arithmetic between nodes
is folded into affine forms, so a sum of any length is one row of a sparse matrix.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ddclang_pyomo.bridge.operations import Operation

Terms: TypeAlias = dict[int, float]  # the coefficient of each node
Affine: TypeAlias = tuple[Terms, float]  # terms and a constant
Shape: TypeAlias = tuple[int, Operation, int]  # depth, operation, number of arguments


@dataclass
class Group:
    """The nodes of one shape, and their arguments one node after another."""

    nodes: list[int] = field(default_factory=list)
    args: list[Affine] = field(default_factory=list)


class Graph:
    """Nodes, numbered as they are added. Each depends only on nodes of smaller depth."""

    def __init__(self) -> None:
        self.depths: list[int] = []
        self.inputs: list[int] = []
        self.groups: defaultdict[Shape, Group] = defaultdict(Group)

    def add_input(self) -> int:
        """Return the node of a new free variable."""
        self.inputs.append(len(self.depths))
        self.depths.append(0)
        return self.inputs[-1]

    def apply(self, operation: Operation, args: list[Affine]) -> Affine:
        """Return the result of an operation: a new node, or a constant if its arguments are."""
        depths = self.depths
        depth = -1
        for terms, _ in args:
            for node in terms:
                if depths[node] > depth:
                    depth = depths[node]
        if depth < 0:
            with np.errstate(all="ignore"):
                return {}, float(operation.value(np.array([[c] for _, c in args], float))[0])
        node = len(depths)
        depths.append(depth + 1)
        group = self.groups[depth + 1, operation, len(args)]
        group.nodes.append(node)
        group.args += args
        return {node: 1.0}, 0.0
