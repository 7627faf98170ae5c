"""The public import path of the results of :meth:`hdscore.Model.effect`."""
