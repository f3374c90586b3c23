import numpy as np
import pytest
from EntropyHub import FuzzEn
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.special import logsumexp
from scipy.stats import zscore

from brakebci.features import fuzzy_entropy


def reference(channel, m, r):
    z, log_sums = zscore(channel), []
    for length in (m, m + 1):
        templates = np.array([z[i : i + length] - z[i : i + length].mean() for i in range(len(z) - m)])
        log_sums.append(logsumexp(-(pdist(templates, "chebyshev") ** 2) / r))
    return log_sums[0] - log_sums[1]


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@given(st.integers(1, 3), st.integers(2, 150), st.integers(1, 8), st.floats(0.01, 5))
@example(300, 3, 2, 0.2)
@example(1, 2500, 2, 0.2)
@example(1, 40, 100, 0.2)
def test_any_shape_and_setting(n_channels, n_templates, m, r):
    x = noise(n_channels, n_templates + m)
    np.testing.assert_allclose(fuzzy_entropy(x, m, r), [reference(row, m, r) for row in x], rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(("n_samples", "m", "r"), [(5, 2, 1e-4), (200, 6, 1e-6), (200, 3, 1e-40)])
def test_similarities_that_all_underflow(n_samples, m, r):
    x = noise(1, n_samples)
    assert fuzzy_entropy(x, m, r)[0] == pytest.approx(reference(x[0], m, r), rel=1e-9)


@pytest.mark.parametrize("r", [5e-324, 1e308])
def test_extreme_tolerances_stay_finite(r):
    assert np.isfinite(fuzzy_entropy(noise(2, 30), r=r)).all()


@pytest.mark.parametrize("m", [2, 3])
def test_agrees_with_entropyhub(m):
    z = zscore(noise(200).cumsum())
    entropies, _, _ = FuzzEn(z, m=m, r=(0.2, 2))
    assert fuzzy_entropy([z], m)[0] == pytest.approx(entropies[-1], abs=1e-10)


def test_flat_channels_give_zero():
    np.testing.assert_array_equal(fuzzy_entropy([[0.0] * 30, [0.1] * 30]), 0)
