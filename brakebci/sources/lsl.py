"""`lsl:NAME`: any LSL stream, by name or source id. `lsl:` alone takes the only EEG stream."""

import socket
import time

import numpy as np
import pylsl  # Importing makes no LSL call.

from brakebci.config import Config
from brakebci.errors import InputError, listing
from brakebci.loopback import banner_muted, configure_lsl
from brakebci.signals import Float32Array, Float64Array, Layout
from brakebci.sources.base import (
    MAX_SOURCE_CHANNELS,
    MAX_SOURCE_SFREQ_HZ,
    SourceAbsentError,
    arrival_stamps,
    describe_channels,
)

# Outlets on one machine answer up to half a second apart, and all must be seen to notice twins.
_RESOLVE_S = 1.0
_HANDSHAKE_S = 3.0
_BUFFER_S = 30
_CHUNK_S = 1.0
# Stamps this far from the LSL clock are taken to be on another, such as Unix time.
_FOREIGN_CLOCK_S = 30.0
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
_ELSEWHERE = "LSL looks only on this machine; for another, list it under [lsl] peers in the config or set LSLAPICFG."


def connect(address: str, config: Config) -> "LslSource":
    configure_lsl(config.lsl.peers)
    info = _choose(address, pylsl.resolve_streams(_RESOLVE_S))
    try:
        with banner_muted():
            return LslSource(info, config)
    except (pylsl.util.LostError, pylsl.util.TimeoutError) as error:
        raise SourceAbsentError(
            f"The LSL stream {info.name()!r} is listed, but does not answer. Restart its sender."
        ) from error


def _describe(info: pylsl.StreamInfo) -> str:
    return (
        f"{info.name()!r} ({info.type()!r}, {info.channel_count()} channels, {info.nominal_srate():g} Hz, "
        f"host {info.hostname()!r}, source id {info.source_id()!r})"
    )


def _choose(address: str, streams: list[pylsl.StreamInfo]) -> pylsl.StreamInfo:
    sampled = [info for info in streams if info.nominal_srate() > 0 and info.channel_format() in _DTYPES]
    named = [info for info in sampled if address in (info.name(), info.source_id())] if address else []
    found = [info for info in (named if address else sampled) if info.type().casefold() == "eeg"] or named
    if len(found) == 1:
        return found[0]
    if found:
        raise SourceAbsentError(
            f"Several LSL streams fit: {listing(sorted(map(_describe, found)))}. "
            "Choose one by its name or source id, as in --source lsl:ID, or stop the others."
        )
    wanted = f"No sampled LSL stream is named {address!r}" if address else "There is no LSL stream of type EEG"
    raise SourceAbsentError(f"{wanted}. Streams in sight: {listing(sorted(map(_describe, streams)))}. {_ELSEWHERE}")


def _channel_fields(info: pylsl.StreamInfo, *keys: str) -> list[str]:
    """Return one field of every channel. pylsl's own getters print to stdout, and know only `label`."""
    values: list[str] = []
    node = info.desc().child("channels").child("channel")
    while not node.empty() and len(values) < info.channel_count():
        values.append(next(filter(None, map(node.child_value, keys)), ""))
        node = node.next_sibling("channel")
    return values + [""] * (info.channel_count() - len(values))


class LslSource:
    def __init__(self, found: pylsl.StreamInfo, config: Config) -> None:
        n_channels, sfreq_hz = found.channel_count(), found.nominal_srate()
        if n_channels > MAX_SOURCE_CHANNELS or sfreq_hz > MAX_SOURCE_SFREQ_HZ:
            raise InputError(
                f"The LSL stream {_describe(found)} is past the limit of {MAX_SOURCE_CHANNELS} channels and "
                f"{MAX_SOURCE_SFREQ_HZ:g} Hz. Send fewer channels, or at a lower rate."
            )
        # Without recovery a dead outlet raises at once. With it, one of another rate could slip in unnoticed.
        remote = found.hostname() != socket.gethostname()
        flags = pylsl.proc_clocksync if remote else pylsl.proc_none
        self._inlet = pylsl.StreamInlet(found, _BUFFER_S, recover=False, processing_flags=flags)
        info = self._inlet.info(_HANDSHAKE_S)
        fields = (_channel_fields(info, "label", "name"), _channel_fields(info, "type"), _channel_fields(info, "unit"))
        channels, self._factors = describe_channels(*fields, config.signal)
        self.layout = Layout(channels, sfreq_hz)
        self.warnings: list[str] = []
        self._name = info.name()
        self._buffer = np.zeros((max(round(_CHUNK_S * sfreq_hz), 64), n_channels), _DTYPES[info.channel_format()])
        self._as_is = self._buffer.dtype == np.float32 and bool((self._factors == 1).all())
        self._own_stamps: bool | None = None
        if remote:
            self._inlet.time_correction(_HANDSHAKE_S)  # The first estimate takes a while; later ones are at hand.
        self._inlet.open_stream(_HANDSHAKE_S)

    def read(self, n_wanted: int, timeout_s: float) -> tuple[Float32Array, Float64Array]:
        try:
            _, pulled = self._inlet.pull_chunk(timeout_s, len(self._buffer), self._buffer, min_samples=n_wanted)
        except pylsl.util.LostError as error:
            raise SourceAbsentError(f"The LSL stream {self._name!r} has ended.") from error
        stamps = np.asarray(pulled, np.float64)
        if self._own_stamps is None and len(stamps):
            self._check_clock(stamps[-1])
        if not self._own_stamps:
            stamps = arrival_stamps(len(stamps), self.layout.sfreq_hz)
        samples = self._buffer[: len(stamps)]
        return (samples if self._as_is else (samples * self._factors).astype(np.float32)), stamps

    def _check_clock(self, stamp: float) -> None:
        lag_s = time.monotonic() - stamp
        self._own_stamps = bool(abs(lag_s) < _FOREIGN_CLOCK_S)
        if not self._own_stamps:
            self.warnings.append(
                f"The stamps of {self._name!r} are {abs(lag_s):.0f} s off the LSL clock, so samples are stamped as "
                "they arrive. Have the sender stamp them with LSL's local_clock."
            )

    def close(self) -> None:
        self._inlet.close_stream()
