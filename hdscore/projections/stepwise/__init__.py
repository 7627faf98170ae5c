"""The default projection, by forward selection, and its ridge control."""
