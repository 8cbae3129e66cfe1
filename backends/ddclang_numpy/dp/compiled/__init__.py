"""Numba kernels, for large models."""
