"""Average effects of a binary treatment. docs/effects.md has the steps."""
