"""The structure that the compiler finds in a program."""
