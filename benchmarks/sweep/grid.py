"""The designs: a seeded choice among all valid ones that holds every valid pair of levels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hdscore
from benchmarks.sweep import columns, responses
from hdscore.analysis.support import default_cov_type

WEIGHTS = ("none", "frequency", "precision", "sampling")
# The rows a column at which the fit switches, and the columns added to fall short of it.
SHAPES = {"wide": None, "under 10d": (10, 1), "10d": (10, 0), "under 20d": (20, 1), "20d": (20, 0)}
_WIDE_ONLY = {
    "clogit": responses.Matched,
    "mnlogit": responses.Classes,
    "negbin": responses.Overdispersed,
    "ordinal": responses.Ordered,
    "start-stop": responses.Intervals,
}
# These have a grid of their own, and a page of their own.
OTHERS = (
    *("probit", "cloglog", "loglog", "log-binomial"),
    *("gamma", "tweedie", "inverse-gaussian"),
    *("rlm", "quantreg", "mixedlm", "finegray", "ordinal-probit"),
)
_WIDE_FAVOURED = 0.5  # in pairs: among equals, the package's own case is taken


class Design(NamedTuple):
    """One row of the grid. Each is run with no signal and with a few, and by every test."""

    family: str
    noise: str
    columns: str
    weights: str
    cov_type: str
    shape: str

    def __str__(self) -> str:
        return ", ".join(self)


def valid() -> Iterator[Design]:
    """Every design whose options the family takes and whose variance fits its data."""
    families = {}
    for name in hdscore.families.available():
        family = hdscore.families.get(name)
        wanted = family not in families or name == family.name  # one of its aliases will do
        if wanted and family.name not in (*_WIDE_ONLY, *OTHERS):
            families[family] = name
    kinds = [*columns.SIMULATED, *columns.REAL]
    for family, name in families.items():
        law = responses.law_for(family)
        for noise, weights, cov_type in itertools.product(
            law.noises, WEIGHTS, family.capabilities.cov_types
        ):
            keyword = {"none": None, "frequency": "freq_weights"}.get(weights, "var_weights")
            misspecified = noise in responses.NEEDS_SANDWICH or weights == "sampling"
            if (
                keyword in (None, *family.capabilities.keywords)
                and (weights != "precision" or law.takes_precisions)
                and (cov_type != "nonrobust" or (family.likelihood and not misspecified))
            ):
                for kind, shape in itertools.product(kinds, SHAPES):
                    yield Design(name, noise, kind, weights, cov_type, shape)


def pairs(design: Design) -> list[tuple[tuple[int, str], tuple[int, str]]]:
    """The pairs of levels that a design holds."""
    return list(itertools.combinations(enumerate(design), 2))


def covering() -> list[Design]:
    """Take the design with the most pairs not yet held, until all are."""
    designs = list(valid())
    numbers: dict[object, int] = {}
    held = np.array([[numbers.setdefault(p, len(numbers)) for p in pairs(d)] for d in designs])
    ties = np.random.default_rng(0).uniform(0, 0.4, len(designs))
    ties += _WIDE_FAVOURED * np.array([design.shape == "wide" for design in designs])
    missing, chosen = np.ones(len(numbers), bool), []
    while missing.any():
        best = int(np.argmax(missing[held].sum(axis=1) + ties))
        missing[held[best]] = False
        chosen.append(designs[best])
    return sorted(chosen)


def defaults() -> list[Design]:
    """Each family with no options on wide, skewed columns: the calls that most users make."""
    return [
        design
        for design in valid()
        if (design.weights, design.shape) == ("none", "wide")
        and design.columns in ("abundances", "indicators")
        and design.noise in ("skewed", "rare events", "heavy censoring")
        and design.cov_type == default_cov_type(hdscore.families.get(design.family), "HC3")
    ]


def wide_only() -> list[Design]:
    """The other outcomes, with more columns than rows. Each level occurs with each of them."""
    options = [
        ("normal", "none", "nonrobust"),
        ("abundances", "none", "nonrobust"),
        ("indicators", "none", "nonrobust"),
        ("genes", "none", "nonrobust"),
        ("correlated", "none", "cluster"),
        ("counts", "sampling", "HC1"),
        ("log-ratios", "frequency", "HC0"),
        ("clinical pairs", "none", "nonrobust"),
    ]
    return [
        Design(
            name,
            noise,
            kind,
            "none" if (name, weights) == ("clogit", "frequency") else weights,
            cov_type,
            "wide",
        )
        for name, law in _WIDE_ONLY.items()
        for noise, (kind, weights, cov_type) in zip(itertools.cycle(law.noises), options)
    ]


def others() -> list[Design]:
    """The other models. A weight or a sandwich that one does not take gives way to its default."""
    options = [
        ("normal", "none", "nonrobust", "wide"),
        ("abundances", "none", "nonrobust", "wide"),
        ("indicators", "none", "nonrobust", "wide"),
        ("correlated", "none", "cluster", "wide"),
        ("counts", "sampling", "HC1", "wide"),
        ("log-ratios", "frequency", "nonrobust", "20d"),
    ]
    found = []
    for name in OTHERS:
        family = hdscore.families.get(name)
        noises = itertools.cycle(responses.law_for(family).noises)
        for noise, (kind, weights, cov_type, shape) in zip(noises, options, strict=False):
            if noise in responses.NEEDS_SANDWICH and cov_type == "nonrobust":
                cov_type = "HC3"
            if cov_type == "nonrobust" or cov_type not in family.capabilities.cov_types:
                cov_type = default_cov_type(family, "HC3")
            if name == "mixedlm":
                weights = {"sampling": "precision"}.get(weights, weights)
            found.append(Design(name, noise, kind, weights, cov_type, shape))
    return found


def designs() -> list[Design]:
    """The whole grid."""
    return sorted({*covering(), *defaults(), *wide_only()})
