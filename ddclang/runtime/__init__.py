"""What the package needs of the machine: its clock, terminal and files."""
