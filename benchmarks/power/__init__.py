"""The power of the default, beside that of resampling tests on the same draws."""
