"""From the keywords of a fit to a method: they are read once, settled by shape, and assembled."""
