"""The questions that can be asked of a fitted model, one topic a file."""
