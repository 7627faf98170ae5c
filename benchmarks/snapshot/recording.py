"""Running a case, and turning what its calls return into plain numbers and text."""

from __future__ import annotations

import ast
import contextlib
import functools
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, ModuleType
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.axes import Axes
from scipy import sparse
from statsmodels.iolib.summary2 import summary_col

import hdscore
from benchmarks.snapshot import inputs

Answer = dict[str, Any]  # text or an array of floats, by the path to it within a call's value
Record = dict[str, dict[str, Answer]]  # by the name of the case, and then by the call

_MODEL = "formula endog_names exog_names"
_RESULTS = """params bse tvalues pvalues not_estimable nobs df_model df_resid scale cov_type
    cov_kwds use_t lam converged selected"""
_FIGURES = "estimate bse statistic pvalue"
# What is read from every object of a public class. The cases make the calls that cost more.
MEMBERS = {
    "Model": f"{_MODEL} family.name",
    "IVModel": _MODEL,
    "Results": _RESULTS,
    "ScoreTest": f"name value alternative {_FIGURES} converged conf_int() methods()",
    "JointTest": "names kind alternative statistic pvalue df drivers converged methods()",
    "Ellipsoid": "center cov critical_value",
    "ContrastTest": "effect sd tvalue statistic pvalue conf_int() summary_frame()",
    "WaldTest": "statistic pvalue fvalue df_num df_denom",
    "Prediction": "predicted_mean se_mean conf_int() summary_frame()",
    "Calibration": "size fwer coverage errors passed columns draws",
    "TreatmentEffect": f"{_FIGURES} equality propensity effective_size selected tidy() methods()",
    "DIDResults": "selected left_out tidy() methods()",
    "AggregatedEffects": f"{_FIGURES} conf_int() methods()",
    "ArmEffects": f"{_FIGURES} joint equality propensity effective_size selected tidy() methods()",
    "Sensitivity": """robustness_value robustness_value_ci partial_r2 e_value e_value_ci bounds
        sentence tidy() methods()""",
    "MarginalEffects": "margeff margeff_se tvalues pvalues conf_int() summary_frame()",
    "ChiSquared": "statistic df pvalue",
    "IVResults": """params bse tvalues pvalues instruments selected first_stage nobs df_resid
        cov_type overidentification methods()""",
    "IVTest": f"names {_FIGURES} instruments overidentification conf_int() methods()",
    "Family": "name likelihood",
}
_PRINTS_RAW_NUMBERS = {"Ellipsoid", "ChiSquared", "Family"}  # or a repr that is no promise
_BINDING = re.compile(r"(\w+) = (.*)", re.S)


def run(script: list[str]) -> dict[str, Answer]:
    """The answer of each line. ``name = ...`` keeps its value for the later lines.

    A line in square brackets lists several calls. A call is left out if it needs a name whose
    own line failed.
    """
    matplotlib.use("Agg")
    scope = {"hdscore": hdscore, "np": np, "pd": pd, "sm": sm, "sparse": sparse}
    scope |= vars(inputs) | {"summary_col": summary_col, "quietly": quietly}
    answers: dict[str, Answer] = {}
    failed: set[str] = set()
    for line in itertools.chain.from_iterable(map(_split, script)):
        name, code = _parse(line)
        if failed.isdisjoint(code.co_names):
            answer = _answer(code, name, scope)
            while line in answers:
                line += " (again)"
            answers[line] = answer
            if "error" not in answer:
                failed.discard(name)
                continue
        if name:
            failed.add(name)
    return answers


def quietly(call: Callable[[], Any]) -> Any:
    """Call with warnings hidden, which makes them notes of the report."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call()


@functools.cache
def _split(line: str) -> list[str]:
    if line.startswith("[") and isinstance(body := ast.parse(line, mode="eval").body, ast.List):
        return [str(ast.get_source_segment(line, call)) for call in body.elts]
    return [line]


@functools.cache
def _parse(line: str) -> tuple[str, CodeType]:
    name, source = found.groups() if (found := _BINDING.fullmatch(line)) else ("", line)
    return name, compile(source, "<case>", "eval")


def _answer(code: CodeType, name: str, scope: dict[str, Any]) -> Answer:
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always")
        try:
            value = scope[name] = eval(code, scope)
        except Exception as error:
            answer = {"error": _told(error)}
        else:
            answer = {} if name == "data" else dict(parts(value, ""))
    pyplot.close("all")
    # Other warnings come from imports and from the garbage collector, at no fixed call.
    kept = [w for w in caught if issubclass(w.category, hdscore.HDScoreWarning | RuntimeWarning)]
    if kept:
        answer["warnings"] = "\n".join(
            _told(w.message) + (" [at the caller]" if w.filename == "<case>" else "") for w in kept
        )
    return answer


def _told(error: Any) -> str:
    return _without_addresses(f"{type(error).__name__}: {error}")


def _without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def parts(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Each piece of text and each array of numbers in a value, with the path to it."""
    kinds = [kind.__name__ for kind in type(value).__mro__]
    if isinstance(value, str | bool | np.bool_ | None):
        yield path, _without_addresses(str(value))
    elif isinstance(value, int | float | np.number):
        yield f"{path} type", "float" if isinstance(value, float | np.floating) else "int"
        yield path, np.array(value, float)
    elif isinstance(value, pd.DataFrame):
        yield from _frame(value, path)
    elif isinstance(value, pd.Series):
        yield f"{path} labels", f"Series {value.name!r} of {value.dtype}\n{_labels(value.index)}"
        yield from _values(value.to_numpy(), path)
    elif isinstance(value, np.ndarray):
        yield f"{path} type", f"array of {value.dtype}"
        yield from _values(np.ma.filled(value, np.nan) if np.ma.is_masked(value) else value, path)
    elif isinstance(value, Mapping):
        yield f"{path} keys", f"{kinds[0]} {list(value)}"
        for key, item in value.items():
            yield from parts(item, f"{path}[{key!r}]")
    elif isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        yield path, "\n".join([kinds[0], *value])
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value):
            yield from parts(item, f"{path}[{k}]")
    elif isinstance(value, Axes):
        yield from _figure(value, path)
    elif "Summary" in kinds:
        for form in ("as_text", "as_html", "as_latex", "as_csv"):
            yield from _member(value, f"{form}()", path) if hasattr(value, form) else ()
        yield from parts([str(table) for table in value.tables], f"{path}.tables")
    elif kind := next((kind for kind in kinds if kind in MEMBERS), None):
        if kind not in _PRINTS_RAW_NUMBERS:
            yield from _member(value, "__repr__()", path)
        yield f"{path} type", kinds[0]
        for member in MEMBERS[kind].split():
            yield from _member(value, member, path)
    elif isinstance(value, ModuleType):
        yield path, value.__name__
    else:
        yield path, "a callable" if callable(value) else _without_addresses(repr(value))


def _member(value: Any, member: str, path: str) -> list[tuple[str, Any]]:
    try:
        found = eval(_parse(f"value.{member}")[1], {"value": value})
    except Exception as error:
        found = _told(error)
    return list(parts(found, f"{path}.{member}"))


def _labels(index: pd.Index) -> str:
    return f"index {list(index.names)} of {index.dtype}: {index.tolist()}"


def _values(values: np.ndarray, path: str) -> Iterator[tuple[str, Any]]:
    if values.dtype.kind in "biuf":
        yield path, np.array(values, float)
    else:
        yield from parts(values.tolist(), path)


def _frame(frame: pd.DataFrame, path: str) -> Iterator[tuple[str, Any]]:
    yield f"{path} labels", _labels(frame.index)
    yield f"{path} columns", f"{_labels(frame.columns)}\n{list(map(str, frame.dtypes))}"
    for name, column in frame.items():
        yield from _values(column.to_numpy(), f"{path}[{name!r}]")
    yield from parts(frame.attrs, f"{path}.attrs") if frame.attrs else ()


def _figure(axes: Axes, path: str) -> Iterator[tuple[str, Any]]:
    """The data, colours and words of the artists on every axes of the figure."""
    for k, ax in enumerate(axes.figure.axes + axes.child_axes):
        legend = ax.get_legend()
        texts = [*ax.texts, *(legend.get_texts() if legend else [])]
        ticks = [*ax.get_xticklabels(), *ax.get_yticklabels()]
        drawn = {
            "titles": [ax.get_title("left"), ax.get_title(), ax.get_xlabel(), ax.get_ylabel()],
            "texts": [text.get_text() for text in texts + ticks],
            "places": np.array([text.get_position() for text in ax.texts], float),
            "limits": np.array([ax.get_xlim(), ax.get_ylim(), ax.figure.get_size_inches()]),
            "lines": [line.get_xydata() for line in ax.lines],
            "styles": [f"{a.get_color()} {a.get_linestyle()} {a.get_marker()}" for a in ax.lines],
            "points": [np.ma.filled(a.get_offsets(), np.nan) for a in ax.collections],
            "outlines": [[shape.vertices for shape in a.get_paths()] for a in ax.collections],
            "colours": [a.get_facecolor() for a in [*ax.collections, *ax.patches]],
            "patches": [
                a.get_patch_transform().transform(a.get_path().vertices) for a in ax.patches
            ],
            "images": [np.ma.filled(image.get_array(), np.nan) for image in ax.images],
        }
        for name, value in drawn.items():
            yield from parts(value, f"{path} axes {k} {name}")
