"""A model's data and options without some rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.design.pieces import at_rows
from hdscore.helpers.arrays import Index
from hdscore.options.reading import Options
from hdscore.preparation.prepared import Prepared


def without_rows(prepared: Prepared, options: Options, rows: Index) -> tuple[Prepared, Options]:
    """The columns are standardised again, from their standardised values."""
    kept = np.delete(np.arange(prepared.X.n), rows)
    design = replace(prepared.design, X=prepared.X.matrix, holes=None, pieces=None)
    design = at_rows(design, kept, kept)
    if design.strata is not None:
        design.strata = _dense(design.strata)
    groups = {name: _dense(codes[kept]) for name, codes in options.groups.items()}
    serial = options.serial and options.serial.at_rows(kept)
    options = replace(options, groups=groups, serial=serial, progress=False)
    return Prepared.of(design, prepared.family), options


def _dense(codes: Index) -> Index:
    return np.unique(codes, return_inverse=True)[1]
