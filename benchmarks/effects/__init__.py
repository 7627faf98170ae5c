"""Average effects, marginal effects, surveys, event studies and overidentification."""
