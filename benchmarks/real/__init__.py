"""Error rates and invariants on designs drawn from real data sets."""
