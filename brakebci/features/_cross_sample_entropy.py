"""Cross-sample entropy between every pair of channels."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brakebci.features._inputs import as_template_length, as_tolerance, as_z_scores
from brakebci.features._jit import kernel


def cross_sample_entropy(x: ArrayLike, m: int = 2, r: float = 0.2) -> NDArray[np.float64]:
    """Return the (channels, channels) cross-sample entropies of ``x``, of shape (channels, samples)."""
    z = as_z_scores(x)
    return _entropies(z, as_template_length(m, z.shape[1], min_templates=1), as_tolerance(r))


@kernel
def _entropies(z: NDArray[np.float64], m: int, r: float) -> NDArray[np.float64]:
    n_channels, n_templates = z.shape[0], z.shape[1] - m
    entropy = np.zeros((n_channels, n_channels))
    for p in range(n_channels):
        for q in range(p):
            short = long = 0
            for i in range(n_templates):
                for j in range(n_templates):
                    k = 0
                    while k <= m and abs(z[p, i + k] - z[q, j + k]) <= r:
                        k += 1
                    short += k >= m
                    long += k > m
            entropy[p, q] = entropy[q, p] = math.log(short / long) if long else 2 * math.log(n_templates)
    return entropy
