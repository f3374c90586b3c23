"""Dead channels: flat, railed or not finite."""

import numpy as np

from brakebci.features._jit import kernel
from brakebci.signals import Float32Array, Float64Array, IntArray

GOOD, NOT_FINITE, FLAT, RAILED = 0, 1, 2, 3
FAULT_NAMES = {NOT_FINITE: "nan", FLAT: "flat", RAILED: "railed"}

_FLAT_AFTER_S = 0.2
_RECOVERY_S = 0.5
# The rail depends on the amplifier's gain, so a channel stuck anywhere beyond this counts as railed.
_RAIL_UV = 1000.0
# Beyond any amplifier's range: a filler for lost samples, or garbage that would overflow float32 further on.
_ABSURD_UV = 9e6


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
