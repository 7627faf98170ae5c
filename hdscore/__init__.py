"""P-values and confidence intervals after the lasso, from a formula."""

from hdscore import datasets, families, power
from hdscore.api import clogit, cox, glm, iv, logit, mnlogit, negbin, ols, pairwise, poisson
from hdscore.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    HDScoreError,
    HDScoreWarning,
    InferenceWarning,
    MissingExtraError,
    OptionError,
    TooLargeError,
    UnknownNameError,
)
from hdscore.model import Model
from hdscore.optimisers.penalties import MCP, SCAD, Lasso, Penalty
from hdscore.results.results import Results
from hdscore.version import __version__ as __version__

__all__ = [
    "MCP",
    "SCAD",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "HDScoreError",
    "HDScoreWarning",
    "InferenceWarning",
    "Lasso",
    "MissingExtraError",
    "Model",
    "OptionError",
    "Penalty",
    "Results",
    "TooLargeError",
    "UnknownNameError",
    "clogit",
    "cox",
    "datasets",
    "families",
    "glm",
    "iv",
    "logit",
    "mnlogit",
    "negbin",
    "ols",
    "pairwise",
    "poisson",
    "power",
]
