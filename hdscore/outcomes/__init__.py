"""One target, tested in each of thousands of outcomes.

``model`` has :func:`each_outcome` and runs the steps. ``matrix`` reads the outcomes, and ``shared``
makes the part of the design that serves them all, to which ``hidden`` adds any unmeasured batches.
``blocks`` then takes some outcomes at a time through ``selection``, ``fits`` and ``tails``.
``moderation`` shares the variances between the outcomes, ``results`` and ``report`` show the
answers, and ``sets`` tests sets of outcomes.

There are n rows and m outcomes, of which a block has k. Arrays have one row for each outcome or
column of the design, and so run over the n rows of the data along their last axis.
"""
