"""Finite mixtures: the likelihood of a model whose only hidden variables are traits."""
