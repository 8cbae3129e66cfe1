"""What `ddc check` learns from the arrays of one Bellman step."""
