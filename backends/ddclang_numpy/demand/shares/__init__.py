"""Demand from market shares, for goods that last (Gowrisankaran and Rysman 2012) or do not."""
