"""Survival models and forecasts: the test of proportional hazards, and cross-validation."""
