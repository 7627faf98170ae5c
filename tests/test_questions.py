"""The judge of the questions: it has every public one, and it sees each fault that is planted."""

import inspect
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hdscore
from benchmarks.questions import (
    asking,
    changes,
    nulls,
    options,
    references,
    settings,
    study,
    surveys,
    table,
    truths,
)
from benchmarks.questions.table import BY_NAME, Question
from benchmarks.runner.records import by_draw
from benchmarks.runner.study import Cell
from hdscore.analysis.options import FitOptions

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
SHOWING = {*asking.READINGS, "from_formula"}
# These change how an answer is reached or returned, and the manual says that no number moves.
WITHOUT_EFFECT = {"n_jobs", "progress", "solver", "scalar"}


def public_methods():
    """Those of the models, and of the classes of their results, by ``Class.method``."""
    homes = ("hdscore.model", "hdscore.causal.effect", "hdscore.causal.iv", "hdscore.causal.did")
    homes += ("hdscore.outcomes.model", "hdscore.outcomes.results")
    loaded = list(sys.modules.items())
    modules = [m for name, m in loaded if name in homes or name.startswith("hdscore.results.")]
    return {
        f"{kind.__name__}.{name}": method
        for module in modules
        for _, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__ == module.__name__ and not kind.__name__.startswith("_")
        for name, method in vars(kind).items()
        if inspect.isfunction(method) and not name.startswith(("_", "plot"))
    }


def test_every_public_method_and_each_of_its_options_has_an_entry():
    methods = public_methods()
    covered = {name for question in table.QUESTIONS for name in question.covers}
    assert covered <= set(methods)
    assert {name for name in methods if name.split(".")[1] not in SHOWING} <= covered
    assert set(table.FIT_OPTIONS) == set(FitOptions.__annotations__) - WITHOUT_EFFECT
    for name in covered:
        entries = [question for question in table.QUESTIONS if name in question.covers]
        tried = {k for entry in entries for k in (*entry.options, *entry.fit_options)}
        given = inspect.signature(methods[name]).parameters.values()
        assert {k.name for k in given if k.default is not k.empty} <= tried | WITHOUT_EFFECT, name


@pytest.fixture(scope="module")
def setting():
    """A logit with clusters, weights and repeated rows, so that every change applies."""
    drawn, rng = settings.draw("binomial", "tests", 0, 0, "main effects")
    drawn = settings.plainest(drawn)
    data = drawn.data.loc[drawn.data.index[:100].repeat(2)].reset_index(drop=True)
    data = data.assign(cluster=data.row // 3, weight=1 + data.row % 3)
    keywords = {"groups": "cluster", "var_weights": "weight"}
    return settings.respond(rng, replace(drawn, data=data, covariance="cluster", keywords=keywords))


def planted(number):
    """A question whose answer is ``number(setting)``."""
    return Question("planted", (), lambda s: pd.DataFrame({"estimate": [number(s)]}))


def verdict(setting, question):
    (row,) = changes.judge(np.random.default_rng(0), setting, [question])
    return row


def misses(find, arguments, rows):
    return find({Cell("planted", arguments, len(rows)): by_draw(pd.DataFrame(rows))}, True)


@pytest.mark.parametrize(
    ("change", "number"),
    [
        ("reference level", lambda s: s.data.g.dtype == "category"),
        ("coding", lambda s: s.formula().count("C(")),
        ("spelling", lambda s: s.data.sort_values("row").d.iloc[0] == np.sort(s.data.d)[-1]),
        ("unit of the weights", lambda s: s.data.weight.max()),
        ("order of the rows", lambda s: s.data.row.iloc[0]),
        ("freq_weights; cbind", lambda s: len(s.data)),
    ],
)
def test_the_judge_names_the_change_that_moves_an_answer(setting, change, number):
    row = verdict(setting, planted(lambda s: float(number(s))))
    assert row["moves"] == change and not row["excused"]
    (miss,) = misses(study.invariant_misses, ("binomial",), [row | {"number": 0}])
    assert change in miss


def test_a_sound_question_passes(setting):
    row = verdict(setting, BY_NAME["effect"])
    assert not misses(study.invariant_misses, ("binomial",), [row | {"number": 0}])


def refuse(setting):
    raise hdscore.OptionError("There is no answer.")


@pytest.mark.parametrize(
    ("word", "number"),
    [
        ("KeyError", lambda s: s.data["absent"]),
        ("RuntimeWarning", lambda s: np.log(np.zeros(1))[0]),
        ("a NaN without a reason", lambda s: np.nan),
        ("after a change of coding, refused", lambda s: refuse(s) if "C(" in s.formula() else 1),
        ("1 of 1 are refused", refuse),
    ],
)
def test_the_judge_sees_crashes_and_refusals(setting, word, number):
    row = verdict(setting, planted(number))
    (miss,) = misses(study.invariant_misses, ("binomial",), [row | {"number": 0}])
    assert word in miss


def test_the_judge_sees_an_option_that_is_ignored(setting):
    def ask(setting, used=1.0, idle=None, said=None, barred=None):
        if barred:
            refuse(setting)
        if said:
            warnings.warn("said= is not used.", hdscore.InferenceWarning, stacklevel=1)
        return pd.DataFrame({"estimate": [used]})

    given = dict.fromkeys(["used", "idle", "said", "barred"], 2.0)
    found = options.judge(Question("", (), ask, options=given, fit_options=()), lambda k: setting)
    assert list(found.values()) == ["acts", "ignored", "warned of", "refused"]
    rows = [{"family": "binomial", "option": k, "verdict": v} for k, v in found.items()]
    assert misses(study.option_misses, ("planted",), rows) == ["planted: idle is ignored"]


@pytest.mark.parametrize(
    ("name", "owner", "attribute", "fault"),
    [
        (
            "get_margeff: differences of predict",
            hdscore.Results,
            "get_margeff",
            lambda right: lambda self: right(self, dummy=False),
        ),
        (
            "marginal: separate fits",
            hdscore.Results,
            "marginal",
            lambda right: hdscore.Results.tidy,
        ),
        (
            "survey, zero weights: linearised",  # the units outside the domain are forgotten
            surveys,
            "ours",
            lambda right: lambda survey: right(survey._replace(data=survey.data.query("inside"))),
        ),
    ],
)
def test_the_judge_sees_an_answer_that_is_not_the_independent_one(
    monkeypatch, name, owner, attribute, fault
):
    def found():
        rows = references.simulate(name, range(3), 0)
        return misses(study.reference_misses, (name,), rows)

    assert not found()
    monkeypatch.setattr(owner, attribute, fault(getattr(owner, attribute)))
    assert "too far" in found()[0]


@pytest.mark.parametrize(
    ("word", "null", "effect"), [(None, 1.0, 0.01), ("size", 0.3, 0.01), ("power", 1.0, 1.0)]
)
def test_the_judge_sees_a_size_that_is_too_large_and_a_lack_of_power(word, null, effect):
    uniform = (np.arange(200) + 0.5) / 200
    rows = pd.DataFrame({"planted": np.repeat([0, 1], 200), "question": "test", "family": "cox"})
    rows["p"] = np.concatenate([null * uniform, effect * uniform])
    found = misses(study.null_misses, ("ordinary", "", ""), rows)
    assert all(word in miss for miss in found) and bool(found) == bool(word)


def test_the_awkward_responses_are_what_they_are_called():
    rare, tied, few, wild = (nulls.draw(stress, 0, 0).data for stress in list(nulls.STRESSES)[1:])
    assert rare.y.sum() < max(0.08 * len(rare), 16) and rare.d.mean() < 0.3
    assert tied.y.nunique() == 5 and 6 <= few.cluster.nunique() <= 10
    scores = (wild[["y", "u"]] - wild[["y", "u"]].mean()) / wild[["y", "u"]].std()
    assert scores.max(axis=None) > 7


def test_the_judge_sees_an_effect_of_the_wrong_arm(monkeypatch):
    def found():
        return misses(study.truth_misses, ("gaussian",), truths.simulate("gaussian", range(4), 0))

    monkeypatch.setattr(truths, "ESTIMANDS", {"all the rows": {}})
    assert not found()
    monkeypatch.setattr(truths, "ESTIMANDS", {"all the rows": {"treated": 0}})
    assert "coverage" in found()[0]
