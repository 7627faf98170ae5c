"""Numerical solvers. They minimise or find roots, and make no statistical choice."""
