"""Steps (ii) and (iii) of Algorithm 1, and what follows from the scores."""
