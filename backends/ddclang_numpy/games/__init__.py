"""Markov perfect equilibria, through one player's view of the game."""
