"""Phase-locking value between every pair of channels."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from brakebci.features._inputs import as_signals


def phase_locking(x: ArrayLike) -> NDArray[np.float64]:
    """Return the (channels, channels) phase-locking values of ``x``, of shape (channels, samples)."""
    phasors = np.exp(1j * np.angle(signal.hilbert(as_signals(x))))
    locking: NDArray[np.float64] = np.abs(np.einsum("pt,qt->pq", phasors, phasors.conj())) / phasors.shape[1]
    return locking
