"""Multiple imputation of the predictors. docs/holes.md has the steps."""
