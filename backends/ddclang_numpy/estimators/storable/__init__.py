"""Hendel and Nevo's (2006) estimator for household panels."""
