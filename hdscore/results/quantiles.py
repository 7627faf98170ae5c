"""Several quantiles of one model, side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.arguments import is_number
from hdscore.exceptions import OptionError, listing
from hdscore.report import plots
from hdscore.results.table import Per

_SHOWN = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


def label_of(q: float) -> float:
    """The quantile as it was meant: 0.3 for the 0.30000000000000004 of ``np.arange``."""
    return float(str(q)) if isinstance(q, np.float32) else float(f"{q:.12g}")


class _ByQuantile(dict[float, Any]):
    """A dict by q, which finds a q in spite of rounding."""

    def __missing__(self, q: Any) -> Any:
        if q not in self:
            listed = ", ".join(map(str, self))
            raise _NoSuchQuantile(f"There is no quantile {q!r}. Choose among {listed}.")
        return self[label_of(q)]

    def __contains__(self, q: Any) -> bool:
        return is_number(q) and super().__contains__(label_of(q))

    def get(self, q: Any, default: Any = None) -> Any:
        """What belongs to the quantile ``q``, or else the ``default``."""
        return super().get(label_of(q) if is_number(q) else q, default)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"With several quantiles there is no {name!r}. Take one of them first, as in "
            f"[{next(iter(self), 0.5)}].{name}."
        )


class _NoSuchQuantile(OptionError, KeyError):
    """It is a KeyError too, as from any dict, but prints without quotes."""

    __str__ = Exception.__str__


class QuantileModels(_ByQuantile):
    """A :class:`hdscore.Model` for each q, by its q.

    Examples
    --------
    >>> import hdscore
    >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
    >>> models[0.25].family.q
    0.25
    """

    def fit(self, targets: Any = None, **options: Any) -> QuantileResults:
        """Fit each model, with its own selection.

        Parameters
        ----------
        targets : str or list of str, optional
            As in :meth:`hdscore.Model.fit`.
        options : keywords
            Its options.

        Returns
        -------
        QuantileResults
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
        >>> list(models.fit("x1"))
        [0.25, 0.75]
        """
        return QuantileResults({q: model.fit(targets, **options) for q, model in self.items()})


class QuantileResults(_ByQuantile):
    """The :class:`hdscore.Results` of each q, by its q.

    Examples
    --------
    >>> import hdscore
    >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
    >>> round(models.fit("x1")[0.75].params["x1"])
    1
    """

    def tidy(self, alpha: float = 0.05, *, per: Per = "unit") -> pd.DataFrame:
        """The tables of all the quantiles, one below the other.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        per : {"unit", "sd"}
            As in :meth:`hdscore.Results.tidy`.

        Returns
        -------
        DataFrame
            It is indexed by target and q.

        Examples
        --------
        >>> import hdscore
        >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
        >>> list(models.fit("x1").tidy().index)
        [('x1', 0.25), ('x1', 0.75)]
        """
        table = pd.concat(
            {q: results.tidy(alpha, per=per) for q, results in self.items()}, names=["q", "term"]
        )
        return table.swaplevel().loc[next(iter(self.values())).params.index]

    def plot(self, target: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """A target's estimate against q, in a band of the intervals at each q.

        Parameters
        ----------
        target : str, optional
            The default is the first.
        alpha : float
            One less the confidence level.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
        >>> models.fit("x1").plot().get_xlabel()
        'Quantile'
        """
        names = list(next(iter(self.values())).params.index)
        if (target := names[0] if target is None else target) not in names:
            raise OptionError(f"{target!r} is not a target. Choose among {listing(names)}.")
        qs, ax = sorted(self), plots.axes(ax, (6.4, 4.0))
        low, high = zip(*(self[q].conf_int(alpha, cols=[target]).iloc[0] for q in qs), strict=True)
        (line,) = ax.plot(qs, [self[q].params[target] for q in qs], marker="o")
        ax.fill_between(qs, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.axhline(0, color=plots.GUIDE, linewidth=0.8)
        ax.set_xlabel("Quantile")
        ax.set_ylabel(f"Coefficient of {target}", parse_math=False)
        return ax

    def __repr__(self) -> str:
        return repr(self.tidy()[_SHOWN])
