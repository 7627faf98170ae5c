"""A survey's strata, and the sampling units within them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdscore.data.keywords import labelled_codes
from hdscore.data.table import Table
from hdscore.data.variables import Variable
from hdscore.exceptions import DataError, InferenceWarning, OptionError, listing, warn

Clusters = dict[str, tuple[Any, list[Any]]]  # the codes and the labels of each way, by its name


def sampling_units(
    variable: Variable, clusters: Clusters, table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray, Clusters]:
    """The strata's codes, and the units: each cluster within each stratum, or else each row."""
    if len(clusters) > 1:
        raise OptionError(
            "With sampling_strata, groups are the first-stage units. Pass one column."
        )
    strata, names = labelled_codes([variable], table, rows)
    assert strata is not None
    alone = {"row": (np.arange(len(strata)), table.labels(rows).tolist())}
    ((name, (codes, labels)),) = (clusters or alone).items()
    pairs, units = np.unique(strata * len(labels) + codes, return_inverse=True)
    homes, own = np.divmod(pairs, len(labels))
    sizes = np.bincount(homes)
    if sizes.max() == 1:
        raise DataError(
            f"Each stratum of {variable.name!r} has one sampling unit, which leaves nothing to "
            "estimate a variance from. Merge strata, or check that the two are not swapped."
        )
    if lonely := [names[k] for k in np.flatnonzero(sizes == 1)]:
        warn(
            f"The strata {listing(lonely)} of {variable.name!r} have one sampling unit each. Their "
            "variance is taken about the overall mean, which errs upwards. Merge them with others.",
            InferenceWarning,
        )
    labelled = [(names[h], labels[k]) for h, k in zip(homes.tolist(), own.tolist(), strict=True)]
    return strata, {name: (units, labelled if clusters else [own for _, own in labelled])}
