"""Estimators that replace solving the model by conditional choice probabilities (CCPs)."""
