"""What a solved model implies: paths, distributions and statistics."""
