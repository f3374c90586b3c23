"""Which channels can be trusted, and the repair of those that cannot."""

import math

import numpy as np

from brakebci.features._jit import kernel
from brakebci.signals import BoolArray, Float32Array, Float64Array, IntArray

GOOD, NOT_FINITE, FLAT, RAILED = 0, 1, 2, 3
FAULT_NAMES = {NOT_FINITE: "nan", FLAT: "flat", RAILED: "railed"}

_FLAT_AFTER_S = 0.2
_RECOVERY_S = 0.5
# The rail depends on the amplifier's gain, so a channel stuck anywhere beyond this counts as railed.
_RAIL_UV = 1000.0
# Beyond any amplifier's range: a filler for lost samples, or garbage that would overflow float32 further on.
_ABSURD_UV = 9e6

_NOISE_MEMORY_S = 0.5
# A channel is noisy when its unexplained power is this many times that at calibration, and that of its fellows.
_NOISY_POWER, _QUIET_POWER = 16.0, 6.0
_POWER_CAP = 400.0


class RawWatch:
    """Finds dead channels in the raw values, before a filter makes a stuck one look quiet."""

    def __init__(self, picks: list[int], sfreq_hz: float) -> None:
        self._picks = np.array(picks, np.int64)
        self._n_flat = round(_FLAT_AFTER_S * sfreq_hz)
        self._n_recovery = round(_RECOVERY_S * sfreq_hz)
        # The last value, for how many samples it has stood, and how many more the fault is held for.
        self._state = np.zeros((3, len(picks)))
        self.faults: IntArray = np.zeros(len(picks), np.int64)

    def push(self, samples: Float32Array) -> bool:
        """Update `faults`, and return whether they changed."""
        return _watch(samples, self._picks, self._n_flat, self._n_recovery, self._state, self.faults)


@kernel
def _watch(
    samples: Float32Array, picks: IntArray, n_flat: int, n_recovery: int, state: Float64Array, faults: IntArray
) -> bool:
    last, n_same, n_held = state[0], state[1], state[2]
    changed = False
    for c in range(len(picks)):
        fault = faults[c]
        for i in range(len(samples)):
            x = samples[i, picks[c]]
            n_same[c] = n_same[c] + 1 if x == last[c] else 0
            last[c] = x
            if not abs(x) < _ABSURD_UV:
                fault, n_held[c] = NOT_FINITE, n_recovery
            elif n_same[c] >= n_flat:
                fault, n_held[c] = (RAILED if abs(x) > _RAIL_UV else FLAT), n_recovery
            elif n_held[c] > 0:
                n_held[c] -= 1
        if n_held[c] == 0:
            fault = GOOD
        changed |= fault != faults[c]
        faults[c] = fault
    return changed


class Repair:
    """Finds noisy channels, and replaces bad ones by their regression on the good ones.

    A channel is judged by the part of it that the others do not explain. Blinks and brain activity spread over the
    scalp as they did at calibration, so they are explained; a loose electrode is not.
    """

    def __init__(self, triangle: tuple[tuple[float, ...], ...], frame_hz: float) -> None:
        n_channels = len(triangle)
        lower = np.zeros((n_channels, n_channels))
        lower[np.tril_indices(n_channels)] = np.concatenate(triangle)
        self._covariance = lower + np.tril(lower, -1).T
        self._rate = 1 / (_NOISE_MEMORY_S * frame_hz)
        # The previous frame, its change, and each channel's unexplained power.
        self._state = np.zeros((3, n_channels))
        self.noisy: BoolArray = np.zeros(n_channels, bool)
        self.set_dead(np.zeros(n_channels, bool))

    def set_dead(self, dead: BoolArray) -> None:
        self._dead = dead
        self.noisy &= ~dead
        self._state[2, dead] = 0.0
        self._plan()

    def push(self, frame: Float32Array, repaired: Float32Array) -> bool:
        """Write the repaired frame, and return whether `noisy` changed."""
        channel = _judge(frame, self._residual, self.bad, self.noisy, self._rate, self._state)
        if channel >= 0:
            self.noisy[channel] ^= True
            # A noisy channel also spoilt the prediction of its neighbours, so their record is wiped.
            self._state[2, ~self.noisy] = 0.0
            self._plan()
        _rebuild(frame, self.matrix, self.bad, repaired)
        return channel >= 0

    def _plan(self) -> None:
        self.bad = self._dead | self.noisy
        good, bad = np.flatnonzero(~self.bad), np.flatnonzero(self.bad)
        precision = np.linalg.inv(self._covariance[np.ix_(good, good)])
        cross = self._covariance[np.ix_(bad, good)]
        self.matrix = np.diag((~self.bad).astype(float))
        self.matrix[np.ix_(bad, good)] = cross @ precision
        self._residual = np.eye(len(self.bad)) - self.matrix
        self._residual[np.ix_(good, good)] = precision
        variance = ((self._residual @ self._covariance) * self._residual).sum(axis=1)
        self._residual /= np.sqrt(variance)[:, None]
        self._residual[self._dead] = 0.0


@kernel(fastmath=True)
def _judge(
    frame: Float32Array, residual: Float64Array, bad: BoolArray, noisy: BoolArray, rate: float, state: Float64Array
) -> int:
    """Update the unexplained powers, and return the channel whose verdict changes, or -1."""
    previous, change, power = state[0], state[1], state[2]
    for c in range(len(frame)):
        change[c] = frame[c] - previous[c]
        previous[c] = frame[c]
    worst, log_sum, n_good = -1, 0.0, 0
    for c in range(len(frame)):
        unexplained = 0.0
        for other in range(len(frame)):
            unexplained += residual[c, other] * change[other]
        # The logarithm ranks channels even when a huge fault drives several past the cap.
        capped = min(unexplained**2, _POWER_CAP) + math.log1p(unexplained**2)
        power[c] += rate * (capped - power[c])
        if not bad[c]:
            log_sum, n_good = log_sum + math.log(power[c] + 1e-3), n_good + 1
            if worst < 0 or power[c] > power[worst]:
                worst = c
    if n_good < 2:
        return -1
    fellows = max(1.0, math.exp((log_sum - math.log(power[worst] + 1e-3)) / (n_good - 1)))
    if power[worst] > _NOISY_POWER * math.sqrt(fellows) and power[worst] > 2 * fellows:
        return worst
    for c in range(len(frame)):
        if noisy[c] and power[c] < _QUIET_POWER * math.sqrt(fellows):
            return c
    return -1


@kernel(fastmath=True)
def _rebuild(frame: Float32Array, matrix: Float64Array, bad: BoolArray, repaired: Float32Array) -> None:
    for c in range(len(frame)):
        value = np.float64(frame[c])
        if bad[c]:
            value = np.float64(0.0)
            for other in range(len(frame)):
                if not bad[other]:
                    value += matrix[c, other] * frame[other]
        repaired[c] = value
