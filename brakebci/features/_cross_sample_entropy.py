"""Cross-sample entropy between every pair of channels."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brakebci.features._inputs import as_template_length, as_tolerance, as_z_scores
from brakebci.features._jit import kernel
from brakebci.features._template_matches import count_template_matches


def cross_sample_entropy(x: ArrayLike, m: int = 2, r: float = 0.2) -> NDArray[np.float64]:
    """Measure how unpredictable each channel's patterns are from those of each other channel.

    Each channel is z-scored. Of the first ``N - m`` templates of two channels, ``B`` counts the pairs whose ``m``
    values all differ by ``r`` or less, and ``A`` those whose ``m + 1`` values do::

        CsEn = ln(B / A), or 2 ln(N - m) when A = 0

    Parameters
    ----------
    x : array_like, shape (n_channels, n_samples)
        Finite real signals in any unit, of more than ``m`` samples. A flat channel counts as all zeros.
    m : int
        Template length in samples, 1 or more.
    r : float
        Tolerance in population standard deviations, above 0.

    Returns
    -------
    ndarray of float64, shape (n_channels, n_channels)
        Entropies in nats: symmetric, finite, 0 on the diagonal. Low values mean strong coupling.

    Raises
    ------
    ValueError
        If an argument is not as described above.

    References
    ----------
    Zhang, Liao, Zhang and Huang (2021). Emergency braking intention detect system based on K-order propagation
    number algorithm: a network perspective.
    """
    z = as_z_scores(x)
    m, r = as_template_length(m, z.shape[1], min_templates=1), as_tolerance(r)
    return _log_ratios(count_template_matches(z, m, r), z.shape[1] - m)


@kernel
def _log_ratios(counts: NDArray[np.int64], n_templates: int) -> NDArray[np.float64]:
    n_channels = len(counts)
    entropy = np.empty((n_channels, n_channels))
    for p in range(n_channels):
        entropy[p, p] = 0.0
        for q in range(p):
            n_short, n_long = counts[p, q, 0], counts[p, q, 1]
            entropy[p, q] = entropy[q, p] = math.log(n_short / n_long) if n_long else 2 * math.log(n_templates)
    return entropy
