"""Linear algebra, tail areas, compilation and threads. Nothing here knows a model."""
