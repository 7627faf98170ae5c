"""Step (ii) of Algorithm 1: decorrelating each target from the other columns.

Start with ``projection.py``, which lists the projections, and ``decorrelated.py``, which has their
result. The default projection is in ``stepwise.py`` and ``ridge.py``, and those of the paper are in
``nodewise.py``. The other files hold the linear algebra and the compiled loops for these.
"""
