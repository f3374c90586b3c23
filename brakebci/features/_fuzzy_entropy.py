"""Fuzzy entropy of each channel."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brakebci.features._inputs import as_template_length, as_tolerance, as_z_scores
from brakebci.features._jit import kernel

# Taylor coefficients of 2 ** -f, highest power first; for |f| <= 0.5 the relative error is below 1e-14.
HALVING_SERIES = tuple((-math.log(2)) ** power / math.factorial(power) for power in range(11, -1, -1))
# Similarities stop falling at 2 ** -MAX_HALVINGS, which a sum above MIN_TRUSTED_SUM does not feel.
MAX_HALVINGS = 1000.0
MIN_TRUSTED_SUM = 1e-250
# Below this tolerance d ** 2 / r could overflow.
MIN_TOLERANCE = 1e-290
# Distances are gathered across templates, so that the exponentials run in long loops within the first-level cache.
BATCH_SIZE = 2048


def fuzzy_entropy(x: ArrayLike, m: int = 2, r: float = 0.2) -> NDArray[np.float64]:
    """Measure the irregularity of each channel.

    Each channel is z-scored, and each of its first ``N - m`` templates loses its own mean. With ``d`` the largest
    absolute difference between two templates::

        S(length) = sum over distinct pairs of exp(-d ** 2 / r)
        FuzzyEn = ln(S(m) / S(m + 1))

    Parameters
    ----------
    x : array_like, shape (n_channels, n_samples)
        Finite real signals in any unit, of at least ``m + 2`` samples.
    m : int
        Template length in samples, 1 or more.
    r : float
        Width of the similarity function, in squared population standard deviations, above 0.

    Returns
    -------
    ndarray of float64, shape (n_channels,)
        Finite entropies in nats; 0 for a flat channel.

    Raises
    ------
    ValueError
        If an argument is not as described above.

    References
    ----------
    Zhang, Qiu, Lin, Zou and Bai (2020). Construction and application of functional brain network based on entropy.
    """
    z = as_z_scores(x)
    m, r = as_template_length(m, z.shape[1], min_templates=2), max(as_tolerance(r), MIN_TOLERANCE)
    n_templates = z.shape[1] - m
    return np.array([_log_sum(row, n_templates, m, r) - _log_sum(row, n_templates, m + 1, r) for row in z])


def _log_sum(z: NDArray[np.float64], n_templates: int, length: int, r: float) -> float:
    total, nearest = _similarity_sum(z, n_templates, length, r, 0.0)
    if total >= MIN_TRUSTED_SUM:
        return math.log(total)
    # Every term underflowed, so sum them relative to the largest.
    total, _ = _similarity_sum(z, n_templates, length, r, nearest)
    return math.log(total) - nearest * nearest / r


@kernel
def _similarity_sum(
    z: NDArray[np.float64], n_templates: int, length: int, r: float, base: float
) -> tuple[float, float]:
    """Return the sum of ``exp((base ** 2 - d ** 2) / r)`` over pairs, and the least ``d`` if that sum is tiny."""
    means = np.empty(n_templates)
    for i in range(n_templates):
        total = 0.0
        for k in range(length):
            total += z[i + k]
        means[i] = total / length
    distances = np.empty(BATCH_SIZE + n_templates)
    total, nearest, n_pending = 0.0, math.inf, 0
    for i in range(1, n_templates):
        _distances_to_earlier(z, means, i, length, distances[n_pending:])
        n_pending += i
        if n_pending >= BATCH_SIZE or i == n_templates - 1:
            total += _sum_gaussians(distances[:n_pending], r, base)
            if total < MIN_TRUSTED_SUM:
                for j in range(n_pending):
                    nearest = min(nearest, distances[j])
            n_pending = 0
    return total, nearest


@kernel
def _distances_to_earlier(
    z: NDArray[np.float64], means: NDArray[np.float64], i: int, length: int, distances: NDArray[np.float64]
) -> None:
    for j in range(i):
        distances[j] = 0.0
    for k in range(length):
        value, shifted = z[i + k] - means[i], z[k:]
        for j in range(i):
            distances[j] = max(distances[j], abs(shifted[j] - means[j] - value))


@kernel(fastmath=True)
def _sum_gaussians(distances: NDArray[np.float64], r: float, base: float) -> float:
    # The C library's exp would keep this loop from being vectorised.
    halvings_per_square = 1 / (r * math.log(2))
    total = 0.0
    for j in range(len(distances)):
        halvings = min((distances[j] - base) * (distances[j] + base) * halvings_per_square, MAX_HALVINGS)
        whole = np.int32(halvings + 0.5)
        fraction = halvings - whole
        series = 0.0
        for coefficient in HALVING_SERIES:
            series = series * fraction + coefficient
        total += series * np.int64((1023 - whole) << 52).view(np.float64)
    return total
