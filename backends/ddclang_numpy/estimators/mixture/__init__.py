"""Estimating finite mixtures: the likelihood with the model solved, and the EM algorithms."""
