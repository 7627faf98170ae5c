"""Saddlepoint tail areas of a score, from a working distribution of the errors."""
