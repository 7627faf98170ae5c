"""From scores to statistics, intervals and adjusted p-values."""
