"""What to write in place of the syntax of R, fixest and Stata."""

from __future__ import annotations

import re

RANDOM_EFFECT = (
    "This looks like a random effect. hdscore.mixedlm fits random intercepts in a linear model. "
    "Otherwise pass the factor as groups= for clustered errors. In ols and poisson, absorb its "
    "effects with a bar, as in 'y ~ x + . | id'; in cox and clogit, write strata(id)."
)
BRACKETS = (
    "In Python '|' and '&' bind more tightly than comparisons. Write I((a > 1) | (b > 1)), with "
    "every bracket."
)
EITHER = (
    "Between two columns of 0 and 1 this bar is their 'or', and absorbs nothing. Write I(a | b) to "
    "mean that, or 'a | C(b)' to absorb the second as fixest does."
)
_LAG = "Write x.shift(1), or in a panel x.groupby(id).shift(1), with the rows in order of time."
_SPLINE = "Write ns(x, df=4) or bs(x, df=4) for a spline of fixed size."
_FACTOR = "Write C(x) for a factor, or C(x, Treatment('b')) to choose its reference level."
_FUNCTIONS = {
    "s lo rcs pspline ti t2 mspline": _SPLINE,
    "relevel ordered as.character": f"{_FACTOR} For slopes by level write C(x):z.",
    "l L lag Lag": _LAG,
    "f F lead": _LAG.replace("(1)", "(-1)"),
    "d D diff": _LAG.replace("shift", "diff"),
    "c": "Write a list, such as [1, 2].",
    "ifelse": "Write np.where(condition, a, b).",
    "as.numeric as.integer": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "interaction": "Write C(a):C(b).",
    "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "mean sd median": "Write x.mean(), x.std() or x.median().",
    "cut": "Import pandas as pd, and write pd.cut(x, bins).",
    "Error re": RANDOM_EFFECT,
    "frailty": "Write cluster(id) for clustered errors, or strata(id) for a baseline hazard each.",
    "tt": "Cut the rows at the times of change, and write Surv(start, stop, event).",
}
_PREFIXES = {
    r"[Ll]\d*": _LAG,
    r"[Ff]\d*": _FUNCTIONS["f F lead"],
    r"[Dd]\d*": _FUNCTIONS["d D diff"],
    r"i|i?b\d+": _FACTOR,
    "c": "Write the column's name alone.",
}
_OPERATORS = {
    "%in%": "Write a:b for b nested in a, or x.isin([...]) for membership.",
    "&&": "Write '&', with a bracket around each comparison.",
    "||": "Write '|', with a bracket around each comparison.",
    "!": "Write I(~x) for not.",
    "$": "Write the column's name alone.",
}


def for_name(name: str, called: bool) -> str:
    """A sentence for a function or a prefixed name that is not known here, or nothing."""
    if called:
        return next((hint for names, hint in _FUNCTIONS.items() if name in names.split()), "")
    return next((hint for key, hint in _PREFIXES.items() if re.match(rf"(?:{key})\.\w", name)), "")


def for_operators(texts: list[str]) -> str:
    """A sentence if the tokens hold an operator that means something else, or nothing."""
    spelt = {"".join(texts[k : k + size]) for size in (1, 2, 3) for k in range(len(texts))}
    for operator, hint in _OPERATORS.items():
        if operator in spelt:
            return f"{operator!r} is not Python. {hint}"
    levels: list[list[str]] = [[]]  # the operators at each depth of brackets
    for text in texts:
        if text in "([{":
            levels.append([])
        elif text in ")]}":
            levels.pop()
        elif text == ",":
            levels[-1].clear()
        elif text in ("&", "|", "<", ">", "<=", ">=", "==", "!="):
            levels[-1].append("&" if text in "&|" else "<")
            if "<&<" in "".join(levels[-1]):
                return BRACKETS
    return ""
