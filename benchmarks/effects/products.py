"""Average effects on real data, with and without the products of the controls."""

from __future__ import annotations

import numpy as np
import pandas as pd

import hdscore
from benchmarks import peers, shared
from benchmarks.runner.fingerprints import watch

_ACIC_CROSSED = " + ".join(f"x_{j}" for j in range(1, 31))
_WAGES = "(hsg + scl + clg + ad + C(occ2) + C(ind2) + mw + so + we)"
_PENSIONS = "poly(age, 3) + poly(inc, 3) + educ + fsize + marr + twoearn + db + pira + hown"
NAMES = ["ACIC 1", "ACIC 2", "ACIC 3", "wages", "401(k)"]


def _analysis(name: str) -> tuple[pd.DataFrame, str, str, float]:
    """The data with the columns y and d, the controls without and with products, and any truth."""
    if name == "wages":
        data = shared.read("wage2015").rename(columns={"lwage": "y", "sex": "d"})
        return data, f"poly(exp1, 4) + {_WAGES}", f"poly(exp1, 4) * {_WAGES}", np.nan
    if name == "401(k)":
        data = shared.read("pension").rename(columns={"net_tfa": "y", "e401": "d"})
        return data, _PENSIONS, f"({_PENSIONS})^2", np.nan
    acic, k = shared.read("acic"), name[-1]
    data = acic.filter(like="x_").assign(d=acic[f"d{k}"], y=acic[f"y{k}"])
    return data, ". - d", f". - d + ({_ACIC_CROSSED})^2", acic[f"effect{k}"].mean()


def _shown(estimate: float, error: float) -> str:
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{estimate:,.{digits}f} ({error:,.{digits}f})"


def simulate(name: str, draws: range, stream: int, peer: bool = True) -> pd.DataFrame:
    """One row of the table. Nothing is drawn."""
    data, plain, crossed, truth = _analysis(name)
    row = {"truth": "–" if np.isnan(truth) else f"{truth:.2f}"}
    for heading, controls in (("main effects", plain), ("with products", crossed)):
        model = hdscore.ols(f"y ~ {controls}", data)
        effect = model.effect("d", n_jobs=1)
        watch(effect.estimate, effect.bse)
        row[heading] = _shown(effect.estimate, effect.bse)
    row["columns"] = f"{len(model.exog_names) - 1:,}"
    if peer:
        X = model.exog[:, 1:]
        X, d, y = X[:, np.ptp(X, axis=0) > 1e-9], data.d.to_numpy(float), data.y.to_numpy()
        bounds = peers.doubleml_ate(X, d, y)
        row["DoubleML, with products"] = _shown(bounds.mean(), np.ptp(bounds) / 3.92)
    return pd.DataFrame([row])
