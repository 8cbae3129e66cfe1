"""The method of moments, on the statistics of a model file."""
