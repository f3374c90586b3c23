"""A signal as its file stores it, and the one conversion to a Recording that every format shares."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from brakebci.channels import ELECTRODE_TYPES, type_from_name
from brakebci.errors import InputError, listing
from brakebci.recordings.events import Annotation, collect_events
from brakebci.signals import Channel, Float32Array, Layout, Recording
from brakebci.units import is_undeclared, microvolts_per

_log = logging.getLogger(__name__)


class DamagedFileError(Exception):
    """The content breaks its format. The message gives the cause; `read_recording` adds the file and the remedy."""


@dataclass(frozen=True)
class StoredChannel:
    """What a file declares of a channel. `type` is spelled as in MNE, and is None if the file gives none."""

    name: str
    type: str | None = None
    unit: str = ""


@dataclass(frozen=True)
class StoredSignal:
    """What a reader returns. `samples` has shape (n_samples, n_channels), each channel in its declared unit."""

    channels: Sequence[StoredChannel]
    sfreq_hz: float
    samples: Float32Array
    annotations: Sequence[Annotation] = field(default_factory=list)
    breaks: Sequence[int] = ()


def to_recording(stored: StoredSignal, name: str, override_uv: float | None) -> Recording:
    """Type the channels, scale voltages to microvolts in place, and gather markers and breaks.

    `override_uv` is the microvolts in one stored unit of every voltage channel; None believes the file.
    """
    if stored.samples.size == 0:
        raise InputError(f"{name} holds no samples. Choose another file, or record again.")
    if not 0 < stored.sfreq_hz < np.inf:
        raise DamagedFileError(f"its sampling rate is {stored.sfreq_hz:g} Hz")
    channels, scales, unscaled = [], [], []
    for label, declared in zip(_distinct_names(stored.channels, name), stored.channels, strict=True):
        kind, scale_uv = _interpret(declared, override_uv)
        channels.append(Channel(label, kind, is_voltage=scale_uv is not None))
        scales.append(scale_uv or 1.0)
        if scale_uv is None and kind == "eeg":
            unscaled.append(declared.unit)
    if unscaled:
        units = listing([repr(unit) for unit in dict.fromkeys(unscaled)])
        _log.warning("%s: EEG is declared in %s, which is no voltage. If it is one, name it with --unit.", name, units)
    samples = np.ascontiguousarray(stored.samples)
    samples *= np.array(scales, dtype=np.float32)
    layout = Layout(tuple(channels), float(stored.sfreq_hz))
    markers, splices = collect_events(stored.annotations, samples, layout, name)
    breaks = sorted({int(index) for index in (*stored.breaks, *splices) if 0 < index < len(samples)})
    return Recording(name, layout, samples, markers, tuple(breaks))


def _interpret(channel: StoredChannel, override_uv: float | None) -> tuple[str, float | None]:
    """Return the channel's type, and the microvolts in its unit or None if it holds no voltage."""
    kind = channel.type or type_from_name(channel.name)
    if kind == "stim":
        return kind, None
    if declared_uv := microvolts_per(channel.unit):
        return kind, override_uv or declared_uv
    if kind not in ELECTRODE_TYPES:
        return kind, None
    if is_undeclared(channel.unit):
        return kind, override_uv or 1.0
    # EEG is only the default for an unknown name, and a unit such as °C speaks against it.
    if channel.type is None and kind == "eeg":
        return "misc", None
    return kind, override_uv


def _distinct_names(channels: Sequence[StoredChannel], file_name: str) -> list[str]:
    """Name unlabelled channels by position, and number those that share a label as MNE does."""
    names = [channel.name or f"Ch{number}" for number, channel in enumerate(channels, 1)]
    shared = [name for name, count in Counter(names).items() if count > 1]
    for name in shared:
        for number, position in enumerate([i for i, other in enumerate(names) if other == name]):
            names[position] = f"{name}-{number}"
    if shared:
        _log.warning("%s: several channels are called %s; -0, -1, ... tell them apart.", file_name, listing(shared))
    return names
