"""The steps of the default: the edits that leave each out, and the design that shows its cost."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.ablation.edits import Edit, always, constant, replaced, wrapped
from hdscore import constants
from hdscore.analysis.assembly import _projection
from hdscore.analysis.roles import Roles
from hdscore.causal.anderson_rubin import Chooser, Moments
from hdscore.families.dispersion import AtLeastOne, Dispersion
from hdscore.families.error_distributions import (
    Bernoulli,
    ErrorDistribution,
    PoissonCounts,
    Resampled,
)
from hdscore.families.family import FitRules
from hdscore.families.loss import Loss
from hdscore.families.matched import ConditionalLogit, _ChancesOfOne
from hdscore.families.ordinal import Ordinal
from hdscore.families.pairwise import _PairwiseLoss
from hdscore.fitting.fit import dominant_loadings, no_components, separate
from hdscore.fitting.penalty_level import SaddlepointThresholds
from hdscore.fitting.problem import Problem
from hdscore.fitting.review import _promising, with_late_entries, without_stand_ins
from hdscore.inference.adaptive import Outcome
from hdscore.inference.covariance import Covariance, SandwichCovariance
from hdscore.inference.few_units import BellMcCaffrey, ScoreLeverages, two_way_df
from hdscore.inference.method import Dense, Sparse
from hdscore.inference.profile import CurvedProfile, Profile
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.numerics.basis import compositions
from hdscore.numerics.cgf import CGF, Permuted, not_normal
from hdscore.postestimation.set_search import SetSearch, SetTests
from hdscore.projection.ridge import RidgeControlled
from hdscore.projection.stepwise import Block, Stepwise


class Step(NamedTuple):
    """``figure`` is what suffers on the design ``cell`` once the ``edits`` are made."""

    name: str
    prevents: str
    cell: str
    figure: str
    edits: list[Edit]
    draws: int = 100


# The stand-ins that are too long for the table. A wrapper gets the ``original`` function first.


def _variances_about_the_mean(self, problem, point, vectors):
    scores = problem.loss.row_scores(point, vectors)
    return problem.variances(scores - scores.mean(axis=0))


def _only_if_separated(original, self, selected, separated):
    return separated and original(self, selected, separated)


def _no_late_entries(problem, descent, lam, allowed, lasso, solution, thresholds):
    return solution


def _usual_late_entries(original, self, sample):
    return replace(original(self, sample), late_entries=constants.CHANCE_LATE)


def _scale_taken_as_known(original, self, sample):
    return replace(original(self, sample), finds_scale=False)


def _search_under_observed(
    original, self, problem, fit, others, count, lam_w, expected_weights=False, hessian=None, *rest
):
    self.expected = problem.loss.expected_hessian(fit.solution.point)
    hessian = hessian or fit.solution.point.hessian
    original(self, problem, fit, others, count, lam_w, expected_weights, hessian, *rest)


def _unevenness_under_expected(original, self, problem, hessian):
    """With :func:`_search_under_observed`, this keeps λ′ to the weights of the expected Hessian."""
    return original(self, problem, self.expected)


def _no_ridge_share(original, settings, prefers):
    return original(replace(settings, ridge_share=0.0), prefers)


def _needed_by_all(original, self, targets, predictions):
    ratios = np.maximum(predictions.likelihood_ratio, constants.RIDGE_LIKELIHOOD_RATIO)
    return original(self, targets, predictions._replace(likelihood_ratio=ratios))


def _no_room_for_the_second(original, self, r, controls, left, most):
    return original(self, r, controls, left, np.array([most[0], np.ones_like(most[1])]))


def _ample_room(original, self, r, controls, left, most):
    return original(self, r, controls, left, 1 + 1e6 * most)


def _infinitely_far(self, estimates):
    return np.full(len(estimates.value), np.inf)


def _sizes_as_they_are(self, cgf, standard, allowed, sizes):
    return sizes


_HOLM, _FAMILYWISE = "power after Holm", "familywise error"
_ABUNDANCES = "gaussian, skewed, abundances, none, nonrobust, wide"
_INDICATORS = "sweep: gaussian, skewed, indicators, none, nonrobust, wide"
_COUNTS = "sweep: poisson, overdispersed, abundances, none, HC1, under 10d"
_BLOCKS = "20 of 0.2, mixed signs, blocks"
STEPS = {
    "Steps 2 to 5: selection": [
        Step(
            "Principal components",
            "False columns stand in for a common factor.",
            "study: Equicorrelated 0.8",
            _HOLM,
            [replaced(dominant_loadings, no_components)],
        ),
        Step(
            "None that separate the outcomes",
            "Nothing is left to select by.",
            "case: a factor separates the classes",
            "selection of the marker",
            [replaced(separate, always(False))],
            draws=50,
        ),
        Step(
            "Overdispersion raises λ",
            "Noise is selected.",
            "case: overdispersed counts, with normal tails",
            "noncoverage",
            [replaced(AtLeastOne.excess, Dispersion.excess)],
        ),
        Step(
            "Saddlepoint thresholds",
            "A spiky column absorbs a large residual.",
            f"no signal: {_ABUNDANCES}",
            _FAMILYWISE,
            [replaced(SaddlepointThresholds.may_exceed_normal, lambda self, *_: self.robust)],
            draws=200,
        ),
        Step(
            "They allow for a sandwich",
            "Rare columns are selected by chance.",
            "sweep: pairwise, skewed, indicators, none, HC0, wide",
            "power",
            [replaced(SaddlepointThresholds._sandwich_factors, always(1.0))],
            draws=30,
        ),
        Step(
            "Scores are centred where a column is carried",
            "An effect passes for its carriers' noise.",
            "sweep: sandwich, skewed, abundances, none, HC3, wide",
            "power",
            [replaced(SaddlepointThresholds.observed, _variances_about_the_mean)],
            draws=50,
        ),
        Step(
            "Negative binomial models select by their own tails",
            "A large effect on few rows is missed.",
            "sweep: negbin, rare events, abundances, none, nonrobust, wide",
            "noncoverage",
            [replaced(Resampled.for_selection, ErrorDistribution.for_selection)],
        ),
        Step(
            "Dependence raises λ",
            "Noise is selected.",
            "panel: series, gaussian, normal, HAC, 0.8",
            _FAMILYWISE,
            [replaced(Dispersion.observed_rounds, always((False,)))],
        ),
        Step(
            "Firth's correction",
            "A logistic refit overstates its effects.",
            "case: a small logistic model",
            "gross error",
            [wrapped(FitRules.reduces_bias, _only_if_separated)],
            draws=200,
        ),
        Step(
            "Stand-ins are dropped",
            "Needless columns widen the intervals.",
            "case: strong effects among near twins",
            "needless selection",
            [replaced(without_stand_ins, lambda problem, descent, lam, solution: solution)],
        ),
        Step(
            "Late entries",
            "Strong effects hide the others.",
            "study: Ten independent signals",
            _HOLM,
            [replaced(with_late_entries, _no_late_entries)],
        ),
        Step(
            "More of them in matched sets",
            "An effect left out shrinks the rest.",
            "sweep: clogit, pairs, normal, none, nonrobust, wide",
            "noncoverage",
            [wrapped(ConditionalLogit.fit_rules, _usual_late_entries)],
        ),
    ],
    "Factors and tall data": [
        Step(
            "A large factor is kept",
            "Its levels confound.",
            "walk: levels in 300 rows, at 199",
            "size",
            [constant("LARGE_FACTOR", np.inf)],
            draws=50,
        ),
        Step(
            "But not many of one size",
            "They use up the rows.",
            "case: forty factors of twelve levels",
            "power",
            [constant("FEW_FACTORS", np.inf)],
            draws=40,
        ),
        Step(
            "Incidental parameters raise the variance",
            "The information is too small.",
            "confounded: 80 units as a factor, 400 × 100, binomial",
            "size",
            [replaced(Roles.incidental_share, always(0.0))],
        ),
        Step(
            "The refit takes all columns after an F test",
            "Effects left out overdisperse counts.",
            "confounded: 80 units' dummies, 400 × 100, poisson",
            "size",
            [replaced(_promising, always(False))],
            draws=50,
        ),
        Step(
            "Compositions keep their selection",
            "Rounding decides the classical fit.",
            "sweep: sandwich, heteroskedastic, log-ratios, none, HC1, under 20d",
            "power",
            [replaced(compositions, lambda X, *_: np.empty((X.d, 0)))],
            draws=50,
        ),
    ],
    "Steps 6 and 7: decorrelation": [
        Step(
            "A higher threshold for the first neighbour",
            "Chance neighbours widen the interval.",
            "study: Equicorrelated 0.8",
            _HOLM,
            [constant("CHANCE_FIRST_CONTROL", constants.CHANCE_LATER_CONTROLS)],
        ),
        Step(
            "A lower one for the others",
            "Correlated confounders are left in r.",
            f"confounded: {_BLOCKS}, 400 × 200, gaussian",
            "size",
            [constant("CHANCE_LATER_CONTROLS", constants.CHANCE_FIRST_CONTROL)],
            draws=200,
        ),
        Step(
            "Uneven weights raise λ′",
            "Chance neighbours widen the interval.",
            "confounded: The paper's, 200 × 500, poisson",
            "power",
            [replaced(Stepwise._unevenness, always(1.0))],
            draws=50,
        ),
        Step(
            "So does dependence",
            "The same.",
            "panel: series, binomial, normal, HAC",
            _HOLM,
            [replaced(Problem._inflations, property(always([])))],
            draws=50,
        ),
        Step(
            "Neighbours under the expected Hessian",
            "The projection overfits the outcomes.",
            "study: Cox, 30% censored",
            _FAMILYWISE,
            [
                wrapped(Stepwise.__init__, _search_under_observed),
                wrapped(Stepwise._unevenness, _unevenness_under_expected),
            ],
        ),
        Step(
            "Their weights too",
            "r loads on early deaths.",
            "no signal: cox, heavy censoring, abundances, none, nonrobust, wide",
            _FAMILYWISE,
            [replaced(Block.rescale, lambda self: self.extend(np.arange(len(self.targets))))],
        ),
        Step(
            "The ridge control",
            "Many small confounders bias the score.",
            "confounded: 30 of 0.12, mixed signs, 400 × 150, gaussian",
            "size",
            [wrapped(_projection, _no_ridge_share)],
        ),
        Step(
            "Only as far as a target needs it",
            "Sparse designs pay for it.",
            "walk: rows, gaussian, sparse, at 62",
            "power",
            [wrapped(RidgeControlled._shares, _needed_by_all)],
        ),
        Step(
            "A second, less shrunken prediction",
            "Effects avoid the leading components.",
            f"dense: {_BLOCKS}, 200 × 500, gaussian",
            "size",
            [wrapped(RidgeControlled._moves, _no_room_for_the_second)],
        ),
        Step(
            "Limits on both",
            "The interval grows without need.",
            "dense: Independent columns, sparse, 100 × 1000, gaussian",
            "power",
            [wrapped(RidgeControlled._moves, _ample_room)],
        ),
        Step(
            "Dense: masked confounders join the refit",
            "The fit is far from the null.",
            f"dense: {_BLOCKS}, 200 × 500, poisson",
            "size",
            [replaced(Dense.select, Sparse.select)],
            draws=150,
        ),
        Step(
            "Dense: the residuals set the variance",
            "Effects left out are noise.",
            f"dense: {_BLOCKS}, 200 × 500, poisson",
            "size",
            [replaced(Dense.overdispersion_share, Sparse.overdispersion_share)],
            draws=150,
        ),
    ],
    "The adaptive method": [
        Step(
            "Blocks of correlated columns",
            "Confounders of opposite signs hide each other.",
            f"adaptive: {_BLOCKS}, 200 × 500, gaussian",
            "size",
            [constant("BLOCK_CORRELATION", 1.0)],
            draws=50,
        ),
        Step(
            "A wide posterior counts for more",
            "The prior shrinks the correction too far.",
            "adaptive: 20 of 0.15, 200 × 500, gaussian",
            "size",
            [constant("BIAS_FACTORS", (1.0, 1.0))],
            draws=50,
        ),
        Step(
            "The fit keeps the target's strong predictors",
            "The target stands in for them.",
            "adaptive: 10 of 0.3, mixed signs, Toeplitz 0.5, 200 × 500, poisson",
            "size",
            [replaced(Outcome.lacks, always(False))],
            draws=50,
        ),
    ],
    "Steps 8 and 9: long moves": [
        Step(
            "The estimate solves the score equation",
            "One step overshoots.",
            "case: a rare variant with a large effect",
            "gross error",
            [replaced(CurvedProfile.steps, Profile.steps)],
        ),
        Step(
            "Within a bound",
            "The score has no root.",
            "case: one real Cox design",
            _FAMILYWISE,
            [constant("LONGEST_SHIFT", 1e100)],
            draws=1,
        ),
        Step(
            "The nuisance is refitted along a line",
            "Controls follow carriers that no longer respond.",
            _COUNTS,
            "power",
            [replaced(CurvedProfile._along_lines, Profile.at)],
            draws=50,
        ),
        Step(
            "Or wholly",
            "Near separation the path leaves the best fit.",
            "case: one real logistic design",
            _FAMILYWISE,
            [replaced(CurvedProfile.at, CurvedProfile._along_lines)],
            draws=1,
        ),
        Step(
            "A floor under far statistics",
            "A flat likelihood gives no bound.",
            "sweep: clogit, two cases, indicators, none, nonrobust, wide",
            "no bound",
            [replaced(SaddlepointTails._farthest, _infinitely_far)],
            draws=20,
        ),
    ],
    "Step 10: the tails": [
        Step(
            "The saddlepoint",
            "Skewed scores pass for normal.",
            f"no signal: {_ABUNDANCES}",
            _FAMILYWISE,
            [replaced(SaddlepointTails._saddlepoint, _sizes_as_they_are)],
            draws=200,
        ),
        Step(
            "Only for residuals that are not normal",
            "It is conservative on normal ones.",
            "study: Toeplitz 0.9, ten signals",
            _HOLM,
            [replaced(not_normal, lambda values, counts: np.ones(values.shape[1]))],
        ),
        Step(
            "Residuals with the nuisance held",
            "A spiky neighbour takes up the tail.",
            f"no signal: {_ABUNDANCES}",
            _FAMILYWISE,
            [replaced(SaddlepointTails._nuisance_held, lambda self, rows, *_: rows)],
            draws=600,
        ),
        Step(
            "The lighter of two resamplings",
            "Either alone is conservative.",
            _INDICATORS,
            "joint power",
            [constant("MOST_CONSTANT_LOADING", 0.0)],
        ),
        Step(
            "A bounded score is unbounded again",
            "The test is conservative.",
            _INDICATORS,
            _HOLM,
            [replaced(Permuted.unbounded, CGF.unbounded)],
        ),
        Step(
            "Residuals are drawn by their curvature",
            "Rows of tiny mean make the tail too heavy.",
            "sweep: poisson, rare events, log-ratios, sampling, HC2, 10d",
            _HOLM,
            [replaced(Resampled._draws, lambda self, rows: self.counts)],
        ),
        Step(
            "Cox events are scaled to the information",
            "The test is conservative.",
            "case: a measurement that drifts with time",
            "power",
            [replaced(PoissonCounts.matched, ErrorDistribution.matched)],
            draws=50,
        ),
        Step(
            "A t reference for a noisy information",
            "Cox and negative binomial tails are too light.",
            "study: Cox, 30% censored",
            _FAMILYWISE,
            [replaced(Dispersion.reference_df, always(np.inf))],
            draws=400,
        ),
        Step(
            "An ordinal model pays for its selected columns",
            "They spread the thresholds, and the variance is too small.",
            "sweep: ordinal, ten levels, genes, none, nonrobust, wide",
            _FAMILYWISE,
            [wrapped(Ordinal.fit_rules, _scale_taken_as_known)],
            draws=300,
        ),
        Step(
            "Bell and McCaffrey's correction",
            "A sandwich of few carriers is too small.",
            "no signal: gaussian, heteroskedastic, abundances, frequency, HC2, 20d",
            _FAMILYWISE,
            [replaced(SaddlepointTails._bell_mccaffrey, lambda self, sizes, *_: sizes)],
            draws=300,
        ),
        Step(
            "More degrees of freedom than Satterthwaite's",
            "The test is conservative where a few units lead.",
            "sweep: sandwich, skewed, abundances, none, HC3, wide",
            "power",
            [constant("MATCHED_SQUARE", 0.01), replaced(two_way_df, lambda df, share: df[0])],
            draws=50,
        ),
        Step(
            "The sandwich is centred at the estimate",
            "An unselected effect passes for noise.",
            "case: a moderate effect in eight clusters",
            "power",
            [replaced(SandwichCovariance.once_fitted, Covariance.once_fitted)],
            draws=50,
        ),
        Step(
            "With the clusters' leverages",
            "Few clusters are overfitted.",
            "sweep: sandwich, light, correlated, none, cluster, 20d",
            "size",
            [replaced(ScoreLeverages.along, always(0.0))],
            draws=200,
        ),
        Step(
            "Which count absorbed effects",
            "A lone treated cluster passes for free of noise.",
            "case: one treated cluster",
            "size",
            [replaced(BellMcCaffrey._by_effects, always(0.0))],
            draws=300,
        ),
        Step(
            "And their correlation",
            "Too many degrees of freedom.",
            "walk: clusters, one way, at 6",
            "size",
            [constant("MOST_CLUSTER_CORRELATION", 0.0)],
            draws=600,
        ),
        Step(
            "Working variances that follow the mean",
            "Large counts pass for precise.",
            _COUNTS,
            "noncoverage",
            [constant("VARIANCE_POWERS", (0.0,))],
        ),
        Step(
            "From residuals corrected for leverage",
            "The largest rows pass for the least noisy.",
            "case: trade flows",
            "size",
            [replaced(Resampled.allow_for, ErrorDistribution.allow_for)],
            draws=1000,
        ),
        Step(
            "And that follow the weights or not",
            "Precisions pass for sampling weights.",
            "sweep: gaussian, heteroskedastic, correlated, precision, HC1, under 20d",
            _HOLM,
            [constant("WEIGHT_POWERS", (1,))],
        ),
        Step(
            "A small sandwich is raised",
            "It is near 0 if no carrier is a case.",
            "no signal: sandwich, skewed, indicators, none, HC3, wide",
            "size",
            [constant("RESTORED_SANDWICH", 0.0)],
            draws=30,
        ),
        Step(
            "By the true kurtosis of a matched set",
            "A large score lowers its own sandwich.",
            "no signal: clogit, one case, correlated, none, cluster, wide",
            _FAMILYWISE,
            [replaced(_ChancesOfOne.cgf, Bernoulli.cgf)],
            draws=300,
        ),
        Step(
            "But not the whole way",
            "The test is conservative.",
            "case: a few quiet clusters carry the target",
            "power",
            [replaced(CGF.restored, lambda self, ratios, sizes: np.ones(len(ratios)))],
            draws=50,
        ),
        Step(
            "Except for the pairwise loss",
            "Its sandwich moves with the score.",
            "no signal: pairwise, light, indicators, none, HC1, under 20d",
            "size",
            [
                replaced(
                    SaddlepointTails._restored,
                    lambda self, cgf, ratios, sizes: np.minimum(cgf.restored(ratios, sizes), 1.0),
                )
            ],
        ),
        Step(
            "No correction where many pairs carry a score",
            "The test is conservative.",
            "study: Pairwise",
            _HOLM,
            [replaced(_PairwiseLoss.correction_share, Loss.correction_share)],
            draws=40,
        ),
    ],
    "Sets of columns": [
        Step(
            "A component that the set made drops out",
            "The set must grow until the component is gone.",
            "sets: 50 class markers",
            "power in sets of up to 100",
            [replaced(SetTests._dominant, lambda self, variances: variances > 0)],
            draws=50,
        ),
        Step(
            "Twins are also ranked net of the components",
            "A common factor fills the small sets.",
            "sets: Three among 500 riboflavin genes",
            "power in small sets",
            [replaced(SetSearch._net_of_components, lambda self, chain: chain)],
        ),
        Step(
            "Selected columns join a twin's set",
            "Neighbouring effects are in no set.",
            "sets: Eight adjacent, Toeplitz 0.9, 100 × 200",
            "power",
            [constant("JOINING_TWINS", 0)],
            draws=50,
        ),
    ],
    "Instruments": [
        Step(
            "All are taken after an F test",
            "Many weak ones are left out.",
            "instruments: plain, 100 in 50, 1000 × 50 × 100",
            "power",
            [replaced(Chooser._rest_matter, always(False))],
        ),
        Step(
            "Plainly strong ones reject gross misfits",
            "The set is unbounded.",
            "instruments: two columns, 600 in 3, 250 × 300 × 150",
            "power far out",
            [replaced(Moments._far_off, always(1.0))],
            draws=50,
        ),
    ],
}
