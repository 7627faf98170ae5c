"""Every tuning constant that shapes an answer, by the step of docs/method.md that reads it.

A ``CHANCE_`` constant k sets a threshold at z(k) = Φ⁻¹(1 − k/2d), which k of d unrelated columns
are expected to pass. A gradual switch sets in linearly from half its value, so that no answer
jumps there.

Iteration limits, block sizes and shortlists affect only the time, and stay beside their code.
Read these as ``constants.NAME``, so that a test or a benchmark can change one in one place.
"""

# Step 2: principal components
COMPONENT_EIGENVALUE = 2.0  # times (1 + √(d/n))², the largest eigenvalue of independent columns

# Steps 3 and 5: the lasso, and the review of its selection
CHANCE_SELECTED = 0.5
CHANCE_LATE = 0.05  # for a column that joins the refit by its score
MOST_INFLATING_LAGS = 20  # whose autocorrelations widen the chance correlations of columns
STRONG_WALD = 2.0  # times z(CHANCE_SELECTED): such a column is freed from the penalty
NEAR_THRESHOLD = 0.85  # of its normal threshold: a column with a smaller score keeps that threshold
LEAST_PENALTY_WEIGHT = 1e-6  # a column's penalty level over the typical one
SEPARATED_HESSIAN = 1e-4  # of its trace at the start: with less, unpenalised columns have separated
DIVERGING_SHARE = 1e-3  # of the largest entry of a step to infinity, for a column to diverge too
COLUMNS_PER_LATE_ENTRY = 30  # for each so many fitted columns, one more may join in a round
MOST_REFIT_SHARE = 0.5  # of the rows, which late entries and selected factors may fill
FAMILY_PARAMETER_CHANGE = 0.15  # a larger relative change in it has the columns selected again

# lam="cv" and lam_w="cv": cross-validation along a path of penalty levels
FOLDS = 5
PATH_RATIO = 0.85  # of each level to the one before; SCAD and MCP follow this path too
PATH_LEVELS = 45  # down to about a thousandth of the first
PATH_PATIENCE = 4  # levels past the best one, after which the search ends

# With this many rows for each, columns are cheap to keep. So small factors are all kept, and the
# projection of a sum over rows is exact. With fewer, kept columns are incidental parameters.
ROWS_PER_COLUMN = 10  # gradual, but for the factors

# Factors (docs/explanations/confounding.md)
LARGE_FACTOR = 9  # columns, from which a factor is always kept
FEW_FACTORS = 5  # with more factors, a large one also needs twice the columns of the next in size
LARGE_FACTORS_ROOM = 2 / 3  # of the rows: the most that large factors may fill

# Tall data
CLASSICAL_FROM = 20  # rows a column, for the classical fit and any other exact projection (gradual)
SHARES_LIKE_COUNTS = 0.5  # of binomial rows inside (0, 1), above which they are fitted like counts
MOST_CLASSICAL = 6000  # columns; both need the Gram matrix, as does the ridge control
DENSE_SIGNAL_PVALUE = 1e-3  # of the F test of unselected columns or instruments, for taking all
MOST_RELATED = 30  # other columns in a short exact relation, whose members are not estimable
MOST_FACTORED = 1500  # absorbed levels beside the largest factor's; then leverages are approximate
COMPOSITION_INFLATION = 200.0  # the variance inflation that marks columns with a constant sum
COMPOSITION_MEMBER = 2  # a member's inflation falls by this factor when another member is dropped
COMPOSITION_COLUMNS = 6  # the least that such a relation v amounts to, by (Σv²)² / Σv⁴
ANCHORING_SHARE = 0.5  # of a relation's columns must be unselected, for them to anchor the others

# Step 6: the nodewise controls of a target
CHANCE_FIRST_CONTROL = 0.2
CHANCE_LATER_CONTROLS = 2.0
MOST_CONTROLS = 150
ROWS_PER_CONTROL = 2  # effective rows, which limit the controls too
MOST_CHECKED_COLUMNS = 1000  # with fewer, and more rows, every exact relation of columns is found

# Step 7: the ridge control for many small confounders
RIDGE_ROWS = 0.75, 0.9  # rows a column, between which it sets in
RIDGE_LIKELIHOOD_RATIO = 2.7  # a target with a smaller statistic takes the control in proportion
CHANCE_STRONG_CONTROLS = 0.005  # these are fixed effects of the target's ridge model
RIDGE_INFLATION = 1.4  # times 1 + d/n: the most that the ridge controls multiply a variance by
SECOND_RIDGE_TAU = 10.0  # added to the variance ratio τ for the second, less shrunken prediction
RIDGE_TAUS = 0.003, 3000.0  # the ends of the grid over which τ is averaged
RIDGE_SPANNED_GROWTH = 10  # of a precision between two huge τ, which shows an exact relation

# method="adaptive" (docs/explanations/confounding.md). Effects are in standard errors.
MOST_SINGLED_OUT = 20  # columns in a question, up to which it is the default
AVERAGING_ROWS = 3.0, 5.0  # rows a column, between which it gives way to the ridge control
ROWS_PER_STRONG_PREDICTOR = 2  # of the treatment or the response; these are taken out exactly
MOST_AVERAGED = 2000  # columns; the others are taken to have no effect
FEWEST_AVERAGED = 256  # the least to which very many rows may lower that limit
POOL_LEADERS = 64  # leading candidates, whose correlated columns are favoured for the averaging
LEAST_EQUATION_DF = 3.0  # independent rows that each of the two regressions is taken to be worth
EFFECT_SHARE_LOGITS = -9.0, 2.5  # the ends of the grid for the share of columns with an effect
EFFECT_SHARE_POINTS = 64  # on that grid
SLAB_ANGLES = 8  # directions of the pair of effects, on the treatment and on the response
SLAB_SIZES = 1.5, 4.0  # the standard deviations of the small effects, and of the large ones
SLAB_WEIGHTS = 0.13, 0.055  # the Dirichlet weight of each angle, at those sizes
SLAB_ALONG_AXIS = 0.5  # times that weight, for columns that move only one of the two
SLAB_THICKNESS = 0.15  # a slab's width over its length
SLAB_ROOM = 2.0  # times the noise variance: the scale of what each slab may explain
NOISE_PRIOR_ROWS = 12.0  # the worth of a prior by which weak effects do not explain nearly all
BLOCK_CORRELATION = 0.25  # the least mean correlation at which clusters of columns are joined
BLOCK_EVENNESS = 0.5, 5.0, 1000.0  # the beta distributions' sums of parameters that are tried
BIAS_RATIOS = 0.5, 1.75  # of the bias's variance to the estimate's, between which
BIAS_FACTORS = 0.4, 3.0  # the factor on that variance rises from the first of these to the second
MONTE_CARLO_ERROR = 0.04  # of a statistic, at which the sampler stops
LARGEST_JUDGED = 4.0  # a larger statistic need not be more precise than this one
BURN_IN_SWEEPS = 100  # of the sampler, which are discarded
BATCH_SWEEPS = 128  # in one batch of the later ones
BATCH_GROUPS = 12  # for the jackknife of that error; the chain grows by one batch for each
MOST_BATCHES = 20  # in each group
MOST_SAMPLER_WORK = 6e9  # changes of a score, which take about a second
LISTED_PROBABILITY = 0.25  # from which a column is listed as a control; it shapes no estimate

# method="dense": confounders that a selected column masks
MASKING_COLUMNS = 5  # the largest selected columns, each of which is left out in turn
MASKED_SCORE = 2.0  # the score statistic that a column found so needs beside the selection
MASKED_DISPERSION = 1.2  # Pearson's dispersion, above which it needs none

# Steps 8 and 9: long moves in a model that is not linear. A shift is a change of η.
ROOT_SHIFT = 1.0  # the one-step estimate's mean shift, for solving the score equation (gradual)
LONGEST_SHIFT = 20.0  # the most that such a root may shift η by, on average
NUISANCE_SHIFT = 2.0  # the largest shift of a row's nuisance part, for refitting it (gradual)
NUISANCE_SCORES = 1.0  # the other columns' scores over the target's, for a whole refit (gradual)
MOST_REFIT_WORK = 2e8  # rows times squared columns of such a refit
FLAT_ERRORS = 5.0  # a statistic is at least the distance to the null over this many errors

# Step 10: the tails (docs/explanations/tails.md)
JARQUE_BERA = 12.0  # for resampling the residuals (gradual); 1 normal sample in 20 passes 6
UNCORRECTED_DEVIATE = 1.0  # a smaller statistic is left as it is, in a maximum or if all is normal
UNSEEN_KURTOSIS = 0.01  # and so is one that could add no more than this to the test of normality
HELD_NUISANCE_VARIANCE = 1.25  # the most that holding the nuisance raises the residuals' variance
WEIGHT_POWERS = (0, 1)  # of a weight in a working variance: for precisions, and for sampling
VARIANCE_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the q that are tried in a variance of mean¹⁺ᵠ
LEAST_RESIDUAL_SHARE = 0.05  # of a resampled residual's variance, whatever its leverage
RESTORED_SANDWICH = 2.0  # times the fall of a sandwich that a score's size and shape predict
WORKING_SHARE = 3.0  # the like for the best combination of several scores
MATCHED_SQUARE = 8.0  # the squared statistic near which a sandwich's degrees of freedom are right
MOST_CONSTANT_LOADING = 0.5  # of a vector's mean square in its mean, for resampling the vector too
MOST_MATCHED_VARIANCE = 4.0  # a score's variance in matched sets over that with independent rows
MOST_LEVERAGE_CELLS = 2**21  # rows times fitted columns, for clusters' leverages along each score
MOST_CLUSTER_LEVERAGE = 0.25  # beyond that, and for several scores, one leverage serves them all
MOST_CLUSTER_CORRELATION = 0.99  # of two residuals in a cluster, in a sandwich's working model
LEAST_UNIT_RESIDUAL = 1e-3  # the share of its residual variance that a row or cluster keeps
PAIRWISE_CARRIERS = 36  # effective rows, from which a pairwise score needs no correction (gradual)

# Joint tests: statistic="auto" takes the quadratic form within these limits, and else the maximum
MOST_CHI2_COLUMNS = 20
UNITS_PER_CHI2_COLUMN = 5  # independent rows or clusters

# The sum of squared scores (docs/explanations/joint_tests.md)
SUM_BANDS = 6  # the most bands of rows with a like fitted mean, within which residuals are permuted
SUM_BAND_ROWS = 24  # the least mean size of such a band
SUM_LEAST_VARIANCE = 0.5  # of the mean in its band, for standardising a residual
SUM_TAIL_ERROR = 0.1  # the likely relative error of a normal tail, from which it is resampled
SUM_LEAST_DEVIATE = 1.0  # a smaller statistic is never resampled
SUM_LEAST_RESAMPLED = 1e-8  # a smaller p-value is extrapolated
MOST_SETS_APART = 50  # up to which test_sets fits each set's null model
SET_WORTH_REFITTING = 0.1  # a shared p-value below this is replaced, if members hide each other
MOST_SET_OVERLAP = 0.2  # the share of a component, or of the members' controls, that a set may hold

# Sets of near twins (docs/explanations/sets.md)
SETS_SHARE = 0.5  # of α, for the sets' tests; Holm's tests, which overlap with them, spend it all
DECISIVE = 0.1  # times α: a smaller p-value of any effect always gives a set
LEADING_SCORES = 10  # candidates for a lead that get their exact tails
ROWS_PER_LEAD = 2  # effective rows, which limit the number of leads
CHANCE_FIRST_TWIN = CHANCE_FIRST_CONTROL  # a lead has twins if it would have a control
CORE_MASS = 0.97  # the probability that a core holds
MOST_REFITTED = 100  # members of a set that are weighed by a fit, and not by their score
REFITTED_BEHIND = 20.0  # the most by which such a member's statistic may trail the best one's
SET_GROWTH = 1.5  # from one size of a set that is tried to the next
SMALL_SET = 20  # columns, up to which each step of growth is tried; bisection finds a larger one
JOINING_TWINS = 2  # the nearest twins, whose sets a lead without its own may join
LEAST_PURITY = 0.5  # for a core without a note; Wang et al. (2020) report no set below it
# A set is diffuse if it holds more than the first share of the columns, or if its likeliest member
# has less than the second probability.
DIFFUSE = 0.5, 0.05
# marginal() keeps the shared tests of a target whose estimate there is within this many standard
# errors of its separate model's, and whose error is within this share.
SHARED_TESTS = 0.25, 0.2
OVERALL_EXACT_TAILS = 30  # the leading scores that get exact tails, in the test of any effect
CARRIED_BELOW = 1.96  # a finding rests on the rows without which its statistic is smaller

# Holes (docs/explanations/imputation.md)
IMPUTATIONS = 10
BURN_IN = 2.0, 2.0, 4.0  # after each selection, in the time in which a chain's memory falls by e
THINNING = 1.5  # from one completed copy to the next, in multiples of that time
SLOWEST_MIXING = 0.06  # the least share of that time that a sweep counts for
MOST_NEIGHBOURS = 0.25  # of the rows, for the selection with its nearest neighbours
MOST_JOINT_COLUMNS = 100  # beside the selection; and no more than the root of the number of rows
PRIOR_ROWS = 0.5  # what the ridge on the response's model is worth, so that separation is no harm
CHANCE_CONSTANT = 0.01  # a column belongs to groups if chance would seldom make it constant in them
GROUPS_PER_PREDICTOR = 4  # observed groups, which limit the regression of such a column
LEVELS_AS_GROUPS = 10  # from so many, the levels of a factor in the formula count as groups too
LEVELS_DRAWN_WHOLE = 50  # dummies, from which a factor's holes get whole levels
LEVEL_CANDIDATES = 1000  # for each of those holes, in every draw but the first
FEWEST_OVERLAPPING = 10.0  # the least rows that columns with holes in the same rows are worth
MOST_REPEATED_ROWS = 20_000  # into which frequency weights split the incomplete rows, or one each

# Periods of a series, for the covariances that allow for serial correlation
CALENDAR_YEARS = 1700, 2200  # the years that a code of a calendar, such as 200001, may start with
SINGLE_STEP = 1.5  # times the smallest gap between times: the median of shorter gaps is one step

# Offsets that are not on the scale of the linear predictor (docs/guides/data.md)
MOST_CONTRADICTED_OFFSET = 30.0  # on that scale: a factor of 1e13 that the response does not show
EXPOSURE_GAINS = 0.1, 2.0  # per event, from taking the offset's logarithm: to warn, and to refuse
EXPOSURE_EVIDENCE = 10.0  # the gain in log-likelihood, over all the events, that chance may give

# Dependence over time (docs/guides/panels.md)
DEFAULT_LAGS = 2 / 3  # times the root of the number of periods

# The verdict of a calibration (docs/explanations/sets.md)
TOLERATED_SIZE = 1.4  # times the level
TOLERATED_MISSES = 1.6  # the same for intervals that miss
CLEAR_EXCESS = 2.0  # Monte Carlo errors, beyond which a rate is clearly off
MISFIT_DRAWS = 100  # responses with which the data's residuals are compared
MISFIT_DISTANCE = 3.0  # standard deviations over those, beyond which the data are unlike them
HOLE_CANDIDATES = 6  # for each row's holes in a sweep, beside the present values
MATCHED_TURNS = 4  # the rows of a matched set depend on each other, and move in so many turns
INHERITED_VARIANCE = 0.75  # the most of a drawn variance that the next draw inherits
LEAST_OUTCOME_DF = 2.0  # for drawing the dispersion of the response's model
LEAST_REGRESSION_DF = 3.0  # for drawing the residual variance of a chained equation

# Odd rows and weights (docs/guides/outliers.md). They shape notes and warnings, and no number.
FEW_ROWS = 5
ODD = 5.0  # standard deviations, for a cell
WILD_GAP = 3.0  # a wild residual over the largest ordinary one
CHANCE_HIDDEN = 0.01  # of the columns with odd cells, for a score that calls for a refit
SAMPLING_WEIGHTS = 5.0  # the log-likelihood ratio of sampling weights against precisions

# Treatment effects (docs/guides/treatment_effects.md)
ROWS_PER_UNION = 4  # with fewer in the smaller arm, only its own selection has a slope in each arm
ROWS_PER_COMMON_SLOPE = 5  # rows, or events, from which the outcome's model holds every control
ROWS_PER_DENSE_SLOPE = 1.5  # the same under method="dense"
# A slope for each arm needs this share of the information that a randomised treatment would give.
LEAST_SLOPE_INFORMATION = 0.1, 0.25  # for a main effect, and for a product
MOST_EXACT_LEVELS = 50  # subgroups whose variances count the errors of the working models
EVENTS_FOR_WALD = 30  # in each arm, from which Wald's test stands in for the score test (gradual)
LONGEST_EXTRAPOLATION = 1.0  # of η beyond all its fitted values; in marginal effects too
LEAST_EFFECT_RESIDUAL = 0.05  # the share of a residual that is left, whatever its leverage
EXTREME_PROPENSITY = 0.025  # overlap is poor if more than this share lies this near to 0 or 1
LEAST_EFFECTIVE_SHARE = 0.25  # or if the weights leave an arm this share of the smaller one's rows

# Other models (docs/reference/models.md)
# Above this risk, a binomial variance under the log link stops falling.
HIGHEST_RISK = 0.95, 0.7  # in the classical fit, and after a selection
POOLED_CURVATURE = 0.1  # the mean's share in a row's Hessian, in rlm's sandwich and in quantreg
QUANTILE_BANDWIDTH = 0.4  # times the residuals' spacing over Hall and Sheather's span
QUANTILE_LEAST_SPREAD = 0.1  # times that span and the median absolute deviation: the least spacing
QUANTILE_FARTHEST = 10.0  # times the residuals' spread: the most that either end of it counts for
QUANTILE_JITTER = 0.25  # times the step between tied responses: the least scale of the kernel
QUANTILE_COARSE = 3.0  # that step in standard errors, for smoothing a classical fit too (gradual)
QUANTILE_HEAPED = 0.05  # the share of the density that lies in heaps, for the same (gradual)
QUANTILE_MOST_TIED = 0.25  # of the rows: a quantile in a larger heap is refused
HEAP_NEIGHBOUR = 0.1  # of its rows: a tied value whose neighbours both have fewer is a heap
QUANTILE_STEADY = 0.05  # a bandwidth that would change by less than this share stays
QUANTILE_SHARPEST = 0.002  # of the bandwidth, for smoothing the loss of a classical fit
QUANTILE_NOTCH = 10.0  # widths of that loss, within which a fit counts as passing through a row
QUANTILE_NOTCH_DEPTH = 0.5  # the share of such a row's density that is not counted
LEAST_HUBER_SHARE = 0.1  # of the rows that count as within the quadratic part of rlm's loss
LEAST_OVERDISPERSION = 1e-4  # negbin's 1/theta times the mean count; below it the model is Poisson
MOST_OVERDISPERSION = 1e4  # the largest estimate of 1/theta
FINEST_COUNT = 1e-6  # the least that one Poisson count can be, as a share of the dispersion
LARGEST_VARIANCE_RATIO = 1e8  # of random intercepts to the residuals
MOST_CROSSED_LEVELS = 5000  # beside the largest random factor's; they take some minutes
PROBED_LEVELS = 100  # of each random factor, from which the information on the variances is taken
PAIRWISE_BINS = 20  # of the response, on which the pairwise model's base measure is fitted

# The cluster jackknife and the wild bootstrap (docs/guides/clusters.md)
RADEMACHER_UNITS = 12  # the fewest clusters that get random signs; fewer get Webb's six weights
MOST_JACKKNIFE_WORK = 1e8  # clusters × rows × (columns + 10), for a GLM to be refitted without each
MOST_HIDDEN_INFORMATION = 0.01  # the share of it that may lie in what single clusters fit exactly

# Responses simulated from a fit
CLEAR_OVERDISPERSION = 2.0  # standard errors by which counts must be overdispersed to be drawn so
LEAST_BETA_SIZE = 0.1  # the least sum of the parameters of a beta distribution for shares
MOST_SIMULATED_EVENTS = 0.95  # of the start-stop rows at risk: the most expected to have an event
MOST_SIMULATED_CORRELATION = 0.99  # between related rows, and from one time to the next

# Instruments (docs/guides/instruments.md)
CHANCE_INSTRUMENTS = 0.1
ROWS_PER_INSTRUMENT = 4  # which limit the instruments that are selected
ROWS_FOR_ALL_INSTRUMENTS = 2  # with more rows an instrument, all of them may be taken
SKEWED_INSTRUMENT_SCORE = 2.0  # the standardised score at which a sandwich's skewness is judged
STRONG_INSTRUMENT = 2.0  # times z(CHANCE_INSTRUMENTS)², for a squared first-stage statistic
STRONG_FOR_SARGAN = 5.0  # times the root of the instruments' number, for a first-stage F
INSTRUMENT_MARGIN = 2.0  # standard errors that a misfit of the strong instruments is allowed

# Many outcomes (docs/explanations/many_outcomes.md)
ROWS_PER_KEPT = 2  # with so many rows for each control, all are kept
ALWAYS_KEPT = 10  # and so are as few as this, while a degree of freedom is left
FEWEST_TO_SELECT = 5  # residual degrees of freedom
CHANCE_PAIR = 0.02  # over the number of candidates: the product of two p-values that selects one
CHANCE_POOLED = 1.0  # the same for a control that is common to all the outcomes
LARGEST_PAIR_PVALUE = 0.05  # in the outcome, however much a candidate goes with the target
PLAIN_EFFECT = 6.0  # the deviate from which the target is in an outcome's selection
LEAST_POOLED = 1.25  # such a control's mean squared correlation, over that of noise
POOLED_PASSES = 4  # of the selection of those controls
POOLED_EFFECT = 3.0  # standard errors: the most of an effect that the common selection sees
FEWEST_POOLED = 20  # outcomes, for selecting controls that are common to all
MOST_POOLED_SHARE = 0.2  # of the residual degrees of freedom, for those controls
MOST_PILOTS = 5000  # outcomes from which hidden factors and library sizes are estimated
MOST_POOLED = 2000  # the same for common controls and for the trend of the dispersion
MOST_PILOT_CELLS = 2**23  # many rows lower those numbers
FEWEST_PILOTS = 200  # but not below this
FEWEST_FOR_RATIOS = 50  # outcomes without a zero, for library sizes by the median ratio
SHARED_DISPERSIONS = 1e-4, 100.0  # the least and the largest α of the negative binomial
OUTCOMES_PER_BIN = 50  # for its trend
MOST_BINS = 20
PERMUTATIONS = 200  # of the target, for the tail that the outcomes have together
PERMUTED_CHANCE = 0.15  # the tail is matched where the largest statistic passes it this often
MOST_PERMUTED = 2500  # outcomes for that
FEWEST_PERMUTED = 100  # of them must look normal
OUTCOMES_PER_FACTOR = 10  # for each hidden factor
HIDDEN_EIGENVALUE = 1.1  # times the largest of noise, for hidden="auto" to take a factor
MOST_HIDDEN_SHARE = 1 / 3  # of the residual degrees of freedom, for the factors that it takes
FEW_HIDDEN = 3  # so many it may take all the same, up to half of those
RESPONDING_SHARE = 0.15  # of the outcomes; if more seem to respond, the variances are raised
HIDDEN_HUBER = 1.345  # the usual constants of the robust regression
HIDDEN_BISQUARE = 4.685
