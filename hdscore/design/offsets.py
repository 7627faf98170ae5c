"""Whether an offset can be on the scale of the linear predictor.

The usual mistake is to pass a size or a time at risk where its logarithm belongs. An offset that
the response contradicts beyond any doubt is refused, since a fit with it overflows or means
nothing. One that fits somewhat better as an exposure draws a warning.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from hdscore import constants
from hdscore.design.design import Design
from hdscore.design.response import Kind
from hdscore.exceptions import DataError
from hdscore.numerics.arrays import Array, Index, Mask


def check_offset(design: Design, names: list[str], kind: Kind, log_link: bool) -> list[str]:
    """Refuse an offset that is on another scale, or return any doubt about it.

    ``names`` are those of its parts, and ``kind`` is that of the response.
    """
    offset, y = design.offset, design.y
    events = (y[:, -1] if kind == "survival" else y) > 0
    if offset is None or not events.any():
        return []
    what = "The offset" + ("" if names == ["offset"] else f" {' + '.join(names)!r}")
    remedy = (
        "It is added to the linear predictor as it stands, so it must be on the scale of that "
        "predictor."
    )
    if log_link:
        gap = offset.max() - offset[events].min() - np.ptp(np.log(y[events]))
        remedy = (
            "An offset is added to the logarithm of the mean as it stands. For a size or a time at "
            "risk, pass exposure= in its place, or write offset(log(size))."
        )
    elif kind == "survival":
        gap = _outlived(offset, y[:, -2], events, design.strata)
    elif kind in ("binary", "ordered"):
        gap = _outlived(offset, -y, events, design.strata)
    else:
        return []
    # Even if the response agrees with it, a huge spread leaves the rows no information.
    spread = np.ptp(np.quantile(offset[events], [0.25, 0.75]))
    if max(gap, spread) > constants.MOST_CONTRADICTED_OFFSET:
        raise DataError(
            f"{what} runs from {offset.min():.4g} to {offset.max():.4g}, and so predicts "
            f"differences between rows that are far beyond what {design.response_name!r} can show. "
            f"{remedy}"
        )
    if not log_link or offset.min() <= 0 or any("log(" in name for name in names):
        return []
    likely, plain = constants.EXPOSURE_GAINS
    message = (
        f"{what} looks like an exposure: {design.response_name!r} grows in proportion to it, and "
        f"not to its exponential. If it is one, every result is wrong. {remedy}"
    )
    if (gain := _gain_as_exposure(offset, y, design.freq_weights)) > plain:
        raise DataError(message)
    return [message] if gain > likely else []


def _outlived(offset: Array, times: Array, events: Mask, strata: Index | None) -> float:
    """The most by which an event's offset lies below that of a row which lasts longer."""
    sets = np.zeros(len(offset)) if strata is None else strata
    # Among ties the lowest offsets come first, so that none is compared with a higher one.
    order = np.lexsort((offset, -times))
    largest = pd.Series(offset[order]).groupby(sets[order]).cummax().to_numpy()
    return float(np.max(largest - offset[order], where=events[order], initial=0.0))


def _gain_as_exposure(offset: Array, y: Array, counts: Array | None) -> float:
    """How much better the offset's logarithm shares the events among the rows, beyond chance.

    It is the gain in multinomial log-likelihood per event, or 0 if no offset at all does better.
    """
    counts = np.ones(len(y)) if counts is None else counts
    shares = counts * np.maximum(y, 0) / (counts @ np.maximum(y, 0))
    as_given, as_exposure, without = (
        shares @ log_softmax(eta + np.log(counts)) for eta in (offset, np.log(offset), 0 * offset)
    )
    chance = constants.EXPOSURE_EVIDENCE * np.sum(shares**2 / counts)
    return float(as_exposure - as_given - chance) if as_exposure > without else 0.0
