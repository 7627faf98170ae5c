"""Step (ii) of Algorithm 1: choose the estimator of w, and run it on blocks of targets."""

from __future__ import annotations

import numpy as np

from hdscore import memory
from hdscore.arrays import Array, Index
from hdscore.inference.directions import Directions
from hdscore.inference.exact import Exact
from hdscore.inference.nodewise import Nodewise
from hdscore.inference.stepwise import Stepwise
from hdscore.parallel import map_blocks
from hdscore.problem import Problem
from hdscore.solvers.basis import Basis
from hdscore.solvers.first_stage import Fit

_BLOCK = 512  # targets; fixed, so that results do not depend on the number of workers
_HEAVY = 3e8  # multiply-adds in a call, from which threads repay their start
_PATH_PASSES = 300  # a path holds the GIL between passes, so its count of targets is no help


def decorrelate(
    problem: Problem, fit: Fit, targets: Array, group: Index | None = None
) -> Directions:
    """Directions for column positions, or for the rows of a matrix.

    With ``group``, targets are decorrelated from the columns outside it only (section 6.1).
    """
    settings, X = problem.settings, fit.X
    others = problem.usable.copy()
    if group is not None:
        others[group] = False
    rows = targets.ndim == 2
    classical = settings.lam_w == 0 and settings.projection != "truncated"
    job: Exact | Nodewise | Stepwise
    if classical and group is None and (rows or settings.projection != "score"):
        hessian, basis = fit.solution.point.hessian, fit.solution.basis
        if fit.lam:
            basis = Basis.of(X, np.flatnonzero(others), hessian)
        job = Exact(X, hessian, basis)
    elif rows or (settings.projection == "auto" and not (classical and fit.lam)):
        job = Stepwise(problem, fit, others, len(targets))
    else:
        job = Nodewise(problem, fit, others, grouped=group is not None)
    if isinstance(job, Nodewise):
        cuts, passes = memory.blocks(len(targets), 1, most=1 if job.folds else 8), _PATH_PASSES
    else:
        cuts = memory.blocks(len(targets), job.footprint(targets), most=_BLOCK)
        passes = len(targets) if isinstance(job, Stepwise) else 0
    heavy = X.n * X.d * passes > _HEAVY
    blocks = [targets[cut] for cut in cuts]
    return Directions.join(
        map_blocks(job, blocks, n_jobs=settings.n_jobs, progress=settings.progress, heavy=heavy)
    )
