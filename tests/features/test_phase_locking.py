import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import hilbert

from brakebci.features import phase_locking


def reference(x):
    phase = np.angle(hilbert(x))
    return np.abs(np.exp(1j * (phase[:, None] - phase)).mean(axis=2))


@given(st.integers(1, 12), st.integers(1, 200), st.floats(-3, 3))
@example(300, 5, 0)
@example(3, 20_000, 0)
@example(2, 1, 0)
@example(2, 2, 0)
def test_agrees_with_scipy(n_channels, n_samples, offset):
    x = np.random.default_rng(n_samples).standard_normal((n_channels, n_samples)) + offset
    locking = phase_locking(x)
    np.testing.assert_allclose(locking, reference(x), rtol=0, atol=1e-10)
    np.testing.assert_array_equal(locking, locking.T)
    np.testing.assert_array_equal(locking.diagonal(), 1)
    assert locking.max() <= 1


def test_tones_lock_at_any_lag_but_not_across_frequencies():
    turns = 2 * np.pi * np.arange(160) / 160
    locking = phase_locking([np.sin(10 * turns), 3 * np.sin(10 * turns + 1), np.sin(13 * turns)])
    np.testing.assert_allclose(locking, [[1, 1, 0], [1, 1, 0], [0, 0, 1]], atol=1e-12)


@pytest.mark.parametrize("level", [0, 0.1, -7e9])
def test_flat_channels_have_a_constant_phase(level):
    tone = np.sin(2 * np.pi * 7 * np.arange(131) / 131)
    locking = phase_locking([np.full(131, level), np.zeros(131), tone])
    np.testing.assert_allclose(locking, [[1, 1, 0], [1, 1, 0], [0, 0, 1]], atol=1e-12)


def test_float32_with_an_offset_keeps_its_small_phases():
    x = (np.random.default_rng(0).standard_normal((3, 160)) + 1e4).astype(np.float32)
    np.testing.assert_allclose(1 - phase_locking(x), 1 - reference(x.astype(float)), rtol=1e-5)
