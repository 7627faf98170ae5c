"""Step (i) of Algorithm 1: the initial fit, with its selection of columns."""
