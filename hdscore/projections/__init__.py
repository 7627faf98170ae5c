"""Decorrelation: each target less its projection on the other columns."""
