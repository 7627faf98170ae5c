"""The registry of families by name, and the translation of statsmodels' families into ours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from hdscore.exceptions import OptionError, UnknownNameError
from hdscore.families.binomial import Binomial
from hdscore.families.counts import NegativeBinomial, Poisson
from hdscore.families.family import Family
from hdscore.families.gaussian import Gaussian, Sandwich
from hdscore.families.glm import LINKS, BinomialLink, LogBinomial, Tweedie
from hdscore.families.matched import ConditionalLogit
from hdscore.families.mixed import RandomIntercepts
from hdscore.families.multinomial import Multinomial
from hdscore.families.ordinal import Ordinal
from hdscore.families.pairwise import Pairwise
from hdscore.families.robust import Quantile, RobustLinear
from hdscore.families.survival import Cox, FineGray

Registrant = TypeVar("Registrant", bound=Family | type[Family])

_FAMILIES: dict[str, Family] = {}
# Names that users may try, and the advice that each gets
_QUASI = {
    "quasipoisson": "Use hdscore.negbin, or hdscore.poisson with cov_type='HC3'.",
    "quasibinomial": "Use hdscore.logit with cov_type='HC3'.",
}
# The registered name for each of statsmodels' families and links
_STATSMODELS: dict[tuple[str, str], str] = {
    ("gaussian", "identity"): "gaussian",
    ("binomial", "logit"): "binomial",
    ("binomial", "log"): "log-binomial",
    **{("binomial", link): link for link in LINKS},
    ("poisson", "log"): "poisson",
    ("gamma", "log"): "gamma",
    ("inversegaussian", "log"): "inverse-gaussian",
}
# Users may have registered these names for families of their own, which then take their place.
_YIELDING = {
    family.name: family
    for family in (
        *map(BinomialLink, LINKS),
        LogBinomial(),
        *map(Tweedie, (1.5, 2, 3)),
        RobustLinear(),
        Quantile(),
        RandomIntercepts(),
        FineGray(),
        *map(Ordinal, ("logit", "probit")),
    )
}


def register(
    family: Registrant,
    name: str | None = None,
    *,
    aliases: Sequence[str] = (),
    replace: bool = False,
) -> Registrant:
    """Make a family available by name; also a class decorator.

    Parameters
    ----------
    family : Family or its subclass
        The family.
    name : str, optional
        Its name in the registry. The default is the family's ``name``.
    aliases : sequence of str
        More names.
    replace : bool
        Whether a name that is taken may be overwritten.

    Returns
    -------
    Family or its subclass
        ``family`` itself.

    Examples
    --------
    >>> from hdscore import families
    >>> _ = families.register(families.Cox("breslow"), "breslow", replace=True)
    >>> families.get("breslow").ties
    'breslow'
    """
    instance = _instance(family)
    if instance is None:
        raise OptionError(
            f"{family!r} is not a family. Pass a subclass of hdscore.families.Family, or an "
            "instance of one."
        )
    keys = [key.lower() for key in (name or instance.name, *aliases)]
    for key in keys:
        if key in _FAMILIES and not replace and _FAMILIES[key] is not _YIELDING.get(key):
            raise OptionError(
                f"A family named {key!r} is already registered. Choose another name, or pass "
                "replace=True."
            )
    _FAMILIES.update(dict.fromkeys(keys, instance))
    return family


def available() -> list[str]:
    """The registered names.

    Returns
    -------
    list of str
        In alphabetical order.

    Examples
    --------
    >>> from hdscore import families
    >>> "poisson" in families.available()
    True
    """
    return sorted(_FAMILIES)


def get(family: Any) -> Family:
    """Look a family up.

    Parameters
    ----------
    family : str, Family or statsmodels family
        A registered name, such as ``"binomial"``, or a family object.

    Returns
    -------
    Family
        The instance that a model would use.

    Examples
    --------
    >>> from hdscore import families
    >>> families.get("misspecified")
    <hdscore family 'sandwich'>
    """
    if isinstance(family, str):
        if family.lower() not in _FAMILIES and family.lower() in _QUASI:
            raise UnknownNameError(f"There is no family named {family!r}. {_QUASI[family.lower()]}")
        if family.lower() not in _FAMILIES:
            raise UnknownNameError(
                f"There is no family named {family!r}. Use one of {', '.join(available())}, "
                "or add it with hdscore.families.register."
            )
        return _FAMILIES[family.lower()]
    if getattr(family, "__module__", "").startswith("statsmodels."):
        return _from_statsmodels(family() if isinstance(family, type) else family)
    instance = _instance(family)
    if instance is None:
        raise OptionError(
            f"family={family!r} is not understood. Pass a name ({', '.join(available())}), "
            "an hdscore family or a statsmodels family."
        )
    return instance


def _instance(family: Any) -> Family | None:
    if isinstance(family, type) and issubclass(family, Family):
        return family()
    return family if isinstance(family, Family) else None


def _from_statsmodels(family: Any) -> Family:
    name = type(family).__name__.lower()
    link = type(getattr(family, "link", None)).__name__.lower()
    if (name, link) == ("negativebinomial", "log"):
        return Poisson() if family.alpha == 0 else NegativeBinomial(alpha=family.alpha)
    if (name, link) == ("tweedie", "log"):
        return Tweedie(family.var_power)
    if (registered_name := _STATSMODELS.get((name, link))) is None:
        links = [link_name for family_name, link_name in _STATSMODELS if family_name == name] or [
            "log"
        ]
        raise OptionError(
            f"statsmodels' {type(family).__name__} family with the {link} link is not supported. "
            "The selection and the tests try a wide range of linear predictors, and with that link "
            "some give an impossible mean or a badly behaved likelihood. Use the link "
            f"{' or '.join(links)}, as in Gamma(sm.families.links.Log()). For ratios of means, "
            "hdscore.poisson with cov_type='HC3' serves any response from 0 up."
        )
    return _YIELDING.get(registered_name) or _FAMILIES[registered_name]


for _family in (Gaussian, Binomial, Poisson, Pairwise, Cox, ConditionalLogit, NegativeBinomial):
    register(_family)
register(Sandwich, aliases=["misspecified"])
register(Multinomial, aliases=["multinomial"])
_FAMILIES.update(_YIELDING)
