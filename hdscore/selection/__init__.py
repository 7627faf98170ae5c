"""The first stage: which columns are in the model, and their coefficients."""
