"""Sets of near twins that hold an effect; `search.py` has the steps."""
