"""The completed copies of a model's data, and their pooled analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.pooled import Pooled
from hdscore.core.absorbed import Absorbed
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index
from hdscore.helpers.parallel import progress_bar, single_blas_thread
from hdscore.imputation.choice import choose
from hdscore.imputation.joint_model import JointModel
from hdscore.imputation.outcome import Outcome
from hdscore.imputation.regressions import Regressions
from hdscore.options.reading import Options
from hdscore.preparation.narrowing import analysis_of
from hdscore.preparation.prepared import Prepared


def complete(prepared: Prepared, options: Options) -> list[Prepared]:
    """Multiple imputations, which depend on the seed and on whether the variance is a sandwich."""
    memory.require(
        8.0 * (constants.IMPUTATIONS + 6) * prepared.X.n * prepared.X.d,
        f"Keeping {constants.IMPUTATIONS} completed copies of the data",
        "Use fewer columns, or fill the holes first.",
    )
    steps, copies = len(constants.BURN_IN) + constants.IMPUTATIONS, []
    with single_blas_thread(), progress_bar(steps, "imputation", options.progress) as advance:
        chain = _Chain(prepared, options.robust, options.seed)
        for length in constants.BURN_IN:
            chain.select()
            chain.run(length)
            advance(1)
        for _ in range(constants.IMPUTATIONS):
            copies.append(chain.next_copy())
            advance(1)
    return copies


def pooled_analysis(
    copies: list[Prepared], options: Options, columns: Index, null: Array | None
) -> tuple[Analysis, Index]:
    """As :func:`analysis_of`, on each copy. Only the first gives warnings."""
    found: list[tuple[Analysis, Index]] = []
    each = replace(options, progress=False)
    with progress_bar(len(copies), "fit", options.progress) as advance:
        for copy in copies:
            found.append(analysis_of(copy, each, columns, null, quiet=bool(found)))
            advance(1)
    return Pooled.of([analysis for analysis, _ in found]), found[0][1]


class _Chain:
    """The present values, standardised, and the models that draw them anew."""

    def __init__(self, prepared: Prepared, robust: bool, seed: int) -> None:
        design, self.prepared = prepared.design, prepared
        assert design.holes is not None
        self.holes, self.outcome = design.holes, Outcome(prepared, robust)
        self.rng = np.random.default_rng([seed, 0x401E])  # apart from data of the same seed
        codes = [np.zeros(len(design.y), np.intp) if design.strata is None else design.strata]
        levels = prepared.absorption.absorbed if prepared.absorption else None
        self.levels = (
            levels.under(self.outcome.units) if levels else Absorbed(codes, self.outcome.units)
        )
        self.centre, self.spread = (f(self.holes.values, axis=0) for f in (np.nanmean, np.nanstd))
        varies = self.spread > 1e-14 * np.abs(self.centre)
        self.spread[~varies] = 1.0
        self.absent = np.isnan(self.holes.values) & varies
        self.values = np.asfortranarray(
            np.nan_to_num((self.holes.values - self.centre) / self.spread)
        )
        self.means, self.selected = self.values.copy(), np.empty(0, np.intp)
        # Drawn values would hide that a column is constant, seen once or a copy.
        self.design = replace(
            design, unestimable=cautions.unusable_columns(design, prepared.scaling, robust)
        )

    def select(self) -> None:
        """Choose the models. A hole has its mean here, as a draw's noise would hide relations."""
        holes, outcome, incomplete = self.holes, self.outcome, self.absent.any(axis=0)
        self.selected, joint, neighbours = choose(
            self._completed(self.means),
            holes,
            self.means,
            self.levels,
            outcome.robust,
            self.selected,
        )
        self.joint = np.flatnonzero(joint)[np.argsort(~incomplete[joint], kind="stable")]
        own = np.ascontiguousarray(self.values[:, self.joint])
        self.model = JointModel(own, self.absent[:, self.joint], self.levels, outcome)
        others = np.flatnonzero(incomplete & ~joint)
        self.regressions = Regressions(self.absent, others, neighbours, holes.variables)
        outcome.mode = outcome.mode[:0]

    def run(self, length: float) -> None:
        """Sweep the joint model until its memory falls by e to the ``length``; then the rest."""
        total, count = np.zeros(self.model.values.shape), 0
        while length > 0:
            length -= max(self.model.sweep(self.rng), constants.SLOWEST_MIXING)
            total, count = total + self.model.values, count + 1
        self.outcome.update_family()
        self.means[:, self.joint], self.values[:, self.joint] = total / count, self.model.values
        self.regressions.draw(self.values, self.outcome.residuals(), self.levels, self.rng)

    def next_copy(self) -> Prepared:
        """A completed data set that is nearly independent of the last."""
        self.run(constants.THINNING)
        return self._completed(self.values)

    def _completed(self, values: Array) -> Prepared:
        matrix = self.holes.matrix(self.centre + self.spread * values)
        return Prepared.of(replace(self.design, X=matrix), self.prepared.family)
