"""Nodes x and weights w, with E f(X) ≈ Σ w f(x). The weights of every rule sum to one."""

from __future__ import annotations

import numpy as np

from ddclang.typing import Floats


def gauss_hermite(size: int) -> tuple[Floats, Floats]:
    """For a standard normal X. It is exact for polynomials of degree below 2 · `size`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


def gauss_legendre(size: int) -> tuple[Floats, Floats]:
    """For X uniform on (0, 1). It is exact for polynomials of degree below 2 · `size`."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def antithetic_sobol(dimensions: int, power: int) -> tuple[Floats, Floats]:
    """For X uniform on a cube: 2^`power` scrambled Sobol points u, and each one's opposite 1 - u.

    The nodes are (dimension, node), and the same in every run.
    """
    from scipy.stats import qmc

    half = qmc.Sobol(dimensions, rng=0).random_base2(power)
    nodes = np.concatenate([half, 1 - half]).T
    return nodes, np.full(nodes.shape[1], 1 / nodes.shape[1])
