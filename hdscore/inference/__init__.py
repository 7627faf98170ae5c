"""Step (iii) of Algorithm 1: scores, their variances and tails, and the methods."""
