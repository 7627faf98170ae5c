"""A generated grid of families, columns and options. Run it with ``python -m benchmarks.sweep``."""
