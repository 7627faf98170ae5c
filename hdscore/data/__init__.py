"""From the caller's frames and arrays to checked columns."""
