"""The nested fixed point (Rust 1987): the likelihood, with the model solved at each point."""
