"""Fuzzy entropy of each channel."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brakebci.features._inputs import as_template_length, as_tolerance, as_z_scores
from brakebci.features._jit import kernel


def fuzzy_entropy(x: ArrayLike, m: int = 2, r: float = 0.2) -> NDArray[np.float64]:
    """Return the (channels,) fuzzy entropies of ``x``, of shape (channels, samples)."""
    z = as_z_scores(x)
    m, r = as_template_length(m, z.shape[1], min_templates=2), as_tolerance(r)
    n = z.shape[1] - m
    return np.array([math.log(_similarity(row, n, m, r) / _similarity(row, n, m + 1, r)) for row in z])


@kernel
def _similarity(z: NDArray[np.float64], n_templates: int, length: int, r: float) -> float:
    total = 0.0
    for i in range(n_templates):
        for j in range(i):
            offset = distance = 0.0
            for k in range(length):
                offset += (z[i + k] - z[j + k]) / length
            for k in range(length):
                distance = max(distance, abs(z[i + k] - z[j + k] - offset))
            total += math.exp(-distance * distance / r)
    return total
