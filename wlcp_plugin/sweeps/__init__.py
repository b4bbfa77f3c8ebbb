"""`solve_many`: many problems, one after another or on any executor."""
