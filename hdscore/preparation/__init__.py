"""From a design and the options of a fit to an analysis."""
