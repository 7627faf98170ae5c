"""The upper tail of Q = ‖Lᵀz‖², for n × k loadings L and a random vector z over the rows.

:func:`normal_tail` is exact if z is normal and is scaled to a fixed length. :func:`resampled_tail`
is for a z whose entries are permuted, or get random signs. Both keep their relative precision far
out, where plain draws would have to be counted in millions.
"""

from __future__ import annotations

import math

import numpy as np

from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.compiled import in_place, inlined, kernel

# The path of integration is a hyperbola, which crosses the real axis at the saddlepoint.
_STEP, _BEND, _MOST_POINTS = 0.25, 0.3, 200  # these give about five digits, and at worst two
_NEGLIGIBLE = 1e-8

KEPT = 1 / 3  # the share of the draws that pass from one level of the splitting to the next
_TIE = 1e-9  # values of Q that differ by less than this share are equal


@kernel
def normal_tail(values: Array, df: float, ratio: float) -> float:
    """The logarithm of the chance that Q / ‖z‖² is above ``ratio``, for a normal z.

    z has ``df`` dimensions, and LᵀL has at most so many eigenvalues that are not 0, the ``values``.
    The event is that Σ (λ − ratio) χ² is positive, with a χ² of one degree of freedom for each
    dimension. Its chance is found by inverting the moment generating function (Imhof, 1961).
    """
    size = len(values)
    weights, counts = np.empty(size + 1), np.ones(size + 1)
    counts[size] = max(df - size, 0.0)
    mean = squares = highest = lowest = 0.0
    for j in range(size + 1):
        weights[j] = (values[j] if j < size else 0.0) - ratio
        if counts[j] == 0:
            weights[j] = 0.0
        mean += counts[j] * weights[j]
        squares += counts[j] * weights[j] ** 2
        highest, lowest = max(highest, weights[j]), min(lowest, weights[j])
    if lowest >= -_TIE * ratio:
        return 0.0
    if highest <= 0:
        return -np.inf

    # The smaller tail is integrated, through the minimum of K(s) − log|s| on its side of 0.
    low, high = (0.0, 0.5 / highest) if mean < 0 else (0.5 / lowest, 0.0)
    centre = math.copysign(min((2 * squares) ** -0.5, (high - low) / 2), low + high)
    curvature = 1.0
    for _ in range(200):
        slope, curvature = -1 / centre, 1 / centre**2
        for j in range(size + 1):
            term = weights[j] / (1 - 2 * centre * weights[j])
            slope += counts[j] * term
            curvature += 2 * counts[j] * term**2
        if slope**2 < 1e-6 * curvature:
            break
        low, high = (centre, high) if slope < 0 else (low, centre)
        step = centre - slope / curvature
        centre = step if low < step < high else (low + high) / 2

    width, peak, total = curvature**-0.5, 0.0, 0.0
    for point in range(_MOST_POINTS):
        sinh, cosh = math.sinh(point * _STEP), math.cosh(point * _STEP)
        x, y = centre + width * _BEND * (cosh - 1), width * sinh
        logarithm = angle = 0.0
        for j in range(size + 1):
            a, b = 2 * x * weights[j], 2 * y * weights[j]
            logarithm -= counts[j] * math.log1p(a * a + b * b - 2 * a) / 4
            angle += counts[j] * math.atan2(b, 1 - a) / 2
        if point == 0:
            peak = logarithm
        dx, dy = width * _BEND * sinh, width * cosh
        length = math.exp(logarithm - peak) * math.sqrt((dx * dx + dy * dy) / (x * x + y * y))
        angle += math.atan2(dy, dx) - math.atan2(y, x)
        total += length * math.sin(angle) * (1.0 if point else 0.5)
        if length < _NEGLIGIBLE * abs(total):
            break
    total *= _STEP / math.pi
    if centre > 0:
        return min(peak + math.log(total), 0.0)
    return min(math.log1p(total * math.exp(peak)), 0.0)


@kernel
def resampled_tail(
    loadings: Array, atoms: Array, runs: Index, goal: float, floor: float, count: int, seed: int
) -> tuple[float, float]:
    """The logarithm of the chance that Q reaches ``goal``, and the value that it is the chance of.

    z is the ``atoms``, permuted within runs of rows. ``runs`` has a row for each row of the
    loadings, with the start and the length of its run. If it is empty, the atoms get random signs.

    This is multilevel splitting, as in Au and Beck (2001). Of ``count`` draws the highest third are
    kept and copied. The copies are stirred by random swaps that keep Q above that level. The chance
    is the product of the shares that were kept. The search stops short of the goal when its
    logarithm has fallen below ``floor``.
    """
    n, k = loadings.shape
    draws, sums, values = np.empty((count, n)), np.zeros((count, k)), np.empty(count)
    state, kept = np.empty(1, np.uint64), np.empty(count, np.intp)
    state[0] = seed
    for b in range(count):
        values[b] = _draw(loadings, atoms, runs, draws[b], sums[b], state)
    logarithm, goal = 0.0, goal * (1 - _TIE)
    while True:
        reached = _above(values, goal, kept)
        if reached >= KEPT / 2 * count:
            return logarithm + math.log(reached / count), goal
        # The draw at the level is kept too. That raises the chance by about as much as its Monte
        # Carlo error raises the rate of false rejections.
        level = _ranked(values, int(KEPT * count), kept) * (1 - _TIE)
        if _above(values, level, kept) == count:  # most of them tie
            level = min(max(level * (1 + 3 * _TIE), 1e-300), goal)
        survivors = _above(values, level, kept)
        if survivors == 0:
            return logarithm, goal
        logarithm += math.log(survivors / count)
        if logarithm < floor:
            return logarithm, level
        turn = 0
        for b in range(count):
            if values[b] < level:
                source = kept[turn % survivors]
                turn += 1
                for i in range(n):
                    draws[b, i] = draws[source, i]
                for j in range(k):
                    sums[b, j] = sums[source, j]
                values[b] = _stir(loadings, runs, draws[b], sums[b], values[source], level, state)


@inlined
def _random(state: Array, bound: int) -> int:
    """A whole number below ``bound``, from the generator SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.intp(((bits >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32))  # type: ignore[return-value]


@in_place
def _draw(loadings: Array, atoms: Array, runs: Index, z: Array, sums: Array, state: Array) -> float:
    """Fill z with a draw and ``sums`` with Lᵀz, and return Q."""
    for i in range(len(z)):
        if len(runs):
            other = runs[i, 0] + _random(state, i - runs[i, 0] + 1)
            z[i] = z[other]
            z[other] = atoms[i]
        else:
            z[i] = atoms[i] * (2 * _random(state, 2) - 1)
    for i in range(len(z)):
        for j in range(len(sums)):
            sums[j] += z[i] * loadings[i, j]
    value = 0.0
    for j in range(len(sums)):
        value += sums[j] ** 2
    return value


@in_place
def _stir(
    loadings: Array, runs: Index, z: Array, sums: Array, value: float, level: float, state: Array
) -> float:
    """Try a swap or a change of sign for each row, and make those that keep Q at the ``level``."""
    n, swaps = len(z), len(runs) > 0
    for _ in range(n):
        first = second = _random(state, n)
        change, share = -2 * z[first], 0.0
        if swaps:
            second = runs[first, 0] + _random(state, runs[first, 1])
            change, share = z[second] - z[first], 1.0
        if change == 0:
            continue
        one, other, taken, tried = loadings[first], loadings[second], share * change, 0.0
        for j in range(len(sums)):
            moved = sums[j] + change * one[j] - taken * other[j]
            tried += moved * moved
        if tried >= level:
            for j in range(len(sums)):
                sums[j] += change * one[j] - taken * other[j]
            value = tried
            z[first], z[second] = (z[second], z[first]) if swaps else (-z[first], -z[first])
    return value


@in_place
def _above(values: Array, level: float, places: Index) -> int:
    """The number of values at or above the level, whose ``places`` are listed."""
    found = 0
    for b in range(len(values)):
        if values[b] >= level:
            places[found] = b
            found += 1
    return found


@in_place
def _ranked(values: Array, rank: int, places: Index) -> float:
    """The value that has ``rank`` others above it, by bisection. ``places`` is room to work in."""
    low = high = 0.0
    for value in values:
        high = max(high, value)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _above(values, middle, places) > rank else (low, middle)
    return low
