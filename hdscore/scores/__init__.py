"""Decorrelated scores of one target or of a group, with their variances."""
