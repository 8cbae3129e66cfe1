"""Rewrites of a program as a simpler one."""
