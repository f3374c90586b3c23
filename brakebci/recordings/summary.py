"""What `inspect` reports of a recording."""

from collections import Counter
from typing import TypedDict

import numpy as np

from brakebci.signals import Float32Array, Float64Array, Recording

_BLOCK_SAMPLES = 2**14


class ChannelSummary(TypedDict):
    name: str
    type: str
    std_uv: float | None


class Summary(TypedDict):
    sfreq: float
    n_samples: int
    channels: list[ChannelSummary]
    events: dict[str, int]


def summarize(recording: Recording) -> Summary:
    """`std_uv` is over the finite samples, unfiltered, and None if there are none or they are no voltage."""
    channels = [
        ChannelSummary(name=c.name, type=c.type, std_uv=float(std) if c.is_voltage and np.isfinite(std) else None)
        for c, std in zip(recording.layout.channels, _finite_std(recording.samples), strict=True)
    ]
    events = dict(Counter(marker.label for marker in recording.markers))
    return Summary(sfreq=recording.layout.sfreq_hz, n_samples=len(recording.samples), channels=channels, events=events)


def _finite_std(samples: Float32Array) -> Float64Array:
    """Sum in blocks, as `np.nanstd` would copy the whole recording twice."""
    parts = np.array_split(samples, len(samples) // _BLOCK_SAMPLES + 1)
    with np.errstate(invalid="ignore"):
        counts = sum(np.isfinite(part).sum(axis=0) for part in parts)
        means = sum(part.sum(axis=0, dtype=np.float64, where=np.isfinite(part)) for part in parts) / counts
        squares = sum(np.square(part - means).sum(axis=0, where=np.isfinite(part)) for part in parts)
        return np.asarray(np.sqrt(squares / counts), dtype=np.float64)
