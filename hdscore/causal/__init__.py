"""Average treatment effects, and linear models with instruments."""
