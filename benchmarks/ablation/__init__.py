"""What each step of the default buys: the same draws, with the step and without it."""
