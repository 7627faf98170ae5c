"""Several quantiles of one model, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdscore.exceptions import OptionError, listing
from hdscore.report import plots

_SHOWN = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


class QuantileModels(dict[float, Any]):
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

    def __getattr__(self, name: str) -> Any:
        raise _one_at_a_time(self, name)


class QuantileResults(dict[float, Any]):
    """The :class:`hdscore.Results` of each q, by its q.

    Examples
    --------
    >>> import hdscore
    >>> models = hdscore.quantreg("y ~ .", hdscore.datasets.make_sparse(), q=[0.25, 0.75])
    >>> round(models.fit("x1")[0.75].params["x1"])
    1
    """

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The tables of all the quantiles, one below the other.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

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
            {q: results.tidy(alpha) for q, results in self.items()}, names=["q", "term"]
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

    def __getattr__(self, name: str) -> Any:
        raise _one_at_a_time(self, name)

    def __repr__(self) -> str:
        return repr(self.tidy()[_SHOWN])


def _one_at_a_time(parts: Mapping[float, Any], name: str) -> AttributeError:
    return AttributeError(
        f"With several quantiles there is no {name!r}. Take one of them first, as in "
        f"[{next(iter(parts), 0.5)}].{name}."
    )
