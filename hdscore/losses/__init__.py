"""What a family is built of: its loss on a sample, its dispersion, its path and its simulator."""
