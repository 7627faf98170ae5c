"""Multiple imputation of the predictors. docs/explanations/imputation.md has the steps."""
