"""Error rates after the imputation of missing cells."""
