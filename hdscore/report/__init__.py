"""Summaries, notes and plots: what shows a result."""
