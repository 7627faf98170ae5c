"""The losses that hdscore can fit, and the registry that names them."""

from hdscore.families.binomial import Binomial
from hdscore.families.cox import Cox
from hdscore.families.family import Family
from hdscore.families.finegray import FineGray
from hdscore.families.gaussian import Gaussian
from hdscore.families.glm import BinomialLink, LogBinomial, Tweedie
from hdscore.families.huber import RobustLinear
from hdscore.families.matched import ConditionalLogit
from hdscore.families.mixed import RandomIntercepts
from hdscore.families.multinomial import Multinomial
from hdscore.families.negbin import NegativeBinomial
from hdscore.families.pairwise import Pairwise
from hdscore.families.poisson import Poisson
from hdscore.families.quantile import Quantile
from hdscore.families.registry import available, get, register
from hdscore.families.sandwich import Sandwich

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
    "Pairwise",
    "Poisson",
    "Sandwich",
    "available",
    "get",
    "register",
]
