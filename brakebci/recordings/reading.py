"""Choose a file's reader."""

from pathlib import Path

import numpy as np

from brakebci.channels import type_from_name
from brakebci.errors import InputError
from brakebci.signals import Channel, Layout, Marker, Recording


def read_recording(path: str | Path, *, stream: str | None = None, unit: str | None = None) -> Recording:
    """Load a recording, with voltages in microvolts."""
    import mne

    path = Path(path)
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    types = [type_from_name(n) if t == "eeg" else t for n, t in zip(raw.ch_names, raw.get_channel_types(), strict=True)]
    channels = tuple(Channel(n, t, t not in ("misc", "stim")) for n, t in zip(raw.ch_names, types, strict=True))
    samples = raw.get_data().T * [1e6 if channel.is_voltage else 1.0 for channel in channels]
    markers = tuple(Marker(float(a["onset"] - raw.first_time), str(a["description"])) for a in raw.annotations)
    return Recording(path.name, Layout(channels, raw.info["sfreq"]), np.ascontiguousarray(samples, np.float32), markers)
