"""The losses that hdscore can fit, and the registry that names them."""

from hdscore.families.binomial import Binomial
from hdscore.families.cox import Cox
from hdscore.families.family import Family
from hdscore.families.gaussian import Gaussian
from hdscore.families.matched import ConditionalLogit
from hdscore.families.multinomial import Multinomial
from hdscore.families.negbin import NegativeBinomial
from hdscore.families.pairwise import Pairwise
from hdscore.families.poisson import Poisson
from hdscore.families.registry import available, get, register
from hdscore.families.sandwich import Sandwich

__all__ = [
    "Binomial",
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
