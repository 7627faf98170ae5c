"""The losses that hdscore can fit, and the registry that names them."""

from hdscore.families.binomial import Binomial
from hdscore.families.counts import NegativeBinomial, Poisson
from hdscore.families.family import Family
from hdscore.families.gaussian import Gaussian, Sandwich
from hdscore.families.glm import BinomialLink, LogBinomial, Tweedie
from hdscore.families.matched import ConditionalLogit
from hdscore.families.mixed import RandomIntercepts
from hdscore.families.multinomial import Multinomial
from hdscore.families.ordinal import Ordinal
from hdscore.families.pairwise import Pairwise
from hdscore.families.registry import available, get, register
from hdscore.families.robust import Quantile, RobustLinear
from hdscore.families.survival import Cox, FineGray

__all__ = [
    "Binomial",
    "BinomialLink",
    "FineGray",
    "LogBinomial",
    "Quantile",
    "RandomIntercepts",
    "RobustLinear",
    "Tweedie",
    "ConditionalLogit",
    "Cox",
    "Family",
    "Gaussian",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Pairwise",
    "Poisson",
    "Sandwich",
    "available",
    "get",
    "register",
]
