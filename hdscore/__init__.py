"""P-values and confidence intervals after the lasso, from a formula."""

from hdscore import datasets, families, power
from hdscore import instrumented as instrumented
from hdscore.api import (
    clogit,
    cox,
    did,
    finegray,
    glm,
    iv,
    logit,
    mixedlm,
    mnlogit,
    negbin,
    ols,
    ordinal,
    pairwise,
    poisson,
    probit,
    quantreg,
    rlm,
)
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
from hdscore.fitting.penalties import MCP, SCAD, Lasso, Penalty
from hdscore.model import Model
from hdscore.outcomes.model import each_outcome
from hdscore.results.results import Results
from hdscore.treatment import effect as _effect  # noqa: F401 (a public import path)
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
    "did",
    "each_outcome",
    "families",
    "glm",
    "iv",
    "logit",
    "mnlogit",
    "negbin",
    "ols",
    "ordinal",
    "pairwise",
    "poisson",
    "power",
    "finegray",
    "mixedlm",
    "probit",
    "quantreg",
    "rlm",
]
