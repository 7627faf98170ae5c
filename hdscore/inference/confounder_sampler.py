"""The prior for weak confounders, and the Gibbs sampler that averages their bias over it.

Each of m candidates has an effect γ on the treatment and an effect β on the response. They are both
0, or come from one of K bivariate normal distributions, the slabs. Correlated candidates form a
block. The slabs' shares and each block's chance of holding an effect are integrated out, so a draw
needs only the counts of the other candidates. The effects β bias each of k estimates.
docs/explanations/confounding.md describes the prior in words.

Every random number has its own place, by sweep and by candidate. If rounding changes one decision,
the later ones still see the same numbers, and the chain soon returns to its course. Single
precision serves for what is used once. Sums that are carried along are in double precision, or
their rounding would grow until it changed decisions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hdscore import constants
from hdscore.inference.confounder_regressions import Equations
from hdscore.numerics.arrays import TINY, Array, Index, aligned
from hdscore.numerics.compiled import add, in_place, in_place_kernel, inlined
from hdscore.numerics.parallel import progress_bar

_single: Any = np.float32
_ACTIVE = 1e4  # lowers a candidate's threshold so far that it is always drawn anew
_SLACK = 0.18  # covers the error of the rough logarithms in a bound


@dataclass(frozen=True)
class Bias:
    """The posterior ``mean`` and ``variance`` of the bias of k estimates.

    ``noise`` is what is left of the initial fit's residual variance once the weak effects are out,
    as a share. ``probabilities`` are those that each candidate of the pool affects the response.
    """

    mean: Array
    variance: Array
    noise: Array
    probabilities: Array

    def widened(self, errors: Array) -> Array:
        """The standard errors of the corrected estimates, which are never below these ``errors``.

        A wide posterior means that the data show confounding but cannot place it, and the prior
        then shrinks the correction too far. A narrow one holds little but the prior's own doubt.
        So the variance counts for more in the first case, and for less in the second.
        """
        ratios = self.variance / errors**2
        added = self.variance * np.interp(ratios, constants.BIAS_RATIOS, constants.BIAS_FACTORS)
        return np.sqrt(np.maximum(errors**2 * self.noise + added, errors**2))


def average(
    equations: Equations, values: Array, errors: Array, noise: float, seed: int, bar: bool | None
) -> Bias:
    """The bias of the estimates ``values``, whose ``errors`` suppose the score variance ``noise``.

    The chain runs until another seed would move their statistics by little.
    """
    chain, batches = Chain(equations, seed), []
    sweeps, group_count = constants.BATCH_SWEEPS, constants.BATCH_GROUPS
    most_batches = constants.MOST_BATCHES * group_count
    noise_ratio = equations.noise / max(noise, TINY)
    with progress_bar(most_batches * sweeps, "sweep", bar) as advance:
        chain.run(constants.BURN_IN_SWEEPS)
        chain.state.matters[:] = 0
        while True:
            for _ in range(group_count):
                drawn = chain.run(sweeps)
                batches.append([drawn.mean(axis=0), np.mean(drawn**2, axis=0)])
                advance(sweeps)
            groups = np.reshape(batches, (group_count, -1, *np.shape(batches[0]))).mean(axis=1)
            moments = groups.mean(axis=0)
            bias = _from_moments(moments, noise_ratio)
            without_group = (group_count * moments - groups) / (group_count - 1)
            jackknifed = _from_moments(without_group, noise_ratio)
            work = chain.state.matters.sum() * 4 * len(equations.pool)
            if len(batches) >= most_batches or work > constants.MOST_SAMPLER_WORK:
                break
            if _monte_carlo_error(bias, jackknifed, values, errors) <= constants.MONTE_CARLO_ERROR:
                break
    return replace(bias, probabilities=chain.state.matters / (len(batches) * sweeps))


def _from_moments(moments: Array, noise_ratio: float) -> Bias:
    """The bias from the means of the draws and of their squares. A draw ends with the noise."""
    means, squares = moments[..., 0, :], moments[..., 1, :]
    variances = np.maximum(squares - means**2, 0.0)
    return Bias(means[..., :-1], variances[..., :-1], noise_ratio * means[..., -1:], np.empty(0))


def _monte_carlo_error(bias: Bias, jackknifed: Bias, values: Array, errors: Array) -> float:
    """The statistics' largest jackknife error. Each row of ``jackknifed`` lacks a group."""
    widened = bias.widened(errors)
    largest = constants.LARGEST_JUDGED * widened
    gaps = np.clip(values - bias.mean, -largest, largest)
    statistics = (gaps + bias.mean - jackknifed.mean) / jackknifed.widened(errors)
    return float(np.sqrt((constants.BATCH_GROUPS - 1) * statistics.var(axis=0).max()))


class Chain:
    """A run of the sampler, which starts with no effects."""

    def __init__(self, equations: Equations, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 0xC0F])  # apart from data of the same seed
        self.model = model = _model(equations)
        count = len(equations.pool)
        weights = slabs()[1].astype(np.float32)
        scores = aligned(equations.scores.shape)
        scores[:] = equations.scores
        tallies = np.zeros((2, model.sizes.max() + 1), np.intp)
        tallies[0, 0], tallies[1] = len(model.sizes), np.bincount(model.sizes)
        self.state = State(
            scores=scores,
            squares=equations.df.copy(),
            bias=np.zeros(equations.slopes.shape[1]),
            effects=np.zeros((2, count)),
            labels=np.full(count, -1, np.intp),
            counts=weights,
            within=np.zeros_like(model.sizes),
            tallies=tallies,
            matters=np.zeros(count),
        )
        shapes = model.base.shape, (7, len(weights)), weights.shape, (count,), model.sizes.shape
        self.room = Room(*(aligned(shape, np.float32) for shape in shapes))

    def run(self, sweeps: int) -> Array:
        """A row for each sweep, with the biases and then the response's residual variance."""
        rng, count = self.rng, len(self.model.blocks)
        df = self.model.df + self.model.prior_rows
        draws = Draws(
            uniforms=rng.random((sweeps, count + 1), np.float32),
            offsets=rng.integers(16 * sweeps, size=sweeps, dtype=np.intp),
            normals=rng.standard_normal(16 * sweeps + 2 * count),
            chi2=_chi_squared(df, rng.standard_normal((sweeps, 2))),
        )
        out = np.empty((sweeps, len(self.state.bias) + 1))
        run_sweeps(self.model, self.state, self.room, draws, out)
        return out


def _chi_squared(df: Array, normals: Array) -> Array:
    """χ² draws by Wilson and Hilferty's cube, which takes the same random numbers for any df."""
    spread = 2 / (9 * df)
    return df * np.maximum(1 - spread + np.sqrt(spread) * normals, 0.2) ** 3


# The prior.


def slabs() -> tuple[Array, Array]:
    """The slabs' rows var γ, cov(γ, β) and var β, as 3 x K, and their Dirichlet weights.

    A slab is a thin ellipse at some angle, so that the ratio of the two effects is learnt. Those
    along an axis hold the columns that move only the treatment, or only the response.
    """
    angles = np.pi * np.arange(constants.SLAB_ANGLES) / constants.SLAB_ANGLES
    cos, sin = np.cos(angles).round(12), np.sin(angles).round(12)
    across = constants.SLAB_THICKNESS**2 * (cos * sin != 0)
    shapes = np.array(
        [cos**2 + across * sin**2, cos * sin * (1 - across), sin**2 + across * cos**2]
    )
    weights = np.where(cos * sin == 0, constants.SLAB_ALONG_AXIS, 1.0)
    covariances = np.kron(np.square(constants.SLAB_SIZES), shapes)
    return covariances, np.kron(constants.SLAB_WEIGHTS, weights)


def _model(equations: Equations) -> GibbsModel:
    """The equations with the prior's tables."""
    covariances, weights = slabs()
    sizes = np.bincount(equations.blocks).astype(np.intp)
    grid = expit(np.linspace(*constants.EFFECT_SHARE_LOGITS, constants.EFFECT_SHARE_POINTS))
    evenness = np.repeat(constants.BLOCK_EVENNESS, len(grid))
    shares = np.resize(grid, len(evenness))
    steps = np.arange(sizes.max())[:, None]

    def log_rising(start: Array) -> Array:
        """The log rising factorials of ``start * evenness``, each term over ``evenness``."""
        return np.vstack([0 * start, np.log(start + steps / evenness).cumsum(axis=0)])

    base = weights.sum() * np.log(shares) + np.log1p(-shares)
    base -= np.bincount(sizes) @ log_rising(np.ones(len(shares)))
    # Large effects must be the rarer, or they would explain more variance than there is.
    explained = (covariances[0] + covariances[2]) / (constants.SLAB_ROOM * equations.df[0])
    factors = equations.share / (_chances_of_pooling(covariances, equations.share) + explained)
    return GibbsModel(
        correlations=equations.correlations,
        df=equations.df,
        prior_rows=constants.NOISE_PRIOR_ROWS,
        slopes=np.ascontiguousarray(equations.slopes),
        blocks=equations.blocks.astype(np.uint32),
        sizes=sizes,
        slabs=np.vstack([covariances, factors]),
        present=(shares * evenness).astype(np.float32),
        absent=((1 - shares) * evenness).astype(np.float32),
        base=base.astype(np.float32),
        log_present=log_rising(shares).astype(np.float32),
        log_absent=log_rising(1 - shares).astype(np.float32),
    )


def _chances_of_pooling(covariances: Array, share: float) -> Array:
    """The chance that a column of each slab has scores among the largest ``share`` of them all."""
    matrices = covariances[[0, 1, 1, 2]].T.reshape(-1, 2, 2)
    along = np.cos(np.pi * np.arange(32) / 32)[:, None] ** 2
    narrow, wide = 1 + np.linalg.eigvalsh(matrices).T
    return np.mean(share ** (1 / (narrow * along + wide * (1 - along))), axis=0)


# The compiled sweeps.


class GibbsModel(NamedTuple):
    """The data and the prior. The last five fields are for a grid of beta distributions.

    A block's chance of holding an effect is Beta(``present``, ``absent``). The log-probability of a
    grid point is ``base`` plus, for each block, a row of ``log_present`` for its count of effects
    and a row of ``log_absent`` for its count of zeros.
    """

    correlations: Array  # 2 x m x m
    df: Array
    prior_rows: float  # what the prior on each noise variance is worth; it is centred on 1
    slopes: Array  # m x k
    blocks: Array  # each candidate's block
    sizes: Index  # of the blocks
    slabs: Array  # rows of var γ, cov, var β, and a factor on the slab's probability
    present: Array
    absent: Array
    base: Array
    log_present: Array
    log_absent: Array


class State(NamedTuple):
    """Where the chain is."""

    scores: Array  # 2 x m, at the present residuals
    squares: Array  # of each equation's residuals
    bias: Array  # of each of the k estimates
    effects: Array  # 2 x m
    labels: Index  # each candidate's slab, or −1
    counts: Array  # each slab's prior weight, plus its number of candidates
    within: Index  # each block's number of effects
    tallies: Index  # the number of blocks with so many effects, and with so many zeros
    matters: Array  # how often each candidate has had an effect on the response


class Room(NamedTuple):
    """Working space."""

    grid: Array
    posterior: Array  # 7 x K: a slab's covariance given the scores, its root, and its weight
    chances: Array  # of the slabs, for one candidate
    thresholds: Array  # log₂ of each candidate's uniform number
    odds: Array  # log₂ of the prior odds of one more effect in each block


class Draws(NamedTuple):
    """The random numbers of some sweeps. A sweep reads ``normals`` from its own offset on."""

    uniforms: Array  # a row a sweep: one for each candidate, and one for the grid
    offsets: Index
    normals: Array
    chi2: Array  # a row a sweep: one for each equation


@in_place_kernel
def run_sweeps(model: GibbsModel, state: State, room: Room, draws: Draws, out: Array) -> None:
    """Draw every candidate once for each row of ``out``, which gets the biases and the noise."""
    count = len(model.blocks)
    for sweep in range(len(out)):
        uniforms = draws.uniforms[sweep]
        point = _grid_point(model, state.tallies, room.grid, uniforms[count])
        present, absent = model.present[point], model.absent[point]
        for block in range(len(room.odds)):
            inside = state.within[block]
            room.odds[block] = _log_odds(present, absent, inside, model.sizes[block])
        for j in range(count):
            room.thresholds[j] = _log2(uniforms[j]) - _single(_ACTIVE) * (state.labels[j] >= 0)
        first = (state.squares[0] + model.prior_rows) / draws.chi2[sweep, 0]
        second = (state.squares[1] + model.prior_rows) / draws.chi2[sweep, 1]
        normals = draws.normals[draws.offsets[sweep] :]
        _sweep(model, state, room, uniforms, normals, present, absent, first, second)
        for k in range(len(state.bias)):
            out[sweep, k] = state.bias[k]
        out[sweep, len(state.bias)] = state.squares[1] / model.df[1]


@inlined
def _sweep(
    model: GibbsModel,
    state: State,
    room: Room,
    uniforms: Array,
    normals: Array,
    present: float,
    absent: float,
    first: float,
    second: float,
) -> None:
    """Draw each candidate's effects, given the two noise variances.

    ``first`` is that of the treatment and ``second`` that of the response. u and v are a
    candidate's standardised scores in these two equations, with its present effects put back.
    """
    scores, effects, counts, slabs = state.scores, state.effects, state.counts, room.posterior
    first_sd, second_sd = math.sqrt(first), math.sqrt(second)
    widest = _condition(model.slabs, slabs, first_sd, second_sd)
    total, weight = 0.0, 0.0
    for k in range(len(counts)):
        total, weight = total + counts[k], weight + counts[k] * slabs[6, k]
    rate = widest / (2 * math.log(2))
    j = -1
    one: Any = np.intp(1)  # for literals, numba would compile two copies of `_count`
    while True:
        level = _log2(_single(weight / total)) + _single(_SLACK)
        rates = rate / first, rate / second
        j = _next(j + 1, scores, room.thresholds, room.odds, model.blocks, rates, level)
        if j == len(model.blocks):
            return
        block, slab = model.blocks[j], state.labels[j]
        size = model.sizes[block]
        if slab >= 0:
            total, weight = total - 1, weight - slabs[6, slab]
            _count(counts, state.within, state.tallies, slab, block, size, -one)
        u = (scores[0, j] + effects[0, j]) / first_sd
        v = (scores[1, j] + effects[1, j]) / second_sd
        top = _single(widest * (u * u + v * v) / 2)
        some = _weigh(slabs, counts, room.chances, _single(u), _single(v), top)
        against = (absent + size - 1 - state.within[block]) / (present + state.within[block])
        pick = uniforms[j] * (some + _exp(-top) * total * against)
        slab, gamma, beta = -1, 0.0, 0.0
        if pick < some:
            slab = _drawn(room.chances, _single(pick))
            a, b = normals[2 * j], normals[2 * j + 1]
            gamma = first_sd * (slabs[0, slab] * u + slabs[1, slab] * v + slabs[3, slab] * a)
            beta = slabs[1, slab] * u + slabs[2, slab] * v + slabs[4, slab] * a + slabs[5, slab] * b
            beta *= second_sd
            total, weight = total + 1, weight + slabs[6, slab]
            _count(counts, state.within, state.tallies, slab, block, size, one)
        state.labels[j] = slab
        state.matters[j] += beta != 0
        room.odds[block] = _log_odds(present, absent, state.within[block], size)
        for k in range(len(state.bias)):
            state.bias[k] += (beta - effects[1, j]) * model.slopes[j, k]
        for side in range(2):
            drawn = beta if side else gamma
            step = drawn - effects[side, j]
            if step != 0:
                state.squares[side] += step * (step - 2 * scores[side, j])
                add(scores[side], -step, model.correlations[side, j])
                effects[side, j] = drawn


@in_place
def _next(
    start: int,
    scores: Array,
    thresholds: Array,
    odds: Array,
    blocks: Array,
    rates: tuple[float, float],
    level: float,
) -> int:
    """The next candidate whose uniform number is below a bound on its odds of an effect.

    The others would stay at 0, and that is most of them.
    """
    j, end = np.uint64(start), np.uint64(len(blocks))  # unsigned, which spares checks of the sign
    while j < end:
        u, v = scores[0, j], scores[1, j]
        if rates[0] * u * u + rates[1] * v * v + level + odds[blocks[j]] >= thresholds[j]:
            break
        j += np.uint64(1)
    return int(np.int64(j))


@in_place
def _condition(prior: Array, out: Array, first_sd: float, second_sd: float) -> float:
    """Fill in the slabs' posteriors at these noise levels; returns a bound on their variances."""
    widest = 0.0
    for k in range(prior.shape[1]):
        a, c = prior[0, k] / first_sd**2, prior[2, k] / second_sd**2
        b = prior[1, k] / (first_sd * second_sd)
        determinant = (1 + a) * (1 + c) - b * b
        first, shared = (a * (1 + c) - b * b) / determinant, b / determinant
        second = (c * (1 + a) - b * b) / determinant
        slope = shared / math.sqrt(first) if first > 0 else 0.0
        out[0, k], out[1, k], out[2, k] = first, shared, second
        out[3, k], out[4, k] = math.sqrt(first), slope
        out[5, k] = math.sqrt(max(second - slope * slope, 0.0))
        out[6, k] = prior[3, k] / math.sqrt(determinant)
        widest = max(widest, 1 - 1 / (1 + a + c))
    return widest


@in_place
def _weigh(slabs: Array, counts: Array, out: Array, u: float, v: float, top: float) -> float:
    """Each slab's weight for the scores u and v, over exp(``top``); returns their sum."""
    total = _single(0)
    uu, vv, uv = _single(0.5) * u * u, _single(0.5) * v * v, u * v
    for k in range(len(out)):
        power = slabs[0, k] * uu + slabs[1, k] * uv + slabs[2, k] * vv - top
        out[k] = counts[k] * slabs[6, k] * _exp(power)
        total += out[k]
    return total


@inlined
def _grid_point(model: GibbsModel, tallies: Array, grid: Array, uniform: float) -> int:
    """Draw the mean and the evenness of the blocks' chances."""
    for k in range(len(grid)):
        grid[k] = model.base[k]
    for count in range(1, tallies.shape[1]):
        if tallies[0, count]:
            add(grid, _single(tallies[0, count]), model.log_present[count])
        if tallies[1, count]:
            add(grid, _single(tallies[1, count]), model.log_absent[count])
    top, total = grid[0], _single(0)
    for k in range(len(grid)):
        top = max(top, grid[k])
    for k in range(len(grid)):
        grid[k] = _exp(grid[k] - top)
        total += grid[k]
    return _drawn(grid, uniform * total)


@in_place
def _drawn(weights: Array, pick: float) -> int:
    """The place at which the running sum of the weights passes ``pick``."""
    place, total = 0, _single(0)
    for k in range(len(weights) - 1):
        total += weights[k]
        place += int(total < pick)
    return place


@in_place
def _count(
    counts: Array, within: Index, tallies: Index, slab: int, block: int, size: int, change: int
) -> None:
    """Count one effect more or less."""
    before = within[block]
    counts[slab] += change
    within[block] = before + change
    tallies[0, before] -= 1
    tallies[0, before + change] += 1
    tallies[1, size - before] -= 1
    tallies[1, size - before - change] += 1


@in_place
def _log_odds(present: float, absent: float, inside: int, size: int) -> float:
    """Roughly log₂ of the odds of one more effect in a block with ``inside`` of them."""
    others = _single(np.int32(max(size - 1 - inside, 0)))
    return _log2(present + _single(np.int32(inside))) - _log2(absent + others)


@in_place
def _log2(x: float) -> float:
    """At most 0.09 below log₂ x, read off the bits."""
    return _single(_single(x).view(np.int32)) * _single(2.0**-23) - _single(127)


@in_place
def _exp(x: float) -> float:
    """exp(x) to four digits for x up to 0, which is all that a probability needs here."""
    twos = max(x, _single(-80)) * _single(1 / math.log(2))
    whole = np.floor(twos + _single(0.5))
    r = (twos - whole) * _single(math.log(2))
    series = _single(0.5) + r * (_single(1 / 6) + r * _single(1 / 24))
    power = np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)
    return (_single(1) + r * (_single(1) + r * series)) * power
