"""Tests of groups of columns: their size, their power and their far tails."""
