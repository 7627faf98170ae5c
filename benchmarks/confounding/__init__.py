"""One treatment among confounders, in chosen designs, generated ones and every model."""
