"""The invariants on designs drawn from real data, and the judge that checks them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdscore
from benchmarks.real import designs, invariants, study, switches, trial
from benchmarks.runner.study import Cell
from benchmarks.shared import ROOT
from benchmarks.snapshot import Huber
from hdscore.datasets import make_sparse
from hdscore.families import registry
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
families, numbers = st.sampled_from(designs.families()), st.integers(0, 999)


@pytest.mark.thorough
@settings(max_examples=15)
@given(families, st.sampled_from(designs.KINDS), numbers, st.sampled_from(["auto", "sparse"]))
def test_estimates_intervals_and_tests_agree(family, kind, number, method):
    case = designs.draw(family, kind, number, 0)
    model = case.model()
    results = model.fit(model.exog_names[-8:], method=method, **case.options)
    table = results.tidy()
    assert not [*invariants.within_one_fit(table), *invariants.score_and_wald(results, table)]


@settings(max_examples=20)
@given(families, numbers)
def test_order_units_constants_and_reference_levels_change_nothing(family, number):
    case, rng = designs.draw(family, "planted", number, 0), np.random.default_rng(number)
    case.terms, case.order = case.predictors, 1
    results = case.model().fit(**case.options)
    assert not [
        *invariants.unchanged(rng, case, results),
        *invariants.reference_level(rng, case, results),
    ]


@pytest.mark.parametrize(("kind", "number"), [("null", 70), ("null", 204), ("planted", 7)])
def test_a_factor_beside_its_products_keeps_the_same_components_under_any_reference(kind, number):
    case = designs.draw("gaussian", kind, number, designs.PUBLISHED)
    results = case.model().fit(**case.options)
    for seed in range(4):
        assert not list(invariants.reference_level(np.random.default_rng(seed), case, results))


@settings(max_examples=10)
@given(numbers, st.sampled_from([1e-4, 1 / 7, 1e6]), st.booleans(), st.booleans())
def test_the_unit_of_a_poisson_response_under_a_sandwich(seed, unit, whole, weighted):
    data, rng = make_sparse(80, 100, "poisson", seed), np.random.default_rng(seed)
    data["y"] *= 1 if whole else rng.lognormal(size=80)
    weights = rng.uniform(1, 3, 80) if weighted else None
    models = (
        hdscore.poisson("y ~ .", data.assign(y=k * data.y), var_weights=weights) for k in (1, unit)
    )
    assert_same(*(model.fit(cov_type="HC1") for model in models), rtol=1e-4)


def test_the_judge_sees_each_broken_invariant():
    good = {"estimate": 1.0, "std_error": 0.25, "statistic": 4.0, "p_value": 1e-4}
    good |= {"conf_low": 0.5, "conf_high": 1.5}
    faults = {
        "outside": {"conf_high": 0.9},
        "disagree": {"p_value": 0.2},
        "stuck": {"statistic": 1.0},
    }
    assert not list(invariants.within_one_fit(pd.DataFrame([good])))
    for word, fault in faults.items():
        (found,) = invariants.within_one_fit(pd.DataFrame([good | fault]))
        assert word in found


def test_a_new_family_joins_and_each_table_has_its_place(monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    hdscore.families.register(Huber)
    assert "huber" in designs.families()
    records = {
        Cell(kind, ("huber", kind), 1): study.reduce(trial.simulate("huber", kind, range(1), 0))
        for kind in designs.KINDS
    }
    outcomes = study.tidy(records)
    assert outcomes.crash.isna().all() and outcomes.coverage.notna().sum() == 1
    assert "p below 1e-6" in study.failures(outcomes.assign(least=1e-7), 3)[-1]
    page = (ROOT / "docs/appendix/real.md").read_text(encoding="utf-8")
    assert all(f"<!-- {name} -->" in page for name in study.tables(records))
    walk = switches.row(switches.simulate("clusters, one way", range(2), 0))
    assert f"| walk | {' | '.join(walk)} |" in page


@pytest.mark.parametrize(
    ("family", "kind", "number", "stream"),
    [
        ("binomial", "planted", 1, 1),  # the straight path to the null unbalances the nuisance
        ("binomial", "null", 156, 2),  # and revives a row that the components had separated
        ("clogit", "shuffled", 17, 1),  # the lasso runs too far for separation to be seen
        ("cox", "null", 53, 0),  # the score has no root
        ("cox", "shuffled", 151, 3),  # rounding gives a spanned column a negative variance
        ("gaussian", "shuffled", 36, 2),  # the lasso's forced columns are nearly dependent
        ("quantreg", "shuffled", 14, 4),  # the fit passes through the two rows that carry a score
        ("sandwich", "null", 2, 0),  # rounding passes for what is left of a column
    ],
)
def test_designs_at_the_edge_have_no_wild_statistic(family, kind, number, stream):
    case = designs.draw(family, kind, number, stream)
    assert 1 < case.model().fit(**case.options).tvalues.abs().max() < 4.5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "kind", "number"),
    [
        ("pairwise", "shuffled", 58),  # the response is large
        ("mnlogit", "shuffled", 24),  # one cluster holds a whole class
        ("clogit", "null", 190),  # the largest score is that of a selected factor's level
    ],
)
def test_reports_and_sets_survive_awkward_designs(family, kind, number):
    found = trial.simulate(family, kind, range(number, number + 1), 5)
    assert "crash" not in found and found["notes"].item() <= 4 and not found["sets"].item()


def test_firths_refit_survives_columns_that_rounding_leaves_dependent():
    case = designs.draw("pairwise", "null", 9, designs.PUBLISHED)
    assert case.model().fit(**case.options).discoveries().empty


def test_a_quantile_fit_through_one_wild_row_proves_little():
    case = designs.draw("quantreg", "shuffled", 22, 5)
    results = case.model().fit(**case.options)
    assert results.adjusted_pvalues().min() > 1e3 * results.wald_pvalues.min()
