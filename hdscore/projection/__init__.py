"""Step (ii) of Algorithm 1: decorrelating each target from the other columns."""
