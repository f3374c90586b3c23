"""Phase-locking value between every pair of channels."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from brakebci.features._inputs import as_signals
from brakebci.features._jit import kernel


def phase_locking(x: ArrayLike) -> NDArray[np.float64]:
    """Measure how steady the phase difference of each pair of channels is over the window.

    With ``phase`` the angle of the analytic signal, found by a Hilbert transform of the window::

        PLV[p, q] = | mean over t of exp(j (phase[p, t] - phase[q, t])) |

    Parameters
    ----------
    x : array_like, shape (n_channels, n_samples)
        Finite real signals in any unit. Band-pass them first: an offset is part of the analytic signal, and a large
        one holds the phase still. A flat channel has a constant phase, so two flat channels lock fully.

    Returns
    -------
    ndarray of float64, shape (n_channels, n_channels)
        Values from 0 to 1: symmetric, 1 on the diagonal.

    Raises
    ------
    ValueError
        If ``x`` is not as described above.

    References
    ----------
    Yuan, Yan, Chang and Zhang. 基于脑电信号空域特征的紧急制动行为识别 (recognising emergency braking from spatial
    features of EEG). Its equation 3 takes the mean over trials, which cannot run live.
    """
    real = as_signals(x)
    # The transform of an offset is zero, so leaving it out changes nothing but the rounding error.
    spectrum = fft.rfft(real - real[:, :1], workers=1)
    # The quarter turn leaves the 0 Hz and Nyquist bins imaginary, and irfft drops them as the transform requires.
    spectrum *= -1j
    imaginary = np.ascontiguousarray(fft.irfft(spectrum, real.shape[1], workers=1))
    _normalise(real, imaginary)
    return _mean_phasor_lengths(real, imaginary)


@kernel
def _normalise(real: NDArray[np.float64], imaginary: NDArray[np.float64]) -> None:
    """Scale each analytic sample to unit length in place; one of no length gets phase 0."""
    for channel in range(real.shape[0]):
        for t in range(real.shape[1]):
            a, b = real[channel, t], imaginary[channel, t]
            power = a * a + b * b
            scale = 1 / math.sqrt(power)
            real[channel, t] = a * scale if power > 0 else 1.0
            imaginary[channel, t] = b * scale if power > 0 else 0.0


@kernel(fastmath=True)
def _mean_phasor_lengths(cos: NDArray[np.float64], sin: NDArray[np.float64]) -> NDArray[np.float64]:
    n_channels, n_samples = cos.shape
    locking = np.empty((n_channels, n_channels))
    # Two channels against two uses each loaded value four times. An odd last channel stands in for its own partner.
    for p in range(0, n_channels, 2):
        for u in range(0, p + 1, 2):
            q, v = min(p + 1, n_channels - 1), min(u + 1, n_channels - 1)
            re_pu = im_pu = re_pv = im_pv = re_qu = im_qu = re_qv = im_qv = 0.0
            for t in range(n_samples):
                re_pu += cos[p, t] * cos[u, t] + sin[p, t] * sin[u, t]
                im_pu += sin[p, t] * cos[u, t] - cos[p, t] * sin[u, t]
                re_pv += cos[p, t] * cos[v, t] + sin[p, t] * sin[v, t]
                im_pv += sin[p, t] * cos[v, t] - cos[p, t] * sin[v, t]
                re_qu += cos[q, t] * cos[u, t] + sin[q, t] * sin[u, t]
                im_qu += sin[q, t] * cos[u, t] - cos[q, t] * sin[u, t]
                re_qv += cos[q, t] * cos[v, t] + sin[q, t] * sin[v, t]
                im_qv += sin[q, t] * cos[v, t] - cos[q, t] * sin[v, t]
            locking[p, u] = locking[u, p] = _mean_length(re_pu, im_pu, n_samples)
            locking[p, v] = locking[v, p] = _mean_length(re_pv, im_pv, n_samples)
            locking[q, u] = locking[u, q] = _mean_length(re_qu, im_qu, n_samples)
            locking[q, v] = locking[v, q] = _mean_length(re_qv, im_qv, n_samples)
    for p in range(n_channels):
        locking[p, p] = 1.0
    return locking


@kernel(fastmath=True)
def _mean_length(real_sum: float, imaginary_sum: float, n_samples: int) -> float:
    return min(math.sqrt(real_sum * real_sum + imaginary_sum * imaginary_sum) / n_samples, 1.0)
