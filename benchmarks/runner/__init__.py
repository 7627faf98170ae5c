"""What runs every study, keeps its results, and knows which of them are out of date."""
