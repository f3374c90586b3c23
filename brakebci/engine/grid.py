"""Where frames fall among the samples. Frame k is at sample k * step, which need not be a whole number."""

import math

# Keeps k * step from missing a whole sample by rounding.
GRID_TOLERANCE = 1e-6


def sample_completing(frame: int, step: float) -> int:
    """Return the index of the first sample at or after a frame's time."""
    return math.ceil(frame * step - GRID_TOLERANCE)


def first_frame_after(index: int, step: float) -> int:
    """Return the first frame that the samples up to `index` do not complete."""
    return max(math.floor((index + GRID_TOLERANCE) / step) + 1, 0)
