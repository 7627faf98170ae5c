"""Results with their labels, and how they are shown."""
