"""One agent's dynamic program: the Bellman operator and its solvers."""
