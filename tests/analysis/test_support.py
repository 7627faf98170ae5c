"""An option is honoured, or refused, or at least reported as unused."""

import warnings

import numpy as np
import pytest

import hdscore
from hdscore.analysis.options import FitOptions

# Those that are not listed only set how the work is done: the solver, the workers and the bar.
CHANGES = {
    "method": "paper",
    "penalty": "mcp",
    "lam": 0.03,
    "lam_w": 0.05,
    "refit": False,
    "unpenalized": ["x20", "x21"],
    "projection": "lasso",
    "nuisance": "null",
    "cov_type": "HC0",
    "cov_kwds": {"groups": np.arange(150) // 3},
    "tails": "normal",
    "scale": 2.0,
    "seed": 1,
    "n_boot": 499,
}


def data():
    found, rng = hdscore.datasets.make_sparse(150, 60), np.random.default_rng(0)
    found.loc[:, "x10":"x49"] = np.exp(2 * found.loc[:, "x10":"x49"])  # for which the tails matter
    found["d"] = 1 * (found.x2 + rng.logistic(size=150) > 0)
    found["e"] = found.x50 + found.x2 + rng.normal(size=150)
    return found.assign(y=found.y + found.d + rng.exponential(size=150) ** 2)


QUESTIONS = {
    "test": lambda **options: hdscore.ols("y ~ .", data()).test("x2", **options),
    "effect": lambda **options: hdscore.ols("y ~ .", data()).effect("d", **options),
    "iv": lambda **options: hdscore.iv("y ~ .", data(), "e", "x50").test("e", **options),
}


def test_every_option_is_tried():
    assert set(FitOptions.__annotations__) - set(CHANGES) == {"solver", "n_jobs", "progress"}


@pytest.mark.parametrize("question", QUESTIONS)
def test_no_option_is_ignored_in_silence(question):
    def answer(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = QUESTIONS[question](**options)
            except hdscore.OptionError:
                return "refused"
        unused = any("is not used" in str(warning.message) for warning in caught)
        return "reported" if unused else (found.estimate, found.bse, found.pvalue, found.methods())

    # Against the sparse method, since leaving the adaptive one would pass for an option's effect
    plain, adaptive = answer(method="sparse"), answer()
    for option, value in CHANGES.items():
        if option == "seed":
            assert answer(seed=value) != adaptive
        elif (question, option) == ("iv", "tails"):  # there they correct only a sandwich
            robust = {"method": "sparse", "cov_type": "HC1"}
            assert answer(**robust, tails=value) != answer(**robust)
        else:
            assert answer(**{"method": "sparse", option: value}) != plain, option


def test_a_released_program_that_passes_an_unused_option_keeps_its_answer():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = QUESTIONS["effect"]()
    with pytest.warns(hdscore.HDScoreWarning) as caught:
        found = QUESTIONS["effect"](nuisance="null")
    assert "nuisance='null' is not used by effect()" in str(caught[0].message)
    assert found.bse == plain.bse
