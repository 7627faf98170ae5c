"""Least squares as a working model."""

from __future__ import annotations

from hdscore.families.gaussian import Gaussian


class Sandwich(Gaussian):
    """The best linear predictor, with the robust variance by default (section 6.2).

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="sandwich")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Sandwich()).fit("x1").cov_type
    'HC3'
    """

    name = "sandwich"
    _title = "the best linear predictor"
    robust_by_default = True
