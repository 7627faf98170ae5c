"""Thousands of outcomes in one call, beside limma, edgeR and sva."""
