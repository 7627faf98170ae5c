"""The methods paragraph says what a fit did, and cites what it names."""

import re

import numpy as np
import pytest
from scipy import stats

import hdscore
from benchmarks.shared import ROOT
from hdscore.datasets import make_sparse
from hdscore.report.bibliography import ARTICLES
from tests.support import CLASSICAL, FAMILIES, model_of, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
YEAR = r"(?<![\d,.])(?:19[4-9]\d|20[012]\d)(?=[);])"  # as a citation ends


def paragraph(answer):
    """The paragraph, once its citations are found to match its references one to one."""
    text, references = answer.methods().split("\n\nReferences\n")
    assert "\n" not in text and text.endswith(f"hdscore {hdscore.__version__}.")
    cited = [article for article in ARTICLES if article.is_cited(text)]
    assert references.splitlines() == list(map(str, cited))
    assert set(re.findall(YEAR, text)) == {str(article.year) for article in cited}
    assert cited
    return text


@pytest.mark.parametrize("family", FAMILIES)
def test_a_wide_fit_counts_what_was_selected(family):
    results = model_of(make_sparse(120, 170, family), family).fit(["x1", "x9"])
    for answer in (results, results.test("x1"), results.test(["x1", "x9"])):
        text = paragraph(answer)
        assert f"kept {len(results.selected)} of 170 columns" in text
        assert "Ning, Y. and Liu, H. (2017). A general theory" in answer.methods()
        assert "classical" not in text and "classical" not in str(answer)
        assert ("Firth" in text) == (family in ("binomial", "probit", "mnlogit", "ordinal"))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tall_fit_says_that_nothing_was_selected(family):
    model = model_of(make_sparse(240, 4, family), family)
    for test in (model.test("x1"), model.test(["x1", "x2"])):
        assert "The fit was the classical one" in paragraph(test)
        assert "lasso" not in test.methods().lower()
        assert "fit: classical, with every column" in words(test)


def test_the_word_classical_follows_the_numbers():
    for n in (30, 90, 150, 199, 200):
        model = hdscore.ols("y ~ .", make_sparse(n, 10))
        test, classical = model.test("x1"), model.test("x1", **CLASSICAL)
        assert ("classical" in str(test)) == np.isclose(test.bse, classical.bse, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, "level set from the estimated standard deviation", "ridge"),
        ({"method": "dense"}, "not to assume sparsity", "Dantzig"),
        ({"method": "paper"}, "Dantzig selector", "refitted"),
        (
            {"method": "paper", "projection": "lasso"},
            "cross-validated penalty level",
            "saddlepoint",
        ),
        ({"projection": "truncated"}, "the truncated score", "double selection"),
        ({"lam": 0.25}, "at the penalty level 0.25", "second pass"),
        ({"lam": "cv"}, "five-fold cross-validation", "refitted"),
        ({"penalty": "scad"}, "(Fan and Li, 2001)", "Tibshirani"),
        ({"penalty": "mcp"}, "(Zhang, 2010)", "Tibshirani"),
        ({"unpenalized": ["x8", "x9"]}, "included 2 columns without selection", "of 100 columns"),
        ({"nuisance": "null"}, "repeated under each null", "sandwich"),
        ({"tails": "normal"}, "Wald intervals", "saddlepoint"),
        ({"scale": 1.0}, "known to be 1.0", "Student"),
        ({"cov_type": "HC0"}, "HC0 sandwich estimator (White, 1980)", "MacKinnon"),
        ({"cov_type": "HC3"}, "(after Bell and McCaffrey, 2002)", "model-based"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, "over 3 lags (Newey", "clustered"),
        ({"cov_kwds": {"groups": np.arange(70) // 2}}, "with 35 clusters (Liang", "Cameron"),
        ({"cov_kwds": {"groups": [np.arange(70) // 2, np.arange(70) % 30]}}, "Cameron", "Liang"),
        ({"alternative": "less", "value": 2}, "is 2, by a one-sided (less)", "two-sided"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_each_option_is_described(options, said, unsaid):
    text = paragraph(hdscore.ols("y ~ .", make_sparse(70, 100)).test("x1", **options))
    assert said in text and unsaid not in text


def test_components_and_ridge_controls_are_named_only_if_they_were_used():
    rng = np.random.default_rng(0)
    X, (y, target, factor) = rng.normal(size=(300, 100)), rng.normal(size=(3, 300))
    plain = paragraph(hdscore.Model(y, np.c_[target, X]).test("x1"))
    assert "component" not in plain and "ridge" not in plain
    assert "included 1 principal component " in paragraph(
        hdscore.Model(y, X + factor[:, None]).fit()
    )
    assert "ridge" in paragraph(hdscore.Model(y, np.c_[target + X.sum(axis=1) / 10, X]).test("x1"))


def test_rows_that_were_lost_are_counted():
    data = make_sparse(100, 120).assign(firm=np.arange(100) // 5, w=1.0)
    data.loc[:2, "x5"], data.loc[50, "w"], data.loc[99, "firm"] = np.nan, 0.0, -1
    text = paragraph(hdscore.ols("y ~ . | firm", data, missing="drop", var_weights="w").test("x1"))
    assert (
        "95 rows and 120 predictor columns, with variance weights and fixed effects for 'firm'"
        in text
    )
    assert "3 rows with missing values, 1 row with a weight of 0 and 1 row that the" in text


def test_a_rewritten_loss_is_not_called_by_its_base():
    class Doubled(hdscore.families.Poisson):
        name = "doubled"

        def hessian(self, y, eta):
            return 2 * np.exp(eta)

    test = hdscore.glm("y ~ .", make_sparse(200, 4, "poisson"), Doubled()).test("x1")
    assert "the loss 'doubled'" in paragraph(test) and "Poisson" not in paragraph(test)


def test_instruments():
    wide = hdscore.iv("y ~ .", make_sparse(), endog="x3", instruments=["x4", "x400"]).fit()
    assert f"kept the {len(wide.selected)} that were selected" in paragraph(wide)
    assert "selected by the lasso" in paragraph(wide)
    assert "chose 1 of 2 instruments" in paragraph(wide.test("x3"))
    tall = hdscore.iv("y ~ .", make_sparse(400, 6), endog="x3", instruments="x4").test("x3")
    assert "Every control (4 in all) was kept" in paragraph(tall) and "lasso" not in tall.methods()


def test_the_manual_lists_what_it_cites_and_cites_what_it_lists():
    pages = {
        str(page.relative_to(ROOT / "docs").as_posix()): words(page.read_text(encoding="utf-8"))
        for page in ROOT.glob("docs/**/*.md")
    }
    listed, text = pages.pop("reference/bibliography.md"), " ".join(pages.values())
    assert [article for article in ARTICLES if f"- {article}" not in listed] == []
    assert [article for article in ARTICLES if not article.is_cited(text)] == []
    assert set(re.findall(YEAR, pages["method.md"])) <= {str(article.year) for article in ARTICLES}


def test_the_citation_file_has_this_version():
    assert f"\nversion: {hdscore.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def treated(n=200, d=300):
    data, rng = make_sparse(n, d), np.random.default_rng(0)
    return data.assign(d=rng.integers(2, size=n)), rng


def test_an_effect_names_the_variance_that_it_used():
    model = hdscore.ols("y ~ d + x1", treated()[0])
    serial = model.effect("d", cov_type="HAC", cov_kwds={"maxlags": 4})
    assert "over 4 lags (Newey" in paragraph(serial)
    assert "cluster" not in paragraph(serial) + str(serial)
    grouped = model.effect("d", cov_kwds={"groups": np.arange(200) // 5})
    assert "with 40 clusters" in paragraph(grouped) and "in 40 clusters" in str(grouped)
    assert "cluster" not in paragraph(model.effect("d"))


def test_an_effect_names_the_penalty_that_it_used():
    model = hdscore.ols("y ~ .", treated()[0])
    text = paragraph(model.effect("d", penalty="mcp", lam=0.2))
    assert "(Zhang, 2010), at the penalty level 0.2" in text and "lasso" not in text
    assert "the lasso" in paragraph(model.effect("d", method="sparse"))


def test_an_effect_gives_its_weights_strata_lost_rows_and_outcome_model():
    data, rng = treated(400, 5)
    data = data.assign(y=1 * (data.y > 0), w=rng.uniform(1, 2, 400), s=np.arange(400) % 4)
    data.loc[:2, "x1"] = np.nan
    model = hdscore.probit("y ~ d + x1", data, sampling_weights="w", sampling_strata="s")
    text = paragraph(model.effect("d"))
    for said in (
        "sampling weights",
        "in 4 strata",
        "3 rows with missing",
        "probit link in each arm",
    ):
        assert said in text
    assert "effect on the treated of d = 1 against d = 0" in paragraph(model.effect("d", "att"))


def test_a_mixed_model_gives_the_degrees_of_freedom_of_its_test():
    (data, rng), groups = treated(200, 3), np.arange(200) // 25
    data = data.assign(
        g=groups, b=rng.normal(size=8)[groups], y=data.y + rng.normal(size=8)[groups]
    )
    model = hdscore.mixedlm("y ~ b + x1 + (1|g)", data)
    test = model.test("b")
    df = float(re.search(r"degrees of freedom, here (\d+\.\d)", paragraph(test))[1])
    assert df == pytest.approx(8 - 2, abs=0.2) and "197" not in test.methods()
    assert 2 * stats.t.sf(abs(test.estimate / test.bse), df) == pytest.approx(test.pvalue, rel=0.05)
    assert "Satterthwaite's (1946)" in paragraph(model.test(["b", "x1"]))
    plain = paragraph(model.test("b", tails="normal"))
    assert "197 degrees" in plain and "Satterthwaite" not in plain


def test_the_test_of_the_instruments_has_its_right_name():
    data, rng = treated(200, 5)
    data["e"] = data.x4 + data.x5 + rng.normal(size=200)
    model = hdscore.iv("y ~ e + x1", data, endog="e", instruments=["x4", "x5"])
    plain, robust = paragraph(model.test("e")), paragraph(model.test("e", cov_type="HC1"))
    assert "Sargan" in plain and "Hansen, 1982" not in plain
    assert "Hansen, 1982" in robust and "Sargan" not in robust


def test_an_imputed_fit_gives_its_degrees_of_freedom():
    data = make_sparse(200, 4)
    data.loc[:59, "x1"] = np.nan
    model = hdscore.ols("y ~ .", data, missing="impute")
    test = model.test("x1", value=0.9, tails="normal")
    df = float(re.search(r"Rubin \(1999\), here (\d+\.\d)", paragraph(test))[1])
    assert 2 * stats.t.sf(abs(test.estimate - 0.9) / test.bse, df) == pytest.approx(
        test.pvalue, rel=0.01
    )
    assert "the rule D1" in paragraph(model.test(["x1", "x2"]))


def test_a_joint_test_gives_its_distribution():
    linear = hdscore.ols("y ~ .", make_sparse(200, 4)).test(["x1", "x2"])
    assert "F distribution on 2 and 195 degrees" in paragraph(linear)
    binary = hdscore.logit("y ~ .", make_sparse(200, 4, "binomial")).test(["x1", "x2"], **CLASSICAL)
    assert "chi-squared distribution on 2 degrees" in paragraph(binary)


def test_discoveries_are_described_once_they_are_made():
    results = hdscore.ols("y ~ .", make_sparse(100, 50)).fit()
    assert "discoveries" not in paragraph(results)
    found = results.discoveries(0.1, "fdr")
    assert f"Hochberg, 1995) controlled at 0.1, and found {len(found)}." in paragraph(results)
    screen = hdscore.ols("y ~ .", make_sparse(100, 150)).fit()  # its summary leads with them
    assert f"and found {len(screen.discoveries())}." in paragraph(screen)


def test_a_ridge_control_is_named_in_a_joint_test_only_if_it_was_used():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 100)), rng.normal(size=300)
    model = hdscore.Model(y, X)
    assert "ridge" in paragraph(model.test(["x1", "x2"], method="dense"))
    assert "ridge" not in paragraph(hdscore.Model(y[:60], X[:60]).test(["x1", "x2"]))
