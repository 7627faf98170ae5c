"""A generated grid of families, columns and options."""
