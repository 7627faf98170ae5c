"""The seeded study of error rates. Run it with ``python -m benchmarks.calibration``."""
